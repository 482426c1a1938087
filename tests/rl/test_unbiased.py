"""Every estimator against the exact gradient, and the same test against the biased shortcuts.

Each assertion is `mean_test` over all the parameters, with a false-alarm rate of 1 in 100,000.
A run has only 8 episodes, so that a bias of order 1/n shows.
"""

import dataclasses
import functools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrlib as vr
from tests.rl.tasks import POINT_MASS, SMALL, flat, play, policy_for, unrolled_gradient
from vrlib import rl
from vrlib.testing import mean_test, stderr_test

pytestmark = [pytest.mark.xdist_group("policy gradients"), pytest.mark.usefixtures("no_checks")]
quick = pytest.mark.quick

EPISODES, TASKS = 8, {"small": (SMALL, 20_000), "point mass": (POINT_MASS, 1000)}
CRITICS = ["exact", "learned", "untrained", "wrong"]
PLAIN = {
    "whole trajectory": partial(rl.reinforce, baseline=None),
    "whole trajectory, leave one out": rl.reinforce,
    "reward to go": partial(rl.reward_to_go, baseline=None),
    "time baseline": rl.reward_to_go,
}
WITH_A_CRITIC = [
    "value baseline",
    "GAE at 1",
    "Q-Prop",
    "Q-Prop at -2",
    "Q-Prop, learned eta",
    "whole critic",
    "whole critic, linear control, learned eta",
]


def run_all(task_name, estimators, repeats=None):
    """All on the same episodes and in one compilation. ``estimators`` gets two batches."""
    task, usual = TASKS[task_name]
    policy = policy_for(task)

    def run(key):
        both = rl.rollout(key, task, policy, 2 * EPISODES)
        return estimators(policy, both[:EPISODES], both[EPISODES:])

    return vr.replicate(jax.random.key(0), run, repeats or usual)


@functools.cache
def exact(task_name):
    task, _ = TASKS[task_name]
    return unrolled_gradient(task, policy_for(task))


