"""Gaussian quadrature, for the exact means and variances of the exercises."""

import dataclasses
import functools

import numpy as np
from scipy import special

from vrlib.course.checks import Input

UNIT = Input(low=0, high=1)
POSITIVE = Input(low=0)
# Values of n at which a bias of order 1/n is large: four independent terms, or a few more.
FEW_DRAWS, FEW_PAIRS = (4, 8, 16), (8, 16)

_legendre = functools.cache(special.roots_sh_legendre)
_hermite = functools.cache(special.roots_hermitenorm)


@dataclasses.dataclass(frozen=True)
class Rule:
    """Points and probabilities that stand in for a distribution."""

    x: np.ndarray
    weights: np.ndarray

    def mean(self, values: np.ndarray) -> float:
        return float(self.weights @ values)

    def var(self, values: np.ndarray) -> float:
        """For values with a column for each coordinate, the sum of their variances."""
        return float(np.sum(self.weights @ (values - self.weights @ values) ** 2))


def uniform(low: float = 0, high: float = 1, size: int = 200) -> Rule:
    x, weights = _legendre(size)
    return Rule(low + (high - low) * x, weights)


def normal(size: int = 120) -> Rule:
    x, weights = _hermite(size)
    return Rule(x, weights / weights.sum())


def exponential(size: int = 200) -> Rule:
    """By quantiles, so that reversing ``x`` gives each point's mirror image."""
    rule = uniform(size=size)
    return Rule(-np.log1p(-rule.x), rule.weights)


def coins(chances: np.ndarray) -> Rule:
    return independent(*(Rule(np.array([0.0, 1.0]), np.array([1 - p, p])) for p in chances))


def independent(*rules: Rule) -> Rule:
    """The joint rule, with a column of ``x`` for each variable."""
    columns = np.meshgrid(*(rule.x for rule in rules), indexing="ij")
    weights = functools.reduce(np.multiply.outer, (rule.weights for rule in rules))
    return Rule(np.stack([column.ravel() for column in columns], axis=-1), weights.ravel())
