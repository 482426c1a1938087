"""Chapter 8's variational experiment with 50 draws a step for every estimator.

The chapter gives the measure-valued estimator one draw, because 50 take too long there.
"""

import argparse
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import tqdm

import vrlib as vr
from vrlib import problems

STEPS, ROWS, DRAWS = 5000, 32, 50
ESTIMATORS: dict[str, Callable[..., vr.Estimate]] = {
    "score function": partial(vr.grad.score_function, baseline=None),
    "score with baseline": vr.grad.score_function,
    "pathwise": vr.grad.pathwise,
    "measure-valued": vr.grad.measure_valued,
}
MODEL = problems.breast_cancer()


def posterior(params: jax.Array) -> vr.Normal:
    return vr.Normal(params[0], jnp.exp(params[1]))


@partial(jax.jit, static_argnames="name")
def final_bound(key: jax.Array, name: str) -> jax.Array:
    optimiser = optax.sgd(optax.cosine_decay_schedule(1e-3, STEPS))

    def loss(params: jax.Array, keys: jax.Array) -> jax.Array:
        rows, q = jax.random.randint(keys[0], (ROWS,), 0, len(MODEL.labels)), posterior(params)
        fit = partial(MODEL.log_likelihood, rows=rows)
        mean_fit = vr.grad.expectation(keys[1], fit, q, DRAWS, estimator=ESTIMATORS[name])
        return MODEL.divergence(q) - mean_fit

    def step(carry: tuple, keys: jax.Array) -> tuple[tuple, None]:
        updates, state = optimiser.update(jax.grad(loss)(carry[0], keys), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    start = jnp.zeros((2, MODEL.features.shape[1]))
    keys = jax.random.split(key, (STEPS, 2))
    (params, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), keys)
    return MODEL.bound(posterior(params))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    for name in ESTIMATORS:
        runs = tqdm(seeds, desc=name, leave=False)
        bounds = [float(final_bound(jax.random.key(seed), name)) for seed in runs]
        print(f"{name:20} bound {np.mean(bounds):.2f} ({min(bounds):.2f} to {max(bounds):.2f})")


if __name__ == "__main__":
    main()
