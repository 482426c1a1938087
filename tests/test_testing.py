"""The statistical tests themselves: their false-alarm rate and their power."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import vrlib as vr
from vrlib.testing import ceiling_test, mean_test, stderr_test, variance_test


@pytest.mark.parametrize("coordinates", [1, 5])
def test_the_false_alarm_rate_is_the_stated_one(coordinates):
    trials = np.random.default_rng(0).normal(size=(4000, 10, coordinates))
    alarms = sum(not mean_test(runs, np.zeros(coordinates), false_alarm=0.05) for runs in trials)
    assert stats.binomtest(alarms, 4000, 0.05).pvalue > 1e-5


@pytest.mark.parametrize("law", [stats.norm(), stats.expon()])
def test_the_variance_test_keeps_to_its_rate_and_has_power(law):
    trials = law.rvs(size=(2000, 2000), random_state=0)
    alarms = sum(not variance_test(runs, 1.0, false_alarm=0.01) for runs in trials)
    assert stats.binomtest(alarms, 2000, 0.01, alternative="greater").pvalue > 1e-5
    assert not any(variance_test(runs, wrong) for runs in trials[:20] for wrong in (0.4, 2.5))


# A kurtosis of 3, and of 4.5 with a skewness of 1: near the most that the ratio tests allow for.
RUN_LAWS = [stats.norm(), stats.gamma(4, scale=0.5)]


@pytest.mark.parametrize("law", RUN_LAWS)
def test_the_ceiling_test_keeps_to_its_rate_and_has_power(law):
    trials = law.rvs(size=(4000, 500), random_state=0)
    alarms = sum(not ceiling_test(runs, 1.0, false_alarm=0.01) for runs in trials)
    assert stats.binomtest(alarms, 4000, 0.01, alternative="greater").pvalue > 1e-5
    assert all(ceiling_test(runs, 50.0) and not ceiling_test(runs, 0.4) for runs in trials[:20])


def test_wild_runs_cannot_widen_their_own_ceiling():
    runs = np.append(np.random.default_rng(0).normal(size=499), 100)
    assert variance_test(runs, 1.0) and not ceiling_test(runs, 1.0)


@pytest.mark.parametrize("law", RUN_LAWS)
def test_the_stderr_test_keeps_to_its_rate_and_has_power(law):
    values = law.rvs(size=(4000, 500), random_state=0)
    stderrs = np.sqrt(stats.chi2(3, scale=1 / 3).rvs(size=values.shape, random_state=1))

    def passes(i, factor=1, **options):
        return bool(stderr_test(vr.Estimate(values[i], factor * stderrs[i], 1), **options))

    alarms = sum(not passes(i, false_alarm=0.01) for i in range(4000))
    assert stats.binomtest(alarms, 4000, 0.01, alternative="greater").pvalue > 1e-5
    assert not any(passes(i, factor) for i in range(20) for factor in (0, 0.6, 1.7))


def test_the_verdict_reports_the_worst_coordinate():
    runs = np.random.default_rng(0).normal([0, 2, 0], size=(400, 3))
    verdict = mean_test(runs, [0, 0, 0])
    assert verdict.error == pytest.approx(runs[:, 1].mean())
    assert verdict.z == pytest.approx(stats.ttest_1samp(runs[:, 1], 0).statistic)
    assert repr(verdict).startswith("FAILED: measured")


def test_an_estimator_without_variance_is_held_to_its_rounding():
    assert mean_test(np.full(100, 1 / 3, np.float32), 1 / 3)
    assert not mean_test(np.full(100, 0.3334, np.float32), 1 / 3)
    assert mean_test(np.zeros(100), 0.0)
    assert not mean_test(np.zeros(100), 1e-30)
    assert not variance_test(np.zeros(100), 1.0)


def test_a_gradient_is_tested_field_by_field(key):
    def estimator(key):
        return vr.grad.finite_difference(key, jnp.square, vr.Normal(2.0, 1.0), 10, step=0.1)

    assert vr.bias_test(key, estimator, vr.Normal(4.0, 2.0))
    assert not vr.bias_test(key, estimator, vr.Normal(2.0, 4.0))


def test_bad_input(key):
    with pytest.raises(ValueError, match="exact answer has shapes"):
        vr.bias_test(key, jax.random.normal, [0.0, 0.0])
    with pytest.raises(ValueError, match=r"NaN or infinity in \d+ of 1000 runs"):
        vr.bias_test(key, lambda key: jnp.log(jax.random.normal(key)), 0.0)
    with pytest.raises(ValueError, match="exact answer must be finite"):
        vr.bias_test(key, jax.random.normal, np.nan)
    with pytest.raises(ValueError, match="false_alarm"):
        vr.bias_test(key, jax.random.normal, 0.0, false_alarm=0)
    with pytest.raises(TypeError, match="function of a key"):
        vr.bias_test(key, vr.Estimate(0.0, 1.0, 1), 0.0)
