"""The estimators for discrete draws, against enumeration.

Each statistical assertion is `mean_test` over all the logits, with a false-alarm rate of 1e-5.
"""

import functools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import vrlib as vr
from tests.grad.discrete import CATEGORIES, COINS, PROBLEMS, rough_control, tangle
from tests.switch import checks_off
from vrlib.grad._relaxations import Argmax, Threshold
from vrlib.testing import mean_test

pytestmark = pytest.mark.xdist_group("discrete")
each_problem = pytest.mark.parametrize("name", PROBLEMS)
each_noise = pytest.mark.parametrize("noise", ["common", "independent"])
KEYS = jax.random.split(jax.random.key(0), 500)


def compiled(estimator, problem, f=tangle):
    """500 runs of 600 draws. The options are traced, so that one compilation serves them all."""

    def run(key, options):
        return estimator(key, f, problem.dist, 600, **options).value.logits

    # These run for longer than they compile, so they are worth optimising.
    runs = jax.jit(jax.vmap(run, (0, None)), compiler_options={"xla_backend_optimization_level": 1})
    return checks_off()(lambda **options: runs(KEYS, options))


@functools.cache
def rebar_runs(name, noise):
    return compiled(partial(vr.grad.rebar, noise=noise), PROBLEMS[name])


def check_unbiased(runs, problem, f=tangle):
    _, exact = problem.exact(f)
    assert mean_test(runs, exact) and not mean_test(runs, 1.3 * exact)


@pytest.mark.quick
@each_problem
def test_enumeration_is_exact(key, name, dtype):
    problem, tolerance = PROBLEMS[name], {"float32": 2e-5, "float64": 1e-12}[dtype]
    grad, (mean, exact) = vr.grad.enumeration(key, tangle, problem.dist), problem.exact()
    np.testing.assert_allclose(grad.value.logits, exact, atol=tolerance)
    np.testing.assert_allclose(grad.objective, mean, rtol=tolerance)
    assert not grad.stderr.logits.any() and grad.evaluations in (2**10, 4**3)


def test_enumeration_of_numbered_categories_with_an_impossible_one_and_a_large_offset(key):
    dist = vr.Categorical(logits=[0.0, -np.inf, 0.0])
    grad = vr.grad.enumeration(key, lambda k: 2.0**22 + k, dist)
    np.testing.assert_allclose(grad.value.logits, [-0.5, 0, 0.5])


# The estimate is linear in the coefficient, and at 0 the temperature plays no part.
@pytest.mark.parametrize("temperature, eta", [(1.0, 0.0), (0.1, 1.0), (0.5, -2.0), (5.0, 1.0)])
@each_noise
@each_problem
def test_rebar_is_unbiased(name, noise, temperature, eta):
    check_unbiased(rebar_runs(name, noise)(temperature=temperature, eta=eta), PROBLEMS[name])


@each_noise
@each_problem
def test_relax_is_unbiased_with_an_untrained_surrogate(name, noise):
    problem = PROBLEMS[name]
    runs = compiled(partial(vr.grad.relax, noise=noise), problem)
    for temperature in (0.1, 5.0):
        rough = runs(control=rough_control(problem.logits.shape, temperature=temperature))
        check_unbiased(rough, problem)
        plain = rebar_runs(name, noise)(temperature=temperature, eta=1.0)
        assert not np.allclose(rough, plain, atol=0.01)
    check_unbiased(runs(control=vr.grad.RelaxControl(KEYS[0], problem.logits.shape)), problem)


def test_relax_takes_a_black_box(key):
    def at_corners_only(x):
        assert set(np.unique(x)) <= {0, 1}
        return tangle(np.asarray(x))

    control = rough_control(10, use_f=False)
    grad = vr.grad.relax(key, vr.from_numpy(at_corners_only), COINS.dist, 5, control=control)
    assert grad.evaluations == 5
    check_unbiased(compiled(vr.grad.relax, COINS)(control=control), COINS)


@each_problem
def test_muprop_is_unbiased(name):
    runs = compiled(vr.grad.muprop, PROBLEMS[name])
    for eta, baseline in [(1.0, 0.0), (0.0, 5.0), (-2.0, 1.0)]:
        check_unbiased(runs(eta=eta, baseline=baseline), PROBLEMS[name])


@each_problem
def test_muprop_and_straight_through_are_exact_for_a_linear_f(key, name):
    def linear(x):
        return 3 + x.ravel() @ np.arange(x.size)

    problem, average = PROBLEMS[name], vr.grad.MovingAverage().update(0.0)
    for estimator in (partial(vr.grad.muprop, baseline=average), vr.grad.straight_through):
        grad = jax.jit(lambda key, run=estimator: run(key, linear, problem.dist, 3))(key)
        np.testing.assert_allclose(grad.value.logits, problem.exact(linear)[1], atol=1e-5)


def test_muprops_residual_is_the_gap_above_the_tangent(key):
    grad = vr.grad.muprop(key, jnp.square, vr.Bernoulli(logits=0.0), 5, baseline=7.0)
    assert grad.residual == pytest.approx(0.25)


