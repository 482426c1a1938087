"""Plain Monte Carlo."""

from vrlib._checks import check_draws, check_key
from vrlib._evaluate import draw, evaluate
from vrlib._types import DistributionLike, Integrand, Key
from vrlib.estimate import Estimate


def monte_carlo(key: Key, f: Integrand, dist: DistributionLike, n: int) -> Estimate:
    r"""Estimate :math:`\mathbb{E} f(X)` by the average over independent draws.

    .. math:: \hat\mu = \frac1n \sum_{i=1}^n f(X_i), \qquad
        \operatorname{Var} \hat\mu = \frac{\sigma^2}{n}

    Args:
        key: A JAX random key.
        f: Takes one draw and returns a number or an array.
        dist: The distribution of :math:`X`.
        n: The number of evaluations of ``f``.

    Example:
        >>> est = vr.monte_carlo(jax.random.key(0), jnp.exp, vr.Uniform(0.0, 1.0), 10_000)
        >>> print(f"{est.value:.1f} ± {est.stderr:.3f}")
        1.7 ± 0.005
    """
    x = draw(check_key(key), dist, check_draws(n))
    return Estimate.from_samples(evaluate("f", f, x))
