"""A billion evaluations in float32: ``python -m benchmarks.billion``.

Set ``JAX_NUM_CPU_DEVICES=2`` to share them between two devices. The digits should not change.
"""

import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import vrlib as vr
from vrlib._core.types import Key


def batch(key: Key) -> vr.Estimate:
    return vr.monte_carlo(key, jnp.exp, vr.Uniform(0.0, 1.0), 10**6)


def main() -> int:
    start = time.perf_counter()
    est = vr.batched(jax.random.key(0), batch, 1000)
    seconds, z = time.perf_counter() - start, (est.value - (np.e - 1)) / est.stderr
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3  # Linux counts kilobytes
    print(f"{est.evaluations:,} evaluations on {jax.local_device_count()} device(s)")
    print(f"{est.value:.12f} ± {est.stderr:.2e}, z = {z:+.1f}; {seconds:.0f} s, peak {peak:.0f} MB")
    return int(abs(z) > 4.4 or peak > 1000)


if __name__ == "__main__":
    sys.exit(main())
