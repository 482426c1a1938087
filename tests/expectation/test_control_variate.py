import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vrlib as vr
from vrlib.testing import mean_test

UNIT = vr.Uniform(0.0, 1.0)
pytestmark = pytest.mark.filterwarnings("ignore:The draws showed no variation")


class Rows:
    """A distribution that always draws the given rows, to compare with direct arithmetic."""

    def __init__(self, *columns):
        self.columns = columns

    def sample(self, key, shape):
        return tuple(map(jnp.asarray, self.columns))


def on_rows(y, g, mean, **options):
    return vr.control_variate(
        jax.random.key(0), lambda row: row[0], Rows(y, g), len(y),
        control=lambda row: row[1], control_mean=mean, **options,
    )  # fmt: skip


def slope(y, g, structure):
    y, g = y - y.mean(axis=0), g - g.mean(axis=0)
    if structure == "matrix":
        return np.linalg.lstsq(g, y)[0]
    if structure == "diagonal":
        return np.diag((y * g).sum(axis=0) / (g * g).sum(axis=0))
    return np.eye(g.shape[1]) * (y * g).sum() / (g * g).sum()


def refit_each_time(y, g, structure):
    others = ~np.eye(len(y), dtype=bool)
    return np.array(
        [y[i] - g[i] @ slope(y[rest], g[rest], structure) for i, rest in enumerate(others)]
    )


@pytest.mark.parametrize("structure", ["matrix", "diagonal", "scalar"])
@given(seed=st.integers(0, 10**6), outlier=st.sampled_from([1.0, 30.0, 1e4]))
def test_the_closed_form_equals_refitting(structure, seed, outlier):
    y, g = np.random.default_rng(seed).normal(size=(2, 8, 2))
    g[3, 0] *= outlier
    terms = refit_each_time(y, g, structure)
    with jax.enable_x64(True):
        est = on_rows(y, g, np.zeros(2), structure=structure)
        biased = on_rows(y, g, np.zeros(2), structure=structure, coefficient="least_squares")
    np.testing.assert_allclose(est.value, terms.mean(axis=0), rtol=1e-8)
    np.testing.assert_allclose(est.stderr, terms.std(axis=0, ddof=1) / np.sqrt(8), rtol=1e-8)
    np.testing.assert_allclose(
        biased.value, (y - g @ slope(y, g, structure)).mean(axis=0), rtol=1e-8
    )


@pytest.mark.parametrize("structure", ["matrix", "diagonal", "scalar"])
def test_leave_one_out_is_exactly_unbiased_with_a_rare_control(structure):
    """Enumerate all samples of five, including those where the control is constant or hit once."""
    probs, y, g = np.array([[0.6, 0.3, 0.1], [0.0, 1.0, 7.0], [0.0, 0.0, 1.0]])
    samples = np.array(list(itertools.product(range(3), repeat=5)))

    def bias(coefficient):
        def run(y, g):
            return on_rows(y, g, 0.1, structure=structure, coefficient=coefficient).value

        with jax.enable_x64(True):
            values = np.asarray(jax.jit(jax.vmap(run))(y[samples], g[samples]))
        return probs[samples].prod(axis=1) @ values - probs @ y

    assert abs(bias("leave_one_out")) < 1e-12
    assert abs(bias("least_squares")) > 0.1


def with_control(control, mean, f=jnp.exp, n=1000, **options):
    dist = vr.Uniform(0.0, 1.0)
    return vr.control_variate(
        jax.random.key(0), f, dist, n, control=control, control_mean=mean, **options
    )


@pytest.mark.parametrize("n", [1000, 1_000_000])
@pytest.mark.parametrize(
    "control, mean",
    [
        (lambda u: 1e-8 * u, 0.5e-8),
        (lambda u: 1e8 * u, 0.5e8),
        (lambda u: [u, u], [0.5, 0.5]),
        (lambda u: [1e-8 * u, 1e8 * u], [0.5e-8, 0.5e8]),
        (lambda u: [u, 100 - 3 * u], [0.5, 98.5]),
        (lambda u: [u, 0.1], [0.5, 0.1]),
        (lambda u: [0.0, u], [0.0, 0.5]),
        (lambda u: [u, jnp.sin(u) ** 2 + jnp.cos(u) ** 2], [0.5, 1.0]),
    ],
)
def test_rescaled_duplicated_and_constant_controls_change_nothing(control, mean, n, dtype):
    expected, est = with_control(lambda u: u, 0.5, n=n), with_control(control, mean, n=n)
    assert abs(est.value - expected.value) < 0.1 * expected.stderr
    np.testing.assert_allclose(est.stderr, expected.stderr, rtol=1e-3)


def test_controls_in_very_different_units_are_both_used():
    expected = with_control(lambda u: [u, u**2], [1 / 2, 1 / 3])
    est = with_control(lambda u: [1e-8 * u, 1e8 * u**2], [1e-8 / 2, 1e8 / 3])
    np.testing.assert_allclose(est.stderr, expected.stderr, rtol=1e-3)


