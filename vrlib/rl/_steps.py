"""Arrays with an axis for the episode and one for the step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from vrlib._core.arrays import as_rows
from vrlib._core.evaluate import evaluate
from vrlib._core.types import Array


@jax.jit
def sums_to_go(terms: Array, decay: float | Array) -> Array:
    """Along the last axis, each term plus ``decay`` times the sum that follows it."""

    def earlier(later: Array, term: Array) -> tuple[Array, Array]:
        total = (term + decay * later).astype(terms.dtype)
        return total, total

    return jax.lax.scan(earlier, jnp.zeros_like(terms.T[0]), terms.T, reverse=True)[1].T


def at_each_step(fn: Any, episodes: Any, *more: Array) -> Array:
    """Return the number ``fn(t, observation, *more)`` for each step."""
    rows = map(as_rows, (episodes.times, episodes.observations, *more))
    return evaluate(fn, *rows).reshape(episodes.rewards.shape)


def discounts(episodes: Any) -> Array:
    """The factor of each step's term."""
    powers = episodes.discount ** episodes.times.astype(episodes.weights.dtype)
    return episodes.weights * powers


class Transitions(NamedTuple):
    """Single steps, one in each row."""

    times: Array
    observations: Array
    actions: Array
    rewards: Array
    next_observations: Array
