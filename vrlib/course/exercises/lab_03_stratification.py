"""The exercises of Lab 3, on stratification."""

import itertools

import numpy as np
from scipy import special, stats

import vrlib as vr
from vrlib.course.checks import BlackBox, Input, Method, Points, Problem, exercise, signs
from vrlib.course.exercises._rules import UNIT, normal, uniform

LIBRARY = (vr.stratified, vr.post_stratified, vr.allocate, vr.Population.estimate)
STDERR_HINT = (
    "Add up the variances of the strata's averages, each with its squared weight. With few draws "
    "in a stratum, its sample variance needs ddof=1."
)
POOLED = "It pools all the values, and so includes the variance between the strata."


def wrong_weights(means: np.ndarray, counts: np.ndarray) -> dict[str, float]:
    return {
        "You give every stratum the same weight, but they are not equally likely.": means.mean(),
        "You average all the values together, which weights each stratum by its count.": (
            np.average(means, weights=counts)
        ),
    }


@signs.in_most_runs
def has_the_counts(f: np.ndarray, edges: np.ndarray, counts: np.ndarray, **_: object) -> bool:
    unused = counts - np.histogram(f, edges)[0]
    return bool(np.all(np.abs(unused) <= 1))  # pairs cannot fill an odd count


@exercise(
    forbidden=LIBRARY,
    hints={
        "cost": "Stratum j gets counts[j] evaluations, and no more.",
        "bias": "Each draw must be uniform within its stratum, and weighted by its width.",
        "variance": "Use the given edges and counts, and sample the strata independently.",
        "stderr": STDERR_HINT,
    },
    variants=({"lopsided": False}, {"lopsided": True}),
    bias_variants=({"lopsided": True, "dents": 5},),
    method=Method(
        signs.confined | has_the_counts | signs.known_slip,
        "Your draws do not keep to strata.",
        {"Give stratum j its counts[j] draws, between the given edges.": has_the_counts},
    ),
)
def given_strata(rng: np.random.Generator, lopsided: bool, dents: float = 0) -> Problem:
    edges = np.array([0, *(rng.uniform(-0.02, 0.02, 3) + np.array([0.14, 0.36, 0.65])), 1])
    height, counts = rng.uniform(1, 5), np.array([3, 3, 3, 23] if lopsided else [10, 8, 8, 6])

    def f(u: np.ndarray) -> np.ndarray:
        dent = np.cos(2 * np.pi * np.interp(u, edges, np.arange(5)))  # one in each stratum
        return height * ((np.exp(5 * u - 4) if lopsided else np.log(u + 0.05)) + dents * dent)

    rules = [uniform(low, high) for low, high in itertools.pairwise(edges)]
    means, variances = np.array([(r.mean(f(r.x)), r.var(f(r.x))) for r in rules]).T
    weights, n, whole = np.diff(edges), int(counts.sum()), uniform()
    pooled = np.average(variances + (means - means @ counts / n) ** 2, weights=counts)
    return Problem(
        arguments={"f": BlackBox(f, UNIT), "edges": edges, "counts": counts},
        budget=n,
        exact=weights @ means,
        variance=np.sum(weights**2 * variances / counts),
        plain_variance=whole.var(f(whole.x)) / n,
        wrong_means=wrong_weights(means, counts),
        wrong_variances={
            "You spread the draws evenly. Use the given counts, and the given edges.": (
                np.sum(weights**2 * variances / (n / 4))
            )
        },
        wrong_stderrs={
            POOLED: (pooled / n) ** 0.5,
            "A weight multiplies a variance by its square.": (weights @ (variances / counts))
            ** 0.5,
        },
    )


@exercise(
    forbidden=LIBRARY,
    hints={
        "cost": "Rounding the counts, or raising them to 2, must not take their sum past n.",
        "bias": "Whatever the counts, it is the weights that say how much each stratum matters.",
        "variance": "Look at your counts. Which stratum's term of the variance is the largest?",
        "stderr": STDERR_HINT,
    },
    method=Method(
        signs.uses("stds") | signs.in_most_runs(lambda f, **_: len(set(f[:, 0])) == 5),
        "Decide a count for each class, in place of drawing the classes at random.",
    ),
    bias_variants=({"power": 6, "needs": 5 * (0.2,)},),
)
def neyman(
    rng: np.random.Generator,
    power: int = 1,
    needs: tuple[float, ...] = (0.07, 0.72, 0.1, 0.1, 0.01),
) -> Problem:
    n, order = 48, rng.permutation(5)
    weights = np.array([0.0002, 0.1, 0.15, 0.3, 0.4498])[order]
    stds = rng.uniform(1, 3) * np.array(needs)[order] / weights
    means = stds * rng.uniform(2, 3, 5)

    def f(stratum: np.ndarray, u: np.ndarray) -> np.ndarray:
        standardised = ((power + 1) * u**power - 1) * (2 * power + 1) ** 0.5 / power
        return means[stratum] + stds[stratum] * standardised

    def counts_for(shares: np.ndarray) -> np.ndarray:
        return 2 + np.floor((n - 10) * shares / shares.sum())

    def variance_for(shares: np.ndarray) -> float:
        return float(np.sum((weights * stds) ** 2 / counts_for(shares)))

    exact, box = weights @ means, BlackBox(f, Input(low=0, high=4, whole=True), UNIT)
    return Problem(
        arguments={"f": box, "weights": weights, "stds": stds, "n": n},
        budget=n,
        exact=exact,
        variance=1.1 * (weights @ stds) ** 2 / n,  # a tenth more, for whole counts
        plain_variance=weights @ (stds**2 + (means - exact) ** 2) / n,
        wrong_means=wrong_weights(means, counts_for(weights * stds)),
        wrong_variances={
            "Your counts follow the weights alone, and ignore the spreads.": variance_for(weights),
            "Your counts follow the spreads alone, and ignore the weights.": variance_for(stds),
            "Your counts are equal, or follow the variances where they should follow the "
            "standard deviations.": (variance_for(weights * stds**2) * variance_for(stds**0))
            ** 0.5,
        },
    )


