"""Differences of expectations, with common or independent random numbers."""

from vrlib._core.evaluate import evaluate
from vrlib._core.types import DistributionLike, Integrand, Key
from vrlib._guards import expectation as guards
from vrlib._guards.mechanism import guarded
from vrlib.estimate import Estimate
from vrlib.expectation._coupling import draw_both


@guarded(guards.difference)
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
    x, y = draw_both(key, dist, g_dist, n // 2, common)
    return Estimate.from_samples(evaluate(f, x) - evaluate(g, y), evaluations=n)
