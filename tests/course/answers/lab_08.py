from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from tests.course.answers import average, loop
from vrlib.course.lab import numpy_rng


@loop
def plays_in_a_loop(key, reward, logits, n):
    chances = special.softmax(logits)
    actions = numpy_rng(key).choice(3, n, p=chances)
    rewards, total = [float(reward(action)) for action in actions], np.zeros(3)
    for i, action in enumerate(actions):
        total += (rewards[i] - np.mean(rewards[:i] + rewards[i + 1 :])) * (
            np.eye(3)[action] - chances
        )
    return total / n


def running_by_scan(costs, scores, start, decay):
    _, baselines = jax.lax.scan(lambda b, cost: (b + (1 - decay) * (cost - b), b), start, costs)
    return jnp.mean((costs - baselines) * scores)


def confident_by_regression(costs, scores, old_costs, old_scores):
    baselines = [np.average(old_costs, weights=column**2) for column in old_scores.T]
    return average(np.subtract.outer(costs, baselines) * scores)


def linear(key, f, logits, at_mean, slopes, n, terms):
    chances = special.expit(logits)
    x = numpy_rng(key).random((n, 4)) < chances
    values, scores = f(x)[:, None] - at_mean, x - chances
    line = (scores @ slopes)[:, None]
    return terms(values, line, scores, slopes, chances * (1 - chances)).mean(axis=0)


def coupons_by_regression(shown, spent, last_month, in_basket, chance):
    """Each half is predicted by a line through the other."""
    halves = np.split(np.arange(len(spent)), 2)
    lines = [np.polyfit(last_month[half], spent[half], 1) for half in halves[::-1]]
    predicted = [np.polyval(line, last_month[h]) for line, h in zip(lines, halves, strict=True)]
    return average((spent - np.concatenate(predicted)) * (shown - chance))


RIGHT = {
    "four_plays": plays_in_a_loop,
    "running_baseline": running_by_scan,
    "confident_policy": confident_by_regression,
    "linear_control": partial(linear, terms=lambda f, g, s, slopes, pq: (f - g) * s + slopes * pq),
    "coupons": coupons_by_regression,
}


def plays(key, reward, logits, n, advantages):
    chances = special.softmax(logits)
    actions = numpy_rng(key).choice(3, n, p=chances)
    return advantages(reward(actions)) @ (np.eye(3)[actions] - chances) / n


def running(costs, scores, start, decay, use_first=True, keep=None, begin=1):
    keep, averages = keep or decay, [begin * start]
    for cost in costs:
        averages.append(keep * averages[-1] + (1 - keep) * cost)
    return np.mean((costs - (averages[:-1] if use_first else averages[1:])) * scores)


def confident(costs, scores, old_costs, old_scores, weights):
    weights = weights(old_scores)
    return average((costs[:, None] - old_costs @ weights / weights.sum(axis=0)) * scores)


def offer(shown, spent, last_month, in_basket, chance, predict, centre=1):
    left = spent - predict(last_month, in_basket)
    others = (left.sum() - left) / (len(left) - 1)
    return average((left - centre * others) * (shown - chance))


WRONG = {
    "four_plays": [
        (partial(plays, advantages=lambda r: r - r.mean()), "in its own baseline"),
        (partial(plays, advantages=lambda r: r), "no baseline"),
        (partial(plays, advantages=lambda r: r - np.roll(r, 1)), "all the other plays"),
        (partial(plays, advantages=lambda r: (r - r.mean()) * 16 / 3), "should average"),
    ],
    "running_baseline": [
        (partial(running, use_first=False), "update the average before you use it"),
        (lambda costs, scores, *_: np.cov(costs, scores)[0, 1], "cannot follow the costs"),
        (partial(running, keep=1), "stays at start"),
        (partial(running, begin=0), "begins at 0"),
        (partial(running, begin=0, keep=1), "no baseline"),
    ],
    "confident_policy": [
        (partial(confident, weights=np.ones_like), "near the mean cost"),
        (
            partial(confident, weights=lambda s: np.sum(s**2, axis=1, keepdims=True)),
            "Each parameter needs its own",
        ),
        (
            lambda costs, scores, *_: confident(costs, scores, costs, scores, np.square),
            "old rows only",
        ),
        (lambda costs, scores, *_: average(costs[:, None] * scores), "no baseline"),
    ],
    "linear_control": [
        (partial(linear, terms=lambda f, g, s, slopes, pq: (f - g) * s), "do not add its exact"),
        (partial(linear, terms=lambda f, g, s, slopes, pq: (f - g) * s + slopes), "in the logits"),
        (
            partial(linear, terms=lambda f, g, s, slopes, pq: f * s - g + slopes * pq),
            "not multiplied by the score",
        ),
        (partial(linear, terms=lambda f, g, s, slopes, pq: f * s), "Only a constant"),
    ],
    "coupons": [
        (partial(offer, predict=lambda before, after: after), "the coupon itself changes"),
        (partial(offer, predict=lambda before, after: 0), "treat all customers alike"),
        (partial(offer, predict=lambda before, after: before, centre=0), "rise"),
        (partial(offer, predict=lambda before, after: 0, centre=0), "no baseline"),
    ],
}
