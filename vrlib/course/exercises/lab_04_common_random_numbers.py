"""The exercises of Lab 4, on common random numbers."""

from typing import Any

import numpy as np
from scipy import stats

import vrlib as vr
from vrlib.course.checks import BlackBox, Input, Method, Problem, exercise, signs
from vrlib.course.exercises._rules import FEW_PAIRS, Rule, independent, normal, uniform

N = 32
HINTS = {
    "cost": "n counts the evaluations of both sides together.",
    "bias": "Each side must keep its own distribution, however the two are coupled.",
    "stderr": "The independent units are the pairs. Take the spread of their differences.",
}
SETTINGS: dict[str, Any] = {
    "forbidden": (vr.difference, vr.grad.finite_difference),
    "shares_keys": True,
}
UNCOUPLED = "This is the variance of two independent sides: they do not share their luck."
SEPARATE = "It adds the variances of the two sides, as if they were independent."
SHARING = Method(signs.coupled(), "The two sides share no random numbers.")
BACKWARDS = "The sign is reversed: the target is new minus old."


def coupled(rule: Rule, old: np.ndarray, new: np.ndarray, rest: float = 0) -> dict[str, Any]:
    """The parts of a problem that follow from both sides' values under a good coupling.

    ``rest`` is the variance of any noise that only one side has.
    """
    variance = (rule.var(new - old) + rest) / (N / 2)
    plain = (rule.var(new) + rule.var(old) + rest) / (N / 2)
    return {
        "budget": N,
        "exact": rule.mean(new - old),
        "variance": variance,
        "plain_variance": plain,
        "wrong_means": {BACKWARDS: rule.mean(old - new)},
        "wrong_variances": {UNCOUPLED: plain},
        "wrong_stderrs": {
            SEPARATE: plain**0.5,
            "It counts evaluations where it should count pairs.": (variance / 2) ** 0.5,
        },
    }


@exercise(
    hints=HINTS | {"variance": "Build both draws from the same noise."},
    method=SHARING,
    small_n=FEW_PAIRS,
    bias_variants=({"bend": 10},),
    **SETTINGS,
)
def normal_change(rng: np.random.Generator, bend: float = 0) -> Problem:
    loc, scale, height = rng.uniform([1, 1, 2], [3, 2, 5]).tolist()
    old, new = (loc, scale), (loc + 0.15 * scale, 1.25 * scale)

    def f(x: np.ndarray) -> np.ndarray:
        z = (x - loc) / scale
        return height * (np.tanh(z - 0.7) + bend * np.cos(z))

    rule = normal()
    before, after = (f(mean + std * rule.x) for mean, std in (old, new))
    parts = coupled(rule, before, after)
    shifted = rule.mean(f(new[0] + scale * rule.x) - before)
    parts["wrong_means"]["Your new draws are shifted, but keep the old scale."] = shifted
    return Problem(arguments={"f": BlackBox(f), "old": old, "new": new, "n": N}, **parts)


@exercise(
    hints=HINTS
    | {
        "variance": "Your two counts are related, but when they differ they can be far apart. A "
        "shared key does not decide that: the way the sampler uses it does."
    },
    small_n=FEW_PAIRS,
    bias_variants=({"rise": 0.012},),
    **SETTINGS,
)
def table_change(rng: np.random.Generator, rise: float = 0.03) -> Problem:
    chance, price = rng.uniform([0.35, 1], [0.5, 3]).tolist()
    counts = np.arange(21)
    old, new = (
        stats.betabinom.pmf(counts, 20, 9 * p, 9 * (1 - p)) for p in (chance, chance + rise)
    )

    def f(count: np.ndarray) -> np.ndarray:
        return 10 * price * (1 - np.exp(-count / 6))

    steps = np.unique(np.clip([0, *old.cumsum(), *new.cumsum()], 0, 1))
    rule = Rule((steps[1:] + steps[:-1]) / 2, np.diff(steps))
    before, after = (f(np.searchsorted(table.cumsum()[:-1], rule.x)) for table in (old, new))
    box = BlackBox(f, Input(low=0, high=20, whole=True))
    arguments = {"f": box, "old": old, "new": new, "n": N}
    parts = coupled(rule, before, after)
    for slip, side in [(-1, "low"), (1, "high")]:
        slipped = (new - old) @ f(np.clip(counts + slip, 0, 20))
        parts["wrong_means"][f"Your counts are one too {side}."] = slipped
    return Problem(arguments=arguments, **parts)


