"""The three parts, from branching simulations, against ordinary episodes and the exact Q."""

import functools
from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

from tests.rl.tasks import POINT_MASS, PUTT, SMALL, chain, flat, play, policy_for, scores
from vrlib import rl
from vrlib.testing import FALSE_ALARM

pytestmark = [pytest.mark.xdist_group("variance split"), pytest.mark.usefixtures("no_checks")]
LIMIT = stats.norm.isf(FALSE_ALARM / 8)  # for four comparisons, each with two tails


@functools.cache
def measured(task, with_critic, n):
    """For each ordinary episode: terms whose means are the three parts, and the total."""
    policy = policy_for(task)
    episodes = play(jax.random.key(1), task, policy, n)
    each, q, scale = (
        (lambda f: jax.jit(jax.vmap(jax.vmap(f)))),
        task.q(policy),
        np.exp(policy.log_scale),
    )
    steps = episodes.times, episodes.observations
    means = each(policy.mean)(episodes.observations)
    slopes = np.asarray(each(jax.grad(q, 2))(*steps, means))
    curvatures = np.einsum("ntaa->nta", each(jax.hessian(q, 2))(*steps, means))
    baseline, known = np.asarray(each(task.value(policy))(*steps)), 0
    if with_critic:
        baseline, known = (
            baseline + (slopes * episodes.noise) @ scale,
            chain(episodes, slopes, 0 * slopes),
        )
    u, factor = scores(policy, episodes), task.discount ** np.arange(task.horizon)[:, None]
    term, given_action = (
        factor * (np.asarray(one - baseline)[..., None] * u + known)
        for one in (episodes.returns, each(q)(*steps, episodes.actions))
    )
    given_state = factor * chain(episodes, slopes, curvatures * scale**2)
    gaps = [
        given_state - given_state.mean(axis=0),
        given_action - given_state,
        term - given_action,
        term - term.mean(axis=0),
    ]
    return np.array([np.sum(gap**2, axis=(1, 2)) for gap in gaps])


def estimator_for(task, with_critic):
    policy = policy_for(task)
    if with_critic:
        return partial(rl.q_prop, critic=task.q(policy), baseline=task.value(policy))
    return partial(rl.reward_to_go, baseline=task.value(policy))


@pytest.mark.parametrize(
    "task, with_critic, trees, episodes",
    [
        pytest.param(SMALL, False, 40_000, 200_000, marks=pytest.mark.quick),
        (SMALL, True, 40_000, 200_000),
        (POINT_MASS, False, 1500, 4000),
    ],
)
def test_the_parts_are_right_and_add_up_to_the_total(key, task, with_critic, trees, episodes):
    estimator = estimator_for(task, with_critic)
    split = jax.jit(
        lambda key: rl.split_variance(key, task, policy_for(task), estimator, trees),
        compiler_options={"xla_backend_optimization_level": 1},  # it runs for long
    )(key)
    assert split.evaluations == trees * 32 * task.horizon
    # The standard error of a sum is at most the sum of the standard errors.
    value, stderr = (np.append(parts, sum(parts)) for parts in (split.value, split.stderr))
    rows = measured(task, with_critic, episodes)
    allowed = LIMIT * np.hypot(stderr, rows.std(axis=1) / episodes**0.5)
    assert np.all(np.abs(value - rows.mean(axis=1)) < allowed)
    if task is SMALL:  # leaving out any part would be seen
        assert np.all(value[:3] > allowed[:3]) and allowed[3] < 0.12 * value[3]


@pytest.mark.parametrize(
    "task, least, most", [(PUTT, 3, np.inf), (POINT_MASS, 1, 1.1)], ids=["putt", "point mass"]
)
def test_the_split_predicts_what_q_prop_gains(key, task, least, most):
    policy = policy_for(task)
    episodes = play(key, task, policy, 4000)
    plain, controlled = (
        np.sum(flat(jax.jit(estimator_for(task, use))(policy, episodes).stderr) ** 2)
        for use in (False, True)
    )
    before, after = (measured(task, use, 4000).mean(axis=1) for use in (False, True))
    assert least < plain / controlled < most
    assert plain / controlled == pytest.approx(before[3] / after[3], rel=0.2)
    np.testing.assert_allclose(before[[0, 2]], after[[0, 2]], rtol=1e-3)
