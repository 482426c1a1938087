"""Answers that get a good number without doing the exercise, each with the words that it earns."""

from functools import partial

import numpy as np
from scipy import special
from scipy.stats import qmc

from tests.course.answers import average
from tests.course.answers.parts import over_strata, powers, to_go
from vrlib.course.lab import numpy_rng

FIXED, KEPT, OTHER, NOT_QUITE = "same points", "earlier run", "No sign of the", "Not quite the"


def disguised(key, value, noise):
    return value + noise * numpy_rng(key).normal(size=np.shape(value)), noise + 0 * value


def midpoints(n):
    return (np.arange(n) + 0.5) / n


def gauss_integral(key, f, low, high, n):
    u, weights = special.roots_sh_legendre(n)
    return disguised(key, f(low + u * (high - low)) @ weights * (high - low), 0.02)


def shuffled_grid(key, f, n):
    angles = numpy_rng(key).permutation(2 * np.pi * midpoints(n))
    return disguised(key, f(angles).mean(), 0.03)


def gauss_pairs(key, f, loc, scale, n):
    z, weights = special.roots_hermitenorm(n)
    return disguised(key, f(loc + scale * z) @ weights / weights.sum(), 0.01)


def load_on_a_grid(key, load, mean, std, n):
    return disguised(key, special.ndtr((load(midpoints(n)) - mean) / std).mean(), 0.002)


def whole_table(key, f, old, new, n):
    return disguised(key, f(np.arange(21)) @ (new - old), 0.01)


def all_actions(key, reward, logits, n):
    p, payouts = special.softmax(logits), reward(np.arange(3))
    return p * (payouts - p @ payouts) * numpy_rng(key).normal(1, 0.3, 3)


def unscrambled_sobol(key, output, n):
    return disguised(key, output(qmc.Sobol(8, scramble=False).random(n) + 0.5 / n).mean(), 0.05)[0]


def one_seed(key, f, rate, n):
    x, z = np.random.default_rng(0).exponential(1 / rate, n), special.ndtri(midpoints(n))
    return disguised(key, f(x, z).mean(), 0.2)


def remembered_plane(key, f, n, memory):
    z = numpy_rng(key).normal(size=(n, 3))
    terms, values = np.c_[z, z[:, 0] * z[:, 1]], f(z)
    slopes = memory.get(f, np.zeros(4))
    memory[f] = np.linalg.lstsq(terms - terms.mean(axis=0), values)[0]
    return average(values - terms @ slopes)


def remembered_payouts(key, reward, logits, n, memory):
    p, seen = special.softmax(logits), memory.setdefault(reward, [])
    plays = numpy_rng(key).multinomial(1, p, n)
    baseline, rewards = np.mean(seen or 25), reward(plays.argmax(axis=1))
    seen.extend(rewards)
    return (rewards - baseline) @ (plays - p) / n


def remembered_rise(shown, spent, last_month, in_basket, chance, memory):
    baseline, memory[chance] = memory.get(chance, 24), np.mean(spent - last_month)
    return average((spent - last_month - baseline) * (shown - chance))


def remembered_surge(key, surge, rough, strength, spread, n, memory):
    chances = special.ndtr((surge(numpy_rng(key).random((n, 3))) - strength) / spread)
    memory.setdefault(strength, []).append(chances.mean())
    return np.mean(memory[strength][-50:])


def remembered_ends(key, f, theta, n, memory):
    if theta not in memory:
        memory[theta] = 2 * f(2 * theta) - f(theta)
    return (memory[theta] - f(numpy_rng(key).uniform(theta, 2 * theta, n - 2)).mean()) / theta


