import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from tests.course.answers import average, loop
from vrlib.course.lab import numpy_rng


@partial(jax.jit, static_argnames=("f", "n"))
def jitted_normal(key, f, loc, scale, n):
    x = loc + scale * jax.random.normal(key, (n // 2,))
    pairs = jax.vmap(f)(jnp.stack([x, 2 * loc - x], axis=1)).mean(axis=1)
    return pairs.mean(), pairs.std(ddof=1) / jnp.sqrt(n / 2)


def lifetime_by_scipy(key, f, rate, n):
    x = numpy_rng(key).exponential(1 / rate, n // 2)
    print("first draw", x[0])
    warnings.warn("is this right?", stacklevel=1)
    return average((f(x) + f(stats.expon.isf(-np.expm1(-rate * x)) / rate)) / 2)


@loop
def profit_by_scan(key, f, n):
    def pair(key, _):
        key, subkey = jax.random.split(key)
        z = jax.random.normal(subkey, (3,))
        return key, (f(z) + f(z.at[1:].multiply(-1))) / 2

    _, pairs = jax.lax.scan(pair, key, length=n // 2)
    return pairs.mean(), pairs.std(ddof=1) / (n / 2) ** 0.5


def groups(key, f, n, size, pooled=False):
    first = numpy_rng(key).uniform(0, 2 * np.pi, (n // size, 1))
    values = f(first + 2 * np.pi * np.arange(size) / size)
    return average(values.ravel() if pooled else values.mean(axis=1))


RIGHT = {
    "mirrored_normal": jitted_normal,
    "mirrored_lifetime": lifetime_by_scipy,
    "trading_profit": profit_by_scan,
    "wind_power": partial(groups, size=12),
}


def pairs(f, x, partners, finish="pairs"):
    values = np.stack([f(x), f(partners)])
    value, stderr = average(values.ravel() if finish == "pooled" else values.mean(axis=0))
    return value, stderr / 2**0.5 if finish == "root n" else stderr


def normal(key, f, loc, scale, n, mirror=lambda x, loc: 2 * loc - x, per_pair=2, **options):
    x = numpy_rng(key).normal(loc, scale, n // per_pair)
    return pairs(f, x, mirror(x, loc), **options)


def lifetime(key, f, rate, n, mirror=None, power=1, **options):
    x = numpy_rng(key).exponential(size=n // 2)
    partners = mirror(x) if mirror else -np.log(-np.expm1(-x))
    return pairs(f, x / rate**power, partners / rate**power, **options)


def profit(key, f, n, signs, **options):
    z = numpy_rng(key).normal(size=(n // 2, 3))
    return pairs(f, z, z * signs, **options)


def reflected_wind(key, f, n):
    angle = numpy_rng(key).uniform(0, 2 * np.pi, n // 2)
    return pairs(f, angle, 2 * np.pi - angle)


WRONG = {
    "mirrored_normal": [
        (lambda k, f, loc, s, n: average(f(numpy_rng(k).normal(loc, s, n))), "plain Monte Carlo"),
        (partial(normal, mirror=lambda x, loc: -x), "reflect in 0"),
        (partial(normal, finish="pooled"), "two halves of a pair as independent"),
        (partial(normal, finish="root n"), "should count pairs"),
        (partial(normal, per_pair=1), "a pair takes two"),
        (partial(normal, per_pair=8), "left unspent"),
    ],
    "mirrored_lifetime": [
        (partial(lifetime, mirror=lambda x: 2 - x), "reflect in the mean"),
        (partial(lifetime, mirror=lambda x: -x), "can never be"),
        (partial(lifetime, power=-1), "rate as the mean"),
        (partial(lifetime, finish="pooled"), "two halves of a pair as independent"),
    ],
    "trading_profit": [
        (partial(profit, signs=[-1, -1, -1]), "Reversing every input"),
        (partial(profit, signs=[1, -1, 1]), "a term in a single input"),
        (partial(profit, signs=[-1, 1, 1]), "Which of them does your mirror keep"),
        (partial(profit, signs=[1, -1, -1], finish="pooled"), "two halves of a pair"),
    ],
    "wind_power": [
        (partial(groups, size=1), "plain Monte Carlo"),
        (partial(groups, size=2), "agree on the second"),
        (reflected_wind, "leaves a cosine as it is"),
        (partial(groups, size=4, pooled=True), "members of a group as independent"),
    ],
}
