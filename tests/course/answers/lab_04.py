from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from tests.course.answers import average, loop
from vrlib.course.lab import numpy_rng


def change_by_one_key(key, f, old, new, n):
    before, after = (f(m + s * jax.random.normal(key, (n // 2,), "float32")) for m, s in (old, new))
    gaps = after - before
    return float(gaps.mean()), float(gaps.std(ddof=1)) / (n / 2) ** 0.5


@loop
def tables_by_counting(key, f, old, new, n):
    def quantile(table, u):
        for count, total in enumerate(np.cumsum(table)):
            if u < total:
                return count
        return 20

    return average(
        [f(quantile(new, u)) - f(quantile(old, u)) for u in numpy_rng(key).random(n // 2)]
    )


def one_parameter_at_a_time(key, simulate, theta, step, n):
    values, stderrs, theta = [], [], jnp.asarray(theta)
    for k in range(3):
        z = jax.random.normal(jax.random.fold_in(key, k), (n // 6,))
        ends = [jax.vmap(simulate, (None, 0))(theta.at[k].add(s), z) for s in (step, -step)]
        slopes = (ends[0] - ends[1]) / (2 * step)
        values.append(slopes.mean())
        stderrs.append(slopes.std(ddof=1) / (n / 6) ** 0.5)
    return values, stderrs


def bakeries(key, old, new, n, order=(1, 3, 5, 7, 0, 2, 4, 6), mirror=True, rebate=None):
    u = numpy_rng(key).random((n // 2, 9))
    theirs = u[:, [8, *order]]
    if mirror:
        theirs[:, 5:] = 1 - theirs[:, 5:]
    if rebate is not None:
        theirs[:, 0] = rebate
    return average(new(theirs) - old(u[:, :8]))


RIGHT = {
    "normal_change": change_by_one_key,
    "table_change": tables_by_counting,
    "central_differences": one_parameter_at_a_time,
    "two_bakeries": bakeries,
}


def finish(before, after, mistake):
    value, stderr = average(after - before)
    if mistake == "separate":
        stderr = np.hypot(average(before)[1], average(after)[1])
    return -value if mistake == "backwards" else value, stderr


def noise(draw, mistake):
    first = draw()
    return first, draw() if mistake == "independent" else first


def change(key, f, old, new, n, mistake):
    count = n if mistake == "n each" else n // 2
    z, w = noise(partial(numpy_rng(key).normal, size=count), mistake)
    scale = old[1] if mistake == "old scale" else new[1]
    return finish(f(old[0] + old[1] * z), f(new[0] + scale * w), mistake)


def tables(key, f, old, new, n, mistake):
    u, v = noise(partial(numpy_rng(key).random, n // 2), mistake)
    return finish(f(np.searchsorted(old.cumsum(), u)), f(np.searchsorted(new.cumsum(), v)), mistake)


def same_key_to_categorical(key, f, old, new, n):
    before, after = (f(jax.random.categorical(key, np.log(t), shape=(n // 2,))) for t in (old, new))
    return (after - before).mean(), (after - before).std(ddof=1) / (n / 2) ** 0.5


def differences(key, simulate, theta, step, n, mistake):
    draws = n // 2 if mistake == "n each" else n // 6
    z, w = noise(partial(numpy_rng(key).normal, size=(draws, 1)), mistake)
    moves, back = step * np.eye(3), 0 if mistake == "forward" else 1
    rise = simulate(theta + moves, z) - simulate(theta - back * moves, w)
    return average(rise / (step if mistake in ("forward", "one step") else 2 * step))


WRONG = {
    "normal_change": [
        (partial(change, mistake="independent"), "two independent sides"),
        (partial(change, mistake="separate"), "adds the variances of the two sides"),
        (partial(change, mistake="backwards"), "sign is reversed"),
        (partial(change, mistake="old scale"), "keep the old scale"),
        (partial(change, mistake="n each"), "both sides together"),
    ],
    "table_change": [
        (partial(tables, mistake="independent"), "two independent sides"),
        (partial(tables, mistake="separate"), "adds the variances of the two sides"),
        (lambda key, f, *rest: tables(key, lambda k: f(k - 1), *rest, ""), "one too low"),
        (lambda key, f, *rest: tables(key, lambda k: f(k + 1), *rest, ""), "one too high"),
        (same_key_to_categorical, "the way the sampler uses it"),
    ],
    "central_differences": [
        (partial(differences, mistake="independent"), "two independent sides"),
        (partial(differences, mistake="forward"), "one-sided difference"),
        (partial(differences, mistake="one step"), "how far apart"),
        (partial(differences, mistake="n each"), "each draw and each parameter"),
    ],
    "two_bakeries": [
        (partial(bakeries, order=range(8), mirror=False), "out of step"),
        (partial(bakeries, mirror=False), "means less on the other"),
        (partial(bakeries, rebate=0.5), "keep its own distribution"),
    ],
}
