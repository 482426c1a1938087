"""Time the gradient estimators against `optax.monte_carlo`: ``make benchmark-optax``.

That module last shipped in Optax 0.2.6, so the target installs it in an environment of its own.
Optax returns every draw's gradient. Both sides are jitted, and give the mean and its standard error
for the location and the scale of a diagonal Gaussian.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vrlib as vr
from benchmarks._timing import cost, race, with_checks, with_quartiles
from vrlib._core.types import Array, Key


def with_jitted_f(key: Key, f: Callable[..., Any], dist: vr.Normal, n: int) -> vr.grad.Gradient:
    return vr.grad.measure_valued(key, jax.jit(f), dist, n)


SIZES = [(31, 10_000), (100, 2000)]
# Our estimator, the name of theirs, and how many times faster ours should be.
RIVALS: dict[str, tuple[Callable[..., Any], str, float]] = {
    "score function": (partial(vr.grad.score_function, baseline=None), "score_function", 3),
    "with a baseline": (vr.grad.score_function, "score_function", 3),
    "pathwise": (vr.grad.pathwise, "pathwise", 3),
    "measure-valued": (vr.grad.measure_valued, "measure_valued", 1),
    "the same, jitted f": (with_jitted_f, "measure_valued", 1),
}


def ours(estimator: Callable[..., Any], n: int, key: Key, loc: Array, log_scale: Array) -> Array:
    scale = jnp.exp(log_scale)
    grad = estimator(key, cost, vr.Normal(loc, scale), n)
    return jnp.array([[part.loc, part.scale * scale] for part in (grad.value, grad.stderr)])


def theirs(name: str, n: int, key: Key, loc: Array, log_scale: Array) -> Array:
    estimator = getattr(optax.monte_carlo, f"{name}_jacobians")
    terms = estimator(cost, [loc, log_scale], optax.multi_normal, key, n)
    return jnp.array([[t.mean(0) for t in terms], [t.std(0, ddof=1) / n**0.5 for t in terms]])


def main() -> int:
    warnings.simplefilter("ignore", DeprecationWarning)
    missed = 0
    for d, n in SIZES:
        print(f"\n{d} dimensions, n = {n:,}")
        print(f"{'':19}{'Optax':>10}  {'speed-up, checks off':22}checks on")
        exact = np.array([[d / 5 - np.sin(1) * np.exp(-0.5)], [0.2 - np.cos(1) * np.exp(-0.5)]])
        for label, (estimator, name, target) in RIVALS.items():
            runs = [with_checks(setting, partial(ours, estimator, n)) for setting in ("off", "on")]
            arguments = jax.random.key(0), jnp.ones(d), jnp.zeros(d)
            results, (off, on, peer) = race([*runs, partial(theirs, name, n)], arguments, 21)
            right = all(np.all(abs(value - exact) < 5.5 * stderr) for value, stderr in results)
            verdict = "WRONG" if not right else "short" if np.median(peer / off) < target else ""
            missed += bool(verdict)
            print(
                f"{label:19}{1000 * np.median(peer):7.1f} ms  {with_quartiles(peer / off)}  "
                f"{with_quartiles(peer / on)}  {verdict}",
                flush=True,
            )
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
