"""The contract suite's cases for `vrlib.grad`: each estimator on each of its distributions."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import vrlib as vr
from tests import cases
from tests.cases import Case, N, Run
from tests.grad.discrete import rough_control
from tests.grad.exact import U_WEIGHTS, Family, Law, U, derivative, leave_one_out_variance

CASES: dict[str, Case] = {}
LOGITS = (0.5, -0.5, 0.0)


def wave(x):
    return 2 + (jnp if isinstance(x, jax.Array) else np).sin(x - 0.5)


def on(estimator, dist, f=wave, **options):
    return cases.on(estimator, dist, f, **options)


FAMILIES = {
    "Normal": (lambda: vr.Normal(1.0, 0.7), Family(stats.norm, (1.0, 0.7))),
    "Exponential": (lambda: vr.Exponential(2.0), Family(lambda r: stats.expon(0, 1 / r), (2.0,))),
    "Gamma": (
        lambda: vr.Gamma(3.0, 2.0),
        Family(lambda a, r: stats.gamma(a, 0, 1 / r), (3.0, 2.0)),
    ),
    "Uniform": (
        lambda: vr.Uniform(0.0, 2.0),
        Family(lambda a, b: stats.uniform(a, b - a), (0.0, 2.0)),
    ),
    "Poisson": (lambda: vr.Poisson(2.0), Family(stats.poisson, (2.0,))),
    "Bernoulli": (
        lambda: vr.Bernoulli(logits=1.0),
        Family(lambda t: stats.bernoulli(special.expit(t)), (1.0,)),
    ),
    "Categorical": (
        lambda: vr.Categorical(logits=LOGITS),
        Family(lambda *t: stats.rv_discrete(values=(range(3), special.softmax(t))), LOGITS),
    ),
}
normal, NORMAL = FAMILIES["Normal"]
GRADIENT = NORMAL.gradient(wave)

# The score function
for name, (dist, family) in FAMILIES.items():
    if name != "Uniform":
        CASES[f"score, {name}"] = Case(
            on(vr.grad.score_function, dist), family.gradient(wave), family.leave_one_out(wave, N)
        )
for name, baseline, number in [("no", None, 0.0), ("constant", 1.5, 1.5)]:
    CASES[f"score, {name} baseline"] = Case(
        on(vr.grad.score_function, normal, baseline=baseline),
        GRADIENT,
        NORMAL.with_baseline(wave, number),
    )
CASES["score, optimal baseline"] = Case(
    on(vr.grad.score_function, normal, baseline="optimal"),
    GRADIENT,
    NORMAL.with_baseline(wave, NORMAL.optimal_baseline(wave)),
    asymptotic=True,
)
CASES["score, batch mean"] = Case(  # biased, by exactly the factor that its docstring gives
    on(vr.grad.score_function, normal, baseline="batch_mean"),
    GRADIENT * (1 - 1 / N),
    NORMAL.leave_one_out(wave, N) * (1 - 1 / N) ** 2,
)
CASES["score, moving average"] = Case(
    on(vr.grad.score_function, normal, baseline=vr.grad.MovingAverage(0.5).update(4.0).update(1.0)),
    GRADIENT,
    NORMAL.with_baseline(wave, 2.0),
)

# Pathwise
for name in ("Normal", "Exponential", "Gamma", "Uniform"):
    dist, family = FAMILIES[name]
    CASES[f"pathwise, {name}"] = Case(
        on(vr.grad.pathwise, dist), family.gradient(wave), family.law.var(family.paths(wave))
    )

# The full-covariance normal, in loc and the three entries of its factor
_nodes, _weights = special.roots_hermitenorm(40)
NOISE = np.array(list(itertools.product(_nodes, repeat=2)))
PLANE = Law(NOISE, np.outer(_weights, _weights).ravel() / _weights.sum() ** 2)
THETA = (0.5, 0.2, 0.8, 0.4, 0.6)


def ripple(x):
    return wave(x[..., 0] + x[..., 1] / 2)


def factor(theta):
    return np.array([[theta[2], 0], [theta[3], theta[4]]])


def correlated(estimator):
    def call(estimator, key, spy):
        dist = vr.MultivariateNormal(THETA[:2], scale_tril=factor(THETA))
        grad = estimator(key, spy(ripple), dist, N)
        value, stderr = (
            (part.loc, part.scale_tril[np.tril_indices(2)]) for part in (grad.value, grad.stderr)
        )
        return dataclasses.replace(grad, value=value, stderr=stderr)

    return Run(estimator, call)


_paths = derivative(lambda theta: ripple(theta[:2] + NOISE @ factor(theta).T), THETA)
_x = THETA[:2] + NOISE @ factor(THETA).T
_scores = derivative(
    lambda t: stats.multivariate_normal.logpdf(_x, t[:2], factor(t) @ factor(t).T), THETA
)
CASES["pathwise, MultivariateNormal"] = Case(
    correlated(vr.grad.pathwise), PLANE.mean(_paths), PLANE.var(_paths)
)
CASES["score, MultivariateNormal"] = Case(
    correlated(vr.grad.score_function),
    PLANE.mean(_paths),
    leave_one_out_variance(PLANE, ripple(_x), _scores, N),
)


# Measure-valued. For each field: c, and the two sides as functions of two uniform numbers.
V, W = U[:, None], U[None, :]


def maxwell(u):
    return np.sign(u - 0.5) * stats.maxwell.ppf(np.abs(2 * u - 1))


def one_more_wait(frozen, rate):
    return frozen.ppf(V), frozen.ppf(V) + stats.expon.ppf(W) / rate


def variance_of(values):
    values = np.broadcast_to(values, (len(U), len(U)))
    return U_WEIGHTS @ values**2 @ U_WEIGHTS - (U_WEIGHTS @ values @ U_WEIGHTS) ** 2


def weak_variance(c, plus, minus, coupled):
    if coupled:
        return c**2 * variance_of(wave(plus) - wave(minus))
    return c**2 * (variance_of(wave(plus)) + variance_of(wave(minus)))


_rayleigh = 0.7 * stats.rayleigh.ppf(V)
for name, parts in {
    "Normal": [
        (1 / (0.7 * np.sqrt(2 * np.pi)), 1 + _rayleigh, 1 - _rayleigh),
        (1 / 0.7, 1 + 0.7 * maxwell(V), 1 + 0.7 * maxwell(V) * W),
    ],
    "Exponential": [(1 / 2, *one_more_wait(stats.expon(0, 0.5), 2))],
    "Gamma": [(3 / 2, *one_more_wait(stats.gamma(3, 0, 0.5), 2))],
    "Uniform": [(1 / 2, 2 * V, 0 * V), (1 / 2, 2 + 0 * V, 2 * V)],
}.items():
    for coupled in (True, False):
        dist, family = FAMILIES[name]
        CASES[f"measure-valued, {name}, {coupled=}"] = Case(
            on(vr.grad.measure_valued, dist, common=coupled),
            family.gradient(wave)[-len(parts) :],
            [weak_variance(*part, coupled) for part in parts],
            2 * len(parts) * N,
        )

poisson, POISSON = FAMILIES["Poisson"]
_here, _next = wave(POISSON.law.x), wave(POISSON.law.x + 1)
for coupled, variance in [
    (True, POISSON.law.var(_next - _here)),
    (False, POISSON.law.var(_next) + POISSON.law.var(_here)),
]:
    CASES[f"measure-valued, Poisson, {coupled=}"] = Case(
        on(vr.grad.measure_valued, poisson, common=coupled),
        POISSON.gradient(wave),
        [variance],
        2 * N,
    )

# Two coins and f = (1 + b0)(1 + b1): one coin's difference is 1 + b, or 2 (1 + b) - (1 + b').
P = special.expit(np.array([0.0, 1.0]))
PQ = P * (1 - P)
for coupled, spread in [(True, 1), (False, 4 + 1)]:
    CASES[f"measure-valued, Bernoulli, {coupled=}"] = Case(
        on(
            vr.grad.measure_valued,
            lambda: vr.Bernoulli(logits=[0.0, 1.0]),
            lambda b: jnp.prod(1 + b),
            common=coupled,
        ),
        PQ * (1 + P[::-1]),
        PQ**2 * spread * PQ[::-1],
        4 * N,
    )


# Taylor controls. The score's residuals are bounded for coins, as the coverage test needs.
def slope(law, values, controls):
    return law.mean(values * (controls - law.mean(controls))) / law.var(controls)


COINS = np.array(list(itertools.product([0.0, 1.0], repeat=2)))
TOSSES = Law(COINS, np.prod(np.where(COINS == 1, P, 1 - P), axis=1))


def growth(b):
    return (jnp if isinstance(b, jax.Array) else np).exp(b[..., 0] + b[..., 1] / 2)


_gap = (COINS - P) @ [1, 0.5]
for order, coefficient in [(1, 1.0), (2, 1.0), (1, "leave_one_out")]:
    values, controls = growth(COINS), growth(P) * (_gap + (order == 2) * _gap**2 / 2)
    fitted = isinstance(coefficient, str)
    terms = [(one - TOSSES.mean(one))[:, None] * (COINS - P) for one in (values, controls)]
    etas = slope(TOSSES, *terms) if fitted else [1, 1]
    CASES[f"score, Taylor {order}, coefficient {coefficient}"] = Case(
        on(
            vr.grad.score_function,
            lambda: vr.Bernoulli(logits=[0.0, 1.0]),
            growth,
            taylor_order=order,
            coefficient=coefficient,
        ),
        TOSSES.mean(values[:, None] * (COINS - P)),
        [
            leave_one_out_variance(TOSSES, values - eta * controls, COINS - P, N)[i]
            for i, eta in enumerate(etas)
        ],
        N + 1,
        asymptotic=fitted,
    )

uniform, UNIFORM = FAMILIES["Uniform"]
_terms = UNIFORM.paths(wave)
_controls = UNIFORM.paths(lambda x: np.cos(0.5) * (x - 1) - np.sin(0.5) * (x - 1) ** 2 / 2)
for coefficient, eta in [(1.0, 1), ("leave_one_out", slope(UNIFORM.law, _terms, _controls))]:
    CASES[f"pathwise, Taylor 2, coefficient {coefficient}"] = Case(
        on(vr.grad.pathwise, uniform, taylor_order=2, coefficient=coefficient),
        UNIFORM.gradient(wave),
        UNIFORM.law.var(_terms - eta * _controls),
        N + 1,
        asymptotic=isinstance(coefficient, str),
    )

# Combinations
BOTH = [vr.grad.score_function, vr.grad.pathwise]
_variances = np.array([NORMAL.leave_one_out(wave, N), NORMAL.law.var(NORMAL.paths(wave))])
CASES["combination, fixed"] = Case(
    on(vr.grad.combine, normal, estimators=BOTH, weights=[0.25, 0.75]),
    GRADIENT,
    np.array([0.25, 0.75]) ** 2 @ _variances,
    2 * N,
)
CASES["combination, fitted"] = Case(
    on(vr.grad.combine, normal, estimators=BOTH),
    GRADIENT,
    1 / np.sum(1 / _variances, axis=0),
    2 * N,
    asymptotic=True,
)

# Minibatch logistic regression, on simulated rows
_rng = np.random.default_rng(0)
LABELS = np.repeat([-1.0, 1.0], [120, 80])
FEATURES = _rng.uniform(-1, 1, (200, 2)) + 0.5 * LABELS[:, None]
WEIGHTS = np.array([1.0, -0.5])


def logistic_rows():
    """Each row's gradient, and the same with the sigmoid's tangent at its class's mean."""
    u = FEATURES * LABELS[:, None]
    z = -u @ WEIGHTS
    centre = np.where(LABELS > 0, z[LABELS > 0].mean(), z[LABELS < 0].mean())
    tangent = special.expit(centre) + stats.logistic.pdf(centre) * (z - centre)
    losses = derivative(lambda w: np.logaddexp(0, -u @ w), WEIGHTS)
    return losses, -u * tangent[:, None]


