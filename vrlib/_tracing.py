"""Mapping the user's functions over draws, if JAX can trace them faithfully."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

from vrlib._checks import check_function
from vrlib._randomness import has_hidden_randomness
from vrlib._types import PyTree

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def map_over(name: str, fn: Callable[..., Any], *draws: PyTree, advice: str = "") -> PyTree:
    """Apply ``fn`` to each draw, and explain what to do if JAX cannot."""
    check_function(name, fn)
    advice = advice or f"Write it with jax.numpy, or wrap it: vr.from_numpy({name})."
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


@contextlib.contextmanager
def needing_derivatives(message: str) -> Iterator[None]:
    """Raise ``TypeError(message)`` if the block meets code that JAX cannot differentiate."""
    try:
        yield
    except Exception as error:
        if is_tracing_error(error) or "callbacks do not support JVP" in str(error):
            raise TypeError(message) from error
        raise


def is_tracing_error(error: BaseException | None) -> bool:
    """Whether ``error``, or what caused it, says that code needed a real array."""
    while error is not None:
        if isinstance(error, _TRACING_ERRORS) or "JAX arrays are immutable" in str(error):
            return True
        error = error.__cause__
    return False
