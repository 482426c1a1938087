"""Running an estimator many times, to see its distribution."""

import dataclasses
from typing import Any

import jax
import numpy as np

from vrlib._checks import check_count, check_key
from vrlib._tracing import has_hidden_randomness, is_tracing_error
from vrlib._types import Array, Estimator, Key, PyTree
from vrlib.estimate import Estimate

# Runs are vectorised in batches of about this many evaluations, to bound the memory.
_EVALUATIONS_PER_BATCH = 2**16
# The batch of an estimator that does not report its evaluations.
_DEFAULT_BATCH = 50


def replicate(key: Key, estimator: Estimator, repeats: int) -> Any:
    """Run an estimator with ``repeats`` independent keys, and stack the results.

    An estimator that JAX can trace is compiled and vectorised. Any other runs in a Python
    loop, and can seed NumPy with ``np.random.default_rng(jax.random.key_data(key).tolist())``.

    Args:
        key: A JAX random key.
        estimator: Takes a key and returns an `Estimate`, a number or any pytree of arrays.
        repeats: The number of runs.

    Returns:
        What ``estimator`` returns, as NumPy arrays with a new first axis for the runs. The
        ``evaluations`` of an `Estimate` remain those of one run, averaged if they differ.

    Example:
        >>> def estimator(key):
        ...     return vr.monte_carlo(key, jnp.exp, vr.Uniform(0.0, 1.0), 100)
        >>> runs = vr.replicate(jax.random.key(0), estimator, 500)
        >>> runs.value.shape, runs.evaluations
        ((500,), 100)
    """
    if not callable(estimator):
        raise TypeError(
            "An estimator must be a function of a key, such as "
            f"lambda key: vr.monte_carlo(key, f, dist, n); got {type(estimator).__name__}."
        )
    repeats = check_count("repeats", repeats, 2, "to measure a spread")
    keys = jax.random.split(check_key(key), repeats)
    if _can_compile(estimator, keys[0]):
        return _run_compiled(estimator, keys)
    return _run_in_loop(estimator, keys)


def _can_compile(estimator: Estimator, key: Key) -> bool:
    try:
        return not has_hidden_randomness(estimator, key)
    except Exception as error:
        if is_tracing_error(error):
            return False
        raise


def _run_compiled(estimator: Estimator, keys: Array) -> PyTree:
    one_run = jax.jit(lambda key: estimator(key))
    outline = one_run.eval_shape(keys[0])
    size = _DEFAULT_BATCH
    if isinstance(outline, Estimate):
        size = max(1, _EVALUATIONS_PER_BATCH // max(1, int(outline.evaluations)))
    batches = -(-len(keys) // size)
    size = -(-len(keys) // batches)
    # The last batch is filled up with repeats, so that one compilation serves them all.
    order = np.arange(batches * size).reshape(batches, size) % len(keys)
    run_batch = jax.jit(lambda keys, chosen: jax.vmap(one_run)(keys[chosen]))
    results = [jax.device_get(run_batch(keys, chosen)) for chosen in order]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(keys)], *results)


def _run_in_loop(estimator: Estimator, keys: Array) -> PyTree:
    results = [estimator(key) for key in keys]
    if isinstance(results[0], Estimate):
        average = round(np.mean([result.evaluations for result in results]))
        results = [dataclasses.replace(result, evaluations=average) for result in results]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)
