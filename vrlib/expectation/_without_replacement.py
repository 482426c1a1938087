"""Drawing distinct rows of a table."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vrlib._core.arrays import is_traced
from vrlib._core.host import call_on_host
from vrlib._core.types import Key


def draw_rows(key: Key, strata: Sequence[np.ndarray], counts: np.ndarray, n: int) -> Any:
    """``counts[j]`` distinct members of each stratum j, ``n`` in all, in random order.

    NumPy does this in time O(n), where JAX would shuffle the whole table.
    """

    def pick(seeds: np.ndarray) -> np.ndarray:
        rows = np.empty((*seeds.shape[:-1], n), int)
        for index in np.ndindex(seeds.shape[:-1]):
            rng = np.random.default_rng(seeds[index])
            parts = zip(strata, counts, strict=True)
            chosen = [rng.choice(members, count, replace=False) for members, count in parts]
            rows[index] = rng.permutation(np.concatenate(chosen))
        return rows

    seeds = jax.random.bits(key, (4,), jnp.uint32)
    if is_traced(seeds):
        return call_on_host(pick, (n,), jnp.int32, seeds)
    return pick(np.asarray(seeds))
