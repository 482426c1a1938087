"""Each problem's exact answer against its own simulator, at a false-alarm rate of 1e-5."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import vrlib as vr
from vrlib import problems
from vrlib.testing import mean_test


def simulate(f, dist, n=200_000):
    return np.asarray(jax.jit(lambda key: jax.vmap(f)(dist.sample(key, (n,))))(jax.random.key(0)))


def test_bandit():
    bandit = problems.Bandit()
    values = simulate(lambda noise: bandit.reward(0.5, noise), bandit.noise)
    assert mean_test(values, bandit.expected_reward(0.5))
    slopes = simulate(lambda noise: jax.grad(bandit.reward)(0.5, noise), bandit.noise)
    assert mean_test(slopes, bandit.gradient(0.5))


@pytest.mark.parametrize(
    "option", [problems.CallOption(), problems.CallOption(40, 55, 0.02, 0.6, 2.0, 5)]
)
def test_options(option):
    z = np.linspace(-10, 10, 200_001)
    european = integrate.trapezoid(np.asarray(option.european_payoff(z)) * stats.norm.pdf(z), z)
    assert option.european_price() == pytest.approx(european, rel=1e-5)
    assert mean_test(simulate(option.geometric_payoff, option.shocks), option.geometric_price())

    gap = simulate(lambda z: option.asian_payoff(z) - option.geometric_payoff(z), option.shocks)
    assert mean_test(gap, option.asian_price() - option.geometric_price())
    assert not mean_test(gap, 1.005 * option.asian_price() - option.geometric_price())

    one_date = dataclasses.replace(option, dates=1)
    assert one_date.asian_price() == pytest.approx(option.european_price(), rel=1e-12)


@pytest.mark.parametrize(
    "queue", [problems.Queue(), problems.Queue(2, 0.5), problems.Queue(3, 0.2, 1.0, 12)]
)
def test_queues(queue):
    times = simulate(queue.mean_time, queue.noise, 50_000)
    assert mean_test(times, queue.exact_mean_time())
    assert not mean_test(times, 1.02 * queue.exact_mean_time())


def test_a_long_queue_approaches_its_steady_state():
    assert problems.Queue(1, 1.0, 0.2, 500).exact_mean_time() == pytest.approx(1 / 0.8, rel=2e-3)


def test_the_simulated_log_is_repeatable_and_its_prediction_is_useful_but_optimistic():
    log, again = problems.simulated_ratings(50_000), problems.simulated_ratings(50_000)
    assert np.array_equal(log.satisfactory, again.satisfactory)
    assert log.prediction.mean() > log.share + 0.02
    assert np.corrcoef(log.prediction, log.satisfactory)[0, 1] > 0.5


def test_the_audited_classifier_errs_where_it_is_unsure():
    audit = problems.mnist_audit()
    unsure = audit.confidence < np.median(audit.confidence)
    assert len(audit.correct) == 4700 and set(audit.predicted) == set(range(10))
    assert audit.correct[unsure].mean() < audit.accuracy < audit.correct[~unsure].mean()


@pytest.mark.parametrize(
    "build",
    [
        lambda: problems.CallOption(volatility=-1),
        lambda: problems.Queue(servers=0),
        lambda: problems.Queue(1, 0.0),
    ],
)
def test_impossible_problems_are_refused(build):
    with pytest.raises(ValueError, match="must be"):
        build()


class TestBreastCancer:
    def test_the_data_is_standardised_with_a_bias_column(self):
        model = problems.breast_cancer()
        assert model.features.shape == (569, 31) and np.sum(model.labels == 1) == 357
        np.testing.assert_allclose(model.features.std(axis=0), [1] * 30 + [0])

    @pytest.mark.parametrize("loc, scale", [(0.0, 1.0), (-0.4, 0.3)])
    def test_the_bound_matches_simulation_from_minibatches(self, key, loc, scale):
        model, q = problems.breast_cancer(), vr.Normal(jnp.full(31, loc), scale)

        def one_draw(key):
            w_key, rows_key = jax.random.split(key)
            w, rows = q.sample(w_key), jax.random.randint(rows_key, (32,), 0, 569)
            return model.log_likelihood(w, rows) + jnp.sum(vr.Normal().log_prob(w) - q.log_prob(w))

        runs = vr.replicate(key, one_draw, 50_000)
        assert mean_test(runs, model.bound(q)) and not mean_test(runs, 1.03 * model.bound(q))
