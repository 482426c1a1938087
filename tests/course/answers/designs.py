"""Right answers that look unusual from outside, and so might be taken for shortcuts."""

import functools

import jax
import numpy as np
from scipy import special
from scipy.stats import qmc

from tests.course.answers import average
from tests.course.answers.parts import over_strata, powers, to_go
from vrlib.course.lab import numpy_rng


def with_a_chord(key, load, mean, std, n):
    """Two points are the same in every run."""
    u = numpy_rng(key).random(n - 2)
    first, last, *chances = special.ndtr((load(np.r_[0, 1, u]) - mean) / std)
    return average(chances - (last - first) * (u - 0.5))


def unseeded(key, f, g, g_mean, g_var, covariance, n):
    u = np.random.default_rng().random(n)
    return average(f(u) + covariance * (g_mean - g(u)) / g_var)


OWN_GENERATOR = np.random.default_rng(1)


def from_a_global_generator(key, reward, theta, scale, n):
    z = OWN_GENERATOR.normal(size=n)
    return average(reward(theta + scale * z) * z / scale)


def with_a_pilot(key, chance, loss, n):
    """The pilot has a fixed size, which leaves no draws at a small n."""
    u = numpy_rng(key).random(n // 2)
    inner = chance(u) * loss(u, 1) + (1 - chance(u)) * loss(u, 0)
    return average(inner[6:] - np.polyfit(u[:6], inner[:6], 1)[0] * (u[6:] - 0.5))


def shuffled_pairs(key, f, loc, scale, n):
    rng = numpy_rng(key)
    z, order = rng.normal(size=n // 2), rng.permutation(n)
    values = f(loc + scale * np.append(z, -z)[order])[np.argsort(order)]
    return average(values.reshape(2, -1).mean(axis=0))


def stratified_pairs(key, f, rate, n):
    strata = n // 8
    u = (np.arange(strata)[:, None] + numpy_rng(key).random((strata, 4))) / (2 * strata)
    return over_strata(np.full(strata, 1 / strata), f(-np.log([u, 1 - u]) / rate).mean(axis=0))


def two_turns(key, f, n):
    starts = numpy_rng(key).uniform(0, 2 * np.pi, (4, 1))
    return average(f((starts + np.arange(n // 4) * 8 * np.pi / n) % (2 * np.pi)).mean(axis=1))


def looked_up(key, f, old, new, n):
    """Every run evaluates the same 21 counts, and the draws then pick among them."""
    profits, u = f(np.arange(21)), numpy_rng(key).random(n // 2)
    before, after = (profits[np.searchsorted(table.cumsum()[:-1], u)] for table in (old, new))
    return average(after - before)


def payouts_looked_up(key, reward, logits, n):
    p = special.softmax(logits)
    plays = numpy_rng(key).multinomial(1, p, n)
    rewards = plays @ reward(np.arange(3))
    return (rewards - rewards.mean()) @ (plays - p) / (n - 1)


def all_strata_at_once(key, f, edges, counts):
    rng = numpy_rng(key)
    u = rng.permutation(rng.uniform(np.repeat(edges[:-1], counts), np.repeat(edges[1:], counts)))
    values, strata = f(u), np.digitize(u, edges[1:-1])
    return over_strata(np.diff(edges), [values[strata == j] for j in range(4)])


def stratified_storms(key, load, mean, std, n):
    u = (np.arange(n // 4)[:, None] + numpy_rng(key).random((n // 4, 4))) / (n // 4)
    return over_strata(np.full(n // 4, 4 / n), special.ndtr((load(u) - mean) / std))


def both_delays(key, journey, std, wait, deadline, n):
    slack = (deadline - journey(numpy_rng(key).random(n))) / std
    tail = special.log_ndtr(slack - std / wait) + (std / wait) ** 2 / 2 - slack * std / wait
    return average(special.ndtr(-slack) + np.exp(tail))


def ends_at_random(key, f, theta, n):
    """The ends are drawn from just inside the window, where this f is flat."""
    u = numpy_rng(key).random(n)
    first, last, *inside = f(theta * (1 + np.r_[0.01 + u[0] / 50, 0.99 - u[1] / 50, u[2:]]))
    return (2 * last - first - np.mean(inside)) / theta


@functools.partial(jax.jit, static_argnames=("f", "theta", "n"))
def ends_compiled_in(key, f, theta, n):
    """jit evaluates the two ends just once, which is no wish of the student's to keep them."""
    inside = f(theta * (1 + jax.random.uniform(key, (n - 2,))))
    return (2 * f(2 * theta) - f(theta) - inside.mean()) / theta


def difference_of_means(shown, spent, last_month, in_basket, chance):
    parts = [(spent - last_month)[shown == side] for side in (0, 1)]
    return over_strata(chance * (1 - chance) * np.array([-1, 1]), parts)


def by_matrix(costs, scores, start, decay):
    earlier = np.append(start / (1 - decay), costs[:-1])
    baselines = (1 - decay) * to_go(earlier[None, ::-1], decay)[0, ::-1]
    return np.float32(costs - baselines) @ np.float32(scores) / len(costs)


def heads_below(u, f, smooth, slope, logit, temperature):
    """The coin shows heads for a small u, and the slope comes from jax.grad."""
    p, z = special.expit(logit), logit - special.logit(u)
    x, coins = special.expit(z / temperature), z > 0
    along = np.asarray(_slopes(smooth)(x)) * x * (1 - x) / temperature
    lag = 1 + np.where(coins, p, 1 - p) * np.expm1(-np.abs(z))
    return np.mean((f(coins) - smooth(x)) * (coins - p) + along * lag)


@functools.cache
def _slopes(smooth):
    return jax.jit(jax.vmap(jax.grad(smooth)))


def from_the_far_end(v, logit):
    return np.array(
        [-np.log1p((1 + np.exp(-logit)) * (1 - v) / v), np.log1p((1 + np.exp(logit)) * v / (1 - v))]
    ).mean(axis=1)


def scrambled_sobol(key, output, n):
    return output(qmc.Sobol(8, rng=numpy_rng(key)).random(n)).mean()


@functools.cache
def _usual_chance(rough, strength, spread):
    """Kept between runs, but from the free model alone."""
    u = qmc.Sobol(3, rng=0).random(2**17)
    return special.ndtr((rough(u) - strength) / spread).mean()


def with_a_stored_mean(key, surge, rough, strength, spread, n):
    u = numpy_rng(key).random((n, 3))
    real, guessed = (special.ndtr((one(u) - strength) / spread) for one in (surge, rough))
    return np.mean(real - guessed) + _usual_chance(rough, strength, spread)


def fitted_to_the_others(advantages, noise, slopes, discount):
    left, n = advantages - to_go(slopes * noise, discount), len(noise)
    left = (left - left.mean(axis=0)) * n / (n - 1)
    return average((left * noise + slopes) @ powers(noise, discount))


DESIGNS = {
    "policy_gradient": [from_a_global_generator],
    "mirrored_normal": [shuffled_pairs],
    "mirrored_lifetime": [stratified_pairs],
    "wind_power": [two_turns],
    "given_strata": [all_strata_at_once],
    "table_change": [looked_up],
    "failure_chance": [stratified_storms, with_a_chord],
    "expected_loss": [with_a_pilot],
    "late_train": [both_delays],
    "known_moments": [unseeded],
    "delivery_window": [ends_at_random, ends_compiled_in],
    "four_plays": [payouts_looked_up],
    "running_baseline": [by_matrix],
    "coupons": [difference_of_means],
    "above_the_ceiling": [fitted_to_the_others],
    "given_the_coin": [from_the_far_end],
    "common_noise": [heads_below],
    "factory_output": [scrambled_sobol],
    "flood_risk": [with_a_stored_mean],
}
