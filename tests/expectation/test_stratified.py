import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import vrlib as vr
from vrlib.testing import mean_test

UNIT = vr.Uniform(0.0, 1.0)
four = {"min_size": 4, "max_size": 4}


@given(
    st.integers(8, 10**6),
    st.lists(st.floats(1e-3, 1), **four),
    st.lists(st.sampled_from([0.0, 1e-8, 0.3, 1.0, 1e8]), **four),
)
def test_an_allocation_spends_the_budget_and_starves_no_stratum(n, weights, stds):
    weights = np.divide(weights, sum(weights))
    counts = np.asarray(vr.allocate(n, weights, stds=stds))
    assert counts.sum() == n and counts.min() >= 2
    shares = weights * stds if any(stds) else weights
    ideal = n * shares / shares.sum()
    assert np.abs(counts - ideal).max() <= (1.2 if ideal.min() >= 2 else 7.2)


def test_cost_aware_counts_minimise_variance_times_cost():
    weights, stds, costs = np.array([[0.3, 0.7], [4.0, 1.0], [9.0, 2.0]])
    splits = np.stack([np.arange(2, 999), np.arange(998, 1, -1)], axis=1)
    best = splits[np.argmin(((weights * stds) ** 2 / splits).sum(axis=1) * (splits @ costs))]
    assert vr.allocate(1000, weights, stds=stds, costs=costs).tolist() == best.tolist()


def test_a_pilot_stays_unbiased_where_it_often_sees_no_variance(key):
    def f(u):
        return (u < 0.05) | (u > 0.75)

    def estimator(key):
        return vr.stratified(key, f, UNIT, 24, strata=2, allocation="neyman", pilot=8)

    assert vr.bias_test(key, estimator, 0.3, repeats=50_000)

    def reusing_the_pilot(key):
        u = (jnp.arange(2)[:, None] + jax.random.uniform(key, (2, 12))) / 2
        values = f(u).astype(float)
        return jnp.where(values[:, :4].std(1) > 0, values.mean(1), values[:, :4].mean(1)).mean()

    assert not vr.bias_test(key, reusing_the_pilot, 0.3, repeats=50_000)


@pytest.mark.parametrize("allocation", ["proportional", "neyman"])
def test_a_constant_stratum(key, allocation):
    def estimator(key):
        return vr.stratified(
            key, lambda u: jnp.maximum(u, 0.5), UNIT, 200, strata=2, allocation=allocation
        )

    runs = vr.replicate(key, estimator, 2000)
    assert mean_test(runs, 0.625)
    assert vr.testing.variance_test(runs, np.mean(runs.stderr**2))


def test_a_pilot_that_sees_only_constants_falls_back_to_proportional(key):
    def f(u):
        return u > 0.999

    def estimator(key):
        return vr.stratified(key, f, UNIT, 1004, strata=2, allocation="neyman", pilot=4)

    assert vr.testing.variance_test(vr.replicate(key, estimator, 4000), 0.25 * 0.002 * 0.998 / 500)


def test_degrees_of_freedom_follow_the_stratum_that_holds_the_variance(key):
    est = vr.stratified(key, lambda u: jnp.maximum(u, 0.5), UNIT, 100, strata=2, allocation=[97, 3])
    assert est.dof == pytest.approx(2)


def test_cut_points_of_a_discrete_distribution(key):
    def estimator(key):
        return vr.stratified(key, lambda k: k, vr.Poisson(2.0), 30, strata=[0, 2])

    assert vr.bias_test(key, estimator, 2.0)


def test_compiled_sums_keep_float32_accuracy(key):
    """XLA merges an addition into a segment sum, which loses digits if the terms are tiny."""

    def estimate(key):
        return vr.stratified(key, jnp.exp, vr.Normal(), 20_000).value

    np.testing.assert_allclose(jax.jit(estimate)(key), estimate(key), rtol=2e-6)


def test_ten_million_draws_in_float32(key):
    est = jax.jit(lambda key: vr.stratified(key, lambda u: 1e4 + u, UNIT, 10**7, strata=2))(key)
    assert float(est.value) == pytest.approx(10000.5, abs=1e-3)
    assert float(est.stderr) == pytest.approx((48 * 10**7) ** -0.5, rel=2e-3)


