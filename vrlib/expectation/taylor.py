"""Controls made from Taylor expansions."""

import dataclasses

import jax
import jax.numpy as jnp

from vrlib._checks import as_float, check_function, require
from vrlib._evaluate import check_distribution
from vrlib._tracing import needing_derivatives
from vrlib._types import Array, ArrayLike, DistributionLike, Integrand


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
    dist = check_distribution(dist, "mean", "variance")
    mean = as_float(dist.mean)
    point = mean if around is None else as_float(around).astype(mean.dtype)
    if point.shape not in ((), mean.shape):
        raise ValueError(f"around has shape {point.shape}, but a draw has shape {mean.shape}.")
    control = expand(f, jnp.broadcast_to(point, mean.shape), order, remedy="Change around=.")
    return control, control.mean(dist)


@dataclasses.dataclass(frozen=True, eq=False)
class Expansion:
    """A Taylor polynomial: the value, the gradient and perhaps the Hessian at a flat ``point``."""

    point: Array
    derivatives: list[Array]

    def __call__(self, x: ArrayLike) -> Array:
        step = jnp.ravel(as_float(x)).astype(self.point.dtype) - self.point
        value, gradient, *hessian = self.derivatives
        linear = value + gradient @ step
        return linear + hessian[0] @ step @ step / 2 if hessian else linear

    def mean(self, dist: DistributionLike) -> Array:
        at_mean, (_, _, *hessian) = self(dist.mean), self.derivatives
        if not hessian:
            return at_mean
        if hasattr(dist, "covariance_matrix"):
            return at_mean + jnp.tensordot(hessian[0], dist.covariance_matrix, axes=2) / 2
        return at_mean + jnp.diagonal(hessian[0], 0, -2, -1) @ jnp.ravel(dist.variance) / 2


def expand(f: Integrand, point: Array, order: int, remedy: str) -> Expansion:
    """Differentiate ``f`` at ``point``. ``remedy`` says what to do if the result is not finite."""
    check_function("f", f)
    if order not in (1, 2):
        raise ValueError(f"The Taylor order must be 1 or 2; got {order!r}.")

    def flat(x: Array) -> Array:
        return as_float(f(x.reshape(point.shape)))

    functions = [flat, jax.jacrev(flat), jax.hessian(flat)][: int(order) + 1]
    with needing_derivatives(
        "A Taylor control needs derivatives, so f must be written with jax.numpy. For NumPy "
        "code, write the control and its mean by hand."
    ):
        derivatives = jax.jit(lambda x: [function(x) for function in functions])(point.ravel())
    finite = jnp.stack([jnp.isfinite(derivative).all() for derivative in derivatives])
    message = f"f or one of its derivatives is NaN or infinity at the expansion point. {remedy}"
    return Expansion(point.ravel(), require(derivatives, finite, message))
