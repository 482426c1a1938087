"""Control variates for rows that were drawn without replacement."""

from functools import partial

import jax
import jax.numpy as jnp

from vrlib._moments import column, stratified_moments, stratum_means
from vrlib._types import Array
from vrlib.expectation._regression import matrix_corrections


@partial(jax.jit, static_argnames="widest")
def finite_population_moments(
    ratings: Array,
    controls: Array,
    offsets: Array,
    labels: Array,
    counts: Array,
    weights: Array,
    unrated: Array,
    widest: int,
) -> tuple[Array, Array, Array]:
    """`stratified_moments` with a fit in each stratum, for rows drawn without replacement.

    Rated rows are known, so only the unrated share of a stratum is corrected.
    Given the other rated rows, a rated row is equally likely to be any of the rest. That makes
    leave-one-out exactly unbiased if controls are measured from their mean over unrated rows.
    ``widest`` bounds the rated rows of one stratum.
    """
    share = jnp.where(unrated > 0, unrated, 1)[labels, None]
    means, deviations = stratum_means(offsets, labels, counts)
    from_unrated = deviations + means[labels] / share
    table = ratings.reshape(len(ratings), -1).astype(controls.dtype)

    order, slots = jnp.argsort(labels), jnp.arange(widest)

    def fit_stratum(extent: tuple[Array, Array]) -> tuple[Array, Array]:
        start, count = extent
        rows, used = order[jnp.minimum(start + slots, len(order) - 1)], slots < count
        fit = matrix_corrections(table[rows], controls[rows], from_unrated[rows], used)
        return jnp.where(used, rows, len(order)), fit.left_out

    rows, left_out = jax.lax.map(fit_stratum, (jnp.cumsum(counts) - counts, counts))
    corrections = jnp.zeros_like(table).at[rows].set(left_out, mode="drop")
    corrections = jnp.where(unrated[labels, None] > 0, corrections, 0)
    corrections = corrections.reshape(ratings.shape).astype(ratings.dtype)
    design = (labels, counts, weights, unrated)
    applied = column(unrated[labels].astype(ratings.dtype), ratings) * corrections
    value, _, _ = stratified_moments(ratings - applied, *design)
    _, stderr, dof = stratified_moments(ratings - corrections, *design)
    return value, stderr, dof
