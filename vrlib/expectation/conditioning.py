"""Conditioning, also called Rao-Blackwellisation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from vrlib._checks import as_float, check_count, check_function, check_key
from vrlib._evaluate import check_distribution, draw, draw_shape, evaluate
from vrlib._moments import column
from vrlib._tracing import map_over
from vrlib._types import Array, DistributionLike, Integrand, Key, PyTree
from vrlib.estimate import Estimate


def conditional(
    key: Key, inner: Integrand, dist: DistributionLike, n: int, *, cost: int = 1
) -> Estimate:
    r"""Estimate :math:`\mathbb{E} f(X, Y)` from :math:`h(x) = \mathbb{E}[f(X, Y) \mid X = x]`.

    .. math:: \hat\mu = \frac1m \sum_{i=1}^m h(X_i), \qquad \operatorname{Var} \hat\mu
        = \frac{\sigma^2 - \mathbb{E} \operatorname{Var}(f \mid X)}{m}

    Args:
        key: A JAX random key.
        inner: The inner expectation :math:`h`, as a function of one draw of :math:`X`.
        dist: The distribution of :math:`X`.
        n: The budget, in evaluations of ``f``. It buys ``m = n // cost`` draws.
        cost: How many evaluations of ``f`` one call of ``inner`` is worth.

    Example:
        The probability that two standard normal variables add up to more than 3:

        >>> from jax.scipy.stats import norm
        >>> est = vr.conditional(jax.random.key(0), lambda x: norm.sf(3 - x), vr.Normal(), 100_000)
        >>> print(f"{est.value:.3f}")
        0.017
    """
    cost = check_count("cost", cost, 1, "in evaluations of f")
    draws = _affordable_draws(n, cost)
    x = draw(check_key(key), dist, draws)
    return Estimate.from_samples(evaluate("inner", inner, x), evaluations=draws * cost)


def sum_out(
    key: Key,
    f: Callable[[Any, Any], Any],
    dist: DistributionLike,
    n: int,
    *,
    discrete: DistributionLike | Callable[[Any], DistributionLike],
) -> Estimate:
    r"""Estimate :math:`\mathbb{E} f(X, Y)` by drawing :math:`X` and summing over :math:`Y`.

    .. math:: \hat\mu = \frac1m \sum_{i=1}^m \sum_{y} p(y \mid X_i) \, f(X_i, y)

    A draw costs one evaluation for each of the :math:`K` values of :math:`Y`, so at equal
    cost this wins only if it divides the variance of a draw by more than :math:`K`.

    Args:
        key: A JAX random key.
        f: Takes one draw of :math:`X` and one value of :math:`Y`.
        dist: The distribution of :math:`X`.
        n: The budget of evaluations of ``f``. It buys ``m = n // K`` draws.
        discrete: The `Bernoulli` or `Categorical` distribution of :math:`Y`, or a function
            from a draw of :math:`X` to that distribution.

    Example:
        >>> coin = vr.Bernoulli(logits=0.0)
        >>> est = vr.sum_out(
        ...     jax.random.key(0), lambda x, y: x + 100 * y, vr.Normal(), 20_000, discrete=coin
        ... )
        >>> print(f"{est.value:.1f} ± {est.stderr:.2f}")
        50.0 ± 0.01
    """
    check_function("f", f)

    def outcomes(x: PyTree) -> tuple[Array, Array]:
        law = discrete if hasattr(discrete, "sample") or not callable(discrete) else discrete(x)
        law = check_distribution(law, "enumerate_support")
        if draw_shape(law) != ():
            raise ValueError(
                f"discrete must describe one variable; its draws have shape {draw_shape(law)}. "
                "Number the joint outcomes and use one Categorical."
            )
        support = law.enumerate_support()
        return support, jnp.exp(law.log_prob(support))

    def inner(x: PyTree) -> Array:
        support, probabilities = outcomes(x)
        # f need not be defined at an outcome that cannot happen, so another stands in for it.
        support = jnp.where(probabilities > 0, support, support[jnp.argmax(probabilities)])
        values = jax.vmap(lambda y: as_float(f(x, y)))(support)
        return jnp.sum(column(probabilities.astype(values.dtype), values) * values, axis=0)

    key = check_key(key)
    support, _ = jax.eval_shape(lambda: map_over("discrete", outcomes, draw(key, dist, 1)))
    cost = support.shape[1]
    draws = _affordable_draws(n, cost)
    return Estimate.from_samples(evaluate("f", inner, draw(key, dist, draws)), draws * cost)


def _affordable_draws(n: int, cost: int) -> int:
    why = f"because a standard error needs two draws, at a cost of {cost} each"
    return check_count("n", n, 2 * cost, why) // cost
