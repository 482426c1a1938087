"""Type aliases shared by the whole package."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax

T = TypeVar("T")

Array: TypeAlias = jax.Array
Key: TypeAlias = jax.Array
Shape: TypeAlias = tuple[int, ...]

# Wider than jax.typing.ArrayLike, because lists and pandas columns are welcome too.
ArrayLike: TypeAlias = Any
# Any nesting of tuples, lists and dicts with arrays at the leaves.
PyTree: TypeAlias = Any
# Anything with NumPyro's method names. Each estimator asks for the methods that it needs.
DistributionLike: TypeAlias = Any

Integrand: TypeAlias = Callable[[Any], Any]
Estimator: TypeAlias = Callable[[Key], Any]

# Any pytree of parameters with the methods `mean(observation)` and `scale(observation)`.
Policy: TypeAlias = Any
StateFunction: TypeAlias = Callable[[Array, Array], Array]  # of (t, observation)
QFunction: TypeAlias = Callable[[Array, Array, Array], Array]  # of (t, observation, action)
Model: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]  # of (observation, action)
