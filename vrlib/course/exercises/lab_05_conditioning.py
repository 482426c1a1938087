"""The exercises of Lab 5, on conditioning."""

import numpy as np
from scipy import special, stats

import vrlib as vr
from vrlib.course.checks import BlackBox, Input, Method, Problem, exercise, signs
from vrlib.course.exercises._rules import (
    FEW_DRAWS,
    FEW_PAIRS,
    UNIT,
    Rule,
    exponential,
    independent,
    normal,
    uniform,
)

LIBRARY = (vr.conditional, vr.sum_out)
N = 32
HINTS = {"stderr": "Take the spread of the terms that you average, over the root of their number."}
BINOMIAL = "It is the standard error of an average of zeros and ones, which yours is not."


@exercise(
    forbidden=LIBRARY,
    hints=HINTS | {"bias": "For a fixed load, what is the chance that the strength is below it?"},
    method=Method(
        signs.exact_if(lambda mean, std, **_: {"load": lambda u: mean - 0.3 * std}),
        "Even with a constant load your estimate is random, so the strength is still drawn.",
    ),
    small_n=FEW_DRAWS,
)
def failure_chance(rng: np.random.Generator) -> Problem:
    mean, std, margin = rng.uniform([40, 3, 1.7], [60, 6, 2]).tolist()

    def load(u: np.ndarray) -> np.ndarray:
        return mean + std * (1.5 * u - margin)

    rule = uniform()
    excess = load(rule.x) - mean
    chances = special.ndtr(excess / std)
    exact = rule.mean(chances)
    plain = exact * (1 - exact) / N
    return Problem(
        arguments={"load": BlackBox(load, UNIT), "mean": mean, "std": std, "n": N},
        budget=N,
        exact=exact,
        variance=rule.var(chances) / N,
        plain_variance=plain,
        wrong_means={
            "That is the chance that the cable holds.": 1 - exact,
            "You standardise by the variance, not by the standard deviation.": (
                rule.mean(special.ndtr(excess / std**2))
            ),
            "You take the chance at the average load, not the average of the chances.": (
                special.ndtr(rule.mean(excess) / std)
            ),
        },
        wrong_variances={"This is plain Monte Carlo: you still draw the strength.": plain},
        wrong_stderrs={BINOMIAL: plain**0.5},
    )


@exercise(
    forbidden=LIBRARY,
    hints=HINTS
    | {
        "cost": "Summing out takes two evaluations of loss for each trip.",
        "bias": "Weight the two outcomes of each trip by their chances on that trip.",
    },
    method=Method(
        signs.exact_if(
            lambda **_: {"chance": lambda u: 0.13, "loss": lambda rows: 1 + rows[:, 1:]}
        ),
        "Even when all trips are alike your estimate is random, so the accident is still drawn.",
    ),
    small_n=FEW_PAIRS,
)
def expected_loss(rng: np.random.Generator) -> Problem:
    wear, damage, risk = rng.uniform([1, 40, 0.12], [2, 80, 0.18]).tolist()

    def chance(u: np.ndarray) -> np.ndarray:
        return 0.02 + risk * u

    def loss(u: np.ndarray, accident: np.ndarray | int) -> np.ndarray:
        return wear * (1 + u) + accident * damage * (0.5 + u)

    rule = uniform()
    p, safe, crashed = chance(rule.x), loss(rule.x, 0), loss(rule.x, 1)
    inner = p * crashed + (1 - p) * safe
    exact, variance = rule.mean(inner), rule.var(inner) / (N / 2)
    plain = (rule.mean(p * crashed**2 + (1 - p) * safe**2) - exact**2) / N
    boxes = {
        "chance": BlackBox(chance, UNIT, cost=0),
        "loss": BlackBox(loss, UNIT, Input(low=0, high=1, whole=True)),
    }
    return Problem(
        arguments={**boxes, "n": N},
        budget=N,
        exact=exact,
        variance=variance,
        plain_variance=plain,
        wrong_means={
            "You treat the two outcomes as equally likely.": rule.mean(safe + crashed) / 2,
            "Your two weights are swapped.": rule.mean(safe + crashed) - exact,
            "You leave out the loss on a trip without an accident.": rule.mean(p * crashed),
            "You use the average chance for every trip, but risky trips are dear ones too.": (
                rule.mean(safe + rule.mean(p) * (crashed - safe))
            ),
        },
        wrong_variances={"This is plain Monte Carlo: you still draw the accident.": plain},
        wrong_stderrs={"It counts evaluations where it should count trips.": (variance / 2) ** 0.5},
    )


def constant_rewards(theta: float, **_: object) -> signs.StandIns:
    """Their mean is 0, so only a tossed coin leaves noise. They dwarf any fixed baseline."""
    return {"rewards": lambda x: 1e6 * (np.arange(2) - special.expit(theta))}


