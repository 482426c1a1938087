"""Sharing a budget of evaluations among strata."""

import jax
import jax.numpy as jnp
import numpy as np

from vrlib._checks import as_float, check_count, check_weights, require
from vrlib._moments import nonzero, stratum_means
from vrlib._types import Array, ArrayLike

MIN_PER_STRATUM = 2


def allocate(
    n: int, weights: ArrayLike, *, stds: ArrayLike | None = None, costs: ArrayLike | None = None
) -> Array:
    r"""Split ``n`` evaluations among strata, with at least two for each.

    .. math:: n_j \propto \frac{w_j \sigma_j}{\sqrt{c_j}}

    With ``weights`` alone this is proportional allocation, and with ``stds`` it is Neyman's.
    With ``costs`` too it minimises variance times total cost.

    Args:
        n: The number of evaluations. The counts add up to it exactly.
        weights: The probability :math:`w_j` of each stratum.
        stds: The standard deviation :math:`\sigma_j` of ``f`` in each stratum, or a guess.
        costs: The cost :math:`c_j` of one evaluation in each stratum, in any unit.

    Example:
        >>> vr.allocate(100, [0.5, 0.5], stds=[1.0, 3.0]).tolist()
        [25, 75]
        >>> vr.allocate(100, [0.5, 0.5], stds=[1.0, 3.0], costs=[1.0, 9.0]).tolist()
        [50, 50]
    """
    weights = check_weights(weights)
    return round_shares(check_budget(n, len(weights)), optimal_shares(weights, stds, costs))


def check_budget(n: int, strata: int, name: str = "n") -> int:
    """Return a budget that gives every stratum enough draws for a standard error."""
    why = f"because each of the {strata} strata needs {MIN_PER_STRATUM} draws"
    return check_count(name, n, MIN_PER_STRATUM * strata, why)


def check_counts(name: str, counts: ArrayLike, n: int, least: ArrayLike) -> Array:
    """Return the user's own allocation, once it is known to spend the budget usably."""
    with jax.ensure_compile_time_eval():
        counts = _one_for_each_stratum(name, jnp.asarray(counts), len(least))
        least = jnp.asarray(least)
        whole, total = counts == jnp.round(counts), counts.sum()
        enough, spent = counts >= least.astype(counts.dtype), total == n
        short = jnp.argmin(enough)
        needed = least[short]
    counts = require(counts, whole, f"{name} must hold whole numbers of draws.")
    counts = require(counts, spent, f"{name} must add up to n = {n}; it adds up to {{}}.", total)
    message = f"{name} gives stratum {{}} fewer than the {{}} draws that a standard error needs."
    return require(counts, enough, message, short, needed).astype(int)


def optimal_shares(weights: Array, stds: ArrayLike | None, costs: ArrayLike | None) -> Array:
    """Numbers proportional to the best counts."""
    if stds is None and costs is None:
        return weights
    stds, costs = (
        _one_for_each_stratum(
            name, as_float(np.ones(len(weights)) if given is None else given), len(weights)
        )
        for name, given in (("stds", stds), ("costs", costs))
    )
    shares, valid_stds, valid_costs = _shares(weights, stds, costs)
    shares = require(shares, valid_stds, "stds must be finite and at least 0.")
    return require(shares, valid_costs, "costs must be finite and above 0.")


@jax.jit
def _shares(weights: Array, stds: Array, costs: Array) -> tuple[Array, Array, Array]:
    relative = jnp.where(stds.max() > 0, stds / nonzero(stds.max()), 1)
    valid = jnp.isfinite(stds) & (stds >= 0), jnp.isfinite(costs) & (costs > 0)
    return weights * relative / jnp.sqrt(costs), *valid


@jax.jit
def round_shares(n: int, shares: Array, least: ArrayLike = MIN_PER_STRATUM) -> Array:
    """Whole counts that add up to ``n`` and follow ``shares`` as far as ``least`` allows."""
    least = jnp.broadcast_to(least, shares.shape).astype(int)
    spare = n - least.sum()
    wanted = jnp.cumsum(jnp.maximum(n * (shares / shares.sum()) - least, 0))
    # Rounding the running total, not each count, keeps the sum right.
    running = jnp.round(spare * (wanted / nonzero(wanted[-1]))).astype(int)
    running = jax.lax.cummax(jnp.minimum(running, spare).at[-1].set(spare))
    return least + jnp.diff(running, prepend=0)


@jax.jit
def pilot_stds(values: Array, labels: Array, counts: Array, weights: Array) -> Array:
    """Estimate the strata's standard deviations, up to a common factor, from a pilot.

    Each variance is pulled towards the overall average, with the weight of one extra draw, so a
    stratum that looked constant by chance is not starved. A vector's variances are summed.
    """
    _, deviations = stratum_means(values.reshape(len(values), -1), labels, counts)
    deviations = deviations / nonzero(jnp.abs(deviations).max())
    squares = jax.ops.segment_sum(jnp.sum(deviations**2, axis=1), labels, len(counts))
    average = jnp.sum(weights * squares / (counts - 1))
    return jnp.sqrt((squares + average) / counts.astype(squares.dtype))


def _one_for_each_stratum(name: str, values: Array, strata: int) -> Array:
    if values.shape != (strata,):
        raise ValueError(
            f"{name} must have one entry for each of the {strata} strata; got shape {values.shape}."
        )
    return values