def minibatch(coefficient):
    def call(gradient, key, spy):
        loss = vr.grad.LogisticLoss(FEATURES, LABELS)
        return gradient(loss, key, WEIGHTS, N, coefficient=coefficient)

    return Run(vr.grad.LogisticLoss.minibatch_gradient, call)


_rows, _controls = logistic_rows()
_best = np.sum(_rows * (_controls - _controls.mean(0))) / (200 * _controls.var(0).sum())
for coefficient, eta in [(1.0, 1), ("leave_one_out", _best)]:
    CASES[f"logistic, coefficient {coefficient}"] = Case(
        minibatch(coefficient),
        _rows.mean(axis=0),
        (_rows - eta * _controls).var(axis=0),
        asymptotic=isinstance(coefficient, str),
        metered=False,
    )

# Discrete draws: one coin at the logit 1, by the midpoint rule in its uniform numbers.
# Concrete and straight-through are held to their own, biased, means.
_P, _GRID = special.expit(1.0), (np.arange(1000) + 0.5) / 1000
_SIDES = np.repeat([0.0, 1.0], 1000)[:, None]
_U = np.where(
    _SIDES, 1 - _P + _P * np.tile(_GRID, 2)[:, None], (1 - _P) * np.tile(_GRID, 2)[:, None]
)