@exercise(
    Points(bias=4, variance=2, stderr=4),
    forbidden=LIBRARY,
    hints={
        "bias": "Each group's average should count as much as the group does in the population.",
        "variance": "Use every reply, and each group's own number of replies.",
        "stderr": STDERR_HINT + " Each average has its own number of replies.",
    },
    method=Method(
        signs.uses("weights", "groups"), "Average each group by itself, and weight those."
    ),
    bias_variants=({"replies": (0.05, 0.35, 0.6)},),
)
def reweighted_survey(
    rng: np.random.Generator, replies: tuple[float, ...] = (0.25, 0.3, 0.45)
) -> Problem:
    n, order = 80, rng.permutation(3)
    weights, replying = np.array([[0.6, 0.3, 0.1], replies])[:, order]
    means = (rng.uniform(-0.3, 0.3, 3) + np.array([3, 6, 8]))[order]
    stds = rng.uniform(0.8, 1.2, 3)

    def data(rng: np.random.Generator) -> dict[str, np.ndarray]:
        groups = rng.choice(3, n, p=replying)
        if np.bincount(groups, minlength=3).min() < 2:
            return data(rng)
        return {"groups": groups, "scores": rng.normal(means[groups], stds[groups])}

    def by_group(groups: np.ndarray, scores: np.ndarray) -> float:
        return float(np.sum(scores * (weights / np.bincount(groups))[groups]))

    sizes = np.arange(2, n + 1)[:, None]
    inverse_count = np.sum(stats.binom.pmf(sizes, n, replying) / sizes, axis=0)
    exact = weights @ means
    return Problem(
        arguments={"weights": weights},
        data=data,
        references=[by_group],
        exact=exact,
        variance=np.sum((weights * stds) ** 2 * inverse_count),
        plain_variance=weights @ (stds**2 + (means - exact) ** 2) / n,
        wrong_means=wrong_weights(means, replying),
        wrong_stderrs={
            POOLED: (replying @ (stds**2 + (means - replying @ means) ** 2) / n) ** 0.5,
            "It divides by the size of the whole sample, not by each group's count.": (
                (np.sum((weights * stds) ** 2) / n) ** 0.5
            ),
        },
    )


@exercise(
    forbidden=LIBRARY,
    hints={
        "cost": "Every row that you pass to f is one evaluation.",
        "bias": "Taken together, your draws must be standard normal in every direction. Is the "
        "length of the direction allowed for?",
        "variance": "Stratify the one number that f mostly depends on, and use enough strata.",
        "stderr": STDERR_HINT,
    },
    method=Method(
        signs.gains | signs.uses("direction") | signs.confined, "Your draws seem to be plain ones."
    ),
    bias_variants=({"skew": 10, "ripple": 0.5},),
)
def basket(rng: np.random.Generator, skew: float = 0, ripple: float = 0) -> Problem:
    n, required_gain = 48, 8
    direction = rng.uniform(0.8, 1.2, 6)
    height, strike = rng.uniform([2, 0.8], [5, 1]).tolist()
    along, across = np.linalg.qr(np.stack([direction, rng.normal(size=6)], axis=1)).Q.T
    along = along * np.sign(along @ direction)

    def main(t: np.ndarray) -> np.ndarray:
        return height * (1 + np.tanh(t - strike))

    def f(z: np.ndarray) -> np.ndarray:
        # Its mean is 0, but it is 1 or -1 in the middle of every equal stratum.
        wave = np.cos(2 * np.pi * n * special.ndtr(z @ along))
        return main(z @ along) + rest(z @ across) + height * ripple * wave

    def rest(t: np.ndarray) -> np.ndarray:
        return height * (0.1 * np.tanh(t) + skew * special.expit(6 * (t - 1)))

    rule = normal(400)
    plain = (rule.var(main(rule.x)) + rule.var(rest(rule.x))) / n
    box = BlackBox(f, Input((6,)))
    return Problem(
        arguments={"f": box, "direction": direction, "n": n},
        budget=n,
        exact=rule.mean(main(rule.x) + rest(rule.x)),
        variance=plain / required_gain,
        plain_variance=plain,
        wrong_means={
            "You add the stratified part to noise that still has its own component along the "
            "direction.": rule.mean(main(2**0.5 * rule.x) + rest(rule.x))
        },
        wrong_variances={
            "This is close to plain Monte Carlo. If you use strata, they say little about f.": plain
        },
        wrong_stderrs={POOLED: plain**0.5},
    )