@pytest.mark.parametrize(
    "n, options, message",
    [
        (19, {"strata": 10}, "at least 20, because each of the 10 strata needs 2 draws"),
        (30, {"allocation": "neyman"}, "budget left after a pilot of 20 must be at least 20"),
        (100, {"allocation": "neyman", "pilot": 5}, "pilot must be at least 20"),
        (100, {"strata": 0}, "strata must be at least 1"),
        (100, {"strata": [0.5, 2.0]}, "Stratum 2 is empty"),
        (100, {"strata": [0.999999]}, "Stratum 1 is empty, or too unlikely to sample in float32"),
        (100, {"strata": [0.7, 0.2]}, "cut points in strata must increase"),
        (100, {"strata": 2, "allocation": [100, 0]}, "stratum 1 fewer than the 2 draws"),
        (100, {"strata": 2, "allocation": [1, 99]}, "stratum 0 fewer than the 2 draws"),
        (100, {"strata": 2, "allocation": [40, 40]}, "add up to n = 100; it adds up to 80"),
        (100, {"strata": 2, "allocation": [0.5, 0.5]}, "whole numbers"),
        (100, {"strata": 3, "allocation": [50, 50]}, "one entry for each of the 3 strata"),
        (100, {"allocation": "optimal"}, "'proportional', 'neyman'"),
        (100, {"costs": np.ones(10)}, 'only with allocation="neyman"'),
        (100, {"allocation": "neyman", "stds": np.ones(10), "pilot": 20}, "not both"),
        (100, {"strata": 2, "allocation": "neyman", "stds": [1, -1]}, "stds must be finite"),
        (100, {"strata": 2, "allocation": "neyman", "costs": [1, 0]}, "costs must be finite"),
    ],
)
def test_bad_designs(key, n, options, message):
    with pytest.raises(ValueError, match=message):
        vr.stratified(key, jnp.exp, UNIT, n, **options)


def test_a_sampler_has_no_quantiles(key):
    with pytest.raises(TypeError, match=r"vr\.Strata"):
        vr.stratified(key, jnp.exp, vr.Sampler(jax.random.normal), 100)


def test_a_rare_stratum_with_large_values_keeps_its_digits(key):
    est = vr.stratified(
        key,
        lambda x: jnp.maximum(-x - 5, 0),
        vr.Normal(),
        10**5,
        strata=[-5.0],
        allocation=[99_000, 1000],
    )
    low, high = est.interval(1 - 1e-5)
    assert low < stats.norm.pdf(5) - 5 * stats.norm.sf(5) < high


def test_a_pilot_finds_a_rare_stratum_that_holds_all_of_the_variance(key):
    def stderr(**options):
        return vr.stratified(
            key,
            lambda x: jnp.maximum(x - 3, 0),
            vr.Normal(),
            10_000,
            strata=[3.0],
            allocation="neyman",
            **options,
        ).stderr

    assert stderr() < 2 * stderr(stds=[0, 1])


class TestPostStratified:
    def test_weights_in_the_wrong_order(self, key):
        with pytest.warns(vr.IntervalWarning, match="order of the weights"):
            vr.post_stratified(
                key, jnp.exp, UNIT, 100, stratum_of=lambda u: u > 0.9, weights=[0.1, 0.9]
            )

    @pytest.mark.parametrize(
        "stratum_of, weights, message",
        [
            (lambda u: u > 2, [0.5, 0.5], "Stratum 1 got 0 of the draws"),
            (lambda u: 2 * (u > 0.5), [0.5, 0.5], "from 0 to 1; it returned 2"),
            (lambda u: u, [0.5, 0.5], "whole number"),
            (lambda u: jnp.array([0, 1]), [0.5, 0.5], "one number"),
            (lambda u: u > 0.5, [50, 50], "weights must sum to 1"),
        ],
    )
    def test_bad_strata(self, key, stratum_of, weights, message):
        with pytest.raises(ValueError, match=message):
            vr.post_stratified(key, jnp.exp, UNIT, 100, stratum_of=stratum_of, weights=weights)

    def test_a_stratum_with_one_draw(self, key):
        largest = UNIT.sample(key, (100,)).max()
        with pytest.raises(ValueError, match="Stratum 1 got 1 of the draws"):
            vr.post_stratified(
                key, jnp.exp, UNIT, 100, stratum_of=lambda u: u >= largest, weights=[0.99, 0.01]
            )
