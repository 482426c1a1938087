"""The last steps of every policy gradient: from a number for each step to the parameters."""

import jax

from vrlib._core.evaluate import normals
from vrlib._core.types import Array, ArrayLike, Policy, PyTree
from vrlib.grad._average import average
from vrlib.grad.gradient import Gradient
from vrlib.rl._steps import discounts
from vrlib.rl.episodes import Episodes


def policy_gradient(
    policy: Policy,
    episodes: Episodes,
    advantages: Array,
    in_mean: ArrayLike = 0.0,
    in_scale: ArrayLike = 0.0,
) -> Gradient:
    """Average over the episodes the discounted sum of ``advantage * score + a known part``.

    The known part is given as a derivative in each step's mean action and in its scale.
    """
    terms = _by_episode(policy, episodes, advantages, in_mean, in_scale)
    return average(terms, policy, episodes.rewards.size, costs=episodes.returns[:, 0])


@jax.jit
def _by_episode(
    policy: Policy, episodes: Episodes, advantages: Array, in_mean: ArrayLike, in_scale: ArrayLike
) -> PyTree:
    _, scale = normals(policy, episodes.observations)
    z, factor = episodes.noise, discounts(episodes)[..., None]
    # The score of a normal action is z / scale in its mean, and (z^2 - 1) / scale in its scale.
    in_mean = factor * (advantages[..., None] * z / scale + in_mean)
    in_scale = factor * (advantages[..., None] * (z**2 - 1) / scale + in_scale)

    def chain_rule(observations: Array, *slopes: Array) -> PyTree:
        _, through_policy = jax.vjp(lambda policy: normals(policy, observations[None]), policy)
        return through_policy(tuple(slope[None].astype(scale.dtype) for slope in slopes))[0]

    return jax.vmap(chain_rule)(episodes.observations, in_mean, in_scale)
