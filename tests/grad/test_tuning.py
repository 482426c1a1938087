"""Discrete gradients inside a loss, and the tuning of REBAR's and RELAX's controls."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import vrlib as vr
from tests.grad.discrete import CATEGORIES, COINS, PROBLEMS, rough_control, tangle
from vrlib.testing import mean_test


def options_for(method, shape):
    controls = {"rebar": vr.grad.RebarControl(0.7, 0.8, 1.5), "relax": rough_control(shape)}
    extra = {"control": controls[method]} if method in controls else {}
    return {"estimator": getattr(vr.grad, method)} | extra


@pytest.mark.usefixtures("no_checks")
@pytest.mark.parametrize("method", ["muprop", "rebar", "relax", "enumeration"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_batch_with_a_distribution_for_each_example(key, name, method):
    problem, inputs = PROBLEMS[name], np.array([1.0, -0.5, 0.2])
    options = options_for(method, problem.logits.shape)

    def loss(weights, prize, key):
        def one(key, x):
            dist = problem.family(logits=x * weights)
            return vr.grad.expectation(key, lambda b: prize * x * tangle(b), dist, 20, **options)

        return -jax.vmap(one)(jax.random.split(key, 3), inputs).mean()

    runs = vr.replicate(key, partial(jax.grad(loss, (0, 1)), problem.logits, 2.0), 500)
    means, slopes = zip(*(problem.exact(logits=x * problem.logits) for x in inputs), strict=True)
    exact = -2 * np.tensordot(inputs**2, slopes, 1) / 3, -inputs @ means / 3
    for found, truth in zip(runs, exact, strict=True):
        if method == "enumeration":
            np.testing.assert_allclose(found[0], truth, atol=1e-5)
        else:
            assert mean_test(found, truth) and not mean_test(found, 1.2 * truth)


@pytest.mark.parametrize("method", ["concrete", "straight_through"])
def test_the_biased_ones_pass_their_own_gradient_through_a_loss(key, method):
    estimator = getattr(vr.grad, method)
    found = jax.grad(lambda d: vr.grad.expectation(key, tangle, d, 3, estimator=estimator))
    np.testing.assert_allclose(
        found(COINS.dist).logits, estimator(key, tangle, COINS.dist, 3).value.logits, atol=1e-6
    )


@pytest.mark.parametrize("method", ["rebar", "relax"])
def test_tuning_does_not_leak_into_the_model_nor_the_model_into_the_tuning(key, method):
    estimator, control = options_for(method, (3, 4)).values()

    def loss(logits, prize, control, sign):
        dist = vr.OneHotCategorical(logits=logits)
        return sign * vr.grad.expectation(
            key, lambda b: prize * tangle(b), dist, 5, estimator=estimator, control=control
        )

    direct = jax.jit(
        lambda: estimator(key, lambda b: 2 * tangle(b), CATEGORIES.dist, 5, control=control)
    )()
    gradients, close = (
        jax.jit(jax.value_and_grad(loss, (0, 1, 2))),
        partial(np.allclose, rtol=1e-4, atol=1e-5),
    )
    for sign in (1.0, -3.0):
        value, (in_logits, in_prize, in_control) = gradients(CATEGORIES.logits, 2.0, control, sign)
        assert close(value, sign * direct.objective) and close(in_prize, value / 2)
        assert close(in_logits, sign * direct.value.logits)
        found, slope = (ravel_pytree(one)[0] for one in (in_control, direct.variance_gradient))
        assert close(found / sign**2, slope) and np.all(slope != 0)


@pytest.mark.parametrize("noise", ["common", "independent"])
def test_the_controls_gradient_is_that_of_the_variance(key, noise):
    """Against a finite difference of the measured variance, in a random direction."""
    with jax.enable_x64():
        start, unravel = ravel_pytree(rough_control(10))
        direction = np.random.default_rng(0).standard_normal(len(start))

        @jax.jit
        def at(step):
            control = unravel(start + step * direction)
            grad = vr.grad.relax(key, tangle, COINS.dist, 50_000, control=control, noise=noise)
            mean_square = jnp.sum(grad.stderr.logits**2 + grad.value.logits**2 / 50_000)
            return mean_square, ravel_pytree(grad.variance_gradient)[0] @ direction

        assert (at(1e-5)[0] - at(-1e-5)[0]) / 2e-5 == pytest.approx(float(at(0.0)[1]), rel=1e-3)


def descend(loss, start, key, steps):
    adam = optax.adam(0.01)

    def step(carry, key):
        updates, state = adam.update(jax.grad(loss)(carry[0], key), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (start, adam.init(start)), jax.random.split(key, steps))[0][0]


def test_tuning_lowers_the_variance_and_leaves_no_bias(key):
    def loss(control, key):
        options = {"estimator": vr.grad.rebar, "control": control}
        return vr.grad.expectation(key, tangle, COINS.dist, 4, **options)

    @jax.jit
    def runs(control):
        def one(key):
            return vr.grad.rebar(key, tangle, COINS.dist, 50, control=control).value.logits

        return jax.vmap(one)(jax.random.split(jax.random.key(1), 1000))

    untuned = vr.grad.RebarControl(temperature=0.05, eta=-1.0)
    before, after = runs(untuned), runs(jax.jit(partial(descend, loss, steps=2000))(untuned, key))
    assert after.var(axis=0).sum() < before.var(axis=0).sum() / 10
    assert mean_test(after, COINS.exact()[1])


@pytest.mark.parametrize("method", ["concrete", "rebar", "relax"])
def test_the_toy_problem(key, method):
    """E(b - t)^2 = t^2 + p (1 - 2t), so the optima 0.2025 and 0.249001 are at p = 0."""
    control = {"rebar": vr.grad.RebarControl(), "relax": vr.grad.RelaxControl(key, ())}
    options = {"control": control[method]} if method in control else {}

    def final_chance(key, t):
        def loss(params, key):
            coin, estimator = vr.Bernoulli(logits=params[0]), getattr(vr.grad, method)
            return vr.grad.expectation(
                key, lambda b: (b - t) ** 2, coin, 1, estimator=estimator, **params[1]
            )

        return jax.nn.sigmoid(descend(loss, (jnp.zeros(()), options), key, 20_000)[0])

    each_seed = jax.jit(jax.vmap(final_chance, (0, None)))
    for t in (0.45, 0.499):
        chances = each_seed(jax.random.split(key, 10), t)
        assert np.all(chances > 0.25) if method == "concrete" else np.median(chances) < 0.1
