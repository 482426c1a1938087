"""The guards around a user's environment and policy."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp

from vrlib._core.arrays import as_float
from vrlib._core.types import Array, Key, Policy, PyTree
from vrlib._guards.arguments import check_count, check_signature
from vrlib._guards.functions import Mapped
from vrlib._guards.mechanism import Call
from vrlib._guards.runtime import require_all

_USE_JAX = "Write it with jax.numpy, and take its random numbers from the key that it is given."


def play(call: Call) -> Any:
    env, (_, discount) = call.env, check_environment(call.env)
    check_policy(call.policy)
    check_signature("env.reset", env.reset, "key")
    check_signature("env.step", env.step, "key", "state", "action")
    observe = getattr(env, "observe", lambda state: state)
    call.env = SimpleNamespace(
        reset=Mapped("env.reset", partial(_reset, env.reset), _USE_JAX).over,
        observe=Mapped("env.observe", partial(_observe, observe), _USE_JAX).over,
        step=Mapped("env.step", partial(_step, env.step), _USE_JAX).over,
        discount=discount,
    )
    episodes = call.run()
    causes = {
        "The environment's first observation is": episodes.observations,
        "The policy's action is": episodes.actions,
        "The environment's reward is": episodes.rewards,
        "The environment's next observation is": episodes.next_observations,
    }
    # One NaN spreads to everything after it, so only the first is reported.
    found, t, cause, episode = _first_fault(list(causes.values()))
    conditions = {
        f"{words} NaN or infinite at step {{}} of episode {{}}.": ~found | (cause != index)
        for index, words in enumerate(causes)
    }
    return require_all(episodes, conditions, t, episode)


def check_environment(env: Any) -> tuple[int, float]:
    """Return the horizon and the discount of a usable environment."""
    if isinstance(env, type):
        raise TypeError(f"Got the class {env.__name__}. Pass an instance: {env.__name__}().")
    missing = [name for name in ("reset", "step", "horizon") if not hasattr(env, name)]
    if missing:
        gym = " Gymnasium's environments cannot be compiled." if hasattr(env, "np_random") else ""
        raise TypeError(
            f"The environment, a {type(env).__name__}, has no {' or '.join(missing)}. "
            f"vrlib.rl.Environment describes what it needs.{gym}"
        )
    discount = float(getattr(env, "discount", 1.0))
    if not 0 < discount <= 1:
        raise ValueError(f"discount must be above 0 and at most 1; got {discount}.")
    return check_count("horizon", env.horizon, 1, "because an episode needs a step"), discount


def check_action(env: Any, action: Array, size: int) -> None:
    """Refuse an action that broadcasting would accept."""
    if action.shape != (size,):
        raise ValueError(
            f"{type(env).__name__} takes actions of shape ({size},); got shape {action.shape}."
        )


def check_policy(policy: Policy) -> None:
    """Refuse what is not a Gaussian policy with parameters to differentiate in."""
    methods = all(callable(getattr(policy, name, None)) for name in ("mean", "scale"))
    if not methods or jax.tree_util.all_leaves([policy]):
        raise TypeError(
            "Expected a policy: a LinearPolicy, an MLPPolicy, or a pytree of your own with the "
            f"methods mean(observation) and scale(observation). Got {type(policy).__name__}."
        )


def check_normal(mean: Array, scale: Array) -> None:
    if mean.ndim != 1 or scale.shape not in ((), (1,), mean.shape):
        raise ValueError(
            "A policy's mean must be a vector, and its scale one number or a vector like it; got "
            f"shapes {mean.shape} and {scale.shape}."
        )


def one_number(name: str, value: Any) -> Array:
    if value is None or jnp.size(value := as_float(value)) != 1:
        found = None if value is None else f"shape {value.shape}"
        raise ValueError(f"{name} must give one number for a step; got {found}.")
    return value.reshape(())


def _reset(reset: Callable[..., Any], key: Key) -> PyTree:
    return jax.tree.map(jnp.asarray, reset(key))


def _observe(observe: Callable[..., Any], state: PyTree) -> Array:
    seen = observe(state)
    if not jax.tree_util.all_leaves([seen]) or jnp.ndim(seen) != 1:
        raise ValueError(
            "The policy must see a vector. Make the state one, or give the environment a method "
            f"observe(state) that returns one. Got {jax.tree.map(jax.typeof, seen)}."
        )
    return as_float(seen)


def _step(step: Callable[..., Any], key: Key, state: PyTree, action: Array) -> tuple[PyTree, Array]:
    result = step(key, state, action)
    if not (isinstance(result, tuple) and len(result) == 2):
        raise TypeError("env.step must return a pair: the next state and the reward.")
    before, after = (jax.tree.map(_kind, one) for one in (state, result[0]))
    if before != after:
        raise TypeError(
            f"env.step must return a state like that of env.reset, {before}; got {after}."
        )
    after = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), result[0], state)
    return after, one_number("The reward of env.step", result[1])


def _kind(leaf: Any) -> str:
    whole = not jnp.issubdtype(jnp.asarray(leaf).dtype, jnp.floating)
    return f"{'whole numbers' if whole else 'floats'} of shape {jnp.shape(leaf)}"


@jax.jit
def _first_fault(arrays: list[Array]) -> tuple[Array, ...]:
    bad = jnp.stack([_bad_steps(array).T for array in arrays], axis=1)
    return bad.any(), *jnp.unravel_index(jnp.argmax(bad), bad.shape)


def _bad_steps(values: Array) -> Array:
    return ~jnp.isfinite(values).reshape(*values.shape[:2], -1).all(axis=2)
