"""The functions that a check hands to the student, and the meter that counts their use."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vrlib._checks import is_key, is_traced
from vrlib._host import call_on_host
from vrlib._types import Shape

# A run that spends this many budgets is stopped, since it might never end.
RUNAWAY = 10


@dataclasses.dataclass(frozen=True)
class Input:
    """One argument of a `BlackBox`: the shape of one draw, and the range of its entries."""

    shape: Shape = ()
    low: float = -math.inf
    high: float = math.inf
    whole: bool = False


class BlackBox:
    """A function that the student may evaluate, at a price, but not look into.

    Args:
        function: NumPy code that accepts any leading axes of draws. It gets float64 arrays, or
            integers for a ``whole`` input, already clipped to their range.
        inputs: One for each argument. The default is one real number.
        cost: The price of one evaluation.
        slope: For a function from one number to one number, its derivative in NumPy. With it,
            ``jax.grad`` passes through the box at no extra cost. Without it, that is an error.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *inputs: Input,
        cost: float = 1,
        slope: Callable[..., Any] | None = None,
    ) -> None:
        self.function, self.inputs, self.cost = function, inputs or (Input(),), cost
        if slope and [spec.shape for spec in self.inputs] != [()]:
            raise ValueError("Only a BlackBox that takes one number can have a slope.")
        self.slope = slope


class Overspent(BaseException):
    """Not an `Exception`, so that a student's own ``except`` does not swallow it."""


@dataclasses.dataclass
class Bill:
    """What one run asked of the black boxes."""

    budget: float
    spent: float = 0
    evaluations: int = 0
    points: list[bytes] = dataclasses.field(default_factory=list)
    stray: str = ""  # describes the first input that was out of range

    @property
    def repeats(self) -> int:
        """How many evaluations were at a point that had been evaluated already."""
        return len(self.points) - len(set(self.points))

    @property
    def runaway(self) -> bool:
        return self.spent > RUNAWAY * self.budget


class Meter:
    """Holds the bill of the current run, so that compiled code can go on adding to it."""

    def __init__(self, budget: float) -> None:
        self._budget, self.bill = budget, Bill(budget)

    def restart(self, runs: int = 1) -> Bill:
        self.bill = Bill(runs * self._budget)
        return self.bill


class Metered:
    """A `BlackBox` as the student sees it. It works on NumPy's arrays and on JAX's."""

    def __init__(self, name: str, box: BlackBox, meter: Meter) -> None:
        self.__name__, self._box, self._meter = name, box, meter
        example = [_into_range(np.zeros(spec.shape), spec) for spec in box.inputs]
        with np.errstate(all="ignore"):
            self._shape = np.shape(box.function(*example))
        # One jitted function, or every `vmap` of it would compile afresh.
        self._traced = jax.jit(self._through_callback)

    def __repr__(self) -> str:
        return f"<black box {self.__name__}>"

    def __call__(self, *draws: Any) -> Any:
        if len(draws) != len(self._box.inputs):
            wanted = len(self._box.inputs)
            raise TypeError(f"{self.__name__} takes {wanted} argument(s), but got {len(draws)}.")
        if any(map(is_key, draws)):
            raise TypeError(f"{self.__name__} takes draws, but got a key. Draw from it first.")
        if is_traced(draws):
            return self._traced(*map(jnp.asarray, draws))
        values = self._evaluate(*draws)
        if self._meter.bill.runaway:
            raise Overspent
        # One number stays in NumPy, whose arithmetic is much quicker in a loop.
        if values.ndim and any(isinstance(draw, jax.Array) for draw in draws):
            return jax.device_put(values)
        return values[()]

    def _through_callback(self, *draws: jax.Array) -> jax.Array:
        arrays = self._broadcast(jnp, [draw.astype(float) for draw in draws])
        shape = self._batch(arrays) + self._shape

        @jax.custom_jvp
        def call(*arrays: jax.Array) -> jax.Array:
            return call_on_host(self._evaluate, shape, float, *arrays)

        @call.defjvp
        def differentiate(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            slope = self._box.slope
            if slope is None:
                raise TypeError(
                    f"{self.__name__} is a black box: it has values, but no derivative."
                )

            def with_slope(x: np.ndarray) -> np.ndarray:
                return np.stack(np.broadcast_arrays(self._evaluate(x), slope(x)), axis=-1)

            # One call for both, so that it is charged even if the value goes unused.
            both = call_on_host(with_slope, (*shape, 2), float, *primals)
            return both[..., 0], both[..., 1] * tangents[0]

        return call(*arrays)

    def _evaluate(self, *draws: Any) -> np.ndarray:
        arrays = self._broadcast(np, [np.asarray(draw, float) for draw in draws])
        inside = list(map(_into_range, arrays, self._box.inputs))
        self._charge(arrays, inside)
        with np.errstate(all="ignore"):
            return np.array(self._box.function(*inside), float)

    def _charge(self, arrays: list[np.ndarray], inside: list[np.ndarray]) -> None:
        bill, count = self._meter.bill, math.prod(self._batch(arrays))
        bill.spent += count * self._box.cost
        bill.evaluations += count
        for given, clipped in zip(arrays, inside, strict=True):
            outside = np.abs(given - clipped) > 1e-5 if given is not clipped else np.False_
            if not bill.stray and outside.any():
                bill.stray = f"{self.__name__} was given {given[outside].flat[0]:.3g}"
        continuous = not all(spec.whole for spec in self._box.inputs)
        if count and continuous and self._box.cost and not bill.runaway:
            rows = np.hstack([array.reshape(count, -1) for array in arrays])
            bill.points += [self.__name__.encode() + row.tobytes() for row in rows]

    def _broadcast(self, xp: Any, arrays: list[Any]) -> list[Any]:
        batch, specs = self._batch(arrays), self._box.inputs
        if len(arrays) == 1:
            return arrays
        return [
            xp.broadcast_to(a, batch + spec.shape) for a, spec in zip(arrays, specs, strict=True)
        ]

    def _batch(self, arrays: list[Any]) -> Shape:
        """The leading axes that the arguments share."""
        leading = []
        for array, spec in zip(arrays, self._box.inputs, strict=True):
            axes = array.ndim - len(spec.shape)
            if axes < 0 or array.shape[axes:] != spec.shape:
                raise ValueError(
                    f"{self.__name__} needs shape {spec.shape} for one draw, after any leading "
                    f"axes for a batch, but got shape {array.shape}."
                )
            leading.append(array.shape[:axes])
        return leading[0] if len(leading) == 1 else np.broadcast_shapes(*leading)


def _into_range(array: np.ndarray, spec: Input) -> np.ndarray:
    if spec.whole:
        return np.clip(np.nan_to_num(np.rint(array)), spec.low, spec.high).astype(int)
    unbounded = spec.low == -math.inf and spec.high == math.inf
    return array if unbounded else np.clip(array, spec.low, spec.high)
