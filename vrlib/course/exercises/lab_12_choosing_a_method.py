"""The exercises of Lab 12, the capstone. Any method is allowed, and the marks follow the gain."""

import numpy as np
from scipy import special

from vrlib.course.checks import BlackBox, Input, Method, Points, Problem, exercise, signs
from vrlib.course.exercises._rules import POSITIVE, exponential, independent, normal, uniform

N = 64
VALUE_ONLY = Points(cost=1, bias=2, variance=7)
WITH_STDERR = Points(cost=1, bias=1, variance=6, stderr=2)


@exercise(
    WITH_STDERR,
    by_gain=True,
    shares_keys=True,
    hints={
        "cost": "An evaluation for either workshop counts.",
        "bias": "Each workshop needs times from its own exponential distribution.",
        "variance": "What is the difference a function of, and how does it vary with that?",
        "stderr": "Find the independent units of your design, and take the spread of those.",
    },
)
def faster_repairs(rng: np.random.Generator) -> Problem:
    old, speed_up, price, patience = rng.uniform([0.4, 1.25, 50, 0.9], [0.8, 1.35, 100, 1.1])
    new, decay = old * speed_up, old * patience

    def loss(days: np.ndarray) -> np.ndarray:
        return -price * np.expm1(-decay * days)

    rule = exponential()
    before, after = loss(rule.x / old), loss(rule.x / new)
    exact = price * decay * (1 / (old + decay) - 1 / (new + decay))
    plain, common = (rule.var(before) + rule.var(after)) / (N / 2), rule.var(before - after)
    return Problem(
        arguments={"loss": BlackBox(loss, POSITIVE), "old": old, "new": new, "n": N},
        budget=N,
        exact=exact,
        variance=plain / 2000,
        plain_variance=plain,
        wrong_means={
            "The sign is reversed: the saving is the old loss minus the new.": -exact,
            "You multiply by the rates. An exponential time with rate r has the mean 1 / r.": (
                rule.mean(loss(rule.x * old) - loss(rule.x * new))
            ),
        },
        wrong_variances={
            "The two workshops seem to get separate luck.": plain,
            "Both sides share their luck, which is a good start. What is left is a smooth "
            "function of one random number.": common / (N / 2),
        },
        wrong_stderrs={
            "It treats your differences as independent draws, and they are not.": (
                (common / (N / 2)) ** 0.5
            )
        },
    )


@exercise(
    VALUE_ONLY,
    by_gain=True,
    shares_keys=True,
    hints={
        "cost": "Each row of eight numbers is one evaluation.",
        "bias": "Every point that you evaluate must be uniform on the cube, taken by itself.",
        "variance": "Every input matters, but they barely interact. Can you balance each one?",
    },
    method=Method(
        signs.gains | signs.confined | signs.known_slip, "Your rows seem to be plain draws."
    ),
    bias_variants=({"rim": 20},),
)
def factory_output(rng: np.random.Generator, rim: float = 0) -> Problem:
    level, heights = rng.uniform(50, 100), rng.uniform(3, 5, 8)
    turns, phases, interaction = rng.uniform(4, 6, 8), rng.uniform(0, 2 * np.pi, 8), 3

    def effects(u: np.ndarray) -> np.ndarray:
        return heights * (np.cos(turns * u + phases) + rim * (2 * u - 1) ** 16)

    def output(u: np.ndarray) -> np.ndarray:
        return level + effects(u).sum(axis=-1) + interaction * np.prod(u[..., :2] - 0.5, axis=-1)

    rule = uniform()
    each = effects(rule.x[:, None])
    plain = (rule.var(each) + interaction**2 / 144) / N
    return Problem(
        arguments={"output": BlackBox(output, Input((8,), low=0, high=1)), "n": N},
        budget=N,
        exact=level + float(np.sum(rule.weights @ each)),
        variance=plain / 300,
        plain_variance=plain,
        wrong_means={
            "All eight inputs move together. Each needs a random order of its own.": (
                rule.mean(output(np.tile(rule.x[:, None], 8)))
            )
        },
    )


