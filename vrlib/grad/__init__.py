"""Estimators of the gradient of an expectation."""

from vrlib.grad.finite_difference import finite_difference

__all__ = ["finite_difference"]
