"""The functions that a check hands to the student."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from vrlib._core.types import Shape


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
        free_slope: Whether an evaluation under ``jax.grad`` is free. Set it if the exercise also
            hands over the derivative for nothing, so that either way of taking it costs the same.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *inputs: Input,
        cost: float = 1,
        slope: Callable[..., Any] | None = None,
        free_slope: bool = False,
    ) -> None:
        self.function, self.inputs, self.cost = function, inputs or (Input(),), cost
        if slope and [spec.shape for spec in self.inputs] != [()]:
            raise ValueError("Only a BlackBox that takes one number can have a slope.")
        self.slope, self.free_slope = slope, free_slope

    @property
    def discrete(self) -> bool:
        """Whether it takes whole numbers only, so that honest draws often repeat."""
        return all(spec.whole for spec in self.inputs)
