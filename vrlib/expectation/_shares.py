"""Turning shares of a budget into whole numbers of draws."""

import jax
import jax.numpy as jnp
import numpy as np

from vrlib._core.arrays import nonzero
from vrlib._core.types import Array, ArrayLike
from vrlib._guards.strata import MIN_PER_STRATUM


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


def fill_strata(n: int, shares: np.ndarray, least: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`round_shares` for strata that can run out: take all of those, and share out the rest."""
    taken, open_strata = sizes.copy(), np.ones(len(sizes), bool)
    while True:
        left = n - sizes[~open_strata].sum()
        wanted = shares[open_strata] if shares[open_strata].any() else sizes[open_strata]
        with jax.ensure_compile_time_eval():
            taken[open_strata] = round_shares(left, jnp.asarray(wanted, float), least[open_strata])
        if np.all(taken <= sizes):
            return taken
        open_strata &= taken <= sizes
        taken = np.minimum(taken, sizes)