@exercise(
    VALUE_ONLY,
    by_gain=True,
    shares_keys=True,
    hints={
        "cost": "Only the calls of surge count. Those of rough are free.",
        "bias": "The rough model may guide or correct your estimate, but cannot replace surge.",
        "variance": "You know two things: the law of the wall's strength, and a free model. Use "
        "both, and let the model imitate the very thing that you average. If you do, remember that "
        "an estimate of the model's mean has noise too, and give it more draws.",
    },
    bias_variants=({"margin": 3.6, "bend": 1.2},),
)
def flood_risk(rng: np.random.Generator, margin: float = 3, bend: float = 0) -> Problem:
    calm, spread, shift = rng.uniform([2, 0.45, -0.1], [4, 0.55, 0.1]).tolist()
    strength = calm + margin + shift

    def rough(u: np.ndarray) -> np.ndarray:
        tide, wind, river = np.moveaxis(u, -1, 0)
        return calm + 1.5 * np.sin(np.pi * tide) + wind * (1 + np.cos(9 * (tide + river)))

    def surge(u: np.ndarray) -> np.ndarray:
        height, error = rough(u), 0.03 + 0.04 * np.sin(7 * u[..., 1] * u[..., 2])
        return height + error + bend * (height - calm - 1.5) ** 2

    def chance(height: np.ndarray) -> np.ndarray:
        return special.ndtr((height - strength) / spread)

    rule, cube = independent(*3 * [uniform(size=40)]), Input((3,), low=0, high=1)
    chances, heights = chance(surge(rule.x)), rough(rule.x)
    exact, conditioned = rule.mean(chances), rule.var(chances)
    plain = exact * (1 - exact) / N
    straight = conditioned - rule.mean((chances - exact) * heights) ** 2 / rule.var(heights)
    boxes = {"surge": BlackBox(surge, cube), "rough": BlackBox(rough, cube, cost=0)}
    return Problem(
        arguments={**boxes, "strength": strength, "spread": spread, "n": N},
        budget=N,
        exact=exact,
        variance=plain / 130,
        plain_variance=plain,
        wrong_means={"That is the chance that the wall holds.": 1 - exact},
        wrong_variances={
            "You seem to draw the wall's strength. Given the surge, you can calculate the "
            "chance.": plain,
            "You calculate the chance given the surge, which is a good start. The free model "
            "can predict that chance.": conditioned / N,
            "This is about what the model's height gains as a control. The chance is far from "
            "linear in the height, and the model can predict the chance itself.": straight / N,
        },
    )


@exercise(
    VALUE_ONLY,
    by_gain=True,
    shares_keys=True,
    hints={
        "cost": "Each pair of positions is one evaluation, and n must cover both derivatives.",
        "bias": "The cost jumps, so neither its slope nor a wide difference gives the gradient.",
        "variance": "Choose an estimator that ignores constants and the other dial. It is then a "
        "mean like any other: what is still random in it?",
    },
)
def two_dials(rng: np.random.Generator) -> Problem:
    loc, scale = rng.uniform(2, 5, 2), rng.uniform(0.5, 1.5, 2)
    level, jump, slopes = rng.uniform(4, 5), rng.uniform(0.8, 1.2), rng.uniform(1, 1.5, 2)
    limit, slopes = rng.uniform(0.6, 0.9), slopes * [1, -1]

    def cost(x: np.ndarray) -> np.ndarray:
        z = (x - loc) / scale
        return level + np.tanh(z) @ slopes + jump * (z[..., 0] > limit)

    smooth = normal().mean(1 - np.tanh(normal().x) ** 2) * slopes / scale
    exact = smooth + np.array([jump * np.exp(-(limit**2) / 2) / (2 * np.pi) ** 0.5, 0]) / scale
    # An even grid of quantiles, because a Gaussian rule would stumble on the jump.
    z = special.ndtri((np.indices((400, 200)).reshape(2, -1).T + 0.5) / [400, 200])
    costs = cost(loc + scale * z)[:, None]
    plain, centred = (np.var((costs - b) * z / scale, axis=0).sum() / N for b in (0, costs.mean()))
    return Problem(
        arguments={"cost": BlackBox(cost, Input((2,))), "loc": loc, "scale": scale, "n": N},
        budget=N,
        exact=exact,
        variance=plain / 2500,
        plain_variance=plain,
        wrong_means={
            "A factor of 1 / scale is missing.": exact * scale,
            "The constant of the weak derivative lacks its root of 2 pi.": (
                exact * (2 * np.pi) ** 0.5
            ),
        },
        wrong_variances={
            "This is the score function with no baseline, which pays for the size of the "
            "cost.": plain,
            "A baseline is a good start. But with only two parameters, you can afford an "
            "estimator that moves one dial at a time.": centred,
        },
    )
