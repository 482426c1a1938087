"""Statistical tests of an estimator against an exact answer.

Each test takes a false-alarm rate: the chance that it rejects a right estimator. The rate
rests on the central limit theorem over the runs, so very skewed results need many runs.
"""

import dataclasses

import numpy as np
from scipy import special

from vrlib._checks import check_probability
from vrlib._runs import as_row, as_table, column_means, squared_deviations
from vrlib._types import ArrayLike, Estimator, Key, PyTree
from vrlib.estimate import to_precision
from vrlib.replicate import replicate

__all__ = ["Verdict", "bias_test", "mean_test", "variance_test"]

FALSE_ALARM = 1e-5


@dataclasses.dataclass(frozen=True)
class Verdict:
    """The result of a test. It is true if the test passed, so it can be asserted.

    With several coordinates, the numbers are those of the one with the largest ``abs(z)``.

    Attributes:
        measured: What the runs gave.
        expected: The exact answer.
        stderr: The standard error of ``measured``, rounding included.
        limit: The largest ``abs(z)`` that passes. An error well below ``limit * stderr``
            goes unnoticed.
    """

    measured: float
    expected: float
    stderr: float
    limit: float

    @property
    def error(self) -> float:
        """The measured value minus the expected one: in a bias test, the bias."""
        return self.measured - self.expected

    @property
    def z(self) -> float:
        """The error, in standard errors."""
        return float(_ratio(self.error, self.stderr))

    @property
    def passed(self) -> bool:
        """Whether chance can explain the error."""
        return abs(self.z) <= self.limit

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        measured, stderr, expected = (
            to_precision(number, self.stderr)
            for number in (self.measured, self.stderr, self.expected)
        )
        return (
            f"{'passed' if self else 'FAILED'}: measured {measured} ± {stderr}, "
            f"expected {expected} (z = {self.z:z.1f}, limit {self.limit:.1f})"
        )


def bias_test(
    key: Key,
    estimator: Estimator,
    exact: PyTree,
    *,
    repeats: int = 1000,
    false_alarm: float = FALSE_ALARM,
) -> Verdict:
    """Test whether an estimator is right on average.

    A bias of order :math:`1/n` is easiest to see with a small ``n`` and many repeats.

    Args:
        key: A JAX random key.
        estimator: Takes a key and returns an `Estimate` or a bare value. See `replicate`.
        exact: The true value, in the estimate's shape.
        repeats: The number of runs.
        false_alarm: The chance of rejecting an unbiased estimator, over all coordinates.

    Example:
        >>> def variance(key, ddof):
        ...     return jnp.var(jax.random.normal(key, (5,)), ddof=ddof)
        >>> vr.bias_test(jax.random.key(0), lambda key: variance(key, 1), exact=1.0).passed
        True
        >>> vr.bias_test(jax.random.key(0), lambda key: variance(key, 0), exact=1.0).passed
        False
    """
    return mean_test(replicate(key, estimator, repeats), exact, false_alarm=false_alarm)


def mean_test(runs: PyTree, expected: PyTree, *, false_alarm: float = FALSE_ALARM) -> Verdict:
    """Test whether independent runs, stacked as by `replicate`, have the ``expected`` mean."""
    table, rounding = as_table(runs)
    return judge(*column_means(table, rounding), as_row(expected, runs), len(table), false_alarm)


def variance_test(runs: PyTree, expected: PyTree, *, false_alarm: float = FALSE_ALARM) -> Verdict:
    """Test whether independent runs, stacked as by `replicate`, have the ``expected`` variance.

    The tolerance comes from the runs' fourth moment, so they need not be normal.
    """
    table, rounding = as_table(runs)
    variance, stderr = column_means(squared_deviations(table), rounding**2)
    expected = as_row(expected, runs)
    # A sample whose variance is low by chance has a low fourth moment too. Taking the spread
    # that a right estimator would have keeps such samples from raising extra false alarms.
    stderr = stderr * np.maximum(1, expected / np.where(variance > 0, variance, np.inf))
    return judge(variance, stderr, expected, len(table), false_alarm)


def judge(
    measured: np.ndarray, stderr: np.ndarray, expected: np.ndarray, runs: int, false_alarm: float
) -> Verdict:
    check_probability("false_alarm", false_alarm)
    # Bonferroni's bound shares the rate among the coordinates and the two tails.
    limit = -special.stdtrit(runs - 1, false_alarm / (2 * len(measured)))
    worst = np.argmax(np.abs(_ratio(measured - expected, stderr)))
    return Verdict(
        float(measured[worst]), float(expected[worst]), float(stderr[worst]), float(limit)
    )


def _ratio(error: ArrayLike, stderr: ArrayLike) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(error == 0, 0.0, np.divide(error, stderr))
