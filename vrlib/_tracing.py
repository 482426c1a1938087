"""Mapping the user's functions over draws, if JAX can trace them faithfully."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from vrlib._checks import check_function, is_traced
from vrlib._types import PyTree

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
# NumPy, SciPy and item assignment refuse a tracer with ordinary exceptions.
_TRACING_HINTS = ("Tracer", "JAX arrays are immutable")


def map_over(name: str, fn: Callable[..., Any], *draws: PyTree) -> PyTree:
    """Apply ``fn`` to each draw, and explain what to do if JAX cannot."""
    check_function(name, fn)
    advice = f"Write it with jax.numpy, or wrap it: vr.from_numpy({name})."
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), draws)
    try:
        frozen = has_hidden_randomness(fn, *one)
    except Exception as error:
        if not is_tracing_error(error):
            raise
        raise TypeError(
            f"JAX cannot trace {name}: it uses NumPy, math, assignment into an array, or a "
            f"Python branch on its argument. {advice}"
        ) from error
    if frozen:
        raise TypeError(
            f"{name} makes random numbers outside JAX, or depends on changing state. JAX would "
            f"run it once and use the same numbers for every draw. {advice}"
        )
    return jax.vmap(fn)(*draws)


def is_tracing_error(error: BaseException | None) -> bool:
    """Whether ``error``, or what caused it, says that code needed a real array."""
    while error is not None:
        if isinstance(error, _TRACING_ERRORS) or any(hint in str(error) for hint in _TRACING_HINTS):
            return True
        error = error.__cause__
    return False


def has_hidden_randomness(fn: Callable[..., Any], *args: Any) -> bool:
    """Whether two traces of ``fn`` hold different constants.

    JAX runs Python code once and reuses the trace, so a number from ``np.random`` would be
    frozen: the same for every draw, with nothing in the standard error to show it.
    """
    first, second = _constants(fn, args), _constants(fn, args)
    return len(first) != len(second) or not all(map(_same, first, second))


def _constants(fn: Callable[..., Any], args: Any) -> list[Any]:
    # A new lambda, because JAX caches traces by function.
    traced = jax.make_jaxpr(lambda *inputs: fn(*inputs))(*args)
    used = [var for step in traced.eqns for var in step.invars] + list(traced.jaxpr.outvars)
    return [var.val for var in used if isinstance(var, Literal)] + list(traced.consts)


def _same(first: Any, second: Any) -> bool:
    if first is second or is_traced((first, second)):
        return True
    if isinstance(first, jax.Array) and jax.dtypes.issubdtype(first.dtype, jax.dtypes.prng_key):
        return True
    return np.asarray(first).tobytes() == np.asarray(second).tobytes()
