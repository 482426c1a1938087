"""The guards of the estimators in `vrlib.grad`, apart from those for discrete draws."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from vrlib._core.arrays import all_finite, all_zero, as_float, is_positive
from vrlib._core.types import Array, DistributionLike, Integrand, Key, PyTree
from vrlib._guards.arguments import (
    check_choice,
    check_count,
    check_draws,
    check_methods,
    check_number,
)
from vrlib._guards.doubts import Doubt, doubt_if, doubt_zero_stderr
from vrlib._guards.estimate import vouched
from vrlib._guards.functions import Checked, needing_derivatives
from vrlib._guards.mechanism import Call
from vrlib._guards.runtime import require, require_all
from vrlib.distributions import Distribution, Sampler, Strata, Uniform
from vrlib.estimate import Estimate
from vrlib.grad._weak_derivatives import RULES, marker
from vrlib.grad.moving_average import MovingAverage

_FITTED_BASELINES = ("leave_one_out", "optimal", "batch_mean")
_MAX_OUTCOMES = 2**20
_BAD_SLOPE = "The derivative of f was NaN or infinity, or the gradient overflowed {dtype}."


def score_function(call: Call) -> Any:
    check_problem(call, "log_prob")
    call.baseline = check_baseline(call.baseline, call.n)
    _check_taylor_options(call)
    # NumPyro's distributions describe their support by a pytree of its bounds.
    bounds = jax.tree.leaves(getattr(call.dist, "support", None))
    moves = any(bound is leaf for bound in bounds for leaf in jax.tree.leaves(call.dist))
    if moves or isinstance(call.dist, Uniform):
        raise ValueError(
            f"The score function is biased for {type(call.dist).__name__}, because its support "
            "moves with its parameters and the score misses what crosses the boundary. Use "
            "vr.grad.pathwise if f is continuous, or vr.grad.measure_valued."
        )
    return check_gradient(
        call.run(),
        "f times the score overflowed {dtype}, or the gradient of log_prob was NaN or infinity. "
        "Rescale f or the parameters. Or a draw may have rounded to the edge of the support, as "
        "those of a Gamma with a tiny concentration do. Enable float64, or use vr.grad.pathwise.",
    )


def pathwise(call: Call) -> Any:
    check_problem(call)
    _check_taylor_options(call)
    if not getattr(call.dist, "has_rsample", True):
        raise ValueError(
            f"The pathwise estimator does not apply to {type(call.dist).__name__}: its draws jump "
            "as the parameters change, so their derivative is 0. Use vr.grad.score_function."
        )
    with needing_derivatives(
        "The pathwise estimator needs derivatives, so f must be written with jax.numpy. For NumPy "
        "code, wrap it with vr.from_numpy and use vr.grad.score_function or vr.grad.measure_valued."
    ):
        grad = call.run()
    return check_gradient(grad, if_zero=Doubt.FLAT)


def measure_valued(call: Call) -> Any:
    check_problem(call)
    dist, wrt = call.dist, call.wrt
    if type(dist) not in RULES:
        raise ValueError(
            f"No weak derivative is implemented for {type(dist).__name__}, only for vrlib's "
            f"{', '.join(kind.__name__ for kind in RULES)}. Use vr.grad.pathwise if the "
            "distribution and f are continuous, and vr.grad.score_function if not."
        )
    rules = RULES[type(dist)]
    names = list(rules) if wrt is None else [wrt] if isinstance(wrt, str) else list(wrt)
    if not names:
        raise ValueError("wrt must name at least one field.")
    for name in names:
        check_choice("wrt", name, dist._fields)
        if name not in rules:
            marker(dist, name).refuse()
    call.wrt = [name for name in rules if name in names]
    message = "The gradient overflowed {dtype}. Rescale f or the parameters."
    return check_gradient(call.run(), message)


def finite_difference(call: Call) -> Any:
    call.n = check_draws(call.n)
    if call.params is None:
        _check_parametric(call.dist)
        call.f = as_cost(call.f)
    else:
        call.f = partial(_one_number_from, Checked("f", call.f))
    parameters = call.dist if call.params is None else call.params
    theta, rebuild = ravel_pytree(jax.tree.map(as_float, parameters))
    step = as_float(call.step).astype(theta.dtype)
    if step.ndim:
        raise ValueError(f"step must be one number; got shape {step.shape}.")
    lost = f"step is lost in the rounding of a parameter in {theta.dtype}. Take a larger step."
    conditions = {
        "step must be positive and finite.": is_positive(step),
        "Every parameter must be finite to take a step.": jnp.isfinite(theta),
        lost: step > 16 * jnp.finfo(theta.dtype).eps * jnp.abs(theta),
    }
    call.step = require_all(step, conditions)
    if isinstance(parameters, Distribution) and call.params is None:
        call.step = require_all(call.step, _still_valid(rebuild, theta, step))
    return doubt_zero_stderr(call.run())


def _one_number_from(f: Checked, *arguments: PyTree) -> Array:
    return _one_number_each(f(*arguments)[None])[0]


def _still_valid(rebuild: Callable[[Array], Any], theta: Array, step: Array) -> dict[str, Array]:
    """What must hold of the distribution after any one parameter has taken a step either way."""

    def after(k: Array, move: Array) -> dict[str, Array]:
        return jax.tree.map(jnp.all, rebuild(theta.at[k].add(move))._conditions())

    every = jnp.tile(jnp.arange(len(theta)), 2), jnp.repeat(jnp.stack([step, -step]), len(theta))
    opening = f"step takes a parameter out of its range. {type(rebuild(theta)).__name__}"
    held = jax.lax.map(lambda args: after(*args), every)
    return {f"{opening}: {words}.": ok for words, ok in held.items()}


def enumeration(call: Call) -> Any:
    check_problem(call, "enumerate_support", "log_prob")
    values, variables = len(call.dist.enumerate_support()), math.prod(call.dist.batch_shape)
    if variables * math.log2(values) > math.log2(_MAX_OUTCOMES):
        raise ValueError(
            f"There are {values}^{variables} outcomes, and enumeration allows "
            f"{_MAX_OUTCOMES:,}. Use an estimator that draws, such as vr.grad.score_function."
        )
    return call.run()


def combine(call: Call) -> Any:
    _check_parametric(call.dist)
    call.n, runs = check_gradient_draws(call.n), list[Any]()
    if not isinstance(call.estimators, Sequence) or not call.estimators:
        raise TypeError("estimators must be a list, such as [vr.grad.pathwise, ...].")
    count, why = len(call.estimators), "weights are fitted to standard errors from half the draws"
    if call.weights is None:
        check_count("n", call.n, 4, f"because {why}")
    else:
        weights = as_float(call.weights)
        if weights.shape != (count,):
            raise ValueError(
                f"weights must hold {count} numbers, one each; got shape {weights.shape}."
            )
        convex = (weights >= 0) & (jnp.abs(weights.sum() - 1) < 1e-4)
        message = "weights must be at least 0, and sum to 1."
        call.weights = require(weights / weights.sum(), convex, message)
    call.estimators = [_giving_gradients(one, runs.append) for one in call.estimators]
    grad = call.run()
    for run, doubt in itertools.product(runs, Doubt):
        grad = doubt_if(grad, doubt.is_in(run._doubts), doubt)
    return grad


def expectation(call: Call) -> Array:
    _check_parametric(call.dist)
    call.n, call.estimator = check_gradient_draws(call.n), _giving_gradients(call.estimator)
    return call.run()


def _giving_gradients(estimator: Any, note: Callable[[Any], None] = lambda _: None) -> Any:
    """An estimator that the user chose, with a check that it gives a gradient."""
    if not callable(estimator):
        raise TypeError(
            f"An estimator must be a function, such as vr.grad.pathwise; got {estimator!r}."
        )

    def run(key: Key, f: Integrand, dist: DistributionLike, n: int, **options: Any) -> Any:
        grad = estimator(key, f, dist, n, **options)
        if not (isinstance(grad, Estimate) and type(grad.value) is type(dist)):
            raise TypeError(
                "The estimator must return an Estimate whose value has the fields of dist, as "
                "those in vr.grad do."
            )
        note(grad)
        return grad

    return run


def logistic_data(call: Call) -> None:
    x, y = as_float(call.features), as_float(call.labels)
    if x.ndim != 2 or not x.size or y.shape != x.shape[:1]:
        raise ValueError(
            "features must be a table, with one of the labels for each row; got shapes "
            f"{x.shape} and {y.shape}."
        )
    binary = jnp.all((y == 1) | (y == 0)) | jnp.all(jnp.abs(y) == 1)
    conditions = {
        "features must be finite.": jnp.isfinite(x),
        "labels must all be 0 or 1, or all be -1 or 1.": binary,
    }
    call.features, call.labels = require_all((x, y), conditions)
    call.run()


def logistic_loss(call: Call) -> Any:
    weights, count = as_float(call.weights), call.self._summary.signed.shape[1]
    if weights.shape != (count,):
        raise ValueError(
            f"weights must hold one number for each of the {count} features; "
            f"got shape {weights.shape}."
        )
    call.weights = require(weights, jnp.isfinite(weights), "weights must be finite.")
    return call.run()


def minibatch_gradient(call: Call) -> Any:
    call.n = check_gradient_draws(call.n)
    _check_coefficient(call)
    return check_gradient(logistic_loss(call))


def check_problem(call: Call, *methods: str) -> None:
    """Check the ``f``, ``dist`` and ``n`` that every estimator of a gradient takes."""
    call.n = check_gradient_draws(call.n)
    _check_parametric(call.dist)
    check_methods(call.dist, *methods)
    call.f = as_cost(call.f)


def check_gradient(grad: Any, message: str = _BAD_SLOPE, if_zero: Doubt = Doubt.NO_SIGNAL) -> Any:
    """Refuse a gradient that is not finite, and doubt one that is 0 ± 0 throughout."""
    message = message.format(dtype=jax.tree.leaves(grad.value)[0].dtype)
    grad = vouched(grad, all_finite(grad.value), message)
    return doubt_if(grad, all_zero(grad.value, grad.stderr), if_zero)


def check_baseline(baseline: Any, n: int) -> str | Array:
    """Return the name of a baseline that is fitted to the draws, or the number to subtract."""
    if isinstance(baseline, str):
        check_choice("baseline", baseline, (*_FITTED_BASELINES, "none"))
        if baseline != "none":
            why = (
                f"because the {baseline} baseline comes from the other draws (with one draw, use "
                "baseline=vr.grad.MovingAverage(), a constant or None)"
            )
            check_count("n", n, 2, why)
            return baseline
    if baseline is None or isinstance(baseline, str):
        return jnp.zeros(())
    return check_number(
        "baseline", baseline.value if isinstance(baseline, MovingAverage) else baseline
    )


def as_cost(f: Integrand) -> Checked:
    """``f``, which must return one number."""
    return Checked("f", f, _one_number_each)


def _one_number_each(values: Array) -> Array:
    if values.ndim != 1:
        raise ValueError(
            f"f must return one number for a gradient; got shape {values.shape[1:]}. Sum its "
            "entries, or use jax.vmap for a gradient of each."
        )
    return values


def check_gradient_draws(n: Any) -> int:
    return check_count("n", n, 1, "because a gradient needs a draw")


def _check_parametric(dist: DistributionLike) -> None:
    if isinstance(dist, Sampler | Strata) or jax.tree_util.all_leaves([dist]):
        raise TypeError(
            f"{type(dist).__name__} has no parameters to differentiate in. Use a distribution "
            "such as vr.Normal, or write f(params, draw) for vr.grad.finite_difference(params=)."
        )


def _check_taylor_options(call: Call) -> None:
    if call.taylor_order is not None:
        check_methods(call.dist, "mean", "variance")
        _check_coefficient(call)
    elif not (isinstance(call.coefficient, str) and call.coefficient == "leave_one_out"):
        raise ValueError("coefficient multiplies a Taylor control, so it needs taylor_order.")


def _check_coefficient(call: Call) -> None:
    name, why = call.spelling("coefficient"), "with one draw left out (or give a number)"
    if isinstance(call.coefficient, str):
        check_choice(name, call.coefficient, ("leave_one_out",))
        check_count("n", call.n, 4, f"to fit a coefficient {why}")
    else:
        call.coefficient = check_number(name, call.coefficient)
