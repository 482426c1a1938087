"""Time what a notebook's user feels, with no ``jit``: ``python -m benchmarks.calls``.

The first call starts from empty caches, so it is mostly JAX compiling each operation. The
hand-written version, also without ``jit``, shows how much of that any JAX code pays.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import vrlib as vr
from benchmarks._by_hand import Run, contestants

DIMENSIONS, DRAWS, LATER_CALLS = 31, 10_000, 5


def first_and_later(run: Run, dist: vr.Normal) -> tuple[float, float]:
    """The seconds of the first call, and the median of those after it."""
    keys, seconds = list(jax.random.split(jax.random.key(0), 1 + LATER_CALLS)), []
    jax.clear_caches()
    for key in keys:
        start = time.perf_counter()
        jax.block_until_ready(run(key, dist))
        seconds.append(time.perf_counter() - start)
    return seconds[0], float(np.median(seconds[1:]))


def main() -> None:
    dist = vr.Normal(jnp.ones(DIMENSIONS), jnp.ones(DIMENSIONS))
    print(f"{'':21}{'first call':>11}{'/ by hand':>11}{'later call':>12}{'/ by hand':>11}")
    for name, pair in contestants(DIMENSIONS, DRAWS).items():
        (first, later), (hand_first, hand_later) = (first_and_later(run, dist) for run in pair)
        print(
            f"{name:21}{first:9.2f} s{first / hand_first:11.1f}"
            f"{1000 * later:9.0f} ms{later / hand_later:11.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
