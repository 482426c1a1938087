"""Least-squares coefficients for control variates, on all rows and with each row left out.

Throughout, ``values`` is (n, d), while ``controls`` and ``offsets`` are (n, k). An offset is
a control minus its known mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vrlib._checks import any_in_batch
from vrlib._moments import magnitude, nonzero
from vrlib._types import Array

# A control that varies by less than this many rounding errors of its size is a constant.
_NOISE_FLOOR = 32
# Above this leverage the closed form divides by almost zero, so the row is refitted directly.
_HIGH_LEVERAGE = 0.99


class Corrections(NamedTuple):
    """Coefficient times offset, for each row and output."""

    fitted: Array  # with one fit to all rows
    left_out: Array  # with each row's fit to the other rows
    drift: Array  # for each output, how far rounding the controls' means can move it


@jax.jit
def matrix_corrections(values: Array, controls: Array, offsets: Array, rows: Array) -> Corrections:
    """Regress every output on every control, using the rows that the mask ``rows`` marks.

    Leaving out row i changes the coefficients by ``S⁺ c_i e_i / (1 - h_i)``, where c_i is its
    centred control, e_i its residual, h_i its leverage and S the sum of all ``c_i c_iᵀ``.
    """
    n, k = controls.shape
    values, controls, offsets = _prepare(values, controls, offsets, rows, per_column=True)
    basis, to_coefficients, centred = _decompose(values, controls, rows)
    projection = basis.T @ centred
    residuals = centred - basis @ projection
    leverage = jnp.where(rows, 1 / rows.sum().astype(basis.dtype) + jnp.sum(basis**2, axis=1), 0)

    rotated = offsets @ to_coefficients
    fitted = rotated @ projection
    influence = jnp.sum(rotated * basis, axis=1) / jnp.maximum(1 - leverage, 1 - _HIGH_LEVERAGE)
    left_out = fitted - influence[:, None] * residuals

    def refit(i: Array) -> Array:
        basis, to_coefficients, centred = _decompose(values, controls, rows.at[i].set(False))
        return offsets[i] @ to_coefficients @ (basis.T @ centred)

    def mend(i: Array) -> Array:
        needed = any_in_batch(leverage[i] > _HIGH_LEVERAGE)
        return jax.lax.cond(needed, refit, lambda i: left_out[i], i)

    # Leverages add up to at most k + 1, so few can be high and the cost stays linear in n.
    _, suspects = jax.lax.top_k(leverage, min(n, int((k + 1) / _HIGH_LEVERAGE)))
    drift = _mean_rounding(controls, offsets) @ jnp.abs(to_coefficients @ projection)
    return Corrections(fitted, left_out.at[suspects].set(jax.lax.map(mend, suspects)), drift)


@jax.jit
def diagonal_corrections(
    values: Array, controls: Array, offsets: Array, rows: Array
) -> Corrections:
    """Regress each output on its own control."""
    each_output = jax.vmap(matrix_corrections, in_axes=(1, 1, 1, None), out_axes=-1)
    fits = each_output(values[..., None], controls[..., None], offsets[..., None], rows)
    return jax.tree.map(lambda part: part[..., 0, :], fits)


@jax.jit
def scalar_corrections(values: Array, controls: Array, offsets: Array, rows: Array) -> Corrections:
    """Fit one coefficient, shared by every output and its own control."""
    values, controls, offsets = _prepare(values, controls, offsets, rows, per_column=False)
    count = rows.sum().astype(values.dtype)
    floor = count * (_NOISE_FLOOR * jnp.finfo(values.dtype).eps) ** 2

    def products(rows: Array) -> tuple[Array, Array]:
        centred = _centre(controls, rows)
        return jnp.sum(centred * _centre(values, rows), axis=1), jnp.sum(centred**2, axis=1)

    def slope(covariance: Array, variance: Array) -> Array:
        return jnp.where(variance > floor, covariance / nonzero(variance), 0)

    cross, squares = products(rows)
    share = count / (count - 1)
    slopes = slope(cross.sum() - share * cross, squares.sum() - share * squares)
    # Only one row can hold nearly all of the variance, and subtracting it would lose digits.
    largest = jnp.argmax(squares)
    slopes = slopes.at[largest].set(slope(*map(jnp.sum, products(rows.at[largest].set(False)))))
    shared = slope(cross.sum(), squares.sum())
    drift = jnp.abs(shared) * _mean_rounding(controls, offsets)
    return Corrections(shared * offsets, slopes[:, None] * offsets, drift)


def _prepare(
    values: Array, controls: Array, offsets: Array, rows: Array, per_column: bool
) -> tuple[Array, Array, Array]:
    """Scale the controls to size 1, where rounding error is the same in any units.

    Fits are held constant under ``jax.grad``: a coefficient from the other rows leaves the
    gradient unbiased, just as it leaves the value.
    """
    values, controls = jax.lax.stop_gradient((values, controls))
    sizes = jnp.where(rows[:, None], jnp.maximum(abs(controls), abs(offsets)), 0)
    size = magnitude(sizes if per_column else sizes.reshape(-1, 1))
    # A power of two divides without rounding.
    unit = jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1] - 1)[None]
    return values, controls / unit, offsets / unit


def _mean_rounding(controls: Array, offsets: Array) -> Array:
    means = jax.lax.stop_gradient(controls[0] - offsets[0])
    return jnp.finfo(means.dtype).eps / 2 * jnp.abs(means)


def _centre(values: Array, rows: Array) -> Array:
    """Subtract the mean of the marked rows from them, and zero the others."""
    marked = rows[:, None]
    # Any marked value will do as the origin. An argmax of the mask would take XLA seconds to fold.
    origin = jnp.max(values, axis=0, keepdims=True, where=marked, initial=-jnp.inf)
    shifted = jnp.where(marked, values - origin, 0)
    mean = shifted.sum(axis=0, keepdims=True) / rows.sum().astype(values.dtype)
    return jnp.where(marked, shifted - mean, 0)


def _decompose(values: Array, controls: Array, rows: Array) -> tuple[Array, Array, Array]:
    """An orthonormal basis of the centred controls, its map to coefficients, and centred values.

    Directions without variation get no coefficient, which is the pseudo-inverse's answer to
    constant and duplicated controls.
    """
    basis, spreads, directions = jnp.linalg.svd(_centre(controls, rows), full_matrices=False)
    count = rows.sum().astype(spreads.dtype)
    floor = _NOISE_FLOOR * jnp.finfo(spreads.dtype).eps * jnp.maximum(jnp.sqrt(count), spreads[0])
    kept = (spreads > floor)[None]
    to_coefficients = jnp.where(kept, directions.T / nonzero(spreads)[None], 0)
    return jnp.where(kept, basis, 0), to_coefficients, _centre(values, rows)