@functools.cache
def critic_for(task_name, kind):
    task, keys = TASKS[task_name][0], jax.random.split(jax.random.key(1), 3)
    policy = policy_for(task)
    if kind == "exact":
        return task.q(policy)
    if kind == "wrong":  # the wrong sign, the wrong size, and wavy
        q = task.q(policy)
        return lambda t, s, a: q(t, s, 0 * a) * 2.5 - 1.5 * q(t, s, a) + jnp.sum(jnp.sin(2 * a))
    explorer = rl.LinearPolicy(0.8 * policy.gain, scale=1.5)
    old = play(keys[0], task, explorer, 20_000 // task.horizon)
    critic = rl.Critic(keys[1], old, hidden=(32, 32))
    if kind == "untrained":
        return critic
    return critic.learn(keys[2], rl.ReplayBuffer(old), policy, 6000)


@functools.cache
def plain_runs(task_name):
    task, _ = TASKS[task_name]
    value = task.value(policy_for(task))
    estimators = PLAIN | {"GAE, exact value": partial(rl.actor_critic, value=value, lam=0.5)}
    return run_all(
        task_name,
        lambda policy, new, _: {name: one(policy, new) for name, one in estimators.items()},
    )


@functools.cache
def critic_runs(task_name, kind):
    critic = critic_for(task_name, kind)

    def estimators(policy, new, old):
        def value(t, s):
            return critic(t, s, policy.mean(s))

        eta = rl.fit_eta(policy, old, critic)
        whole = partial(rl.reparameterised_q_prop, policy, new, critic)
        results = [
            rl.reward_to_go(policy, new, baseline=value),
            rl.actor_critic(policy, new, value, lam=1),
            rl.q_prop(policy, new, critic),
            rl.q_prop(policy, new, critic, eta=-2, baseline="time"),
            rl.q_prop(policy, new, critic, eta=eta),
            whole(linear_control=False),
            whole(eta=eta),
        ]
        return dict(zip(WITH_A_CRITIC, results, strict=True))

    return run_all(task_name, estimators)


@pytest.mark.parametrize("name", [*PLAIN, "GAE, exact value"])
@pytest.mark.parametrize("task", [pytest.param("small", marks=quick), "point mass"])
def test_without_a_critic(task, name):
    runs = plain_runs(task)[name]
    assert mean_test(runs, exact(task))
    assert runs.evaluations == EPISODES * TASKS[task][0].horizon


@pytest.mark.parametrize("name", WITH_A_CRITIC)
@pytest.mark.parametrize(
    "task, kind",
    # A poor critic's bias would show on the small task, which has twenty times the runs.
    [*(pytest.param("small", kind, marks=quick) for kind in CRITICS), ("point mass", "exact")],
)
def test_with_any_critic(task, kind, name):
    assert mean_test(critic_runs(task, kind)[name], exact(task))


@quick
@pytest.mark.parametrize("field", ["gain", "offset", "log_scale"])
def test_an_error_of_a_fifth_in_any_one_field_would_be_seen(field):
    everything = [plain_runs("small"), *(critic_runs("small", kind) for kind in CRITICS)]
    for runs in (one for table in everything for one in table.values()):
        assert not mean_test(getattr(runs.value, field), 1.2 * getattr(exact("small"), field))


@quick
@pytest.mark.parametrize("name", ["value baseline", "Q-Prop", "whole critic"])
def test_the_standard_error_is_the_spread_of_the_runs(name):
    assert stderr_test(critic_runs("small", "learned")[name])


@quick
def test_the_learned_critic_is_a_good_one_and_the_wrong_one_is_bad():
    def variance(kind, name="Q-Prop"):
        return sum(
            leaf.var(0).sum() for leaf in jax.tree.leaves(critic_runs("small", kind)[name].value)
        )

    assert variance("learned") < 1.15 * variance("exact")
    assert variance("learned") < variance("exact", "value baseline")
    assert variance("wrong") > 2 * variance("wrong", "value baseline")


def test_the_linear_control_helps_the_scale_and_leaves_the_mean_alone(key):
    policy = policy_for(SMALL)
    whole = partial(rl.reparameterised_q_prop, policy, play(key, SMALL, policy, 20_000))
    without, with_it = (whole(SMALL.q(policy), linear_control=use) for use in (False, True))
    np.testing.assert_array_equal(without.value.gain, with_it.value.gain)
    np.testing.assert_array_equal(without.stderr.offset, with_it.stderr.offset)
    assert np.all(with_it.stderr.log_scale < without.stderr.log_scale)


MODELS = ["learned", "learned, half trusted", "idle", "wrong"]


@functools.cache
def model_runs(task_name):
    def estimators(policy, new, old):
        control, learned = partial(rl.model_control, policy, new), rl.fit_model(old)
        results = [control(learned)]
        if task_name == "small":  # a replay of the long task takes 10,000 steps
            results += [
                control(learned, eta=lambda t, s: 0.5 + 0.3 * jnp.tanh(s[0]), baseline=None),
                control(lambda s, a: (s, 0.0)),
                control(lambda s, a: (jnp.tanh(a - s), jnp.sum(jnp.sin(s + 2 * a)))),
            ]
        return dict(zip(MODELS, results, strict=False))

    return run_all(task_name, estimators, None if task_name == "small" else 300)


@pytest.mark.parametrize(
    "task, name",
    [*(pytest.param("small", one, marks=quick) for one in MODELS), ("point mass", "learned")],
)
def test_with_any_model(task, name):
    runs = model_runs(task)[name]
    assert mean_test(runs, exact(task))
    assert not mean_test(runs, jax.tree.map(lambda leaf: 1.2 * leaf, exact(task)))
    if task == "small":
        assert not mean_test(runs.value.log_scale, 1.1 * exact(task).log_scale)


def test_a_model_removes_variance_that_q_prop_cannot():
    model, critic = (
        model_runs("point mass")["learned"],
        critic_runs("point mass", "exact")["Q-Prop"],
    )
    assert np.mean(flat(model.stderr) ** 2) < np.mean(flat(critic.stderr) ** 2) / 3


def test_a_perfect_model_of_a_noiseless_task_leaves_only_the_pathwise_gradient(key):
    task = dataclasses.replace(SMALL, noise=0)
    with jax.enable_x64():
        policy = policy_for(SMALL)
        model = rl.fit_model(play(jax.random.key(1), task, policy, 20))
        grad = jax.jit(rl.model_control)(policy, play(key, task, policy, 3), model)
        pathwise = jax.jit(jax.grad(lambda p: rl.rollout(key, task, p, 3).returns[:, 0].mean()))
        np.testing.assert_allclose(flat(grad.value), flat(pathwise(policy)), rtol=1e-8)


SHORTCUTS = [
    "the residual is rescaled, and the analytic term is not",
    "eta is fitted to the batch that it corrects",
    "the baseline is fitted to the batch that it corrects",
    "conservative eta",
    "aggressive eta",
    "the discount of each step's term is dropped",
    "the baseline depends on the action, with no correction",
    "GAE with a wrong value",
]


@functools.cache
def shortcut_runs():
    critic = critic_for("small", "exact")

    def estimators(policy, new, _):
        def value(t, s):
            return critic(t, s, policy.mean(s))

        def slope(t, s):
            return jax.grad(critic, 2)(t, s, policy.mean(s))

        slopes = jax.vmap(jax.vmap(slope))(new.times, new.observations)
        tangent = (slopes * new.noise) @ jnp.exp(policy.log_scale)
        residuals = rl.advantages(new, value) - tangent
        honest = rl.q_prop(policy, new, critic)
        rescaling = rl.weighted_score(policy, new, residuals / residuals.std() - residuals)
        results = [
            jax.tree.map(jnp.add, honest.value, rescaling.value),
            rl.q_prop(policy, new, critic, eta=rl.fit_eta(policy, new, critic)),
            rl.reward_to_go(policy, new, baseline=rl.fit_value(new, degree=1)),
            rl.q_prop(policy, new, critic, eta="conservative"),
            rl.q_prop(policy, new, critic, eta="aggressive"),
            rl.reward_to_go(policy, dataclasses.replace(new, weights=0.7**-new.times)),
            rl.weighted_score(policy, new, residuals),
            rl.actor_critic(policy, new, lambda t, s: 0.5 * value(t, s), lam=0.5),
        ]
        return dict(zip(SHORTCUTS, results, strict=True))

    return run_all("small", estimators)


@pytest.mark.parametrize("name", SHORTCUTS)
def test_the_same_test_rejects_a_shortcut(name):
    verdict = mean_test(shortcut_runs()[name], exact("small"))
    assert abs(verdict.z) > 2 * verdict.limit


class NoisyBandit(rl.Environment):
    horizon = 1

    def reset(self, key):
        return jnp.zeros(1)

    def step(self, key, state, action):
        return state, action[0] + 2 * jax.random.normal(key)


@pytest.mark.parametrize(
    "eta, mean", [(1.0, 1), ("conservative", 1 - 0.4 / np.pi), ("aggressive", 1 - 0.8 / np.pi)]
)
def test_the_biased_rules_have_their_known_bias(key, eta, mean):
    """0.87 and 0.75, from Chapter 10."""
    policy = rl.LinearPolicy([[0.0]])

    def run(key):
        episodes = rl.rollout(key, NoisyBandit(), policy, 1000)
        return rl.q_prop(policy, episodes, lambda t, s, a: a[0], eta=eta).value.offset[0]

    runs = vr.replicate(key, run, 500)
    assert mean_test(runs, mean) and not mean_test(runs, mean + 0.03)