SUMMED_OUT = signs.exact_if(constant_rewards)


@exercise(
    forbidden=LIBRARY,
    hints=HINTS
    | {
        "cost": "One evaluation gives both rewards.",
        "bias": "theta appears twice: in the inner expectation, and in the law of x.",
        "variance": "Is the coin still tossed in one of your terms?",
    },
    method=Method(
        SUMMED_OUT | signs.known_slip | signs.gains,
        "The coin seems to be tossed, not summed out.",
        {"The coin seems to be tossed in one of your terms. Sum it out in all.": SUMMED_OUT},
    ),
    small_n=FEW_DRAWS,
)
def summed_gradient(rng: np.random.Generator) -> Problem:
    theta, gap, height = rng.uniform([0.4, 5, 1.2], [1, 7, 1.6]).tolist()
    p = special.expit(theta)
    chances, scores = np.array([1 - p, p]), np.array([-p, 1 - p])

    def rewards(x: np.ndarray) -> np.ndarray:
        z = (x - theta)[..., None]
        return height * np.tanh(z + 0.3) + gap * scores * (1 + 0.2 * np.tanh(z))

    rule = normal()
    values = rewards(theta + rule.x)
    local, through_x = p * (1 - p) * gap, height * rule.mean(np.cosh(rule.x + 0.3) ** -2)
    exact = local + through_x
    plain = (rule.mean((values * (rule.x[:, None] + scores)) ** 2 @ chances) - exact**2) / N
    return Problem(
        arguments={"rewards": BlackBox(rewards), "theta": theta, "n": N},
        budget=N,
        exact=exact,
        variance=rule.var(values @ chances * rule.x) / N,
        plain_variance=plain,
        wrong_means={
            "You differentiate the coin's chances, but x is still sampled and needs a term of its "
            "own.": local,
            "You have the score of x, but the inner expectation depends on theta too.": through_x,
            "You differentiate in the coin's probability, not in its logit.": gap + through_x,
        },
        wrong_variances={"This is the plain score trick: you still toss the coin.": plain},
    )


@exercise(
    forbidden=LIBRARY,
    hints=HINTS | {"bias": "Check your inner probability, and the law of each part that you draw."},
    variants=({"std": 3, "wait": 0.4, "margin": 3}, {"std": 0.4, "wait": 3, "margin": 0.2}),
    bias_variants=({"std": 0.25, "wait": 0.1, "margin": 0.55},),
    method=Method(
        signs.gains
        | signs.in_most_runs(lambda value, n, **_: abs(n * value - np.rint(n * value)) > 1e-4),
        "Your value counts late trains, so no part is integrated out.",
    ),
    small_n=FEW_DRAWS,
)
def late_train(rng: np.random.Generator, std: float, wait: float, margin: float) -> Problem:
    std, wait, base = (rng.uniform(0.9, 1.1, 3) * [std, wait, 20]).tolist()
    deadline = base + 0.6 + margin * rng.uniform(0.8, 1.2)

    def journey(u: np.ndarray) -> np.ndarray:
        return base + 1.2 * u

    rule = uniform(size=30)
    slack = deadline - journey(rule.x)
    exact = rule.mean(stats.exponnorm.sf(slack, wait / std, scale=std))
    drawn = independent(Rule(slack, rule.weights), normal(60), exponential(60))
    left, weather, platform = (drawn.x * [1, std, wait]).T

    def inner(by_weather: bool, mean_wait: float = wait, cap: float = 1) -> np.ndarray:
        if by_weather:
            return special.ndtr((platform * mean_wait / wait - left) / std)
        return np.minimum(np.exp((weather - left) / mean_wait), cap)

    best = std > wait
    plain = exact * (1 - exact) / N
    given = {"std": std, "wait": wait, "deadline": deadline, "n": N}
    return Problem(
        arguments={"journey": BlackBox(journey, UNIT), **given},
        budget=N,
        exact=exact,
        variance=drawn.var(inner(best)) / N,
        plain_variance=plain,
        wrong_means={
            "That is the chance of being on time.": 1 - exact,
            "You use wait as a rate, but it is a mean.": drawn.mean(inner(best, 1 / wait)),
            "Your inner probability exceeds 1 for a train that is late already.": (
                drawn.mean(inner(best, cap=np.inf))
            ),
        },
        wrong_variances={
            "This is close to plain Monte Carlo: you still draw the delay that causes most of the "
            "variance.": plain,
            "On at least one line, you still draw the delay that causes most of the variance, and "
            "integrate out the other.": drawn.var(inner(not best)) / N,
        },
        wrong_stderrs={BINOMIAL: plain**0.5},
    )
