"""Six gradient estimators train a sigmoid belief network on 4,000 real MNIST images.

Each method gets the best of the same three learning rates, by its training bound halfway through a
run on another seed. The variances are all measured at the parameters of the REBAR runs.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from vrlib import problems
from vrlib.problems.belief_training import EVALUATIONS, Learner, gradient_variance, start, train

RATES, TUNING_SEED = (1e-3, 3e-3, 1e-2), 1000
# The last is twice the one before, so that methods of both costs can be set at equal evaluations.
STOPS = (1000, 4000, 8000)
SETTLING_STEPS = 500  # for an estimator to adapt to the parameters where it is measured
IMAGES, HELD_OUT = map(jnp.asarray, problems.binarised_mnist())
bound = jax.jit(problems.BeliefNetwork.bound)


def run(method: str, seed: int, rate: float, stops: tuple[int, ...]) -> list[Learner]:
    keys = jax.random.split(jax.random.key(seed), 2 + len(STOPS))
    learners = [start(keys[0], method, problems.BeliefNetwork(keys[1], IMAGES))]
    for key, steps in zip(keys[2:], np.diff([0, *stops]), strict=False):
        learners.append(train(key, method, learners[-1], IMAGES, int(steps), rate))
    return jax.block_until_ready(learners[1:])


def score(learner: Learner, images: jax.Array) -> float:
    return float(np.mean([bound(learner.network, jax.random.key(i), images) for i in range(4)]))


def variance(method: str, own: Learner, at: Learner, seed: int) -> float:
    keys = jax.random.split(jax.random.key(seed + 100))
    settled = train(keys[0], method, own._replace(network=at.network), IMAGES, SETTLING_STEPS, 0)
    return gradient_variance(keys[1], method, settled, IMAGES, 4)


def table(title: str, columns: list[str], rows: dict[str, np.ndarray], form: str) -> None:
    """Each row has an axis for the seeds and one for the columns."""
    print(f"\n{title}: mean (lowest to highest)\n{'':16}" + "".join(f"{c:>28}" for c in columns))
    for method, found in rows.items():
        cells = (f"{c.mean():{form}} ({c.min():{form}} to {c.max():{form}})" for c in found.T)
        print(f"{method:16}" + "".join(f"{cell:>28}" for cell in cells), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds, began, runs = range(parser.parse_args().seeds), time.perf_counter(), {}
    for method in tqdm(EVALUATIONS, desc="training", leave=False):
        tried = [score(run(method, TUNING_SEED, rate, STOPS[:2])[-1], IMAGES) for rate in RATES]
        rate = RATES[np.argmax(tried)]
        tqdm.write(f"{method:16}rate {rate:g}, from the bounds {np.round(tried, 1)}")
        runs[method] = [run(method, seed, rate, STOPS) for seed in seeds]

    steps = [f"step {stop}" for stop in STOPS]
    for title, images in [("training", IMAGES), ("held-out", HELD_OUT)]:
        rows = {}
        for method, found in runs.items():
            bounds = np.array([[score(learner, images) for learner in one] for one in found])
            rows[method] = np.column_stack([bounds, bounds[:, -EVALUATIONS[method]]])
        table(f"The {title} bound", [*steps, f"{STOPS[-1]} evaluations"], rows, ".1f")

    variances = {
        method: np.array(
            [
                [variance(method, *pair, seed) for pair in zip(one, at, strict=True)]
                for seed, one, at in zip(seeds, runs[method], runs["REBAR"], strict=True)
            ]
        )
        for method in tqdm(EVALUATIONS, desc="variances", leave=False)
    }
    table("The variance of one step", steps, variances, ".0f")
    plain = variances["moving average"]
    gains = {method: plain / found / EVALUATIONS[method] for method, found in variances.items()}
    table("The gain for each evaluation, over the moving average", steps, gains, ".1f")
    print(f"\n{(time.perf_counter() - began) / 60:.1f} minutes in all")


if __name__ == "__main__":
    main()