@pytest.mark.parametrize("structure", ["matrix", "diagonal", "scalar"])
def test_a_constant_control_gives_plain_monte_carlo(structure, key):
    est, plain = (
        with_control(lambda u: 0.1, 0.1, structure=structure),
        vr.monte_carlo(key, jnp.exp, UNIT, 1000),
    )
    np.testing.assert_allclose([est.value, est.stderr], [plain.value, plain.stderr], rtol=1e-6)


def test_a_perfect_control_gives_the_answer_inside_its_interval(dtype):
    low, high = with_control(jnp.exp, np.e - 1).interval()
    assert float(low) <= np.e - 1 <= float(high)
    assert high - low < 20 * np.finfo(dtype).eps


def test_a_wrong_control_mean_is_noticed():
    with pytest.warns(vr.IntervalWarning, match="control_mean is wrong"):
        with_control(lambda u: u, 0.6)


def test_intervals_stay_honest_with_many_controls_and_few_draws(key):
    def estimator(key):
        return vr.control_variate(
            key, lambda x: x.sum(), vr.Normal(jnp.zeros(11), 1.0), 20,
            control=lambda x: x[1:], control_mean=jnp.zeros(10),
        )  # fmt: skip

    assert vr.compare(key, {"many": estimator}, exact=0.0, repeats=4000)["many"].coverage > 0.93


def test_traces_for_a_linear_map_of_normal_controls(key):
    """For f = B phi with phi ~ N(0, diag(1, 4)), each kind of coefficient leaves a known trace."""
    b, sigma = np.array([[1.0, 2.0], [0.0, 1.0]]), np.diag([1.0, 4.0])
    omega = b @ sigma
    symmetrised = np.linalg.solve(sigma, (omega + omega.T) / 2)

    def traces(**options):
        def estimator(key):
            return vr.control_variate(
                key, lambda phi: b @ phi, vr.Normal(0.0, [1.0, 2.0]), 1000,
                control=lambda phi: phi, control_mean=[0, 0], **options,
            )  # fmt: skip

        return 1000 * np.sum(vr.replicate(key, estimator, 300).stderr ** 2, axis=1)

    for coefficient, trace in [(0.0, 21), (1.0, 16), ([1.0, 1.0], 16), (symmetrised, 20)]:
        assert mean_test(traces(coefficient=coefficient), trace)
    for structure in ("scalar", "diagonal"):
        assert traces(structure=structure).mean() == pytest.approx(16, rel=0.02)
    assert traces(coefficient=b.T).max() < 1e-9 and traces().max() < 1e-9


def test_the_estimate_can_be_differentiated(key):
    def estimate(loc, key):
        dist = vr.Normal(loc, 1.0)
        return vr.control_variate(
            key, jnp.square, dist, 20, control=lambda x: x, control_mean=loc
        ).value

    assert vr.bias_test(key, lambda key: jax.grad(estimate)(1.5, key), 3.0)


@pytest.mark.parametrize(
    "control, mean, options, message",
    [
        (
            lambda u: [u, u**2],
            0.5,
            {},
            r"control_mean has shape \(\), but control returns shape \(2,\)",
        ),
        (lambda u: u, np.nan, {}, "control_mean must be finite"),
        (lambda u: jnp.log(u - 0.5), 0.0, {}, "control returned NaN"),
        (lambda u: u, 0.5, {"coefficient": [1, 2]}, r"coefficient has shape \(2,\)"),
        (lambda u: u, 0.5, {"coefficient": np.nan}, "coefficient must be finite"),
        (lambda u: u, 0.5, {"coefficient": "best"}, "'leave_one_out', 'least_squares'"),
        (lambda u: u, 0.5, {"coefficient": 1, "structure": "scalar"}, "applies to a fitted"),
        (lambda u: [u, u], [0.5, 0.5], {"structure": "diagonal"}, "one control for each output"),
        (lambda u: [u, u], [0.5, 0.5], {"n": 4}, "n must be at least 5, to fit 2"),
        ([jnp.sin, lambda u: [u, u]], [0, 0], {}, "same shape"),
    ],
)
def test_bad_input(control, mean, options, message):
    with pytest.raises(ValueError, match=message):
        with_control(control, mean, **options)


@pytest.mark.parametrize(
    "options", [{}, {"structure": "diagonal"}, {"structure": "scalar"}, {"coefficient": 1.0}]
)
def test_the_rounding_of_a_large_control_mean_is_in_the_interval(options):
    low, high = with_control(lambda u: 1e4 + u**2, 1e4 + 1 / 3, f=jnp.square, **options).interval()
    assert low < 1 / 3 < high and high - low < 0.005


def test_an_overflow_is_named():
    with pytest.raises(ValueError, match="overflowed float32"):
        with_control(lambda u: 1e30 * u, 0.5e30, coefficient=1e30)