@exercise(
    hints=HINTS
    | {
        "cost": "n counts every evaluation: two for each draw and each parameter.",
        "bias": "Move one parameter at a time, by the step to each side.",
        "variance": "Both ends of a difference must get the same noise.",
    },
    method=SHARING,
    **SETTINGS,
)
def central_differences(rng: np.random.Generator) -> Problem:
    n, pairs, step = 48, 8, 0.2
    theta, slopes, bends, sway = rng.uniform([0, 2, 2, 0.8], [1, 4, 4, 1.2], (3, 4)).T

    def simulate(params: np.ndarray, z: np.ndarray) -> np.ndarray:
        return params @ slopes + params**2 @ bends + (2 + params @ sway) * z

    exact = slopes + 2 * bends * theta
    plain = ((2 + theta @ sway) ** 2 + (step * sway) ** 2) / (2 * step**2) / pairs
    box = BlackBox(simulate, Input((3,)), Input())
    return Problem(
        arguments={"simulate": box, "theta": theta, "step": step, "n": n},
        budget=n,
        exact=exact,
        variance=np.sum(sway**2) / pairs,
        plain_variance=plain.sum(),
        wrong_means={
            "That is a one-sided difference, whose bias is of the order of the step.": (
                exact + bends * step
            ),
            "Check what you divide by: how far apart are the two ends?": 2 * exact,
            "That is the change in the mean, not yet its slope.": 2 * step * exact,
            "You move all of the parameters at once.": np.full(3, exact.sum()),
        },
        wrong_variances={UNCOUPLED: plain.sum()},
        wrong_stderrs={
            SEPARATE: plain**0.5,
            "You scaled the differences, but not their spread.": 2 * step * sway / pairs**0.5,
        },
    )


@exercise(
    hints=HINTS
    | {"variance": "The streams are out of step: some number plays two different roles."},
    method=SHARING,
    small_n=FEW_PAIRS,
    **SETTINGS,
)
def two_bakeries(rng: np.random.Generator) -> Problem:
    days = 4
    price, extra, bonus = rng.uniform([2, 1.08, 0.2], [4, 1.15, 0.3]).tolist()

    def takings(demand: np.ndarray, supply: np.ndarray) -> np.ndarray:
        return price * ((0.4 + demand) ** -4 + (0.7 + supply) ** -4) ** -0.25

    def old(u: np.ndarray) -> np.ndarray:
        return takings(u[..., 0::2], u[..., 1::2]).sum(axis=-1)

    def new(u: np.ndarray) -> np.ndarray:
        sales = takings(1 - u[..., 1 + days :], extra * u[..., 1 : 1 + days])
        return sales.sum(axis=-1) + bonus * u[..., 0] ** 2

    day = independent(uniform(size=30), uniform(size=30))
    demand, supply = day.x.T

    def week(values: np.ndarray) -> np.ndarray:
        """Values with the mean and the variance of a sum over independent days."""
        return days * day.mean(values) + days**0.5 * (values - day.mean(values))

    before, rest = week(takings(demand, supply)), bonus**2 * 4 / 45
    parts = coupled(day, before, week(takings(demand, extra * supply)) + bonus / 3, rest)
    opposed = coupled(day, before, week(takings(1 - demand, extra * supply)), rest)["variance"]
    parts["wrong_variances"] = {
        "This is about the variance of independent sides. If they share their numbers, the "
        "streams are out of step.": parts["plain_variance"],
        "The two sides move against each other. Either the streams are out of step, or a number "
        "that means more on one side means less on the other.": opposed,
    }
    boxes = {
        "old": BlackBox(old, Input((2 * days,), 0, 1)),
        "new": BlackBox(new, Input((2 * days + 1,), 0, 1)),
    }
    return Problem(arguments={**boxes, "n": N}, **parts)
