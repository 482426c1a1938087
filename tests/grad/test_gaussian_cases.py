"""Gradients and one-draw variances under N(1, 1), against values from separate quadrature.

Each assertion has a false-alarm rate of 1e-5. The variance is tested through `stderr**2`, whose
mean is exactly the variance for these estimators.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import vrlib as vr
from tests.grad.exact import Law
from vrlib.testing import mean_test

DRAWS, RUNS = 2000, 500
COSTS = {
    "square": lambda x, k: (x - k) ** 2,
    "bump": lambda x, k: jnp.exp(-k * x**2),
    "cosine": lambda x, k: jnp.cos(k * x),
}
# Pairs are in (loc, scale). The columns are the gradient, and the variances of: the score with no
# baseline, the score with the true mean as baseline, pathwise, measure-valued with independent
# draws, and (in loc alone) measure-valued with one Rayleigh draw for both sides.
TABLE = {
    ("square", -3): [
        [8.0, 2.0],
        [495.0, 1546.0],
        [138.0, 696.0],
        [4.0, 72.0],
        [10.0169, 264.0],
        [17.48733],
    ],
    ("square", 0): [
        [2.0, 2.0],
        [30.0, 136.0],
        [18.0, 96.0],
        [4.0, 12.0],
        [1.819719, 24.0],
        [1.092958],
    ],
    ("square", 3): [
        [-4.0, 2.0],
        [87.0, 346.0],
        [42.0, 216.0],
        [4.0, 24.0],
        [3.459156, 72.0],
        [4.371833],
    ],
    ("bump", 0.1): [
        [-0.1399803, -0.1166502],
        [0.5635316, 0.9353838],
        [0.05407497, 0.2288938],
        [0.0162902, 0.02776995],
        [0.005071316, 0.08730628],
        [0.002509089],
    ],
    ("bump", 1): [
        [-0.275793, -0.09193101],
        [0.1757502, 0.1766905],
        [0.080673, 0.2231727],
        [0.2117234, 0.1757312],
        [0.012647, 0.2769207],
        [0.01256762],
    ],
    ("bump", 10): [
        [-0.1290905, -0.006147165],
        [0.07694042, 0.009034595],
        [0.06023441, 0.03918894],
        [0.9416294, 0.892046],
        [0.02065579, 0.1543749],
        [0.0206558],
    ],
    ("cosine", 0.5): [
        [-0.2115458, -0.193616],
        [0.4552484, 0.7986579],
        [0.1553512, 0.7236836],
        [0.03928465, 0.08751285],
        [0.01516341, 0.2266763],
        [0.008275467],
    ],
    ("cosine", 1.58): [
        [-0.4534739, 0.006594515],
        [0.3248472, 0.7903874],
        [0.3248751, 0.7904259],
        [1.051031, 1.172052],
        [0.08137349, 1.02707],
        [0.1627258],
    ],
    ("cosine", 5): [
        [1.786789e-05, -2.642776e-05],
        [0.5, 1.0],
        [0.5, 1.0],
        [12.5, 12.5],
        [0.1604779, 1.0],
        [0.2957168],
    ],
}
pytestmark = [pytest.mark.xdist_group("gaussian"), pytest.mark.usefixtures("no_checks")]


@functools.cache
def runner(cost):
    def run(key, k, mean):
        problem = (functools.partial(COSTS[cost], k=k), vr.Normal(1.0, 1.0), DRAWS)
        return [
            vr.grad.score_function(key, *problem, baseline=None),
            vr.grad.score_function(key, *problem, baseline=mean),
            vr.grad.pathwise(key, *problem),
            vr.grad.measure_valued(key, *problem, coupled=False),
            vr.grad.measure_valued(key, *problem, wrt="loc"),
        ]

    return jax.jit(jax.vmap(run, in_axes=(0, None, None)))


@pytest.mark.parametrize("cost, k", TABLE)
def test_gradients_and_variances(cost, k, key):
    law, (gradient, *variances) = Law.of(stats.norm(1, 1)), TABLE[cost, k]
    mean = law.mean(COSTS[cost](law.x, k))
    results = runner(cost)(jax.random.split(key, RUNS), float(k), mean)
    for runs, variance in zip(results, variances, strict=True):
        values, stderrs = (np.transpose(jax.tree.leaves(x)) for x in (runs.value, runs.stderr))
        exact = np.array(gradient[: len(variance)])
        assert mean_test(values, exact)
        assert mean_test(DRAWS * stderrs**2, variance)
        # The same tests reject a small bias, and a variance that is a tenth too large.
        assert not mean_test(values + 0.5 * np.sqrt(np.divide(variance, DRAWS)), exact)
        assert not mean_test(1.1 * DRAWS * stderrs**2, variance)


class TestBaselinesOnOneCoin:
    """The coin shows 1 with probability 0.9, and f is what it shows. The gradient is 0.09."""

    def runs(self, key, baseline, n=1000):
        coin = vr.Bernoulli(logits=np.log(9.0))
        return vr.replicate(
            key, lambda key: vr.grad.score_function(key, jnp.abs, coin, n, baseline=baseline), 1000
        )

    @pytest.mark.parametrize("baseline, variance", [(None, 0.0009), (0.9, 0.0576)])
    def test_the_average_baseline_raises_the_variance(self, key, baseline, variance):
        runs = self.runs(key, baseline)
        assert mean_test(runs.value.logits, 0.09)
        assert mean_test(1000 * runs.stderr.logits**2, variance)

    def test_the_optimal_constant_leaves_none(self, key):
        runs = self.runs(key, 0.1)
        np.testing.assert_allclose(runs.value.logits, 0.09, rtol=1e-5)
        assert runs.stderr.logits.max() < 1e-7

    def test_the_fitted_optimum_is_far_better_than_no_baseline(self, key):
        runs = self.runs(key, "optimal")
        assert mean_test(runs.value.logits, 0.09)
        assert runs.value.logits.var() < 0.0009 / 1000 / 10
