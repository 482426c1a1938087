"""`vr.grad.expectation` inside a loss."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vrlib as vr
from vrlib.grad import combine, expectation, measure_valued, pathwise, score_function
from vrlib.testing import mean_test

ESTIMATORS = {
    "score": score_function,
    "optimal": partial(score_function, baseline="optimal"),
    "Taylor": partial(score_function, taylor_order=2),
    "pathwise": pathwise,
    "measure-valued": measure_valued,
    "combined": partial(combine, estimators=[score_function, pathwise]),
    "finite difference": partial(vr.grad.finite_difference, step=0.01),
}
INPUTS = np.array([[1.0, -1.0], [0.5, 2.0], [-1.0, 0.0]])
PARAMS = {"layer": np.array([[0.3, -0.2], [0.1, 0.4]]), "frequency": 1.2}


def network(params, inputs):
    loc, log_scale = jnp.tanh(params["layer"] @ inputs)
    return vr.Normal(loc, jnp.exp(log_scale))


def sampled_loss(params, key, estimator):
    """A distribution for each example, and a cost with a parameter of its own."""

    def one(key, inputs):
        def cost(x):
            return jnp.cos(params["frequency"] * x)

        return expectation(key, cost, network(params, inputs), 50, estimator=estimator)

    return jax.vmap(one)(jax.random.split(key, len(INPUTS)), INPUTS).mean()


def exact_loss(params):
    def one(inputs):
        q, k = network(params, inputs), params["frequency"]
        return jnp.cos(k * q.loc) * jnp.exp(-((k * q.scale) ** 2) / 2)

    return jax.vmap(one)(INPUTS).mean()


@pytest.mark.quick
@pytest.mark.usefixtures("no_checks")
@pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)
def test_the_loss_and_both_kinds_of_gradient_are_unbiased(estimator, key):
    runs = vr.replicate(key, lambda k: jax.value_and_grad(sampled_loss)(PARAMS, k, estimator), 1000)
    value, gradient = jax.value_and_grad(exact_loss)(PARAMS)
    assert mean_test(runs, (value, gradient))
    assert not mean_test(runs, (value, jax.tree.map(lambda part: 0.9 * part, gradient)))


@pytest.mark.parametrize("estimator", [score_function, pathwise, measure_valued])
def test_the_gradient_is_that_of_the_chosen_estimator(estimator, key, dtype):
    dist = vr.Normal(jnp.array([0.5, 1.0]), 0.7)

    def loss(dist):
        return expectation(key, jnp.prod, dist, 20, estimator=estimator)

    direct, through = estimator(key, jnp.prod, dist, 20).value, jax.grad(loss)(dist)
    for field in ("loc", "scale"):
        np.testing.assert_allclose(getattr(through, field), getattr(direct, field), rtol=1e-5)
    assert through.loc.dtype == dtype
    forward = jax.jacfwd(loss)(dist)
    np.testing.assert_allclose(forward.loc, direct.loc, rtol=1e-5)


def test_a_black_box_is_evaluated_once_for_each_draw(key):
    calls = []
    f = vr.from_numpy(lambda x: calls.append(x) or float(x > 0))
    value, slope = jax.value_and_grad(lambda m: expectation(key, f, vr.Normal(m, 1.0), 40))(0.0)
    assert len(calls) == 40 and value == pytest.approx(np.mean(np.array(calls) > 0)) and slope > 0


def test_a_learned_baseline_gets_no_gradient_and_leaves_the_value_alone(key):
    def loss(baseline):
        return expectation(key, jnp.exp, vr.Normal(), 1, baseline=baseline)

    assert jax.value_and_grad(loss)(3.0) == (loss(0.0), 0.0)


def test_training_a_discrete_policy_with_optax(key):
    rewards, optimiser = jnp.array([1.0, 3.0, 2.0]), optax.adam(0.1)

    def loss(logits, key, baseline):
        policy = vr.Categorical(logits=logits)
        return expectation(key, lambda a: -rewards[a], policy, 4, baseline=baseline)

    def step(state, key):
        logits, moments, baseline = state
        value, slopes = jax.value_and_grad(loss)(logits, key, baseline)
        updates, moments = optimiser.update(slopes, moments)
        return (optax.apply_updates(logits, updates), moments, baseline.update(value)), None

    start = jnp.zeros(3), optimiser.init(jnp.zeros(3)), vr.grad.MovingAverage()
    (logits, _, baseline), _ = jax.lax.scan(step, start, jax.random.split(key, 500))
    assert jax.nn.softmax(logits)[1] > 0.95 and baseline.value < -2.8


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_field_without_an_estimator_is_refused_only_if_it_is_differentiated(key, wrap):
    @wrap
    def loss(shape, rate):
        return expectation(key, jnp.abs, vr.Gamma(shape, rate), 2000, estimator=measure_valued)

    assert jax.grad(loss, argnums=1)(2.0, 1.0) == pytest.approx(-2, abs=4.4 * 2 / 2000**0.5)
    with pytest.raises(ValueError, match=r"No weak derivative.*concentration"):
        jax.grad(loss, argnums=0)(2.0, 1.0)


@pytest.mark.parametrize("first, second", [(0, 0), (0, 1), (1, 0)])
def test_a_second_derivative_is_refused(key, first, second):
    def loss(loc, size):
        return expectation(key, lambda x: size * x**2, vr.Normal(loc, 1.0), 10)

    with pytest.raises(ValueError, match="first derivatives only"):
        jax.grad(jax.grad(loss, first), second)(1.0, 1.0)
