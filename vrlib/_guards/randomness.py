"""Noticing random numbers that are made outside JAX.

JAX runs Python code once and reuses the trace, so a number from ``np.random`` would be frozen:
the same for every draw, with nothing in the standard error to show it.
"""

import contextlib
import dataclasses
import functools
import inspect
import pickle
import random
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from vrlib._core.arrays import is_key, is_traced
from vrlib._core.types import PyTree

# How many calls deep to look for a generator that a function refers to.
_SEARCH_DEPTH = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """What a function does, recorded so that it can be repeated without running the function."""

    jaxpr: ClosedJaxpr
    outline: PyTree  # its result, with shapes in place of arrays

    def __call__(self, *args: Any) -> PyTree:
        results = jaxpr_as_fun(self.jaxpr)(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.outline), results)


def faithful_trace(fn: Callable[..., Any], *args: Any, source: Any = None) -> Trace | None:
    """Trace ``fn``, unless that advances a random generator, or two traces hold other constants.

    Neither sign is enough alone. A generator may be out of sight, and two tosses of a coin may
    agree. A function that was compiled earlier shows neither. ``source`` is the user's own code,
    if ``fn`` is a wrapper around it.
    """
    generators = list(_generators(fn if source is None else source, _SEARCH_DEPTH, set()))
    before = _states(generators)
    # A new lambda each time, because JAX caches traces by function.
    traces = [
        Trace(*jax.make_jaxpr(lambda *inputs: fn(*inputs), return_shape=True)(*args))
        for _ in range(2)
    ]
    first, second = (list(_constants(trace.jaxpr)) for trace in traces)
    same = len(first) == len(second) and all(map(_same, first, second))
    return traces[0] if same and _states(generators) == before else None


def _states(generators: list[Any]) -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state(), generators))  # noqa: NPY002


def _generators(item: Any, depth: int, seen: set[int]) -> Iterator[Any]:
    """The random generators that ``item`` is, or can reach by name."""
    if depth < 0 or id(item) in seen:
        return
    seen.add(id(item))
    if isinstance(item, np.random.Generator | np.random.RandomState) or type(item) is random.Random:
        yield item
    for referred in _referred_to(item):
        yield from _generators(referred, depth - 1, seen)


def _referred_to(item: Any) -> list[Any]:
    if inspect.isfunction(item):
        named = [item.__globals__.get(name) for name in _names(item.__code__)]
        outside = item.__module__ is None or item.__module__.split(".")[0] not in ("jax", "vrlib")
        return [*_closure(item), *(item.__defaults__ or ()), *(named if outside else ())]
    if inspect.ismethod(item):
        return [item.__func__, *getattr(item.__self__, "__dict__", {}).values()]
    if isinstance(item, functools.partial):
        return [item.func, *item.args, *item.keywords.values()]
    return [getattr(item, "__wrapped__", None)] if callable(item) else []


def _names(code: Any) -> set[str]:
    nested = (_names(const) for const in code.co_consts if inspect.iscode(const))
    return set(code.co_names).union(*nested)


def _closure(fn: Any) -> Iterator[Any]:
    for cell in fn.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that is not yet assigned
            yield cell.cell_contents


def _constants(traced: Any) -> Iterator[Any]:
    """The constants of a trace, including those inside its loops and branches."""
    if isinstance(traced, ClosedJaxpr):
        yield from traced.consts
        traced = traced.jaxpr
    used = [var for step in traced.eqns for var in step.invars] + list(traced.outvars)
    yield from (var.val for var in used if isinstance(var, Literal))
    for inner in jax.tree.leaves([list(step.params.values()) for step in traced.eqns]):
        if isinstance(inner, ClosedJaxpr | Jaxpr):
            yield from _constants(inner)


def _same(first: Any, second: Any) -> bool:
    if first is second or is_traced((first, second)) or is_key(first):
        return True
    return np.asarray(first).tobytes() == np.asarray(second).tobytes()
