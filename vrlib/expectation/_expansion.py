"""Taylor polynomials, and their exact means."""

import dataclasses

import jax
import jax.numpy as jnp

from vrlib._core.arrays import as_float
from vrlib._core.types import Array, ArrayLike, DistributionLike, Integrand
from vrlib._guards import expectation as guards
from vrlib._guards.mechanism import guarded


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


@guarded(guards.expand)
def expand(f: Integrand, point: Array, order: int, remedy: str = "Change around=.") -> Expansion:
    """Differentiate ``f`` at ``point``. ``remedy`` says what to do if the result is not finite."""

    def flat(x: Array) -> Array:
        return as_float(f(x.reshape(point.shape)))

    functions = [flat, jax.jacrev(flat), jax.hessian(flat)][: order + 1]
    derivatives = jax.jit(lambda x: [function(x) for function in functions])(point.ravel())
    return Expansion(point.ravel(), derivatives)
