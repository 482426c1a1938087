"""Controls made from Taylor expansions."""

from vrlib._core.types import Array, ArrayLike, DistributionLike, Integrand
from vrlib._guards import expectation as guards
from vrlib._guards.mechanism import guarded
from vrlib.expectation._expansion import expand


@guarded(guards.taylor_control)
def taylor_control(
    f: Integrand, dist: DistributionLike, *, order: int = 1, around: ArrayLike | None = None
) -> tuple[Integrand, Array]:
    r"""Return the Taylor expansion of ``f`` and its exact mean, for `control_variate`.

    .. math:: g(x) = f(a) + \nabla f(a)^\top (x - a)
        + \tfrac12 (x - a)^\top \nabla^2 f(a) \, (x - a)

    The derivatives are taken once, at :math:`a`, by automatic differentiation. That work is
    not counted in the ``evaluations`` of an estimate.

    Args:
        f: Takes one draw and returns a number or an array. JAX must be able to differentiate it.
        dist: A distribution with a ``mean`` and a ``variance`` or ``covariance_matrix``.
        order: 1 for the linear expansion, 2 for the quadratic one.
        around: The point :math:`a`. The default is the mean of ``dist``.

    Example:
        >>> dist = vr.Uniform(0.0, 1.0)
        >>> g, mean = vr.taylor_control(jnp.exp, dist, order=2, around=0.0)
        >>> print(f"{g(1.0):.4f} {mean:.4f}")
        2.5000 1.6667
    """
    g = expand(f, dist.mean if around is None else around, order)
    return g, g.mean(dist)
