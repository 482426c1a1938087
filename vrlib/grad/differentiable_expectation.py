"""An expectation that ``jax.grad`` differentiates with a chosen estimator."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from vrlib._core.evaluate import evaluate
from vrlib._core.types import Array, DistributionLike, Integrand, Key
from vrlib._guards import gradient as guards
from vrlib._guards.mechanism import guarded
from vrlib.estimate import Estimate
from vrlib.grad._unavailable import Unavailable
from vrlib.grad.score_function_gradient import score_function

_SECOND_DERIVATIVE = Unavailable(
    "vr.grad.expectation has first derivatives only: differentiating its gradient again would "
    "be biased. If f is smooth and the draws continuous, differentiate vr.monte_carlo(...).value."
)


@guarded(guards.expectation)
def expectation(
    key: Key,
    f: Integrand,
    dist: DistributionLike,
    n: int,
    *,
    estimator: Callable[..., Estimate] = score_function,
    **options: Any,
) -> Array:
    r"""Return an estimate of :math:`\mathbb{E} f(X)` to use inside a loss.

    Under ``jax.grad``, whatever ``dist`` was computed from gets its gradient from ``estimator``.
    Parameters that ``f`` closes over get the average of their ordinary gradients:

    .. math:: \nabla \, \mathbb{E}_{p_\theta} f_\phi(X) =
        \big(\nabla_\theta \, \mathbb{E}_{p_\theta} f_\phi(X), \;
        \mathbb{E}_{p_\theta} \nabla_\phi f_\phi(X)\big)

    The second part needs ``f`` to be continuous in :math:`\phi`. For a distribution for each
    example of a batch, use ``jax.vmap`` with a key for each. A second derivative is refused, and
    so is a derivative in a field that the estimator leaves out.

    Args:
        key: A JAX random key.
        f: Takes one draw and returns a number.
        dist: The distribution of :math:`X`.
        n: The number of draws. An estimator whose result has no ``objective``, such as
            `measure_valued`, costs ``n`` more evaluations here.
        estimator: A function of ``(key, f, dist, n)`` that estimates the gradient.
        **options: Passed on to ``estimator``.

    Example:
        >>> def loss(logit, prize):
        ...     coin = vr.Bernoulli(logits=logit)
        ...     return vr.grad.expectation(jax.random.key(0), lambda b: prize * b, coin, 10_000)
        >>> in_logit, in_prize = jax.grad(loss, argnums=(0, 1))(0.0, 8.0)
        >>> print(f"{in_logit:.1f} {in_prize:.1f}")
        2.0 0.5
    """
    frozen = jax.lax.stop_gradient(dist)
    grad = estimator(key, f, frozen, n, **options)
    total = getattr(grad, "objective", None)
    if total is None:
        total = evaluate(guards.as_cost(f), frozen.sample(jax.random.fold_in(key, n), (n,))).mean()

    def link(parameter: Array, slope: Array | Unavailable) -> Array:
        if isinstance(slope, Unavailable):
            return _constant(slope, parameter)
        return _with_slope(parameter, slope)

    return sum(jax.tree.leaves(jax.tree.map(link, dist, grad.value)), total)


@jax.custom_jvp
def _with_slope(parameter: Array, slope: Array) -> Array:
    """Zero, whose gradient in ``parameter`` is ``slope``."""
    return jnp.zeros((), slope.dtype)


@_with_slope.defjvp
def _with_slope_rule(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    parameter, slope = primals
    slope = slope + _constant(_SECOND_DERIVATIVE, parameter, slope)
    return jnp.zeros((), slope.dtype), jnp.sum(slope * tangents[0])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _constant(marker: Unavailable, *inputs: Array) -> Array:
    """Zero, which refuses to be differentiated in its inputs."""
    return jnp.zeros((), jnp.result_type(*inputs))


_constant.defjvp(Unavailable.refuse)
