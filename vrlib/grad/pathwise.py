"""The pathwise estimator, also known as the reparameterisation trick."""

import jax
import jax.numpy as jnp

from vrlib._checks import check_key
from vrlib._evaluate import check_finite
from vrlib._tracing import needing_derivatives
from vrlib._types import Array, ArrayLike, DistributionLike, Integrand, Key
from vrlib.grad._controls import (
    check_coefficient,
    check_no_coefficient,
    coefficients,
    taylor_with_gradient,
)
from vrlib.grad.gradient import (
    Gradient,
    as_columns,
    as_gradient,
    average,
    check_gradient_draws,
    check_parametric,
    evaluate_cost,
)

_NO_DERIVATIVE = (
    "The pathwise estimator needs derivatives, so f must be written with jax.numpy. For NumPy "
    "code, wrap it with vr.from_numpy and use vr.grad.score_function or vr.grad.measure_valued."
)
_FLAT = (
    "Every draw gave a pathwise gradient of 0. If f or the draws jump, as with a comparison or a "
    "rounding, that is wrong: use vr.grad.score_function or vr.grad.measure_valued."
)


def pathwise(
    key: Key,
    f: Integrand,
    dist: DistributionLike,
    n: int,
    *,
    taylor_order: int | None = None,
    coefficient: str | ArrayLike = "leave_one_out",
) -> Gradient:
    r"""Estimate the gradient of :math:`\mathbb{E} f(X)` by differentiating through the draws.

    Unbiased if ``f`` is continuous. Kinks do no harm, but the effect of a jump is missed, and
    ``stderr`` does not show it.

    .. math:: \hat\nabla = \frac1n \sum_{i=1}^n \nabla_\theta \, f\big(x_\theta(\epsilon_i)\big)

    Args:
        key: A JAX random key.
        f: Takes one draw and returns a number. JAX must be able to differentiate it.
        dist: A continuous distribution. The gradient is in its parameters.
        n: The number of draws. Each costs one evaluation, of ``f`` with its gradient.
        taylor_order: With 1 or 2, use the pathwise gradient of the Taylor expansion of ``f`` at
            the mean as a control. That counts as one more evaluation, although a Hessian takes
            about one pass for each coordinate. Order 1 cannot help a location parameter.
        coefficient: The multiple of the control to use. ``"leave_one_out"`` fits one for each
            parameter and draw, to the other draws.

    Example:
        >>> grad = vr.grad.pathwise(jax.random.key(0), jnp.log, vr.Gamma(3.0, 2.0), 10_000)
        >>> print(f"{grad.value.concentration:.1f} {grad.value.rate:.1f}")
        0.4 -0.5
    """
    key, n, dist = check_key(key), check_gradient_draws(n), check_parametric(dist)
    if not getattr(dist, "has_rsample", True):
        raise ValueError(
            f"The pathwise estimator does not apply to {type(dist).__name__}: its draws jump as "
            "the parameters change, so their derivative is 0. Use vr.grad.score_function."
        )
    # With a copy of the parameters for each draw, one backward pass gives every draw's gradient.
    copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (n, *jnp.shape(leaf))), dist)
    keys = jax.random.split(key, n)
    x, through_draws = jax.vjp(lambda copies: _draw_each(copies, keys), copies)

    def gradients(function: Integrand) -> tuple[Array, Array]:
        with needing_derivatives(_NO_DERIVATIVE):
            values, through_f = jax.vjp(lambda x: evaluate_cost(function, x), x)
        terms = as_columns(through_draws(*through_f(jnp.ones_like(values))))
        return values, check_finite("The derivative of f was", terms)

    costs, terms = gradients(f)
    if taylor_order is None:
        check_no_coefficient(coefficient)
    else:
        fixed = check_coefficient(coefficient, n)
        control, exact = taylor_with_gradient(f, dist, taylor_order)
        _, controls = gradients(control)
        each_parameter = jax.vmap(coefficients, in_axes=(1, 1, None), out_axes=1)
        terms -= each_parameter(terms, controls, fixed)[..., 0] * (controls - exact[None])

    spent = n + (taylor_order is not None)
    return as_gradient(average(terms), dist, draws=n, evaluations=spent, costs=costs, if_zero=_FLAT)


@jax.jit
def _draw_each(copies: DistributionLike, keys: Array) -> Array:
    return jax.vmap(lambda dist, key: dist.sample(key, ()))(copies, keys)
