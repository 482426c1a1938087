import jax.numpy as jnp
import numpy as np
import pytest

import vrlib as vr


def test_the_second_order_control_on_the_unit_square():
    g, mean = vr.taylor_control(
        lambda u: jnp.exp(jnp.sum(u**2) / 2), vr.Uniform(jnp.zeros(2), 1.0), order=2, around=0.0
    )
    assert mean == pytest.approx(4 / 3)
    assert g(jnp.array([0.2, 0.4])) == pytest.approx(1.1)


def test_the_first_order_control_expands_at_the_mean():
    g, mean = vr.taylor_control(jnp.log, vr.Gamma(6.0, 3.0))
    assert (mean, g(3.0)) == pytest.approx((np.log(2), np.log(2) + 0.5))


@pytest.mark.parametrize("around", [None, [3.0, -1.0]])
def test_a_quadratic_vector_function_is_its_own_expansion(around):
    def f(x):
        return jnp.array([x[0] * x[1], x[0] ** 2 + x[1]])

    dist = vr.MultivariateNormal([1.0, 2.0], [[4.0, -1.0], [-1.0, 1.0]])
    g, mean = vr.taylor_control(f, dist, order=2, around=around)
    np.testing.assert_allclose(mean, [1 * 2 - 1, 1 + 4 + 2], rtol=1e-5)
    np.testing.assert_allclose(g(jnp.array([0.5, 7.0])), [3.5, 7.25], rtol=1e-5)


def test_bad_input():
    dist = vr.Uniform(0.0, 1.0)
    with pytest.raises(ValueError, match="order must be 1 or 2"):
        vr.taylor_control(jnp.exp, dist, order=3)
    with pytest.raises(ValueError, match="NaN or infinity at the expansion point"):
        vr.taylor_control(jnp.sqrt, dist, around=0.0)
    with pytest.raises(ValueError, match="around has shape"):
        vr.taylor_control(jnp.exp, dist, around=[0.0, 0.0])
    with pytest.raises(TypeError, match=r"needs dist\.mean"):
        vr.taylor_control(jnp.exp, vr.Categorical(logits=[0.0, 0.0]))
    for f in (np.exp, vr.from_numpy(np.exp)):
        with pytest.raises(TypeError, match="needs derivatives"):
            vr.taylor_control(f, dist)
