"""Antithetic pairs and paired differences, beyond the contract suite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrlib as vr
from vrlib.testing import mean_test

NORMAL = vr.Normal(0.0, 1.0)


def same(x):
    return x


@pytest.mark.parametrize(
    "dist, mean, variance",
    [
        (vr.Gamma(2.0, 1.0), 2, 2),
        (vr.Poisson(4.0), 4, 4),
        (vr.Categorical(logits=np.log([5, 3, 2])), 0.7, 0.61),
    ],
)
def test_mirroring_by_quantiles_is_unbiased_and_helps(dist, mean, variance, key):
    runs = vr.replicate(key, lambda key: vr.antithetic(key, same, dist, 20), 2000)
    assert mean_test(runs, mean)
    assert 20 * runs.value.var() < variance / 2


def test_an_involution_of_a_pytree(key):
    dist = vr.Sampler(lambda key: {"z": jax.random.normal(key), "side": 1, "key": key})
    est = vr.antithetic(
        key, lambda x: jnp.exp(x["z"]), dist, 1000, involution=lambda x: x | {"z": -x["z"]}
    )
    low, high = est.interval(1 - 1e-5)
    assert low < np.exp(0.5) < high


def test_bad_mirrors(key):
    with pytest.raises(ValueError, match="applied twice must give the draw back"):
        vr.antithetic(key, jnp.exp, NORMAL, 100, involution=lambda x: x + 1)
    with pytest.raises(ValueError, match="applied twice"):
        vr.antithetic(key, same, vr.Normal(1e4, 1.0), 100, involution=lambda x: x + 1)
    with pytest.raises(ValueError, match="same shape"):
        vr.antithetic(key, jnp.exp, NORMAL, 100, involution=lambda x: jnp.stack([x, -x]))
    with pytest.raises(TypeError, match="involution="):
        vr.antithetic(key, jnp.exp, vr.Sampler(jax.random.normal), 100)


def test_two_poisson_counts_are_coupled_monotonically(key):
    def estimator(key):
        return vr.difference(key, same, same, vr.Poisson(20.1), 200, g_dist=vr.Poisson(20.0))

    runs = vr.replicate(key, estimator, 1000)
    assert mean_test(runs, 0.1)
    assert vr.testing.variance_test(runs, 0.1 * 0.9 / 100)  # the counts differ by 0 or 1


def test_mismatched_shapes(key):
    with pytest.raises(ValueError, match=r"same shape; got \(\) and \(1,\)"):
        vr.difference(key, same, lambda x: x[None], NORMAL, 100)
    with pytest.raises(ValueError, match="cannot share their random numbers"):
        vr.difference(key, same, jnp.sum, NORMAL, 100, g_dist=vr.Normal(jnp.zeros(2), 1.0))
