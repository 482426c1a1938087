import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import vrlib as vr

SAMPLES = np.array([1.0, 4.0, 2.0])


def test_the_interval_is_students(dtype):
    expected = stats.ttest_1samp(SAMPLES, 0).confidence_interval(0.9)

    def interval(samples):
        return vr.Estimate.from_samples(samples).interval(0.9)

    np.testing.assert_allclose(interval(SAMPLES), expected, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(interval)(SAMPLES), expected, rtol=1e-5)


def test_an_estimate_made_by_hand_has_a_normal_interval():
    assert vr.Estimate(1.0, 2.0, 10).interval() == pytest.approx((1 - 3.919928, 1 + 3.919928))


def test_the_interval_of_a_batch_of_vectors():
    table = jax.random.normal(jax.random.key(0), (3, 5, 2))
    low, _ = jax.vmap(vr.Estimate.from_samples)(table).interval()
    np.testing.assert_allclose(low[1], vr.Estimate.from_samples(table[1]).interval()[0], rtol=1e-5)


def test_the_interval_is_never_narrower_than_the_rounding():
    low, high = vr.Estimate(jnp.float32(1 / 3), jnp.float32(1e-12), 10).interval()
    assert float(low) < 1 / 3 < float(high)


def test_ten_million_float32_values_with_a_large_mean():
    values = (1e4 + np.random.default_rng(0).normal(size=10**7)).astype(np.float32)
    est = vr.Estimate.from_samples(values)
    assert float(est.value) == pytest.approx(values.mean(dtype=float), abs=5e-4)
    assert float(est.stderr) == pytest.approx(stats.sem(values.astype(float)), rel=1e-4)


@pytest.mark.parametrize("level", [0, 1, 95, np.nan])
def test_a_level_must_be_a_probability(level):
    with pytest.raises(ValueError, match="level must lie strictly between 0 and 1"):
        vr.Estimate(1.0, 2.0, 10).interval(level)


@pytest.mark.parametrize("samples", [1.0, [], [1.0]])
def test_too_few_samples(samples):
    with pytest.raises(ValueError, match="at least two samples"):
        vr.Estimate.from_samples(samples)


@pytest.mark.parametrize(
    "value, stderr, shown",
    [
        (1.718281, 0.00492, "1.7183 ± 0.0049"),
        (123456.0, 1234.0, "123500 ± 1200"),
        (-1e-5, 0.5, "0.00 ± 0.50"),
        (1.2341e-12, 2e-14, "1.234e-12 ± 2.0e-14"),
        (2.0, 0.0, "2 ± 0"),
    ],
)
def test_only_meaningful_digits_are_shown(value, stderr, shown):
    assert repr(vr.Estimate(value, stderr, 7)) == f"Estimate({shown}, evaluations=7)"


def test_a_vector_is_shown_whole():
    assert "value=[1. 2.]" in repr(vr.Estimate(jnp.array([1.0, 2.0]), jnp.ones(2), 7))


def test_numpy_data_keeps_its_digits():
    assert vr.Estimate.from_samples(np.array([2**31 + 5, 2**31 + 7])).value == 2**31 + 6
    assert vr.Estimate.from_samples([1e7 + 0.2, 1e7 + 0.4]).value == pytest.approx(
        1e7 + 0.3, abs=1e-8
    )


def test_values_whose_sum_would_overflow():
    est = vr.Estimate.from_samples(jnp.tile(jnp.array([1e36, 3e36]), 5000))
    np.testing.assert_allclose([est.value, est.stderr], [2e36, 1e34], rtol=1e-3)
