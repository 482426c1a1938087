"""What a task must provide."""

from abc import ABC, abstractmethod

from vrlib._core.types import Array, Key, PyTree


class Environment(ABC):
    r"""A task in which every episode has ``horizon`` steps.

    The goal is the mean of :math:`\sum_t \gamma^t r_t`. Subclass this, or give any object the
    same attributes. The methods handle one episode, are written in JAX, and take all of their
    randomness from ``key``. An episode that can end early should stay in a final state, with
    reward 0.

    Attributes:
        horizon: The number of steps in an episode.
        discount: :math:`\gamma`, above 0 and at most 1.

    Example:
        >>> from vrlib import rl
        >>> class Heater(rl.Environment):
        ...     horizon, discount = 24, 1.0
        ...     def reset(self, key):
        ...         return 15 + jax.random.normal(key, (1,))
        ...     def step(self, key, state, action):
        ...         warmth = state + 0.2 * (10 - state) + action
        ...         return warmth, -jnp.sum((warmth - 20) ** 2)
        >>> policy = rl.LinearPolicy([[0.0]], offset=2.0, scale=0.5)
        >>> rl.rollout(jax.random.key(0), Heater(), policy, 8).rewards.shape
        (8, 24)
    """

    horizon: int
    discount: float = 1.0

    @abstractmethod
    def reset(self, key: Key) -> PyTree:
        """Return the first state, which may be any pytree of arrays."""

    @abstractmethod
    def step(self, key: Key, state: PyTree, action: Array) -> tuple[PyTree, Array]:
        """Return the next state and the reward. The action is a vector."""

    def observe(self, state: PyTree) -> Array:
        """Return the vector that the policy sees. By default, that is the state."""
        return state
