from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from tests.course.answers import average, loop
from vrlib.course.lab import numpy_rng


@loop
def moments_by_running_sums(key, f, g, g_mean, g_var, covariance, n):
    total = squares = 0.0
    for i in range(n):
        u = jax.random.uniform(jax.random.fold_in(key, i))
        term = f(u) + covariance * (g_mean - g(u)) / g_var
        total, squares = total + term, squares + term**2
    return total / n, jnp.sqrt((squares / n - (total / n) ** 2) / (n - 1))


def taylor_by_polynomial(key, f, low, high, point, slope, curvature, n):
    control = np.polynomial.Polynomial([0, slope, curvature / 2])
    area = control.integ(lbnd=low - point)(high - point)
    x = numpy_rng(key).uniform(low, high, n)
    return list(average(f(x) - control(x - point) + area / (high - low)))


def batch_by_leverages(values, controls, control_means):
    design = jnp.column_stack([jnp.ones(len(values)), controls - control_means])
    inverse = jnp.linalg.pinv(design)
    fit = inverse @ values
    surprises = (values - design @ fit) / (1 - jnp.diag(design @ inverse))
    without_each = fit - inverse.T * surprises[:, None]
    return jnp.mean(values - jnp.sum(design[:, 1:] * without_each[:, 1:], axis=1))


def ratings_with_pooled_stars(ratings, stars, other_stars):
    every = np.concatenate([stars, other_stars])
    line = np.polynomial.Polynomial.fit(stars, ratings, 1)
    variance = np.var(ratings - line(stars), ddof=2) / len(stars) + line(every).var() / len(every)
    return line(every).mean(), variance**0.5


RIGHT = {
    "known_moments": moments_by_running_sums,
    "taylor": taylor_by_polynomial,
    "small_batch": batch_by_leverages,
    "few_ratings": ratings_with_pooled_stars,
}


def moments(key, f, g, g_mean, g_var, covariance, n, terms):
    u = numpy_rng(key).random(n)
    return average(terms(f(u), g(u), g_mean, covariance / g_var))


def taylor(key, f, low, high, point, slope, curvature, n, half=0.5, spread=1, off_centre=1):
    x, offset = numpy_rng(key).uniform(low, high, n), off_centre * ((low + high) / 2 - point)
    mean = slope * offset + half * curvature * (spread * (high - low) ** 2 / 12 + offset**2)
    return average(f(x) - slope * (x - point) - half * curvature * (x - point) ** 2 + mean)


def same_sample_fit(values, controls, control_means, centre=1):
    design = np.column_stack([np.ones(len(values)), controls - centre * control_means])
    return np.linalg.lstsq(design, values)[0][0]


def first_control_alone(values, controls, control_means):
    g = controls[:, 0] - control_means[0]
    slopes = [np.polyfit(np.delete(g, i), np.delete(values, i), 1)[0] for i in range(len(g))]
    return np.mean(values - slopes * g)


def powered(ratings, stars, other_stars, slope=None):
    slope = slope or np.polyfit(stars, ratings, 1)[0]
    return average(ratings - slope * (stars - other_stars.mean()))


WRONG = {
    "known_moments": [
        (partial(moments, terms=lambda f, g, m, eta: f - eta * (g - m) + m), "counts twice"),
        (partial(moments, terms=lambda f, g, m, eta: f - eta * (g - 2 * m)), "counts twice"),
        (partial(moments, terms=lambda f, g, m, eta: f - eta * g), "without allowing for its mean"),
        (partial(moments, terms=lambda f, g, m, eta: f - (g - m)), "coefficient is 1"),
        (partial(moments, terms=lambda f, g, m, eta: f - 2 * eta * (g - m)), "twice the best"),
        (partial(moments, terms=lambda f, g, m, eta: f + eta * (g - m)), "wrong sign"),
        (partial(moments, terms=lambda f, g, m, eta: f - eta * (g - g.mean())), "own sample mean"),
    ],
    "taylor": [
        (partial(taylor, spread=0), "control at the mean of X"),
        (partial(taylor, off_centre=0), "middle of the interval"),
        (partial(taylor, half=0), "quadratic one is missing"),
        (partial(taylor, half=1), "has the wrong size"),
    ],
    "small_batch": [
        (same_sample_fit, "same few rows"),
        (partial(same_sample_fit, centre=0), "without allowing for their means"),
        (lambda values, controls, means: values.mean(), "plain Monte Carlo"),
        (first_control_alone, "Use all three controls"),
    ],
    "few_ratings": [
        (powered, "takes the control's mean as exact"),
        (
            lambda r, s, others: average(np.polyval(np.polyfit(s, r, 1), np.append(s, others))),
            "takes the fitted line as exact",
        ),
        (partial(powered, slope=1), "coefficient is far too small"),
        (lambda ratings, stars, others: average(others), "mean of the model's stars"),
    ],
}