class TestTheSameTestRejects:
    @each_problem
    def test_concrete(self, name):
        runs = compiled(vr.grad.concrete, PROBLEMS[name])
        for temperature in (0.5, 1.0, 5.0):
            assert not mean_test(runs(temperature=temperature), PROBLEMS[name].exact()[1])

    @each_problem
    def test_straight_through(self, name):
        runs = compiled(vr.grad.straight_through, PROBLEMS[name])()
        assert not mean_test(runs, PROBLEMS[name].exact()[1])

    @each_noise
    @each_problem
    def test_a_detached_conditional_sample(self, name, noise, monkeypatch):
        for kind in (Threshold, Argmax):
            monkeypatch.setattr(
                kind, "given", lambda *x, given=kind.given: jax.lax.stop_gradient(given(*x))
            )
        runs = compiled(partial(vr.grad.rebar, noise=noise), PROBLEMS[name])()
        assert not mean_test(runs, PROBLEMS[name].exact()[1])


# The mean and the variance of one draw for (b - t)^2, from an independent quadrature.
ONE_COIN = [
    (0.45, 0.0, "reinforce", 0.025, 0.01593906),
    (0.45, 0.0, "concrete", 0.02146018, 0.01424446),
    (0.45, 0.0, "independent", 0.025, 0.02265312),
    (0.45, 0.0, "common", 0.025, 0.02406711),
    (0.499, 1.0, "reinforce", 0.0003932239, 0.01224296),
    (0.499, 1.0, "concrete", 0.03015747, 0.01117991),
    (0.499, 1.0, "independent", 0.0003932239, 0.01859821),
    (0.499, 1.0, "common", 0.0003932239, 0.01843791),
]


@pytest.mark.parametrize("t, logit, method, mean, variance", ONE_COIN)
def test_the_known_moments_for_one_coin(key, monkeypatch, t, logit, method, mean, variance):
    """The uniform numbers are replaced by a lattice, so this tells the two noises apart."""
    n, step = 1_346_269, 832_040  # Fibonacci numbers
    axes = iter([np.arange(n), np.arange(n) * step % n])
    monkeypatch.setattr("vrlib.grad._relaxations._uniform", lambda *_: (next(axes) + 0.5) / n)
    estimator = {"reinforce": partial(vr.grad.rebar, eta=0), "concrete": vr.grad.concrete}.get(
        method, partial(vr.grad.rebar, noise=method)
    )
    with jax.enable_x64():
        grad = estimator(key, lambda b: (b - t) ** 2, vr.Bernoulli(logits=logit), n)
        assert float(grad.value.logits) == pytest.approx(mean, abs=1e-6)
        assert n * float(grad.stderr.logits) ** 2 == pytest.approx(variance, rel=1e-4)


@pytest.mark.parametrize(
    "kind, logits", [(Threshold, np.array([0.8])), (Argmax, np.array([0.8, -0.4, 0.1]))]
)
def test_the_conditional_sample_has_the_law_of_those_that_give_the_same_draw(key, kind, logits):
    with jax.enable_x64():
        logits = jnp.broadcast_to(logits, (20_000, len(logits)))
        first, second = (kind.noise(one, logits.shape, float) for one in jax.random.split(key))
        z = kind.perturb(logits, first)
        hard, matching = kind.harden(z), kind.matching_noise(logits, z)
        fresh = kind.given(logits, hard, second)
        np.testing.assert_array_equal(kind.harden(fresh), hard)
        np.testing.assert_allclose(kind.given(logits, hard, matching), z, atol=1e-9)
        z, hard, matching, fresh, second = jax.device_get((z, hard, matching, fresh, second))
        for rows in (hard[:, 0] == 0, hard[:, 0] == 1):
            for ours, theirs in [(fresh, z), (matching, second)]:
                assert stats.ks_2samp(ours[rows], theirs[rows]).pvalue.min() > 1e-6
            assert stats.ks_2samp(fresh[rows], z).pvalue.min() < 1e-6


def every_estimator(shape, temperature):
    relax = partial(vr.grad.relax, control=rough_control(shape, temperature=temperature))
    rebar = partial(vr.grad.rebar, control=vr.grad.RebarControl(temperature))
    return [
        partial(vr.grad.concrete, temperature=temperature),
        vr.grad.straight_through,
        vr.grad.muprop,
        *(
            partial(one, noise=noise)
            for one in (rebar, relax)
            for noise in ("common", "independent")
        ),
    ]


EXTREME = {
    vr.Bernoulli: [30.0, -30.0, 0.0, np.inf, -np.inf],
    vr.OneHotCategorical: [[30.0, -30.0, 0.0], [-30.0, -30.0, -30.0], [0.0, -np.inf, 30.0]],
}


