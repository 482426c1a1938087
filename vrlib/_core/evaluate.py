"""Calling the user's code on many inputs: a function on draws, or a policy on observations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from vrlib._core.arrays import as_float
from vrlib._core.types import Array, Policy, PyTree
from vrlib._guards.environment import check_normal
from vrlib._guards.functions import checked, finite_slopes


def evaluate(f: Any, *draws: PyTree, advice: str = "") -> Array:
    """Return ``f`` of each draw, as rows of floating-point numbers: a ``vmap`` with its guards.

    ``advice`` follows the message about a value that is not finite.
    """
    return checked("f", f).over(*draws, advice=advice)


def with_slopes(fn: Callable[[PyTree], Array], points: PyTree) -> tuple[Array, PyTree]:
    """For a function with a value for each row: those values, and each row's gradient."""
    values, backwards = jax.vjp(fn, points)
    (slopes,) = backwards(jnp.ones_like(values))
    return values, finite_slopes(slopes)


def normal_at(policy: Policy, observation: Array) -> tuple[Array, Array]:
    """The mean and the scale of the action, as vectors of one length."""
    mean, scale = as_float(policy.mean(observation)), as_float(policy.scale(observation))
    check_normal(mean, scale)
    return mean, jnp.broadcast_to(scale, mean.shape).astype(mean.dtype)


def normals(policy: Policy, observations: Array) -> tuple[Array, Array]:
    """The mean and the scale of the action at each step of each episode."""
    return jax.vmap(jax.vmap(partial(normal_at, policy)))(observations)
