"""Antithetic pairs."""

import jax
import jax.numpy as jnp

from vrlib._checks import as_float, check_key, check_pairs, is_key, require
from vrlib._evaluate import check_distribution, evaluate, uniforms_for
from vrlib._moments import magnitude
from vrlib._tracing import map_over
from vrlib._types import DistributionLike, Integrand, Key, PyTree
from vrlib.estimate import Estimate, rounding_error


def antithetic(
    key: Key,
    f: Integrand,
    dist: DistributionLike,
    n: int,
    *,
    involution: Integrand | None = None,
) -> Estimate:
    r"""Estimate :math:`\mathbb{E} f(X)` from draws and their mirror images.

    .. math:: \hat\mu = \frac{2}{n} \sum_{i=1}^{n/2} \frac{f(X_i) + f(\tilde X_i)}{2}, \qquad
        \operatorname{Var} \hat\mu = \frac{\sigma^2 (1 + \rho)}{n}

    Here :math:`\rho` is the correlation within a pair. It is at most 0 if ``f`` is monotone
    in each of several independent coordinates, and 1, doubling the variance, if ``f`` is even.

    Args:
        key: A JAX random key.
        f: Takes one draw and returns a number or an array.
        dist: The distribution of :math:`X`.
        n: The number of evaluations of ``f``, which must be even.
        involution: Maps one draw to its mirror image. It must undo itself, which is checked,
            and leave the distribution unchanged, which is up to you. The default pairs each
            coordinate with the opposite quantile.

    Example:
        >>> est = vr.antithetic(jax.random.key(0), jnp.exp, vr.Uniform(0.0, 1.0), 10_000)
        >>> print(f"{est.value:.2f} ± {est.stderr:.4f}")
        1.72 ± 0.0009

    Reference:
        Hammersley and Morton (1956), A new Monte Carlo technique: antithetic variates.
    """
    pairs = check_pairs(n)
    x, mirrored = _draw_pairs(check_key(key), check_distribution(dist), pairs, involution)
    pair_means = (evaluate("f", f, x) + evaluate("f", f, mirrored)) / 2
    return Estimate.from_samples(pair_means, evaluations=2 * pairs)


def _draw_pairs(
    key: Key, dist: DistributionLike, pairs: int, involution: Integrand | None
) -> tuple[PyTree, PyTree]:
    if involution is not None:
        x = dist.sample(key, (pairs,))
        return x, _checked_mirror(involution, x)
    if hasattr(dist, "reflect"):
        x = dist.sample(key, (pairs,))
        return x, dist.reflect(x)
    if hasattr(dist, "icdf"):
        u = uniforms_for(key, dist, pairs)
        return dist.icdf(u), dist.icdf(1 - u)
    raise TypeError(
        f"{type(dist).__name__} has no reflection and no quantile function. Say how to mirror "
        "a draw with involution=."
    )


def _checked_mirror(involution: Integrand, x: PyTree) -> PyTree:
    mirrored = map_over("involution", involution, x)
    if jax.tree.map(jnp.shape, mirrored) != jax.tree.map(jnp.shape, x):
        raise ValueError("involution must return a draw of the same shape as its argument.")
    restored = map_over("involution", involution, mirrored)
    for before, after in zip(jax.tree.leaves(x), jax.tree.leaves(restored), strict=True):
        if is_key(before):
            continue
        before, after = as_float(before), as_float(after)
        tolerance = 1e-3 * magnitude(before - before[:1])[None] + 4 * rounding_error(before)
        close = jnp.abs(after - before) <= tolerance
        # Not every draw: a round trip through a CDF loses digits far out in the tails.
        message = "involution applied twice must give the draw back, and it does not."
        mirrored = require(mirrored, close.mean() >= 0.9, message)
    return mirrored
