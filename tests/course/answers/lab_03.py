from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from tests.course.answers import average, loop
from vrlib.course.lab import numpy_rng


def strata_in_jax(key, f, edges, counts, reuse=False):
    value = variance = 0.0
    for j, subkey in enumerate(jax.random.split(key, len(counts))):
        weight, count = edges[j + 1] - edges[j], int(counts[j])
        u = jax.random.uniform(key if reuse else subkey, (count,))
        values = f(edges[j] + weight * u)
        value += weight * values.mean()
        variance += weight**2 * values.var(ddof=1) / count
    return value, jnp.sqrt(variance)


@loop
def neyman_by_rounding(key, f, weights, stds, n):
    counts = 2 + jnp.floor((n - 10) * weights * stds / (weights @ stds)).astype(int)
    rng = numpy_rng(key)
    parts = [[f(j, rng.random()) for _ in range(count)] for j, count in enumerate(counts.tolist())]
    return combine(parts, weights)


def survey_by_one_hot(groups, scores, weights):
    member = jax.nn.one_hot(groups, 3)
    counts = member.sum(axis=0)
    means = scores @ member / counts
    variances = (scores - member @ means) ** 2 @ member / (counts - 1)
    return float(weights @ means), float(jnp.sqrt(weights**2 @ (variances / counts)))


def basket(key, f, direction, n, axis=None, keep=False, normalise=True, pooled=False, each=2):
    rng, strata = numpy_rng(key), n // each
    v = direction / np.linalg.norm(direction) if normalise else direction
    v = v if axis is None else np.eye(6)[axis]
    along = special.ndtri((np.arange(strata)[:, None] + rng.random((strata, each))) / strata)
    z = rng.normal(size=(strata, each, 6))
    values = f(z + (along - (0 if keep else z @ v))[..., None] * v)
    return combine(values, np.full(strata, 1 / strata), "pooled error" if pooled else "")


RIGHT = {
    "given_strata": strata_in_jax,
    "neyman": neyman_by_rounding,
    "reweighted_survey": survey_by_one_hot,
    "basket": partial(basket, each=4),
}


def combine(parts, weights, mistake=""):
    means, stderrs = np.array([average(part) for part in parts]).T
    weights = np.full(len(parts), 1 / len(parts)) if mistake == "equal weights" else weights
    pooled = average(np.concatenate(parts))
    stderr = np.sqrt(weights ** (1 if mistake == "unsquared" else 2) @ stderrs**2)
    return {
        "pooled": pooled,
        "pooled error": (weights @ means, pooled[1]),
    }.get(mistake, (weights @ means, stderr))


def given(key, f, edges, counts, mistake):
    parts = [f(u) for u in map(numpy_rng(key).uniform, edges, edges[1:], counts)]
    return combine(parts, np.diff(edges), mistake)


def allocated(key, f, weights, stds, n, shares=np.multiply, rounding=None, mistake=""):
    rng, wanted = numpy_rng(key), shares(weights, stds) / shares(weights, stds).sum()
    counts = rounding(n * wanted) if rounding else 2 + np.floor((n - 10) * wanted)
    parts = [f(j, rng.random(int(count))) for j, count in enumerate(counts)]
    return combine(parts, weights, mistake)


def survey(groups, scores, weights, mistake):
    return combine([scores[groups == j] for j in range(3)], weights, mistake)


def survey_over_n(groups, scores, weights):
    parts = [scores[groups == j] for j in range(3)]
    variances = np.array([part.var(ddof=1) for part in parts])
    return combine(parts, weights)[0], np.sqrt(weights**2 @ variances / len(scores))


WRONG = {
    "given_strata": [
        (partial(given, mistake="equal weights"), "every stratum the same weight"),
        (partial(given, mistake="pooled"), "weights each stratum by its count"),
        (partial(given, mistake="pooled error"), "variance between the strata"),
        (partial(given, mistake="unsquared"), "by its square"),
        (lambda k, f, edges, counts: given(k, f, edges, [8] * 4, ""), "Use the given"),
        (lambda k, f, e, c: given(k, f, np.linspace(0, 1, 5), [8] * 4, ""), "Use the given"),
        (partial(strata_in_jax, reuse=True), "key that has been used already"),
        (lambda k, f, e, counts: average(f(numpy_rng(k).random(sum(counts)))), "plain Monte Carlo"),
    ],
    "neyman": [
        (partial(allocated, shares=lambda w, s: w), "ignore the spreads"),
        (partial(allocated, shares=lambda w, s: s), "ignore the weights"),
        (partial(allocated, shares=lambda w, s: w * s**2), "follow the variances"),
        (partial(allocated, shares=lambda w, s: w**0), "counts are equal"),
        (partial(allocated, rounding=lambda c: np.maximum(2, c.round())), "Rounding the counts"),
        (partial(allocated, rounding=np.floor), "a mean of no values"),
        (partial(allocated, mistake="equal weights"), "every stratum the same weight"),
    ],
    "reweighted_survey": [
        (partial(survey, mistake="pooled"), "weights each stratum by its count"),
        (partial(survey, mistake="equal weights"), "every stratum the same weight"),
        (survey_over_n, "size of the whole sample"),
    ],
    "basket": [
        (partial(basket, axis=0), "say little about f"),
        (partial(basket, keep=True), "still has its own component"),
        (partial(basket, normalise=False), "length of the direction"),
        (partial(basket, pooled=True), "variance between the strata"),
    ],
}
