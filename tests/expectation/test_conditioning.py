import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrlib as vr

NORMAL = vr.Normal(0.0, 1.0)


def test_a_dear_inner_expectation_buys_fewer_draws(key):
    est, plain = (
        vr.conditional(key, jnp.exp, NORMAL, 103, cost=5),
        vr.monte_carlo(key, jnp.exp, NORMAL, 20),
    )
    assert (est.value, est.stderr, est.evaluations) == (plain.value, plain.stderr, 100)


def test_f_may_be_undefined_at_an_impossible_outcome(key):
    discrete = vr.Categorical(logits=[-np.inf, 0.0, 0.0])
    est = vr.sum_out(key, lambda x, k: jnp.array([x / k, x]), NORMAL, 300, discrete=discrete)
    np.testing.assert_allclose(est.value[0], 0.75 * est.value[1], atol=1e-6)  # float32 terms near 1


def test_bad_input(key):
    def f(x, y):
        return x + y

    with pytest.raises(ValueError, match="n must be at least 10"):
        vr.conditional(key, jnp.exp, NORMAL, 9, cost=5)
    with pytest.raises(ValueError, match="cost must be at least 1"):
        vr.conditional(key, jnp.exp, NORMAL, 9, cost=0)
    with pytest.raises(ValueError, match="one variable"):
        vr.sum_out(key, f, NORMAL, 100, discrete=vr.Bernoulli(logits=[0.0, 0.0]))
    with pytest.raises(TypeError, match="enumerate_support, and Poisson has none"):
        vr.sum_out(key, f, NORMAL, 100, discrete=vr.Poisson(1.0))
    with pytest.raises(Exception, match="logits must not be NaN"):
        vr.sum_out(key, f, NORMAL, 100, discrete=lambda x: vr.Bernoulli(logits=jnp.log(x)))


def test_an_impossible_outcome_does_not_spoil_the_derivative(key):
    def estimate(a):
        discrete = vr.Categorical(logits=[-np.inf, 0.0, 0.0])
        return vr.sum_out(key, lambda x, k: a * x**2 / k, NORMAL, 300, discrete=discrete).value

    np.testing.assert_allclose(jax.grad(estimate)(3.0), estimate(1.0), rtol=1e-5)
