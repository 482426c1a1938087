"""Policy gradients by the score function, with baselines that do not look at the action."""

import dataclasses

from vrlib._core.moments import mean_of_others
from vrlib._core.types import ArrayLike, Policy, StateFunction
from vrlib._guards import rl as guards
from vrlib._guards.mechanism import guarded
from vrlib.grad.gradient import Gradient
from vrlib.rl._advantages import Baseline, baseline_values, from_values
from vrlib.rl._steps import at_each_step
from vrlib.rl._terms import policy_gradient
from vrlib.rl.episodes import Episodes


@guarded(guards.reinforce)
def reinforce(
    policy: Policy, episodes: Episodes, *, baseline: str | None = "leave_one_out"
) -> Gradient:
    r"""Multiply the score of each whole episode by its return.

    .. math:: G = (R_0 - b) \sum_t \nabla \log \pi(a_t \mid s_t).

    Args:
        policy: The policy that played the episodes.
        episodes: From `rollout`.
        baseline: ``"leave_one_out"`` for the mean return of the other episodes, or ``None``.

    Returns:
        The gradient of the mean discounted return, with the policy's fields. Its ``objective``
        estimates that mean, and its ``evaluations`` count the steps of the environment.
    """
    returns = episodes.returns[:, :1]  # R_0
    b = mean_of_others(returns) if baseline == "leave_one_out" else 0
    # The return is discounted already, so the scores must not be.
    grad = policy_gradient(policy, dataclasses.replace(episodes, discount=1.0), returns - b)
    return dataclasses.replace(grad, objective=returns.mean())


@guarded(guards.reward_to_go)
def reward_to_go(policy: Policy, episodes: Episodes, *, baseline: Baseline = "time") -> Gradient:
    r"""Multiply each step's score by the rewards that follow it, less a baseline.

    .. math:: G = \sum_t \gamma^t \big(R_t - b(t, s_t)\big) \nabla \log \pi(a_t \mid s_t).

    Args:
        policy: The policy that played the episodes.
        episodes: From `rollout`.
        baseline: As in `advantages`.

    Example:
        >>> from vrlib import rl
        >>> task, policy = rl.LQG(start=[1.0], horizon=2), rl.LinearPolicy([[-0.5]], scale=0.1)
        >>> grad = rl.reward_to_go(policy, rl.rollout(jax.random.key(0), task, policy, 10_000))
        >>> print(f"{grad.value.offset[0]:.1f} ± {grad.stderr.offset[0]:.2f}")
        -1.0 ± 0.02
    """
    return policy_gradient(policy, episodes, episodes.returns - baseline_values(episodes, baseline))


@guarded(guards.actor_critic)
def actor_critic(
    policy: Policy,
    episodes: Episodes,
    value: StateFunction,
    *,
    lam: ArrayLike = 0.95,
) -> Gradient:
    r"""Biased, unless ``value`` is exact or ``lam`` is 1: let a value stand in for later rewards.

    This is `reward_to_go` with the generalised advantage estimates of `advantages`. The standard
    error does not include the bias.

    Args:
        policy: The policy that played the episodes.
        episodes: From `rollout`.
        value: A function of ``(t, observation)`` that approximates :math:`V`.
        lam: :math:`\lambda`. At 0, only one step's reward is used.
    """
    advantages = from_values(episodes, at_each_step(value, episodes), lam)
    return policy_gradient(policy, episodes, advantages)


@guarded(guards.weighted_score)
def weighted_score(policy: Policy, episodes: Episodes, advantages: ArrayLike) -> Gradient:
    r"""Biased or not, as your ``advantages`` are: the base for an estimator of your own.

    .. math:: G = \sum_t \gamma^t \hat A_t \nabla \log \pi(a_t \mid s_t).

    Args:
        policy: The policy that played the episodes.
        episodes: From `rollout`.
        advantages: :math:`\hat A`, in the shape of ``episodes.rewards``.
    """
    return policy_gradient(policy, episodes, advantages)
