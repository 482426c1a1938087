"""Time each estimator against a hand-written, jitted version: ``python -m benchmarks.speed``.

The hand-written versions check nothing, and use the same random numbers, so the benchmark can
confirm that both give the same mean and standard error.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

import vrlib as vr
from benchmarks._timing import cost, race, with_quartiles
from vrlib._core.types import Array, Key

TARGET, STRATA = 1.25, 10
SIZES = [(31, 10_000), (1, 310_000)]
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
    rng = np.random.default_rng(0)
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

    def pathwise_and_cost(key: Key, dist: vr.Normal) -> Pair:
        """The library also evaluates f itself, to refuse a NaN, though its gradient needs none."""
        z = noise(key)
        values, slopes = jax.vmap(jax.value_and_grad(cost))(dist.loc + dist.scale * z)
        value, stderr = both_fields(slopes, slopes * z)
        return jnp.where(jnp.isfinite(values.sum()), value, jnp.nan), stderr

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
        "pathwise, f checked": (library(vr.grad.pathwise), pathwise_and_cost),
    }


def mean_and_stderr(run: Run, key: Key, dist: vr.Normal) -> Pair:
    estimate = run(key, dist)
    return estimate.value, estimate.stderr


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only the estimators that start with these")
    parser.add_argument("--rounds", type=int, default=60)
    options, missed = parser.parse_args(), 0
    for d, n in SIZES:
        print(f"\n{d} dimensions, n = {n:,}\n{'':22}{'vrlib':>8}{'by hand':>9}  ratio (quartiles)")
        arguments = jax.random.key(0), vr.Normal(jnp.ones(d), jnp.ones(d))
        for name, pair in contestants(d, n).items():
            if not name.startswith(tuple(options.names or [""])):
                continue
            runs = partial(mean_and_stderr, pair[0]), pair[1]
            (ours, (value, stderr)), seconds, compiling = race(runs, arguments, options.rounds)
            found = [np.hstack(jax.tree.leaves(part)) for part in ours]
            same = np.all(abs(found[0] - value) < 0.1 * stderr) and np.allclose(
                found[1], stderr, rtol=0.01, atol=0
            )
            ratios, (first, second) = seconds[0] / seconds[1], 1000 * np.median(seconds, axis=1)
            verdict = "DIFFERENT" if not same else "over" if np.median(ratios) > TARGET else ""
            missed += bool(verdict)
            print(
                f"{name:22}{first:5.1f} ms{second:6.1f} ms  {with_quartiles(ratios)}  "
                f"compiling {compiling[0]:.1f} s and {compiling[1]:.1f} s  {verdict}",
                flush=True,
            )
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
