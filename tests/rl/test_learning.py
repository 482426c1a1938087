"""The replay buffer, the two networks and the training loop."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from tests.rl.tasks import SMALL, flat, play, policy_for, unrolled_return
from tests.switch import checks_off
from vrlib import rl


def numbered(first, count):
    rewards = jnp.arange(first, first + count, dtype=float)[None]
    vectors = [rewards[..., None] + shift for shift in (0.1, 0.2, 0.3)]
    return rl.Episodes(vectors[0], vectors[0], vectors[1], rewards, vectors[2], rewards, 1.0)


def test_the_buffer_keeps_the_latest_steps_whole(key):
    first = rl.ReplayBuffer(numbered(1, 3), capacity=5)
    second = jax.jit(rl.ReplayBuffer.add)(first, numbered(4, 3))
    for replay, held in [(first, {1, 2, 3}), (second, {2, 3, 4, 5, 6})]:
        steps = replay.sample(key, 300)
        assert set(steps.rewards.tolist()) == held and replay.size == len(held)
        np.testing.assert_array_equal(steps.times, (steps.rewards - 1) % 3)
        np.testing.assert_allclose(steps.actions[:, 0], steps.rewards + 0.2)
        np.testing.assert_allclose(steps.next_observations[:, 0], steps.rewards + 0.3)


def relative_error(found, exact, *steps):
    found, exact = (jax.vmap(jax.vmap(one))(*steps) for one in (found, exact))
    return np.sqrt(np.mean((found - exact) ** 2) / np.var(exact))


def test_the_critic_learns_the_q_of_a_policy_that_played_none_of_its_data(key):
    keys, policy = jax.random.split(key, 4), policy_for(SMALL)
    explorer = rl.LinearPolicy([[-0.8, 0], [0, 0.9]], scale=1.2)
    old, new = play(keys[0], SMALL, explorer, 5000), play(keys[1], SMALL, policy, 500)
    untrained = rl.Critic(keys[2], old)
    critic = untrained.learn(keys[3], rl.ReplayBuffer(old), policy, 8000)
    steps = new.times, new.observations, new.actions
    assert relative_error(critic, SMALL.q(policy), *steps) < 0.1
    assert relative_error(critic, SMALL.q(explorer), *steps) > 0.3
    assert relative_error(untrained, SMALL.q(policy), *steps) > 0.5


def test_the_target_network_trails_the_critic(key):
    """With a target that stands still, rewards two steps ahead never reach the first step."""
    task, policy = rl.LQG(start=[0.0], horizon=2), rl.LinearPolicy([[0.0]])
    old = play(key, task, policy, 1000)
    replay, steps = (
        rl.ReplayBuffer(old),
        (old.times[:, :1], old.observations[:, :1], old.actions[:, :1]),
    )
    still, moving = (
        relative_error(
            rl.Critic(key, old, target_rate=rate).learn(key, replay, policy, 2000),
            task.q(policy),
            *steps,
        )
        for rate in (1e-9, 0.05)
    )
    assert moving < 0.15 and still > 0.8


def test_a_wild_guess_at_an_untried_action_does_not_feed_on_itself(key):
    """Without the clipping of its targets, this critic diverges."""
    task = rl.LQG(start=[0.0], horizon=50, transition=0, state_cost=0, action_cost=1)
    old = play(key, task, rl.LinearPolicy([[0.0]]), 20)
    far_away = rl.LinearPolicy([[0.0]], offset=100)
    critic = rl.Critic(key, old).learn(key, rl.ReplayBuffer(old), far_away, 2000)
    assert 1.5 * 50 * old.rewards.min() < critic(0, [0.0], [0.0]) < 5


def test_the_value_network_learns_v(key, dtype):
    policy = policy_for(SMALL)
    both = play(key, SMALL, policy, 10_000)
    network = rl.ValueNetwork(key, both[:9000]).learn(key, both[:9000], 2000, batch=512)
    new = both[9000:]
    assert relative_error(network, SMALL.value(policy), new.times, new.observations) < 0.15


@pytest.mark.usefixtures("no_checks")
@pytest.mark.parametrize(
    "options",
    [{"method": "baseline"}, {}, {"eta": "learned"}, {"eta": "conservative", "lam": 0.9}],
    ids=str,
)
def test_training_comes_close_to_the_best_linear_policy(key, options):
    policy = policy_for(SMALL)
    run = rl.train(key, SMALL, policy, 60, episodes=64, critic_updates=50, **options)
    best = -optimize.minimize(
        lambda x: -unrolled_return(SMALL, [x[:4].reshape(2, 2), x[4:], [-np.inf] * 2]), np.zeros(6)
    ).fun
    first, last = (best - unrolled_return(SMALL, one) for one in (policy, run.policy))
    assert 0 < last < 0.05 * first
    np.testing.assert_array_equal(run.steps, 256 * np.arange(2, 62))
    if options.get("method") == "baseline":
        assert run.critic is None and np.array_equal(run.variances, run.baseline_variances)
    else:
        # A coefficient that was fitted to another critic can multiply it by thousands.
        assert np.all(run.variances < 10 * run.baseline_variances)
        assert not np.array_equal(run.variances, run.baseline_variances)


def test_a_run_is_repeatable_and_shows_its_progress(key, monkeypatch):
    shown = []

    class Bar:
        def __init__(self, total, **_):
            shown.append(total)

        update = close = lambda *_: None

        def set_postfix_str(self, text, **_):
            shown.append(text)

    monkeypatch.setattr("tqdm.tqdm", Bar)
    options = {"method": "baseline", "episodes": 64}
    quiet = rl.train(key, SMALL, policy_for(SMALL), 3, progress=False, **options)
    assert not shown
    run = rl.train(key, SMALL, policy_for(SMALL), 3, **options)
    np.testing.assert_array_equal(flat(run.policy), flat(quiet.policy))
    assert shown == [3, *(f"mean return {one:.4g}" for one in run.returns)]


@dataclasses.dataclass
class Slope(rl.Environment):
    """Pays for moving right, up to a cliff."""

    cliff: float = np.inf
    price: float = 1.0
    horizon = 3

    def reset(self, key):
        return jnp.zeros(1)

    def step(self, key, state, action):
        state = state + action
        return state, jnp.where(state[0] > self.cliff, jnp.nan, self.price * action[0])


def test_an_environment_that_was_changed_is_compiled_again(key):
    env, policy, offsets = Slope(), rl.LinearPolicy([[0.0]]), []
    for env.price in (1.0, -1.0):
        offsets.append(rl.train(key, env, policy, 5, method="baseline").policy.offset[0])
    assert offsets[0] > 0 > offsets[1]


def test_a_nan_reward_stops_training_and_the_run_so_far_is_kept(key):
    with pytest.raises(rl.TrainingError, match="reward is NaN or infinite at step") as caught:
        rl.train(key, Slope(cliff=12.0), rl.LinearPolicy([[0.0]]), 200, method="baseline")
    run = caught.value.training
    assert str(caught.value).startswith(f"Training stopped after {len(run.returns)} iterations. ")
    assert "\n" not in str(caught.value) and len(run.returns) > 3
    assert np.isfinite(flat(run.policy)).all() and run.returns[-1] > run.returns[0]


def test_a_diverging_critic_stops_training_even_after_a_run_without_checks(key, caplog):
    options = {"episodes": 64, "critic_updates": 50, "critic_learning_rate": 10.0}
    with checks_off():
        rl.train(key, SMALL, policy_for(SMALL), 1, **options)
    with pytest.raises(rl.TrainingError, match=r"The critic diverged.*Lower its learning rate"):
        rl.train(key, SMALL, policy_for(SMALL), 20, **options)
    assert not caplog.records


@pytest.mark.parametrize("rate", [10.0, 1e30])
def test_a_diverging_network_stops_by_itself(key, rate):
    policy = policy_for(SMALL)
    old = play(key, SMALL, policy, 50)
    with pytest.raises(ValueError, match="The critic diverged"):
        rl.Critic(key, old, learning_rate=rate).learn(key, rl.ReplayBuffer(old), policy, 50)
    with pytest.raises(ValueError, match="The value network diverged"):
        rl.ValueNetwork(key, old, learning_rate=rate).learn(key, old, 50)
