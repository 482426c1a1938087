"""Using a simulator that JAX cannot trace as ``f``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vrlib._host import call_on_host
from vrlib._types import Array, Shape


def from_numpy(fn: Callable[..., Any], shape: int | Shape = ()) -> Callable[..., Array]:
    """Wrap plain Python or NumPy code so that every estimator can use it as ``f``.

    ``fn`` is called once for each draw, with NumPy values, so it may branch, loop and call
    other libraries. The result works under ``jit`` and ``vmap`` but has no derivative.

    A simulator that makes its own random numbers should take a seed as its draw, from
    ``vr.Sampler(jax.random.bits)``. The key then decides the result, and two simulators
    that get the same seeds use common random numbers.

    Args:
        fn: Takes one draw and returns a number or an array.
        shape: The shape of what ``fn`` returns.

    Example:
        >>> def rolls_until_six(seed):
        ...     die, rolls = np.random.default_rng(seed), 1
        ...     while die.integers(1, 7) != 6:
        ...         rolls += 1
        ...     return rolls
        >>> f, seeds = vr.from_numpy(rolls_until_six), vr.Sampler(jax.random.bits)
        >>> low, high = vr.monte_carlo(jax.random.key(0), f, seeds, 1000).interval(0.999)
        >>> bool(low < 6 < high)
        True
    """
    result_shape = (shape,) if isinstance(shape, int) else tuple(shape)

    def wrapped(*args: Any) -> Array:
        leaves, structure = jax.tree.flatten(args)
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        if any(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in leaves):
            raise TypeError(
                "NumPy code cannot use a JAX key. Draw seeds with vr.Sampler(jax.random.bits)."
            )
        draw_ndim = leaves[0].ndim

        def loop(*arrays: np.ndarray) -> np.ndarray:
            batch = arrays[0].shape[: arrays[0].ndim - draw_ndim]
            results = np.empty(batch + result_shape)
            # Copies, because simulators often work in place and JAX's arrays are read-only.
            arrays = tuple(array.copy() for array in arrays)
            for index in np.ndindex(batch):
                result = fn(*jax.tree.unflatten(structure, [array[index] for array in arrays]))
                results[index] = _checked(result, result_shape)
            return results

        return call_on_host(loop, result_shape, float, *leaves)

    return wrapped


def _checked(result: Any, shape: Shape) -> Any:
    if result is None:
        raise TypeError("The function given to from_numpy returned None, not a number.")
    if np.shape(result) != shape:
        raise ValueError(
            f"The function given to from_numpy returned shape {np.shape(result)}, not {shape}. "
            f"Declare it: vr.from_numpy(fn, shape={np.shape(result)})."
        )
    return result
