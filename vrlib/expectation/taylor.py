"""Controls made from Taylor expansions."""

import jax
import jax.numpy as jnp

from vrlib._checks import as_float, check_function, require
from vrlib._evaluate import check_distribution
from vrlib._tracing import is_tracing_error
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
    check_function("f", f)
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2; got {order!r}.")
    dist = check_distribution(dist, "mean", "variance")
    mean = as_float(dist.mean)
    point = mean if around is None else as_float(around).astype(mean.dtype)
    if point.shape not in ((), mean.shape):
        raise ValueError(f"around has shape {point.shape}, but a draw has shape {mean.shape}.")
    point = jnp.broadcast_to(point, mean.shape).ravel()
    derivatives = _derivatives(lambda flat: as_float(f(flat.reshape(mean.shape))), point, order)

    def control(x: ArrayLike) -> Array:
        step = jnp.ravel(as_float(x)).astype(point.dtype) - point
        linear = derivatives[0] + derivatives[1] @ step
        return linear if order == 1 else linear + derivatives[2] @ step @ step / 2

    if order == 1:
        return control, control(mean)
    if hasattr(dist, "covariance_matrix"):
        covariance = dist.covariance_matrix
    else:
        covariance = jnp.diag(jnp.ravel(dist.variance))
    return control, control(mean) + jnp.tensordot(derivatives[2], covariance, axes=2) / 2


def _derivatives(f: Integrand, point: Array, order: int) -> list[Array]:
    """The value, the gradient and, for order 2, the Hessian."""
    functions = [f, jax.jacrev(f), jax.hessian(f)][: order + 1]
    try:
        derivatives = jax.jit(lambda x: [function(x) for function in functions])(point)
    except Exception as error:
        if not (is_tracing_error(error) or "callbacks do not support JVP" in str(error)):
            raise
        raise TypeError(
            "A Taylor control needs derivatives, so f must be written with jax.numpy. For NumPy "
            "code, write the control and its mean by hand."
        ) from error
    finite = jnp.stack([jnp.isfinite(derivative).all() for derivative in derivatives])
    message = "f or one of its derivatives is not finite at the expansion point. Change around=."
    return require(derivatives, finite, message)
