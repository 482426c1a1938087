"""Estimators of the gradient of an expectation."""

from vrlib.grad.baselines import MovingAverage
from vrlib.grad.combine import combine
from vrlib.grad.expectation import expectation
from vrlib.grad.finite_difference import finite_difference
from vrlib.grad.gradient import Gradient
from vrlib.grad.logistic import LogisticLoss
from vrlib.grad.measure_valued import measure_valued
from vrlib.grad.pathwise import pathwise
from vrlib.grad.score_function import score_function

__all__ = [
    "Gradient",
    "LogisticLoss",
    "MovingAverage",
    "combine",
    "expectation",
    "finite_difference",
    "measure_valued",
    "pathwise",
    "score_function",
]