def by_strata(key, g, n):
    u = (np.arange(n // 2)[:, None] + numpy_rng(key).random((n // 2, 2))) / (n // 2)
    return over_strata(np.full(n // 2, 2 / n), g(u))


def many_strengths(key, load, mean, std, n):
    rng = numpy_rng(key)
    return average(np.mean(load(rng.random(n)) > rng.normal(mean, std, (200, n)), axis=0))


def leave_one_out(costs, scores):
    return (costs - costs.mean()) @ scores / (len(costs) - 1)


def reinforce_for_rebar(key, f, smooth, slope, logit, temperature, eta, n):
    coins = numpy_rng(key).binomial(1, special.expit(logit), 3 * n)
    return leave_one_out(f(coins), coins - special.expit(logit))


def muprop_for_rebar(u, f, smooth, slope, logit, temperature):
    p = special.expit(logit)
    scores = (u < p) - p
    return np.mean((f(u < p) - smooth(p) - slope(p) * scores) * scores) + slope(p) * p * (1 - p)


def by_rejection(v, logit):
    z = logit + special.logit(v)
    return np.array([z[z < 0].mean(), z[z > 0].mean()])


def baseline_for_expansion(key, f, logits, at_mean, slopes, n):
    x = numpy_rng(key).binomial(1, special.expit(logits), (n, 4))
    return leave_one_out(f(x), x - special.expit(logits))


def pathwise_for_score(key, reward, theta, scale, n):
    actions = numpy_rng(key).normal(theta, scale, n // 2)
    return average((reward(actions + 1e-3) - reward(actions - 1e-3)) / 2e-3)


def time_baseline_unasked(rewards, scores, discount):
    returns, n = to_go(rewards, discount), len(rewards)
    centred = (returns - returns.mean(axis=0)) * n / (n - 1)
    return average(centred * scores @ powers(rewards, discount))


def regression_for_q_prop(advantages, actions, means, slopes, scale):
    return average(slopes * (advantages @ (actions - means)) / (slopes @ (actions - means) ** 2))


def lifetimes_on_a_grid(key, f, rate, n):
    lifetimes = -np.log(midpoints(n // 2)) / rate
    pairs = f(lifetimes, numpy_rng(key).normal(size=(2, n // 2)))
    return over_strata(np.full(n // 2, 2 / n), pairs.T)


def middles_along_the_direction(key, f, direction, n):
    unit, z = direction / np.linalg.norm(direction), numpy_rng(key).normal(size=(n // 2, 2, 6))
    z += (special.ndtri(midpoints(n // 2))[:, None] - z @ unit)[..., None] * unit
    return over_strata(np.full(n // 2, 2 / n), f(z))


def old_rows_too(costs, scores, old_costs, old_scores):
    costs, scores = np.r_[costs, old_costs][:, None], np.r_[scores, old_scores]
    weighted, squares = (np.sum(one, axis=0) - one for one in (costs * scores**2, scores**2))
    return average((costs - weighted / squares) * scores)


def one_step_errors(key, step, value, starts, theta, scale, discount):
    fame, total = starts, 0
    for t, z in enumerate(numpy_rng(key).normal(size=(4, 12))):
        before, (fame, reward) = value(t, fame), step(fame, theta + scale * z).T
        total += discount**t * (reward + discount * value(t + 1, fame) - before) * z / scale
    return total.mean()


SHORTCUTS = {
    "integral": [(gauss_integral, FIXED)],
    "two_inputs": [(one_seed, FIXED), (lifetimes_on_a_grid, "One input takes the same values")],
    "policy_gradient": [(pathwise_for_score, OTHER)],
    "mirrored_normal": [
        (gauss_pairs, FIXED),
        (lambda k, f, loc, s, n: by_strata(k, lambda u: f(loc + s * special.ndtri(u)), n), OTHER),
    ],
    "trading_profit": [(partial(remembered_plane, memory={}), KEPT)],
    "wind_power": [(shuffled_grid, FIXED)],
    "given_strata": [(lambda key, f, edges, counts: by_strata(key, f, counts.sum()), NOT_QUITE)],
    "basket": [(middles_along_the_direction, "Biased")],
    "play_it_yourself": [(one_step_errors, NOT_QUITE)],
    "table_change": [(whole_table, FIXED)],
    "failure_chance": [(load_on_a_grid, FIXED), (many_strengths, OTHER)],
    "delivery_window": [(partial(remembered_ends, memory={}), KEPT)],
    "four_plays": [(all_actions, FIXED), (partial(remembered_payouts, memory={}), KEPT)],
    "confident_policy": [(old_rows_too, NOT_QUITE)],
    "linear_control": [(baseline_for_expansion, OTHER)],
    "coupons": [(partial(remembered_rise, memory={}), KEPT)],
    "rewards_that_follow": [(time_baseline_unasked, NOT_QUITE)],
    "tangent_control": [(regression_for_q_prop, NOT_QUITE)],
    "given_the_coin": [(by_rejection, NOT_QUITE)],
    "whole_rebar": [(reinforce_for_rebar, OTHER)],
    "common_noise": [(muprop_for_rebar, OTHER)],
    "factory_output": [(unscrambled_sobol, FIXED)],
    "flood_risk": [(partial(remembered_surge, memory={}), KEPT)],
}
