"""Drawing from two distributions, with common random numbers or without."""

import jax

from vrlib._core.types import DistributionLike, Key, PyTree
from vrlib.distributions._base import uniforms_for


def draw_both(
    key: Key, dist: DistributionLike, other: DistributionLike | None, pairs: int, common: bool
) -> tuple[PyTree, PyTree]:
    """Draws of ``dist`` and of ``other``, which is ``dist`` again if it is ``None``."""
    if not common:
        x_key, y_key = jax.random.split(key)
        other = dist if other is None else other
        return dist.sample(x_key, (pairs,)), other.sample(y_key, (pairs,))
    if other is None:
        x = dist.sample(key, (pairs,))
        return x, x
    if hasattr(dist, "icdf") and hasattr(other, "icdf"):
        u = uniforms_for(key, dist, pairs)
        return dist.icdf(u), other.icdf(u)
    return dist.sample(key, (pairs,)), other.sample(key, (pairs,))
