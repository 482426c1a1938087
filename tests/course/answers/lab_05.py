import math
import random
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import vrlib as vr
from tests.course.answers import average, loop
from vrlib.course.lab import numpy_rng


@loop
def failure_without_the_key(key, load, mean, std, n):
    excesses = (load(random.random()) - mean for _ in range(n))
    return average([math.erfc(-excess / std / math.sqrt(2)) / 2 for excess in excesses])


def loss_by_plain_monte_carlo_on_h(key, chance, loss, n):
    def h(u):
        return jnp.array([1 - chance(u), chance(u)]) @ loss(u, jnp.arange(2))

    return vr.monte_carlo(key, h, vr.Uniform(0.0, 1.0), n // 2)


def gradient_by_surrogate(key, rewards, theta, n):
    x = theta + jax.random.normal(key, (n,))
    values = rewards(x)

    def surrogate(theta):
        h = values @ jax.nn.softmax(jnp.array([0, theta]))
        return h - jax.lax.stop_gradient(h) * (x - theta) ** 2 / 2

    return vr.Estimate.from_samples(jax.jacfwd(surrogate)(theta))


def both_delays_integrated(key, journey, std, wait, deadline, n):
    slack = deadline - journey(numpy_rng(key).random(n))
    return average(stats.exponnorm.sf(slack, wait / std, scale=std))


RIGHT = {
    "failure_chance": failure_without_the_key,
    "expected_loss": loss_by_plain_monte_carlo_on_h,
    "summed_gradient": gradient_by_surrogate,
    "late_train": both_delays_integrated,
}


def failure(key, load, mean, std, n, inner):
    rng = numpy_rng(key)
    return average(inner(load(rng.random(n)) - mean, std, rng.normal(size=n)))


def binomial_stderr(*arguments):
    value, _ = failure(*arguments, inner=lambda excess, std, z: special.ndtr(excess / std))
    return value, (value * (1 - value) / arguments[-1]) ** 0.5


def summed(key, chance, loss, n, weight=lambda p: p, per_trip=2):
    u = numpy_rng(key).random(n // per_trip)
    return average(weight(chance(u)) * loss(u, 1) + (1 - weight(chance(u))) * loss(u, 0))


def drawn_accident(key, chance, loss, n):
    u, v = numpy_rng(key).random((2, n))
    return average(loss(u, v < chance(u)))


def gradient(key, rewards, theta, n, local=1, score=1):
    z, p = numpy_rng(key).normal(size=n), special.expit(theta)
    r0, r1 = rewards(theta + z).T
    return average(local * p * (1 - p) * (r1 - r0) + score * (p * r1 + (1 - p) * r0) * z)


def tossed_coin(key, rewards, theta, n):
    rng, p = numpy_rng(key), special.expit(theta)
    z, b = rng.normal(size=n), rng.binomial(1, p, n)
    return average(rewards(theta + z)[np.arange(n), b] * (z + b - p))


def train(key, journey, std, wait, deadline, n, integrate=None, as_rate=False, cap=1):
    rng, best = numpy_rng(key), "weather" if std > wait else "platform"
    slack, wait = deadline - journey(rng.random(n)), 1 / wait if as_rate else wait
    weather, platform = rng.normal(0, std, n), rng.exponential(wait, n)
    inner = {
        "nothing": weather + platform > slack,
        "weather": special.ndtr((platform - slack) / std),
        "platform": np.minimum(np.exp((weather - slack) / wait), cap),
    }
    return average(inner[integrate or best])


WRONG = {
    "failure_chance": [
        (partial(failure, inner=lambda e, s, z: e > s * z), "still draw the strength"),
        (partial(failure, inner=lambda e, s, z: special.ndtr(-e / s)), "the cable holds"),
        (partial(failure, inner=lambda e, s, z: special.ndtr(e / s**2)), "by the variance"),
        (binomial_stderr, "zeros and ones"),
    ],
    "expected_loss": [
        (drawn_accident, "still draw the accident"),
        (partial(summed, weight=lambda p: 0.5), "equally likely"),
        (partial(summed, weight=np.mean), "average chance for every trip"),
        (partial(summed, per_trip=1), "two evaluations of loss"),
    ],
    "summed_gradient": [
        (tossed_coin, "still toss the coin"),
        (partial(gradient, score=0), "x is still sampled"),
        (partial(gradient, local=0), "inner expectation depends on theta"),
    ],
    "late_train": [
        (partial(train, integrate="nothing"), "still draw the delay"),
        (partial(train, integrate="weather"), "still draw the delay"),
        (partial(train, integrate="platform"), "still draw the delay"),
        (partial(train, as_rate=True), "wait as a rate"),
        (partial(train, cap=np.inf), "exceeds 1"),
    ],
}