@pytest.mark.parametrize("family", EXTREME)
def test_extreme_logits_and_noise_stay_finite_in_float32(key, family, monkeypatch):
    dist, real = family(logits=EXTREME[family]), jax.random.uniform
    estimators = every_estimator(dist.logits.shape, 0.05)
    ends = np.array([0, 1e-45, 0.5, 1 - 2.0**-23, 1 - 2.0**-24], np.float32)

    def at_the_ends(key, shape, dtype):
        return jnp.asarray(ends)[(5 * real(key, shape)).astype(int)]

    monkeypatch.setattr(jax.random, "uniform", at_the_ends)
    grads = jax.jit(lambda key: [one(key, tangle, dist, 2000) for one in estimators])(key)
    for grad in grads:
        assert grad.value.logits.dtype == "float32"
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(grad))
        assert not grad.value.logits[np.isinf(dist.logits)].any()


def test_shifting_a_categoricals_logits_changes_nothing(key):
    logits = np.round(8 * CATEGORIES.logits) / 8  # so that float32 holds the shifted ones exactly
    estimators = [*every_estimator(logits.shape, 0.5), vr.grad.enumeration]

    @jax.jit
    def results(logits):
        dist = vr.OneHotCategorical(logits=logits)
        return [one(key, tangle, dist, 50) for one in estimators]

    before, after = results(logits), results(logits + np.array([[1000.0], [-64.0], [0.5]]))
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-5), before, after)
    assert all(np.allclose(grad.value.logits.sum(axis=1), 0, atol=1e-5) for grad in before)


def test_one_hot_draws_are_a_categoricals_and_suit_the_score_function(key):
    numbered = vr.Categorical(logits=CATEGORIES.logits)
    x, k = CATEGORIES.dist.sample(key, (7,)), numbered.sample(key, (7,))
    np.testing.assert_array_equal(x, np.eye(4)[k])
    np.testing.assert_array_equal(CATEGORIES.dist.log_prob(x), numbered.log_prob(k))
    assert np.all(CATEGORIES.dist.log_prob(x / 2) == -np.inf)
    check_unbiased(compiled(vr.grad.score_function, CATEGORIES)(), CATEGORIES)


def on(estimator, dist=COINS.dist, f=tangle, **options):
    return lambda: estimator(KEYS[0], f, dist, 4, **options)


NAN_CONTROL = jax.tree.map(lambda leaf: leaf * np.nan, vr.grad.RebarControl())
MISTAKES = [
    (on(vr.grad.rebar, temperature=0.0), "temperature must be positive; got 0"),
    (on(vr.grad.concrete, temperature=-1), "temperature must be positive; got -1"),
    (lambda: vr.grad.RebarControl(0), "temperature must be positive"),
    (lambda: vr.grad.RelaxControl(KEYS[0], 3, temperature=-2), "temperature must be positive"),
    (lambda: vr.grad.RelaxControl(KEYS[0], 3, scale=0), "scale must be positive"),
    (on(vr.grad.rebar, eta=np.nan), "eta must be finite"),
    (on(vr.grad.rebar, noise="coupled"), "noise must be one of"),
    (on(vr.grad.rebar, eta=1, control=vr.grad.RebarControl()), "Pass it alone"),
    (on(vr.grad.rebar, control=rough_control(10)), "must be a RebarControl"),
    (on(vr.grad.relax, control=jnp.sum), "must be a RelaxControl"),
    (on(vr.grad.relax, control=rough_control(3)), r"made for draws of shape \(3,\)"),
    (on(vr.grad.rebar, control=NAN_CONTROL), "lower the step size"),
    (on(vr.grad.rebar, vr.Categorical(logits=[0, 1])), "Use vr.OneHotCategorical"),
    (on(vr.grad.muprop, vr.Poisson(1.0)), "needs vr.Bernoulli or"),
    (on(vr.grad.muprop, baseline="leave_one_out"), "a MovingAverage or None"),
    (on(vr.grad.rebar, f=vr.from_numpy(np.sum)), "use_f=False"),
    (on(vr.grad.rebar, f=lambda b: jnp.sqrt(b[0] * (b[0] - 1))), "between the discrete values"),
    (on(vr.grad.straight_through, f=lambda b: jnp.sqrt(b).sum()), "derivative of f was NaN"),
    (on(vr.grad.concrete, f=lambda b: b), "one number"),
    (on(vr.grad.enumeration, vr.Bernoulli(logits=np.zeros(200))), r"2\^200 outcomes"),
    (on(vr.grad.enumeration, vr.Normal()), "enumerate_support"),
    (lambda: CATEGORIES.dist.icdf(0.5), "has no quantiles"),
]


@pytest.mark.parametrize("mistake, words", MISTAKES, ids=[words for _, words in MISTAKES])
def test_a_mistake_is_named(mistake, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mistake()


def test_a_bad_temperature_is_refused_in_compiled_code_too(key):
    run = jax.jit(lambda t: vr.grad.rebar(key, tangle, COINS.dist, 2, temperature=t))
    with pytest.raises(jax.errors.JaxRuntimeError, match="temperature must be positive"):
        jax.block_until_ready(run(-0.5))