def coin_case(estimator, terms, evaluations, **options):
    """``terms`` has a row for each of the coin's uniform numbers, and may have more columns."""
    weights = np.where(_SIDES, _P, 1 - _P) / (1000 * terms.shape[1])
    mean = np.sum(weights * terms)
    run = on(estimator, FAMILIES["Bernoulli"][0], bend, **options)
    return Case(
        run, np.array([mean]), np.array([np.sum(weights * (terms - mean) ** 2)]), evaluations
    )


def bend(x):
    return (x - 0.2) ** 2


def in_logit(fn):
    return (fn(1 + 1e-5) - fn(1 - 1e-5)) / 2e-5


def rebar_terms(control, v):
    def given(logit):
        p = special.expit(logit)
        return control(logit + special.logit(np.where(_SIDES, 1 - p + p * v, (1 - p) * v)))

    pathwise = in_logit(lambda logit: control(logit + special.logit(_U)) - given(logit))
    return (bend(_SIDES) - given(1.0)) * (_SIDES - _P) + pathwise


def smoothed(z):
    return bend(special.expit(2 * z))


def with_network(z):
    (w1, b1), (w2, b2) = jax.device_get(SURROGATE.layers)
    return (
        smoothed(z)
        + (np.tanh((2 * special.expit(2 * z) - 1)[..., None] @ w1 + b1) @ w2 + b2)[..., 0]
    )


SURROGATE, _OWN = rough_control(()), np.tile(_GRID, 2)[:, None]
_SLOPE = 2 * (_P - 0.2)
_ABOVE_TANGENT = bend(_SIDES) - bend(_P) - _SLOPE * (_SIDES - _P)
CASES |= {
    "concrete": coin_case(vr.grad.concrete, in_logit(lambda t: smoothed(t + special.logit(_U))), N),
    "straight-through": coin_case(vr.grad.straight_through, 2 * (_SIDES - 0.2) * _P * (1 - _P), N),
    "muprop": coin_case(
        vr.grad.muprop, _ABOVE_TANGENT * (_SIDES - _P) + _SLOPE * _P * (1 - _P), N + 1
    ),
    "rebar, common": coin_case(vr.grad.rebar, rebar_terms(smoothed, _OWN), 2 * N),
    "rebar, independent": coin_case(
        vr.grad.rebar, rebar_terms(smoothed, _GRID), 3 * N, common=False
    ),
    "relax": coin_case(vr.grad.relax, rebar_terms(with_network, _OWN), 2 * N, control=SURROGATE),
}
