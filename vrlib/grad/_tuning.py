"""Tuning a control by descending the gradient of the estimator's variance."""

import dataclasses
from collections.abc import Callable

import jax

from vrlib._core.types import Array, PyTree
from vrlib.grad._average import average
from vrlib.grad.gradient import Gradient


def average_and_tune(
    terms_with: Callable[[PyTree], Array],
    control: PyTree,
    like: PyTree,
    evaluations: int,
    costs: Array,
) -> Gradient:
    """`average` of ``terms_with(control)``, along with the gradient of its variance in that."""
    terms, through_control = jax.vjp(terms_with, jax.lax.stop_gradient(control))
    # The mean is the same for every control, so the variance has the mean square's gradient.
    (slope,) = jax.lax.stop_gradient(through_control(2 * terms / len(terms) ** 2))
    grad = average(terms, like, evaluations)
    objective = _tuning(costs.mean(), control, slope)
    return dataclasses.replace(grad, objective=objective, variance_gradient=slope)


@jax.custom_vjp
def _tuning(objective: Array, control: PyTree, slope: PyTree) -> Array:
    """The objective, with ``slope`` as its gradient in the control."""
    return objective


def _tuning_backward(slope: PyTree, weight: Array) -> tuple[Array, PyTree, None]:
    # A loss may scale the objective or negate it. Its variance then scales by the square.
    return weight, jax.tree.map(lambda leaf: (weight**2 * leaf).astype(leaf.dtype), slope), None


_tuning.defvjp(lambda objective, control, slope: (objective, slope), _tuning_backward)
