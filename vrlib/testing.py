"""Statistical tests of an estimator against an exact answer.

Each test takes a false-alarm rate: the chance that it rejects a right estimator. The rate
rests on the central limit theorem over the runs, so very skewed results need many runs.
"""

import numpy as np

from vrlib._core.types import Estimator, Key, PyTree
from vrlib.experiments._ratio_tests import ceiling_test as ceiling_test
from vrlib.experiments._ratio_tests import stderr_test as stderr_test
from vrlib.experiments._runs import as_row, as_table, column_means, squared_deviations
from vrlib.experiments._verdict import FALSE_ALARM, Verdict, judge
from vrlib.experiments.replicate import replicate

__all__ = ["Verdict", "mean_test", "variance_test"]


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
