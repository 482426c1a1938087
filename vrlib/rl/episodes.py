"""The record of some episodes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vrlib._core.types import Array
from vrlib.rl._steps import sums_to_go


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Episodes:
    """What `rollout` records. Each array starts with an axis for the episode and one for the step.

    ``len(episodes)`` counts them, and a slice such as ``episodes[:10]`` picks some.

    Attributes:
        observations: What the policy saw.
        noise: The standard normal numbers behind the actions.
        actions: ``mean + scale * noise``, before any clipping by the environment.
        rewards: One number for each step.
        next_observations: What the action led to.
        weights: All 1. Every estimator multiplies each step's term of the gradient by them, so
            replace them to study some steps alone.
        discount: That of the environment.
    """

    observations: Array
    noise: Array
    actions: Array
    rewards: Array
    next_observations: Array
    weights: Array
    discount: float = dataclasses.field(metadata={"static": True})

    @property
    def horizon(self) -> int:
        """The number of steps in each episode."""
        return self.rewards.shape[-1]

    @property
    def times(self) -> Array:
        """The number of each step, from 0, in the shape of ``rewards``."""
        return jnp.broadcast_to(jnp.arange(self.horizon), self.rewards.shape)

    @property
    def returns(self) -> Array:
        """The discounted sum of the rewards from each step on, in the shape of ``rewards``."""
        return sums_to_go(self.rewards, self.discount)

    def __len__(self) -> int:
        return len(self.rewards)

    def __getitem__(self, which: Any) -> "Episodes":
        if not isinstance(which, slice) and np.ndim(which) != 1:
            raise TypeError("Pick episodes with a slice, such as episodes[:1], or an index array.")
        which = which if isinstance(which, slice) else jnp.asarray(which)
        return jax.tree.map(lambda array: array[which], self)

    def __repr__(self) -> str:
        return f"Episodes({len(self)} of {self.horizon} steps)"
