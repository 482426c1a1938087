"""Noticing random numbers that are made outside JAX.

JAX runs Python code once and reuses the trace, so a number from ``np.random`` would be frozen:
the same for every draw, with nothing in the standard error to show it.
"""

import contextlib
import functools
import inspect
import pickle
import random
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from vrlib._checks import is_key, is_traced

# How many calls deep to look for a generator that a function refers to.
_SEARCH_DEPTH = 6


def has_hidden_randomness(fn: Callable[..., Any], *args: Any) -> bool:
    """Whether tracing ``fn`` advances a random generator, or two traces hold other constants.

    Neither sign is enough alone. A generator may be out of sight, and two tosses of a coin may
    agree. A function that was compiled earlier shows neither.
    """
    generators = list(_generators(fn, _SEARCH_DEPTH, set()))
    before = _states(generators)
    # A new lambda each time, because JAX caches traces by function.
    traces = [jax.make_jaxpr(lambda *inputs: fn(*inputs))(*args) for _ in range(2)]
    first, second = (list(_constants(trace)) for trace in traces)
    same = len(first) == len(second) and all(map(_same, first, second))
    return not same or _states(generators) != before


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
