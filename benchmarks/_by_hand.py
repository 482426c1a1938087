"""Each estimator beside a version written by hand in plain JAX.

The hand-written versions check nothing, and use the same random numbers, so a benchmark can
confirm that both give the same mean and standard error.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

import vrlib as vr
from benchmarks._timing import cost
from vrlib._core.types import Array, Key

STRATA = 10
costs = jax.vmap(cost)
Pair = tuple[Array, Array]
Run = Callable[[Key, vr.Normal], Any]


def average(terms: Array) -> Pair:
    return terms.mean(axis=0), terms.std(axis=0, ddof=1) / len(terms) ** 0.5


def by_label(values: Array, labels: Array, weights: np.ndarray, unsampled: float = 1) -> Pair:
    def sums(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, labels, len(weights))

    counts = sums(jnp.ones_like(values))
    means = sums(values) / counts
    variances = sums((values - means[labels]) ** 2) / (counts - 1)
    return weights @ means, jnp.sqrt(unsampled * weights**2 @ (variances / counts))


def contestants(d: int, n: int) -> dict[str, tuple[Run, Run]]:
    """For each estimator, the library's call and the hand-written one."""
    even, halves, stds = np.full(STRATA, 1 / STRATA), np.full(2, 0.5), np.arange(1.0, STRATA + 1)
    rng, few = np.random.default_rng(0), n // d  # a measure-valued draw costs 2 d evaluations
    kinds, ratings = np.arange(10 * n) % STRATA, jnp.asarray(rng.random(10 * n))
    table = vr.Population(strata=kinds)
    rows = np.asarray(table.choose(jax.random.key(0), n))

    def noise(key: Key, count: int = n) -> Array:
        return jax.random.normal(key, (count, d))

    def draws(key: Key, dist: vr.Normal, count: int = n) -> Array:
        return dist.loc + dist.scale * noise(key, count)

    def at_quantiles(key: Key, count: int) -> Array:
        return jax.random.uniform(key, (count, d)) + 2.0**-24

    def in_strata(key: Key, dist: vr.Normal, labels: Any) -> Array:
        u = at_quantiles(jax.random.split(key)[1], n)
        u = u.at[:, 0].set(jnp.minimum((labels + u[:, 0]) / STRATA, 1 - 2.0**-24))
        return costs(dist.loc + dist.scale * ndtri(u))

    def antithetic(key: Key, dist: vr.Normal) -> Pair:
        step = dist.scale * noise(key, n // 2)
        return average((costs(dist.loc + step) + costs(dist.loc - step)) / 2)

    def stratified(key: Key, dist: vr.Normal) -> Pair:
        values = in_strata(key, dist, jnp.arange(n) // (n // STRATA)).reshape(STRATA, -1)
        return values.mean(), jnp.sqrt(values.var(axis=1, ddof=1).mean() / n)

    labels = np.repeat(np.arange(STRATA), vr.allocate(n, even, stds=stds))

    def neyman(key: Key, dist: vr.Normal) -> Pair:
        return by_label(in_strata(key, dist, labels), jnp.asarray(labels), even)

    def post_stratified(key: Key, dist: vr.Normal) -> Pair:
        x = draws(key, dist)
        return by_label(costs(x), (x[:, 0] > 1).astype(int), halves)

    def other(x: Array) -> Array:
        return cost(1.1 * x)

    def difference(key: Key, dist: vr.Normal) -> Pair:
        x = draws(key, dist, n // 2)
        return average(costs(x) - jax.vmap(other)(x))

    def shifted(x: Array, coin: Array) -> Array:
        return cost(x + coin)

    def sum_out(key: Key, dist: vr.Normal) -> Pair:
        x = draws(key, dist, n // 2)
        return average((costs(x) + costs(x + 1)) / 2)

    def fixed_control(key: Key, dist: vr.Normal) -> Pair:
        x = draws(key, dist)
        return average(costs(x) - 0.5 * (x.sum(axis=1) - d))

    def fitted_control(key: Key, dist: vr.Normal) -> Pair:
        x = draws(key, dist)
        f, g, share = costs(x), x.sum(axis=1), n / (n - 1)
        cross, square = (f - f.mean()) * (g - g.mean()), (g - g.mean()) ** 2
        return average(
            f - (cross.sum() - share * cross) / (square.sum() - share * square) * (g - d)
        )

    def three(x: Array) -> Array:
        return jnp.array([x.sum(), (x**2).sum(), (x**3).sum()])

    three_means = d * np.array([1.0, 2.0, 4.0])

    def three_controls(key: Key, dist: vr.Normal) -> Pair:
        x = draws(key, dist)
        f, offsets = costs(x), jax.vmap(three)(x) - three_means
        g, centred = offsets - offsets.mean(axis=0), f - f.mean()
        solved = g @ jnp.linalg.inv(g.T @ g)
        slopes = centred @ solved
        surprises = (centred - g @ slopes) / (1 - 1 / n - jnp.sum(solved * g, axis=1))
        return average(f - offsets @ slopes + jnp.sum(solved * offsets, axis=1) * surprises)

    def rated(key: Key) -> tuple[Array, Array]:
        chosen = (rows + STRATA * jax.random.randint(key, (), 0, n)) % (10 * n)
        return chosen, ratings[chosen]

    def population(key: Key, dist: vr.Normal) -> Pair:
        chosen, values = rated(key)
        return by_label(values, jnp.asarray(kinds)[chosen], even, unsampled=0.9)

    def tilted(tilt: Array, x: Array) -> Array:
        return cost(tilt * x)

    def finite_difference(key: Key, dist: vr.Normal) -> Pair:
        x = draws(jax.random.split(key, 1)[0], dist)
        return average((costs(1.25 * x) - costs(0.75 * x)) / 0.5)

    def both_fields(in_loc: Array, in_scale: Array) -> Pair:
        return jax.tree.map(
            lambda *parts: jnp.concatenate(parts), average(in_loc), average(in_scale)
        )

    def score_function(key: Key, dist: vr.Normal) -> Pair:
        z = noise(key)
        f = costs(dist.loc + dist.scale * z)
        weights = (f - f.mean())[:, None] * (n / (n - 1)) / dist.scale
        return both_fields(weights * z, weights * (z**2 - 1))

    def pathwise(key: Key, dist: vr.Normal) -> Pair:
        z = noise(key)
        slopes = jax.vmap(jax.grad(cost))(dist.loc + dist.scale * z)
        return both_fields(slopes, slopes * z)

    def measure_valued(key: Key, dist: vr.Normal) -> Pair:
        x_key, parts_key = jax.random.split(jax.random.split(key)[0])
        x = draws(x_key, dist, few)
        step = dist.scale * jnp.sqrt(-2 * jnp.log(at_quantiles(parts_key, few)))

        def difference(chosen: Array) -> Array:
            plus, minus = (jnp.where(chosen, dist.loc + s, x) for s in (step, -step))
            return costs(plus) - costs(minus)

        differences = jax.vmap(difference, out_axes=1)(jnp.eye(d, dtype=bool))
        return average(differences / (dist.scale * (2 * np.pi) ** 0.5))

    def coins(estimator: Callable[..., Any]) -> Run:
        return lambda key, dist: estimator(key, cost, vr.Bernoulli(logits=dist.loc), n)

    def perturbed(key: Key, dist: vr.Normal) -> tuple[Array, Array, Array]:
        u = jnp.minimum(at_quantiles(jax.random.split(key)[0], n), 1 - 2.0**-24)
        z = dist.loc + jnp.log(u) - jnp.log1p(-u)
        return z, (z > 0).astype(z.dtype), jax.nn.sigmoid(dist.loc)

    smoothed = jax.vmap(jax.value_and_grad(lambda z: cost(jax.nn.sigmoid(2 * z))))

    def concrete(key: Key, dist: vr.Normal) -> Pair:
        return average(smoothed(perturbed(key, dist)[0])[1])

    def straight_through(key: Key, dist: vr.Normal) -> Pair:
        _, b, p = perturbed(key, dist)
        return average(jax.vmap(jax.grad(cost))(b) * p * (1 - p))

    def muprop(key: Key, dist: vr.Normal) -> Pair:
        _, b, p = perturbed(key, dist)
        height, slope = jax.value_and_grad(cost)(p)
        residuals = costs(b) - height - (b - p) @ slope
        return average(residuals[:, None] * (b - p) + slope * p * (1 - p))

    def rebar(key: Key, dist: vr.Normal) -> Pair:
        z, b, p = perturbed(key, dist)
        c, slope = smoothed(z)
        given = -jnp.expm1(-jnp.abs(z)) * jnp.where(b > 0, p, 1 - p)  # the slope of z given b
        return average((costs(b) - c)[:, None] * (b - p) + slope * (1 - given))

    def plain(key: Key, dist: vr.Normal) -> Pair:
        return average(costs(draws(key, dist)))

    def library(estimator: Callable[..., Any], f: Any = cost, **options: Any) -> Run:
        return lambda key, dist: estimator(key, f, dist, n, **options)

    line = {"control": jnp.sum, "control_mean": d}
    return {
        "monte_carlo": (library(vr.monte_carlo), plain),
        "antithetic": (library(vr.antithetic), antithetic),
        "stratified": (library(vr.stratified, strata=STRATA), stratified),
        "stratified, Neyman": (library(vr.stratified, allocation="neyman", stds=stds), neyman),
        "post_stratified": (
            library(vr.post_stratified, stratum_of=lambda x: x[0] > 1, weights=halves),
            post_stratified,
        ),
        "Population.estimate": (lambda key, dist: table.estimate(*rated(key)), population),
        "difference": (lambda key, dist: vr.difference(key, cost, other, dist, n), difference),
        "finite_difference": (
            library(vr.grad.finite_difference, tilted, params=1.0, step=0.25),
            finite_difference,
        ),
        "conditional": (library(vr.conditional), plain),
        "sum_out": (library(vr.sum_out, shifted, discrete=vr.Bernoulli(logits=0.0)), sum_out),
        "control, fixed": (library(vr.control_variate, **line, coefficient=0.5), fixed_control),
        "control, fitted": (library(vr.control_variate, **line), fitted_control),
        "three controls": (
            library(vr.control_variate, control=three, control_mean=three_means),
            three_controls,
        ),
        "score_function": (library(vr.grad.score_function), score_function),
        "pathwise": (library(vr.grad.pathwise), pathwise),
        "measure_valued": (
            lambda key, dist: vr.grad.measure_valued(key, cost, dist, few, wrt="loc"),
            measure_valued,
        ),
        "concrete": (coins(vr.grad.concrete), concrete),
        "straight_through": (coins(vr.grad.straight_through), straight_through),
        "muprop": (coins(vr.grad.muprop), muprop),
        "rebar": (coins(vr.grad.rebar), rebar),
    }
