"""Exact gradients and variances by quadrature over SciPy's distributions.

Nothing here uses vrlib or automatic differentiation: derivatives are central differences.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import special

U, U_WEIGHTS = special.roots_sh_legendre(1500)
COUNTS = np.arange(80.0)


def derivative(function, theta, step=1e-5):
    """With a last axis for the parameters."""
    theta = np.asarray(theta, float)
    moves = step * np.eye(len(theta))
    return np.stack([function(theta + h) - function(theta - h) for h in moves], -1) / (2 * step)


@dataclasses.dataclass(frozen=True)
class Law:
    """Points and weights that stand in for a distribution."""

    x: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, frozen):
        if hasattr(frozen, "pmf"):
            x = COUNTS[frozen.pmf(COUNTS) > 0]
            return cls(x, frozen.pmf(x))
        return cls(frozen.ppf(U), U_WEIGHTS)

    def mean(self, values):
        return self.weights @ values

    def var(self, values):
        return self.mean((values - self.mean(values)) ** 2)


@dataclasses.dataclass(frozen=True)
class Family:
    """`make(*theta)` is a frozen SciPy distribution. Variances are those of one draw."""

    make: Callable
    theta: tuple

    @property
    def law(self):
        return Law.of(self.make(*self.theta))

    @property
    def scores(self):
        def log_prob(theta, x=self.law.x):
            frozen = self.make(*theta)
            return frozen.logpmf(x) if hasattr(frozen, "pmf") else frozen.logpdf(x)

        return derivative(log_prob, self.theta)

    def gradient(self, f):
        def mean(theta):
            law = Law.of(self.make(*theta))
            return law.mean(f(law.x))

        return derivative(mean, self.theta)

    def paths(self, f):
        """The pathwise estimate at each quantile."""
        return derivative(lambda theta: f(self.make(*theta).ppf(U)), self.theta)

    def with_baseline(self, f, baseline):
        return self.law.var((f(self.law.x)[:, None] - baseline) * self.scores)

    def optimal_baseline(self, f):
        squares = self.scores**2
        return self.law.mean(f(self.law.x)[:, None] * squares) / self.law.mean(squares)

    def leave_one_out(self, f, n):
        return leave_one_out_variance(self.law, f(self.law.x), self.scores, n)


def leave_one_out_variance(law, values, scores, n):
    """n times the variance of the sample covariance of the values and the scores."""
    terms = (values - law.mean(values))[:, None] * scores
    return law.var(terms) + (law.var(values) * law.var(scores) + law.mean(terms) ** 2) / (n - 1)
