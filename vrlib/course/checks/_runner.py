"""Running a student's function many times, however it is written."""

import contextlib
import dataclasses
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from vrlib._checks import is_key
from vrlib._types import Key, Shape
from vrlib.course.checks.black_box import Bill, Meter, Overspent
from vrlib.estimate import Estimate
from vrlib.replicate import compile_quickly

# Vectorising takes about this long, so it is tried only if the runs would take longer.
_BATCH_SECONDS = 0.7
# A longer program is an unrolled loop, which is quicker to run step by step than to compile.
_COMPILE_STEPS = 150


class BadResult(Exception):
    """The function returned something other than what the exercise asks for."""


@dataclasses.dataclass(frozen=True)
class Run:
    """One call of the function. ``numbers`` stacks its value and any standard error."""

    numbers: np.ndarray
    bill: Bill


@dataclasses.dataclass(frozen=True)
class Runner:
    """Calls ``function`` once for each set of inputs, and reads what it returns."""

    function: Callable[..., Any]
    meter: Meter
    shape: Shape  # of the value
    with_stderr: bool  # whether a standard error is required; one is always allowed

    def once(self, inputs: Sequence[Any]) -> Run:
        bill = self.meter.restart()
        numbers = self._read(self.function(*inputs))
        if bill.runaway:
            raise Overspent
        return Run(numbers, bill)

    def all(
        self, inputs: Sequence[Sequence[Any]], tick: Callable[..., Any], first: Run
    ) -> list[Run]:
        """A run for each set of inputs, given the first, which has warmed up JAX's caches."""
        start = time.perf_counter()
        runs = [first, self.once(inputs[1])]
        slow = (time.perf_counter() - start) * len(inputs) > _BATCH_SECONDS
        tick(len(runs))
        if slow and (batch := self._all_at_once(inputs, runs)):
            tick(len(batch) - len(runs))
            return batch
        for one in inputs[len(runs) :]:
            runs.append(self.once(one))
            tick()
        return runs

    def _all_at_once(self, inputs: Sequence[Sequence[Any]], plain: list[Run]) -> list[Run] | None:
        """All of the runs under ``vmap``, if that works and agrees with the plain runs.

        The comparison exposes NumPy's random numbers, which tracing would freeze, and
        evaluations that the compiler would drop or merge.
        """
        bill = self.meter.restart(runs=len(inputs))
        try:
            columns = [_stack(column) for column in zip(*inputs, strict=True)]
            mapped = jax.vmap(self._keeping_constants)
            traced = jax.jit(mapped).trace(*columns)
            short = len(traced.jaxpr.eqns) <= _COMPILE_STEPS
            results = jax.device_get(
                (compile_quickly(traced.lower()) if short else mapped)(*columns)
            )
        except Exception:  # float(...), a Python `if` or NumPy: all fine in the plain runs
            return None
        each = dataclasses.replace(plain[0].bill, stray=bill.stray)
        leaves, structure = jax.tree.flatten(results)
        runs = [
            Run(self._read(jax.tree.unflatten(structure, row)), each)
            for row in zip(*leaves, strict=True)
        ]
        agrees = all(
            np.isclose(run.bill.spent * len(inputs), bill.spent)
            and np.allclose(run.numbers, twin.numbers, rtol=1e-4, atol=0)
            for run, twin in zip(plain, runs, strict=False)
        )
        return runs if agrees else None

    def _keeping_constants(self, *inputs: Any) -> Any:
        with jax.ensure_compile_time_eval():  # array sizes are often worked out with jnp
            return self.function(*inputs)

    def _read(self, result: Any) -> np.ndarray:
        wanted = "a pair (value, stderr)" if self.with_stderr else "the estimate"
        if result is None:
            raise BadResult(f"It returned None. End it by returning {wanted}.")
        if isinstance(result, Estimate):
            result = (result.value, result.stderr)
        try:
            parts = result if isinstance(result, tuple | list) else [result]
            arrays = [np.asarray(part) for part in parts]
        except (TypeError, ValueError):
            arrays = []
        if not arrays or any(array.dtype.kind not in "biuf" for array in arrays):
            raise BadResult(f"It should return {wanted}, made of numbers, but gave {result!r:.60}.")
        shapes, shape = [array.shape for array in arrays], self.shape
        layouts = [(2, *shape)] if self.with_stderr else [(2, *shape), shape]
        if len(set(shapes)) == 1:
            numbers = np.array(arrays, float)
            if _without_ones(numbers.shape) in map(_without_ones, layouts):
                return numbers.reshape(-1, *shape)
        each = " each" if self.with_stderr else ""
        raise BadResult(
            f"It should return {wanted},{each} {_in_words(shape)}, but gave "
            f"{' and '.join(map(_in_words, shapes[:3]))}{' and more' * (len(shapes) > 3)}."
        )


def draw_keys(rng: np.random.Generator, count: int) -> list[Key]:
    seeds = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
    return [_as_key(seed) for seed in seeds]


@contextlib.contextmanager
def progress(label: str, total: int) -> Iterator[Callable[..., Any]]:
    """A bar that appears only if the work is slow, and leaves no trace. Yields its step."""
    layout = "{desc} {bar:20} {n} of {total} runs, {remaining} left"
    with tqdm(
        desc=label, total=total, delay=3, leave=False, file=sys.stdout, bar_format=layout
    ) as bar:
        yield bar.update


@jax.jit
def _as_key(seeds: Any) -> Key:
    return jax.random.wrap_key_data(seeds, impl="threefry2x32")


def _stack(column: Sequence[Any]) -> Any:
    if is_key(column[0]):
        return _as_key(np.stack([jax.random.key_data(key) for key in column]))
    return np.stack(column)


def _without_ones(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _in_words(shape: Shape) -> str:
    return f"an array of shape {shape}" if shape else "a single number"
