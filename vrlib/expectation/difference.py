"""Differences of expectations, with common or independent random numbers."""

import jax

from vrlib._checks import check_key, check_pairs
from vrlib._evaluate import check_distribution, draw_shape, evaluate, uniforms_for
from vrlib._types import Array, DistributionLike, Integrand, Key, PyTree
from vrlib.estimate import Estimate


def difference(
    key: Key,
    f: Integrand,
    g: Integrand,
    dist: DistributionLike,
    n: int,
    *,
    g_dist: DistributionLike | None = None,
    common: bool = True,
) -> Estimate:
    r"""Estimate :math:`\mathbb{E} f(X) - \mathbb{E} g(Y)`, by default with common random numbers.

    .. math:: \hat\delta = \frac{2}{n} \sum_{i=1}^{n/2} \big(f(X_i) - g(Y_i)\big), \qquad
        \operatorname{Var} \hat\delta
        = \frac{2}{n} \big(\sigma_f^2 + \sigma_g^2 - 2 \operatorname{Cov}(f(X), g(Y))\big)

    Two distributions that have quantile functions are drawn at the same quantiles. Any
    others, such as two of `Sampler`, are drawn with the same keys.

    Args:
        key: A JAX random key.
        f: Takes one draw of :math:`X` and returns a number or an array.
        g: Takes one draw of :math:`Y` and returns the same shape.
        dist: The distribution of :math:`X`.
        n: The evaluations of ``f`` and ``g`` together, half for each.
        g_dist: The distribution of :math:`Y`, if it is not ``dist``.
        common: Whether the two sides share their random numbers.

    Example:
        >>> before, after = vr.Normal(0.0, 1.0), vr.Normal(0.1, 1.0)
        >>> est = vr.difference(jax.random.key(0), jnp.tanh, jnp.tanh, after, 10_000, g_dist=before)
        >>> print(f"{est.value:.2f} ± {est.stderr:.4f}")
        0.06 ± 0.0004
    """
    pairs = check_pairs(n)
    differences = paired_differences(check_key(key), f, g, dist, g_dist, pairs, common)
    return Estimate.from_samples(differences, evaluations=2 * pairs)


def paired_differences(
    key: Key,
    f: Integrand,
    g: Integrand,
    dist: DistributionLike,
    g_dist: DistributionLike | None,
    pairs: int,
    common: bool,
    g_name: str = "g",
) -> Array:
    """Return ``f(X) - g(Y)`` for each of ``pairs`` independent pairs."""
    x, y = _draw_pairs(key, dist, g_dist, pairs, common)
    first, second = evaluate("f", f, x), evaluate(g_name, g, y)
    if first.shape != second.shape:
        raise ValueError(
            f"f and g must return the same shape; got {first.shape[1:]} and {second.shape[1:]}."
        )
    return first - second


def _draw_pairs(
    key: Key, dist: DistributionLike, g_dist: DistributionLike | None, pairs: int, common: bool
) -> tuple[PyTree, PyTree]:
    dist = check_distribution(dist)
    other = dist if g_dist is None else check_distribution(g_dist)
    if not common:
        f_key, g_key = jax.random.split(key)
        return dist.sample(f_key, (pairs,)), other.sample(g_key, (pairs,))
    if g_dist is None:
        x = dist.sample(key, (pairs,))
        return x, x
    if not (hasattr(dist, "icdf") and hasattr(other, "icdf")):
        return dist.sample(key, (pairs,)), other.sample(key, (pairs,))
    if draw_shape(dist) != draw_shape(other):
        raise ValueError(
            f"Draws of shapes {draw_shape(dist)} and {draw_shape(other)} cannot share their "
            "random numbers. Draw the larger shape for both and let one side ignore the rest."
        )
    u = uniforms_for(key, dist, pairs)
    return dist.icdf(u), other.icdf(u)
