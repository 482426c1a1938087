"""Mapping the user's functions over draws, if JAX can trace them faithfully."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax

from vrlib._core.arrays import as_float, is_traced
from vrlib._core.numpy_function import NumpyFunction
from vrlib._core.types import Array, PyTree
from vrlib._guards.arguments import check_function
from vrlib._guards.randomness import faithful_trace
from vrlib._guards.runtime import check_finite

Check = Callable[[Array], Array]  # returns the values that it is given, or raises an error
_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Mapped:
    """A user's function, to be applied to many draws at once. Errors call it by its name."""

    def __init__(self, name: str, fn: Callable[..., Any], advice: str = "") -> None:
        check_function(name, fn)
        self.name, self.fn = name, fn
        self.__wrapped__ = fn  # where a search for random generators goes on
        self._advice = advice or f"Write it with jax.numpy, or wrap it: vr.from_numpy({name})."
        self._traces: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *draw: PyTree) -> Any:
        return self.fn(*draw)

    def over(self, *draws: PyTree) -> PyTree:
        """``jax.vmap(fn)(*draws)``, which reuses its trace for other draws of the same shape."""
        leaves, structure = jax.tree.flatten(draws)
        kind = structure, tuple(map(jax.typeof, leaves))
        if kind not in self._traces:
            self._traces[kind] = self._trace(draws)
        return self._traces[kind](*draws)

    def _trace(self, draws: tuple[PyTree, ...]) -> Callable[..., Any]:
        try:
            trace = faithful_trace(jax.vmap(self.__call__), *draws, source=self.fn)
        except Exception as error:
            if not is_tracing_error(error):
                raise
            raise TypeError(
                f"JAX cannot trace {self.name}: it uses NumPy, math, assignment into an array, or "
                f"a Python branch on its argument. {self._advice}"
            ) from error
        if trace is None:
            raise TypeError(
                f"{self.name} makes random numbers outside JAX, or depends on changing state. JAX "
                f"would run it once and use the same numbers for every draw. {self._advice}"
            )
        return trace


class Checked(Mapped):
    """A user's function whose values must be finite numbers, and must pass ``more`` checks."""

    def __init__(
        self, name: str, fn: Callable[..., Any], *more: Check, advice: str = "", rows: str = "draws"
    ) -> None:
        super().__init__(name, fn, advice)
        self._more, self._rows = more, rows

    def __call__(self, *draw: PyTree) -> Array:
        result = self.fn(*draw)
        if result is None or isinstance(result, dict | str):
            raise TypeError(f"{self.name} must return a number or an array; got {result!r}.")
        return as_float(result)

    def over(self, *draws: PyTree, advice: str = "") -> Array:
        if isinstance(self.fn, NumpyFunction):  # called directly, so its errors arrive unwrapped
            values = self.fn.over(1, *draws)
        else:
            values = super().over(*draws)
        values = check_finite(f"{self.name} returned", values, advice, self._rows)
        for check in self._more:
            values = check(values)
        return values


def checked(name: str, fn: Callable[..., Any]) -> Checked:
    """``fn`` under this name, unless a guard has already given it one."""
    return fn if isinstance(fn, Checked) else Checked(name, fn)


def finite_slopes(slopes: PyTree) -> PyTree:
    """Compiled code saves this pass over them, and meets a NaN in the gradient instead."""
    if is_traced(slopes):
        return slopes
    return jax.tree.map(partial(check_finite, "The derivative of f was"), slopes)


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
