"""The distributions against SciPy. Statistical assertions have a false-alarm rate of 1e-5."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import vrlib as vr
from vrlib.distributions.discrete import _large_poisson_quantile
from vrlib.testing import mean_test

PROBS = [0.2, 0.5, 0.3]
PAIRS = {
    "normal": (lambda: vr.Normal(1.0, 2.0), stats.norm(1, 2)),
    "uniform": (lambda: vr.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
    "exponential": (lambda: vr.Exponential(2.0), stats.expon(scale=0.5)),
    "gamma": (lambda: vr.Gamma(2.5, 4.0), stats.gamma(2.5, scale=0.25)),
    "poisson": (lambda: vr.Poisson(3.5), stats.poisson(3.5)),
    "bernoulli": (lambda: vr.Bernoulli(logits=np.log(3).item()), stats.bernoulli(0.75)),
    "categorical": (
        lambda: vr.Categorical(logits=np.log(PROBS) + 5),
        stats.rv_discrete(values=([0, 1, 2], PROBS)),
    ),
}
LEVELS = np.array([0.01, 0.22, 0.55, 0.8, 0.99])
COVARIANCE = np.array([[4.0, -1.0], [-1.0, 1.0]])


@pytest.mark.parametrize("name", PAIRS)
def test_functions_match_scipy(name, dtype):
    build, reference = PAIRS[name]
    dist, x = build(), reference.ppf(LEVELS)
    log_prob = reference.logpdf if hasattr(reference, "logpdf") else reference.logpmf
    tolerance = {"rtol": 1e-4 if dtype == "float32" else 1e-10}
    np.testing.assert_allclose(jax.jit(dist.icdf)(LEVELS), x, **tolerance)
    np.testing.assert_allclose(dist.cdf(x), reference.cdf(x), **tolerance)
    np.testing.assert_allclose(dist.log_prob(x), log_prob(x), **tolerance)
    if name != "categorical":
        np.testing.assert_allclose([dist.mean, dist.variance], reference.stats("mv"), **tolerance)
    if hasattr(dist, "reflect"):
        np.testing.assert_allclose(dist.reflect(x), reference.ppf(1 - LEVELS), **tolerance)


@pytest.mark.parametrize("name", PAIRS)
def test_draws_have_the_right_distribution(name, key):
    build, reference = PAIRS[name]
    x, points = np.asarray(build().sample(key, (100_000,))), reference.ppf(LEVELS)
    assert mean_test(x[:, None] <= points, reference.cdf(points).round(12))
    assert not mean_test(x[:, None] <= points, reference.cdf(points) * 0.98)


@pytest.mark.parametrize("name", [name for name in PAIRS if name != "categorical"])
def test_array_parameters_are_independent_coordinates(name, key):
    build, reference = PAIRS[name]
    dist = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), build())
    x = np.asarray(dist.sample(key, (20_000,))) - reference.mean()
    assert x.shape == (20_000, 2)
    assert mean_test(x[:, 0] * x[:, 1], 0.0)


def test_multivariate_normal(key):
    dist, reference = (
        vr.MultivariateNormal([1, 2], COVARIANCE),
        stats.multivariate_normal([1, 2], COVARIANCE),
    )
    u = np.random.default_rng(0).uniform(size=(50_000, 2))
    for x in (dist.sample(key, (50_000,)), dist.icdf(u), dist.reflect(dist.icdf(u))):
        centred = np.asarray(x) - [1, 2]
        assert mean_test(centred, [0, 0])
        assert mean_test(centred[:, :, None] * centred[:, None, :], COVARIANCE)
    np.testing.assert_allclose(dist.log_prob(x[:5]), reference.logpdf(x[:5]), rtol=1e-5)


def test_a_gradient_has_the_fields_of_the_distribution_and_may_be_negative():
    grad = jax.grad(lambda dist: dist.log_prob(1.0))(vr.Normal(1.0, 2.0))
    assert (grad.loc, grad.scale) == (0.0, -0.5)


def test_uniform_draws_keep_their_derivative(key):
    x, slope = jax.value_and_grad(lambda high: vr.Uniform(0.0, high).sample(key))(4.0)
    assert slope == pytest.approx(x / 4)


def test_explicit_float32_parameters_stay_float32_in_double_precision(key):
    with jax.enable_x64(True):
        assert vr.Normal(np.float32(0), 1.0).sample(key).dtype == "float32"
        assert vr.Normal(0, 1).sample(key).dtype == "float64"


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: vr.Normal(0.0, -1.0), "Normal: scale must be positive"),
        (lambda: vr.Normal(0.0, [1.0, 0.0]), "Normal: scale must be positive"),
        (lambda: vr.Normal(np.nan, 1.0), "loc must be finite"),
        (lambda: vr.Normal(np.zeros(2), np.ones(3)), r"shapes of loc \(2,\) and scale \(3,\)"),
        (lambda: vr.Uniform(1.0, 1.0), "low must be below high"),
        (lambda: vr.Uniform(0.0, np.inf), "both finite"),
        (lambda: vr.Exponential(0.0), "rate must be positive"),
        (lambda: vr.Gamma(-1.0, 1.0), "concentration must be positive"),
        (lambda: vr.Poisson(-2), "rate must be positive"),
        (lambda: vr.Bernoulli(logits=np.nan), "must not be NaN"),
        (lambda: vr.Categorical(logits=1.0), "one entry for each category"),
        (lambda: vr.Categorical(logits=[-np.inf, -np.inf]), "not all -inf"),
        (lambda: vr.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: vr.MultivariateNormal([0, 0], [[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: vr.MultivariateNormal([0, 0], scale_tril=COVARIANCE), "lower triangular"),
        (lambda: vr.MultivariateNormal([0, 0, 0], COVARIANCE), "same size"),
        (lambda: vr.MultivariateNormal([0, 0]), "one of covariance_matrix and scale_tril"),
        (lambda: vr.Strata([0.5, 0.6], None), "sum to 1.1"),
        (lambda: vr.Strata([1.0, 0.0], None), "Stratum 1 is empty"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_traced_negative_scale_is_refused(key):
    def estimate(scale):
        return vr.monte_carlo(key, jnp.square, vr.Normal(0.0, scale), 10).value

    for run in (jax.jit(jax.vmap(estimate)), jax.jit(jax.vmap(jax.grad(estimate)))):
        assert np.isfinite(run(jnp.array([1.0, 2.0]))).all()
        with pytest.raises(Exception, match="scale must be positive"):
            run(jnp.array([1.0, -2.0])).block_until_ready()


def test_a_scale_that_an_update_made_negative_is_refused(key):
    stepped = jax.tree.map(lambda leaf: leaf - 2, vr.Normal(0.0, 1.0))
    with pytest.raises(ValueError, match="scale must be positive"):
        vr.monte_carlo(key, jnp.square, stepped, 10)


class TestUniformNumbersAtTheEnds:
    @pytest.fixture(params=["zero", "largest"])
    def extreme(self, request, monkeypatch, dtype):
        """Make every other uniform number the most extreme that JAX can return."""
        real = jax.random.uniform

        def uniform(key, shape, dtype=float):
            u = real(key, shape, dtype)
            return u.at[::2].set(0 if request.param == "zero" else 1 - jnp.finfo(u.dtype).eps)

        monkeypatch.setattr(jax.random, "uniform", uniform)

    @pytest.mark.parametrize("estimator", [vr.monte_carlo, vr.antithetic, vr.stratified])
    @pytest.mark.parametrize(
        "f, build",
        [
            (lambda u: jnp.log(u) + jnp.log1p(-u), lambda: vr.Uniform(0.0, 1.0)),
            (lambda x: jnp.log(x - 5) + jnp.log(6 - x), lambda: vr.Uniform(5.0, 6.0)),
            (jnp.log, lambda: vr.Exponential(3.0)),
            (jnp.square, lambda: vr.Normal(0.0, 1.0)),
            (jnp.log, lambda: vr.Gamma(2.0, 1.0)),
        ],
    )
    def test_results_stay_finite(self, extreme, estimator, f, build, key):
        est = estimator(key, f, build(), 100)
        assert np.isfinite(est.value) and est.stderr > 0

    def test_an_impossible_category_is_never_drawn(self, extreme, key):
        dist = vr.Categorical(logits=[-np.inf, 0.1, 0.7, -np.inf])
        est = vr.antithetic(key, lambda k: jnp.array([np.nan, 1, 2, np.nan])[k], dist, 100)
        assert 1 < est.value < 2


def test_a_sampler_may_return_a_pytree(key):
    dist = vr.Sampler(lambda key: {"x": jax.random.normal(key), "row": jnp.arange(3)})
    draws = dist.sample(key, (4, 5))
    assert (draws["x"].shape, draws["row"].shape) == ((4, 5), (4, 5, 3))
    assert len(np.unique(draws["x"])) == 20


@pytest.mark.parametrize("traced", [False, True])
def test_a_large_poisson_rate(key, traced):
    def sample(rate):
        return vr.Poisson(rate).sample(key, (200_000,))

    x = (jax.jit(sample) if traced else sample)(1e6)
    assert vr.testing.variance_test(x, 1e6) and mean_test(x**2, 1e12 + 1e6)


@pytest.mark.parametrize("rate", [1e-3, 0.7, 40.0, 1e5])
def test_poisson_quantiles_far_into_the_tails(rate):
    q = np.concatenate(
        [np.logspace(-14, -1, 50), np.linspace(0.1, 0.9, 50), 1 - np.logspace(-12, -1, 50)]
    )
    with jax.enable_x64(True):
        np.testing.assert_array_equal(vr.Poisson(rate).icdf(q), stats.poisson.ppf(q, rate))


def test_many_categories_and_rows_of_categories(key):
    assert mean_test(vr.Categorical(logits=np.zeros(100_000)).sample(key, (200_000,)), 49_999.5)
    rows = vr.Categorical(logits=np.log([PROBS, PROBS[::-1]]))
    assert mean_test(rows.sample(key, (50_000,)), [1.1, 0.9])


@pytest.mark.parametrize(
    "dist",
    [
        vr.Sampler(jax.random.normal),
        vr.Strata([0.5, 0.5], lambda key, j: j + jax.random.normal(key)),
    ],
)
def test_own_distributions_pass_through_jit(dist, key):
    def run(dist):
        return vr.monte_carlo(key, jnp.square, dist, 10).value

    np.testing.assert_allclose(jax.jit(run)(dist), run(dist), rtol=1e-5)


def test_a_sampler_that_jax_cannot_trace_gets_advice_that_works(key):
    with pytest.raises(TypeError, match="index only JAX arrays"):
        vr.Strata([0.5, 0.5], lambda key, j: [0.0, 1.0][j]).sample(key)


def test_an_array_that_was_used_in_float32_keeps_its_digits_in_float64(key):
    levels = np.array([0.1, 0.7])

    def quantiles(scale):
        return vr.Uniform(0.0, scale).icdf(levels)

    single = jax.jit(lambda scale: quantiles(scale))
    assert single(1.0).dtype == "float32"
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(quantiles)(1.0), levels, rtol=1e-14)


@pytest.mark.parametrize("rate", [10_000.5, 3e5])
def test_the_expansion_for_a_large_poisson_rate_gives_scipys_quantiles(rate):
    """The two can differ only where a quantile is within 0.0001 of the next count."""
    q = np.concatenate([np.logspace(-7, -1, 500), np.linspace(0.1, 1 - 1e-7, 1500)])
    with jax.enable_x64(True):
        found = _large_poisson_quantile(q, rate)
    np.testing.assert_array_equal(found, stats.poisson.ppf(q, rate))
