"""Reading the columns of a finite population, and deciding how many rows each stratum gives."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vrlib._checks import check_count, is_traced, require
from vrlib._evaluate import check_finite
from vrlib._types import ArrayLike
from vrlib.expectation.allocation import check_counts, optimal_shares, round_shares


def _as_numbers(name: str, column: ArrayLike) -> Any:
    """Return a list, array or pandas column as numbers. Missing entries become NaN."""
    if is_traced(column) or isinstance(column, jax.Array):
        return column
    array = np.asarray(column)
    if np.ma.is_masked(column):
        return np.ma.filled(column.astype(float), np.nan)
    if array.dtype.kind in "biuf":
        return array
    try:
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold a number for every row: {error}") from None


def check_controls(control: ArrayLike) -> np.ndarray:
    """Return the scores as a finite table with one column for each."""
    controls = np.array(_as_numbers("control", control), float)
    if controls.ndim not in (1, 2) or controls.size == 0:
        raise ValueError(f"control must hold a score for each row; got shape {controls.shape}.")
    controls = controls.reshape(len(controls), -1)
    finite = np.isfinite(controls).all(axis=1)
    if not finite.all():
        raise ValueError(f"control is NaN or infinite, first at row {np.argmin(finite)}.")
    return controls


def check_sample(xp: ModuleType, rows: ArrayLike, ratings: ArrayLike, size: int) -> tuple[Any, Any]:
    """Return distinct positions and their finite ratings, as arrays of ``xp``."""
    rows = xp.asarray(_as_numbers("rows", rows))
    ratings = xp.asarray(_as_numbers("ratings", ratings), float)
    if rows.ndim != 1 or rows.size == 0 or rows.dtype.kind not in "iu":
        raise ValueError("rows must be a list of whole-number positions, as choose returns.")
    if ratings.shape[:1] != rows.shape:
        raise ValueError(
            f"ratings must have one entry for each of the {len(rows)} rows, in the same order; "
            f"got shape {ratings.shape}."
        )
    rows = require(rows, (rows >= 0) & (rows < size), f"rows must lie between 0 and {size - 1}.")
    rows = require(rows, xp.diff(xp.sort(rows)) > 0, "rows must not repeat a row.")
    return rows, check_finite("ratings holds", ratings)


def group_rows(strata: ArrayLike | None, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct labels, and each row's position among them."""
    if strata is None:
        return np.zeros(1, int), np.zeros(size, np.uint8)
    advice = "Give the rows without a label one of their own."
    column = np.asarray(strata)
    if column.dtype.kind == "U" and not isinstance(strata, np.ndarray):
        column = np.asarray(strata, object)  # or NumPy would turn a NaN into the label "nan"
    try:
        labels, stratum = np.unique(column, return_inverse=True)
    except TypeError:
        raise ValueError(f"strata mixes kinds of label, or some are missing. {advice}") from None
    if np.any(labels != labels):
        raise ValueError(f"strata holds NaN. {advice}")
    return labels, stratum.astype(np.min_scalar_type(len(labels)))


def allocate_rows(
    n: int,
    sizes: np.ndarray,
    minimum: int,
    stds: ArrayLike | None,
    costs: ArrayLike | None,
    counts: ArrayLike | None,
) -> np.ndarray:
    """Return counts that add up to ``n``, each between ``minimum`` and its stratum's size."""
    least = np.minimum(minimum, sizes)
    why = f"to rate {minimum} rows in each of the {len(sizes)} strata"
    n = check_count("n", n, int(least.sum()), why)
    if n > sizes.sum():
        raise ValueError(f"n is {n}, but the population has only {sizes.sum()} rows.")
    with jax.ensure_compile_time_eval():
        if counts is None:
            shares = optimal_shares(jnp.asarray(sizes / sizes.sum()), stds, costs)
            return _fill(n, np.asarray(shares, float), least, sizes)
        if stds is not None or costs is not None:
            raise ValueError("Give counts, or stds and costs to work them out from, not both.")
        taken = np.asarray(check_counts("counts", counts, n, least))
    if np.any(taken > sizes):
        raise ValueError(f"counts asks for more rows than the strata have: {sizes.tolist()}.")
    return taken


def _fill(n: int, shares: np.ndarray, least: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Take the whole of any stratum that is offered more than it has, and share out the rest."""
    taken, open_strata = sizes.copy(), np.ones(len(sizes), bool)
    while True:
        left = n - sizes[~open_strata].sum()
        wanted = shares[open_strata] if shares[open_strata].any() else sizes[open_strata]
        taken[open_strata] = round_shares(left, jnp.asarray(wanted, float), least[open_strata])
        if np.all(taken <= sizes):
            return taken
        open_strata &= taken <= sizes
        taken = np.minimum(taken, sizes)


def agreed_size(size: int | None, strata: ArrayLike | None, controls: np.ndarray | None) -> int:
    """The number of rows, on which everything that was given must agree."""
    given = {
        "size": size,
        "strata": None if strata is None else _length(strata),
        "control": None if controls is None else len(controls),
    }
    sizes = {name: length for name, length in given.items() if length is not None}
    if not sizes:
        raise ValueError("A Population needs its size, or strata or a control for every row.")
    counts = {check_count(name, length, 2, "as a number of rows") for name, length in sizes.items()}
    if len(counts) > 1:
        raise ValueError(f"The numbers of rows disagree: {sizes}.")
    return counts.pop()


def _length(strata: ArrayLike) -> int:
    if np.ndim(strata) != 1:
        raise ValueError(f"strata must hold one label for each row; got shape {np.shape(strata)}.")
    return len(strata)
