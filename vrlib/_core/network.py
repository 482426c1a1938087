"""A multilayer perceptron, as a list of weights and biases."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp

from vrlib._core.types import Array, Key
from vrlib._guards.arguments import check_count, check_key

Layers: TypeAlias = list[tuple[Array, Array]]


def new_layers(key: Key, inputs: int, hidden: Sequence[int], outputs: int) -> Layers:
    """Random layers whose output starts near 0."""
    if not isinstance(hidden, Sequence):
        raise TypeError(f"hidden must list the layers' widths, such as (32, 32); got {hidden!r}.")
    widths = [check_count("A hidden width", one, 1, "because it counts units") for one in hidden]
    shapes = list(itertools.pairwise([inputs, *widths, outputs]))
    keys, sizes = jax.random.split(check_key(key), len(shapes)), [1.0] * len(widths) + [0.01]
    return [
        (jax.random.normal(one, shape) * (size / shape[0] ** 0.5), jnp.zeros(shape[1]))
        for one, shape, size in zip(keys, shapes, sizes, strict=True)
    ]


def forward(layers: Layers, x: Array, activation: Callable[[Array], Array] = jnp.tanh) -> Array:
    for weights, bias in layers[:-1]:
        x = activation(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]
