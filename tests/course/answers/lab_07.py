from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.stats import expon, norm

from tests.course.answers import average, loop
from vrlib.course.lab import numpy_rng


def waiting_by_autodiff(key, f, rate, n):
    x = -jnp.log1p(-jax.random.uniform(key, (n,))) / rate
    terms = f(x) * jax.jacfwd(lambda rate: expon.logpdf(x, scale=1 / rate))(rate)
    return jnp.mean(terms), jnp.std(terms, ddof=1) / jnp.sqrt(n)


def path_in_numpy(key, slope, loc, scale, n):
    x = numpy_rng(key).lognormal(loc, scale, n)
    in_loc = slope(x) * x
    return average(np.column_stack([in_loc, in_loc * (np.log(x) - loc) / scale]))


def surrogate_by_hand(key, f, theta, n, chain=True):
    z, scale = numpy_rng(key).standard_normal(n), np.exp(theta[1])
    gradient = np.array([z, z**2 - 1]) @ f(3 * np.tanh(theta[0]) + scale * z) / (scale * n)
    return gradient * [3 - 3 * np.tanh(theta[0]) ** 2, scale] if chain else gradient


@loop
def weak_one_at_a_time(key, f, loc, scale, n):
    rng, terms = numpy_rng(key), np.zeros((n, 3))
    for i, j in np.ndindex(n, 3):
        x = rng.normal(loc, scale)
        for sign in (1, -1):
            x[j] = loc[j] + sign * rng.rayleigh(scale[j])
            terms[i, j] += sign * f(x) / (scale[j] * np.sqrt(2 * np.pi))
    return average(terms)


def window_in_triples(key, f, theta, n):
    x = theta * (1 + numpy_rng(key).random(n // 3))
    return np.mean(2 * f(np.full_like(x, 2 * theta)) - f(np.full_like(x, theta)) - f(x)) / theta


RIGHT = {
    "waiting_time": waiting_by_autodiff,
    "lognormal_path": path_in_numpy,
    "surrogate": surrogate_by_hand,
    "weak_means": weak_one_at_a_time,
    "delivery_window": window_in_triples,
}


def waiting(key, f, rate, n, score=lambda x, rate: 1 / rate - x, mean=lambda rate: 1 / rate):
    x = numpy_rng(key).exponential(mean(rate), n)
    return average(f(x) * score(x, rate))


def path(key, slope, loc, scale, n, moves):
    z = numpy_rng(key).standard_normal(n)
    x = np.exp(loc + scale * z)
    return average(slope(x)[:, None] * np.column_stack(moves(x, z, scale)))


def by_grad(key, f, theta, n, terms):
    def loss(theta):
        loc, scale = 3 * jnp.tanh(theta[0]), jnp.exp(theta[1])
        x = loc + scale * jax.random.normal(key, (n,))
        return terms(f, x, lambda x: norm.logpdf(x, loc, scale)).mean()

    return jax.grad(loss)(theta)


def weak(key, f, loc, scale, n, weibull=2**0.5, constant=None, shared=True, spread=1, fresh=True):
    rng = numpy_rng(key)
    x, other = rng.normal(loc, spread * scale, (2, n, 1, 3))
    w, own = scale * weibull * rng.weibull(2, (n, 1, 3) if fresh else ()), np.eye(3, dtype=bool)
    gaps = f(np.where(own, loc + w, x)) - f(np.where(own, loc - w, x if shared else other))
    return average(gaps * (constant or 1 / (scale * np.sqrt(2 * np.pi))))


def window(key, f, theta, n, upper, lower):
    inside = f(theta * (1 + numpy_rng(key).random(n - 2))).mean()
    return (upper * f(2 * theta) - lower * f(theta) - inside) / theta


def window_by_differences(key, f, theta, n):
    u = 1 + numpy_rng(key).random(n // 2)
    return np.mean(f(1.01 * theta * u) - f(0.99 * theta * u)) / (0.02 * theta)


WRONG = {
    "waiting_time": [
        (partial(waiting, score=lambda x, rate: x - 1 / rate), "wrong sign"),
        (partial(waiting, score=lambda x, rate: -x), "constant factor"),
        (partial(waiting, score=lambda x, rate: rate**2 * x - rate), "in the mean wait"),
        (partial(waiting, mean=lambda rate: rate), "should have the mean 1 / rate"),
    ],
    "lognormal_path": [
        (partial(path, moves=lambda x, z, scale: (x**0, z)), "chain rule stops early"),
        (partial(path, moves=lambda x, z, scale: (x, x)), "two entries are the same"),
        (partial(path, moves=lambda x, z, scale: (x * z, x)), "wrong order"),
        (partial(path, moves=lambda x, z, scale: (x, x * z * scale)), "log of the scale"),
    ],
    "surrogate": [
        (partial(by_grad, terms=lambda f, x, log_p: f(x) * log_p(x)), "leaks through the draws"),
        (
            partial(by_grad, terms=lambda f, x, log_p: stop_gradient(f(x)) * log_p(x)),
            "cancels the score",
        ),
        (
            partial(by_grad, terms=lambda f, x, log_p: f(x) * log_p(stop_gradient(x))),
            "theta inside f.",
        ),
        (partial(by_grad, terms=lambda f, x, log_p: f(x)), "misses the jump"),
        (partial(surrogate_by_hand, chain=False), "Carry it on to theta"),
    ],
    "weak_means": [
        (partial(weak, weibull=0.5), "Weibull with scale 1/2"),
        (partial(weak, weibull=1), "Weibull with scale 1."),
        (partial(weak, constant=(2 * np.pi) ** -0.5), "missing its 1 / scale"),
        (partial(weak, spread=0), "other coordinates at their means"),
        (partial(weak, fresh=False), "share one value of W"),
        (partial(weak, shared=False), "share the other coordinates"),
    ],
    "delivery_window": [
        (partial(window, upper=0, lower=0), "misses the moving ends"),
        (partial(window, upper=2, lower=0), "lower end moves too"),
        (partial(window, upper=1, lower=0), "starts at 0"),
        (window_by_differences, "finite difference is noisy"),
    ],
}
