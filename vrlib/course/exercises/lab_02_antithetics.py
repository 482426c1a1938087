"""The exercises of Lab 2, on antithetics."""

from typing import Any

import numpy as np

import vrlib as vr
from vrlib.course.checks import BlackBox, Input, Method, Problem, exercise, signs
from vrlib.course.exercises._rules import (
    FEW_PAIRS,
    POSITIVE,
    Rule,
    exponential,
    independent,
    normal,
    uniform,
)

LIBRARY = (vr.antithetic,)
N = 32
HINTS = {
    "cost": "n counts evaluations, and a pair takes two of them.",
    "bias": "A draw and its partner must each have the right distribution.",
    "variance": "Each draw must be averaged with its own mirror image.",
    "stderr": "Ask which parts of your sample are independent, and how many there are.",
}
UNPAIRED = "The points that you evaluate do not come in mirrored pairs."
# Partners that rise together and gain nothing are a slip. With a gain, they are another method.
PAIRS = Method(signs.mirrored | (signs.coupled() & ~signs.gains), UNPAIRED)


def pair_variance(rule: Rule, values: np.ndarray, partners: np.ndarray) -> float:
    return rule.var((values + partners) / 2) / (N / 2)


def paired(rule: Rule, values: np.ndarray, partners: np.ndarray) -> dict[str, Any]:
    """The parts of a problem that follow from f at the rule's points and at their partners."""
    variance, plain = pair_variance(rule, values, partners), rule.var(values) / N
    return {
        "budget": N,
        "exact": rule.mean(values),
        "variance": variance,
        "plain_variance": plain,
        "wrong_stderrs": {
            "It treats the two halves of a pair as independent.": plain**0.5,
            "It counts evaluations where it should count pairs.": (variance / 2) ** 0.5,
        },
    }


@exercise(forbidden=LIBRARY, hints=HINTS, method=PAIRS, small_n=FEW_PAIRS)
def mirrored_normal(rng: np.random.Generator) -> Problem:
    loc, scale, height, shift = rng.uniform([2, 1.5, 1, 0.4], [4, 2.5, 5, 0.6]).tolist()

    def f(x: np.ndarray) -> np.ndarray:
        return height * (2 + np.tanh(0.7 * (x - loc) / scale + shift))

    rule = normal()
    x = loc + scale * rule.x
    return Problem(
        arguments={"f": BlackBox(f), "loc": loc, "scale": scale, "n": N},
        **paired(rule, f(x), f(x[::-1])),
        wrong_means={
            "You reflect in 0, but this normal is not centred there.": rule.mean(f(x) + f(-x)) / 2,
            "1 - x mirrors a uniform draw, not this normal one.": rule.mean(f(x) + f(1 - x)) / 2,
            "You add up the two halves of a pair without averaging them.": 2 * rule.mean(f(x)),
        },
    )


@exercise(forbidden=LIBRARY, hints=HINTS, method=PAIRS, small_n=FEW_PAIRS)
def mirrored_lifetime(rng: np.random.Generator) -> Problem:
    rate, height, decay = rng.uniform([0.2, 1, 1.6], [0.4, 5, 2.2]).tolist()

    def f(x: np.ndarray) -> np.ndarray:
        return height * np.exp(-decay * rate * x)

    rule = exponential()
    x = rule.x / rate
    return Problem(
        arguments={"f": BlackBox(f, POSITIVE), "rate": rate, "n": N},
        **paired(rule, f(x), f(x[::-1])),
        wrong_means={
            "You reflect in the mean, which does not preserve a skewed distribution.": (
                rule.mean(f(x) + f(np.maximum(2 / rate - x, 0))) / 2
            ),
            "You used the rate as the mean lifetime.": rule.mean(f(rule.x * rate)),
        },
    )


@exercise(
    forbidden=LIBRARY,
    hints=HINTS | {"variance": "Go through the terms of f. Which of them does your mirror keep?"},
    method=Method(signs.coupled(np.abs) | signs.mirrored, UNPAIRED),
    small_n=FEW_PAIRS[1:],
    bias_variants=({"ripple": 2},),
)
def trading_profit(rng: np.random.Generator, ripple: float = 0) -> Problem:
    c, a, b, d = rng.uniform([1, 0.5, 1.8, 0.6], [3, 0.7, 2.2, 0.8]).tolist()

    def f(z: np.ndarray) -> np.ndarray:
        signal, move, slip = z[..., 0], z[..., 1], z[..., 2]
        remainder = 0.35 * np.cos(signal + move) + ripple * np.cos(1.5 * z).sum(axis=-1)
        return c + (a + b * signal) * move + d * slip + remainder

    rule = independent(*[normal(16)] * 3)
    values = f(rule.x)

    def with_signs(*flips: int) -> float:
        return pair_variance(rule, values, f(rule.x * flips))

    return Problem(
        arguments={"f": BlackBox(f, Input((3,))), "n": N},
        **paired(rule, values, f(rule.x * [1, -1, -1])),
        wrong_variances={
            "Reversing every input leaves the product of two of them unchanged.": (
                with_signs(-1, -1, -1)
            ),
            "The product now cancels, but a term in a single input does not.": with_signs(1, -1, 1),
        },
    )


@exercise(
    forbidden=LIBRARY,
    hints=HINTS
    | {
        "cost": "Every direction in a group is one evaluation.",
        "bias": "Every direction that you evaluate must be uniform on the whole circle.",
        "variance": "Average each of the two waves over one of your groups. Do both vanish?",
    },
    method=Method(signs.gains | signs.coupled(), "Your directions seem to be independent draws."),
    small_n=(12, 24),
)
def wind_power(rng: np.random.Generator) -> Problem:
    n, required_gain = 48, 10
    level, a, b = rng.uniform([4, 1.4, 0.7], [8, 1.6, 0.8]).tolist()
    phases = rng.uniform(-0.4, 0.4, 3)

    def f(angle: np.ndarray) -> np.ndarray:
        waves = a * np.cos(angle - phases[0]) + b * np.cos(2 * angle - phases[1])
        return level + waves + 0.3 * np.abs(np.sin(2.5 * (angle - phases[2])))

    rule = uniform(0, 2 * np.pi)
    values = f(rule.x)
    plain = rule.var(values) / n

    def with_partner(partner: np.ndarray) -> float:
        return rule.var((values + f(partner)) / 2) / (n / 2)

    return Problem(
        arguments={"f": BlackBox(f), "n": n},
        budget=n,
        exact=level + 0.3 * 2 / np.pi,
        variance=plain / required_gain,
        plain_variance=plain,
        wrong_variances={
            "Opposite directions cancel the first wave, but agree on the second. Must a group be "
            "a pair?": with_partner(rule.x + np.pi),
            "Reflecting the angle leaves a cosine as it is. Look for another symmetry of the "
            "circle.": with_partner(-rule.x),
        },
        wrong_stderrs={"It treats the members of a group as independent.": plain**0.5},
    )
