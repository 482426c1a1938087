"""Cutting a distribution into strata along the first coordinate of a draw."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from vrlib._core.types import Array, ArrayLike, DistributionLike, Key, PyTree
from vrlib._guards import strata as guards
from vrlib._guards.mechanism import guarded
from vrlib.distributions import Strata
from vrlib.distributions._base import draw_shape, uniforms_for

DrawWithin = Callable[[Key, Array], PyTree]


def cut_into_strata(dist: DistributionLike, strata: ArrayLike) -> tuple[Array, DrawWithin]:
    """Return the strata's weights, and a function that draws once within each given label."""
    if isinstance(dist, Strata):
        return dist.weights, dist._draw_within
    starts, weights = _equal_ranges(strata) if isinstance(strata, int) else _cut(dist, strata)

    def draw_within(key: Key, labels: Array) -> Array:
        u = uniforms_for(key, dist, len(labels))
        return dist.icdf(_squeeze_first(u, starts, weights, labels))

    return weights, draw_within


@partial(jax.jit, static_argnames="total")
def label_draws(counts: Array, total: int) -> Array:
    """The stratum of each draw. The counts may be traced, and only their total is fixed."""
    # Without the barrier, XLA would spend minutes on working out constant labels as it compiles.
    ends = jax.lax.optimization_barrier(jnp.cumsum(counts))
    return jnp.searchsorted(ends, jnp.arange(total), side="right", method="scan_unrolled")


@jax.jit
def _squeeze_first(u: Array, starts: Array, weights: Array, labels: Array) -> Array:
    """Move the first coordinate of each row of uniform numbers into that row's stratum."""
    flat = u.reshape(len(u), -1)
    first = starts.astype(u.dtype)[labels] + weights.astype(u.dtype)[labels] * flat[:, 0]
    first = jnp.minimum(first, 1 - jnp.finfo(u.dtype).epsneg)  # the sum can round up to 1
    return flat.at[:, 0].set(first).reshape(u.shape)


def _equal_ranges(count: int) -> tuple[Array, Array]:
    """Where each stratum starts on the scale of probability, and how long it is."""
    with jax.ensure_compile_time_eval():
        return jnp.asarray(np.arange(count) / count), jnp.full(count, 1 / count, float)


@guarded(guards.cut)
def _cut(dist: DistributionLike, cuts: Array) -> tuple[Array, Array]:
    """The same for the strata between cut points."""
    below = jax.vmap(lambda cut: jnp.broadcast_to(dist.cdf(cut), draw_shape(dist)).ravel()[0])(cuts)
    starts = jnp.concatenate([jnp.zeros(1, below.dtype), below])
    return starts, jnp.diff(starts, append=1)
