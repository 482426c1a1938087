"""Estimating the mean of a table of rows by rating a few of them."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vrlib._checks import as_float, check_key, is_traced, require
from vrlib._evaluate import check_finite
from vrlib._host import call_on_host
from vrlib._moments import stratified_moments
from vrlib._types import Array, ArrayLike, Key
from vrlib.estimate import Estimate, warn_if_no_spread
from vrlib.expectation._regression import finite_population_moments
from vrlib.expectation._rows import agreed_size, allocate_rows, as_numbers, check_controls, group_rows


class Population:
    r"""A finite table of rows, of which only a few can be rated.

    `choose` picks rows at random, without replacement. `estimate` turns their ratings into an
    unbiased estimate of the mean rating of all rows. Nothing is kept between the two calls, so
    the rating may take weeks.

    Args:
        size: The number of rows :math:`N`. Needed only without ``strata`` and ``control``.
        strata: A label for every row, such as a number or a string.
        control: A cheap score for every row, or a table with one column for each score.

    Attributes:
        labels: The distinct labels in sorted order, which is the order of the strata.
        sizes: The number of rows in each stratum.

    Example:
        >>> truth = np.arange(10_000) % 100
        >>> table = vr.Population(strata=np.where(truth < 50, "low", "high"))
        >>> rows = table.choose(jax.random.key(0), 1000)
        >>> est = table.estimate(rows, truth[rows])
        >>> low, high = est.interval(0.999)
        >>> print(f"{est.stderr:.1f}", low < truth.mean() < high)
        0.4 True
    """

    def __init__(
        self,
        size: int | None = None,
        *,
        strata: ArrayLike | None = None,
        control: ArrayLike | None = None,
    ) -> None:
        controls = None if control is None else check_controls(control)
        self.size = agreed_size(size, strata, controls)
        self.labels, self._stratum = group_rows(np.zeros(self.size) if strata is None else strata)
        self.sizes = np.bincount(self._stratum)
        self._members = np.split(np.argsort(self._stratum, kind="stable"), self.sizes.cumsum()[:-1])
        self._offsets = controls
        if controls is not None:
            means = np.stack([controls[members].mean(axis=0) for members in self._members])
            self._controls, self._offsets = controls, controls - means[self._stratum]

    def choose(
        self,
        key: Key,
        n: int,
        *,
        stds: ArrayLike | None = None,
        costs: ArrayLike | None = None,
        counts: ArrayLike | None = None,
    ) -> Any:
        """Return the positions of ``n`` distinct rows to rate, in random order.

        Strata get rows in proportion to their sizes, or as `allocate` gives them, but never
        more than they have. Each option is a sequence in the order of `labels`, or a mapping
        from labels.

        Args:
            key: A JAX random key.
            n: The number of rows.
            stds: A guess at the spread of the ratings in each stratum.
            costs: The cost of a rating in each stratum.
            counts: Your own number of rows for each stratum.
        """
        key = check_key(key)
        options = (self._by_stratum(option) for option in (stds, costs, counts))
        taken = allocate_rows(n, self.sizes, self._minimum, *options)
        total = int(taken.sum())

        def pick(seeds: np.ndarray) -> np.ndarray:
            rows = np.empty((*seeds.shape[:-1], total), int)
            for index in np.ndindex(seeds.shape[:-1]):
                rng = np.random.default_rng(seeds[index])
                parts = zip(self._members, taken, strict=True)
                chosen = [rng.choice(members, count, replace=False) for members, count in parts]
                rows[index] = rng.permutation(np.concatenate(chosen))
            return rows

        seeds = jax.random.bits(key, (4,), jnp.uint32)
        # NumPy samples without replacement in time O(n); JAX shuffles the whole table.
        if is_traced(seeds):
            return call_on_host(pick, (total,), jnp.int32, seeds)
        return pick(np.asarray(seeds))

    def estimate(self, rows: ArrayLike, ratings: ArrayLike) -> Estimate:
        r"""Estimate the mean rating of all rows from the ratings of ``rows``.

        .. math:: \operatorname{Var} \hat\mu
            = \sum_j w_j^2 \Big(1 - \frac{n_j}{N_j}\Big) \frac{\sigma_j^2}{n_j}

        With a control, each stratum fits its own leave-one-out coefficient and
        :math:`\sigma_j` is the spread of what the control does not explain. Outside ``jit``
        the result holds NumPy values in double precision.

        Args:
            rows: Positions, counted from 0, that are a simple random sample within each
                stratum: those of `choose`, or a simple random sample of the whole table,
                which is then post-stratified.
            ratings: One number, or one vector, for each entry of ``rows``.
        """
        traced = is_traced((rows, ratings, jnp.zeros(())))
        with contextlib.nullcontext() if traced else jax.enable_x64(True):
            rows, ratings = self._check_sample(rows, ratings)
            value, stderr, dof = self._estimate(rows, ratings, traced)
            if not traced:
                value, stderr, dof = (np.asarray(array)[()] for array in (value, stderr, dof))
        if len(rows) < self.size:
            warn_if_no_spread(stderr)
        return Estimate(value, stderr, len(rows), dof)

    def _estimate(self, rows: Array, ratings: Array, traced: bool) -> tuple[Array, Array, Array]:
        def look_up(table: np.ndarray) -> Array:
            return jnp.asarray(table)[rows] if traced else jnp.asarray(table[np.asarray(rows)])

        labels, sizes = look_up(self._stratum), jnp.asarray(self.sizes)
        counts = jnp.bincount(labels, length=len(self.sizes))
        enough = counts >= jnp.minimum(self._minimum, sizes)
        short = jnp.argmin(enough)
        message = f"{{}} rows are rated in stratum {{}}, and it needs at least {self._minimum}."
        counts = require(counts, enough, message, counts[short], short if traced else self.labels[short])

        weights = jnp.asarray(self.sizes / self.size)
        unrated = (sizes - counts).astype(float) / sizes.astype(float)
        if self._offsets is None:
            return stratified_moments(ratings, labels, counts, weights, unrated)
        controls, offsets = look_up(self._controls), look_up(self._offsets)
        return finite_population_moments(ratings, controls, offsets, labels, counts, weights, unrated)

    @property
    def _minimum(self) -> int:
        """The rated rows that a stratum needs, unless all of its rows are rated."""
        return 2 if self._offsets is None else self._offsets.shape[1] + 3

    def _by_stratum(self, option: Any) -> Any:
        if not hasattr(option, "keys"):
            return option
        missing = [label for label in self.labels.tolist() if label not in option.keys()]
        if missing:
            raise ValueError(f"No value was given for the strata {missing}.")
        return [option[label] for label in self.labels.tolist()]

    def _check_sample(self, rows: ArrayLike, ratings: ArrayLike) -> tuple[Array, Array]:
        rows, ratings = jnp.asarray(as_numbers("rows", rows)), as_numbers("ratings", ratings)
        ratings = as_float(ratings)
        if rows.ndim != 1 or rows.size == 0 or not jnp.issubdtype(rows.dtype, jnp.integer):
            raise ValueError("rows must be a list of whole-number positions, as choose returns.")
        if ratings.shape[:1] != rows.shape:
            raise ValueError(
                f"ratings must have one entry for each of the {len(rows)} rows, in the same "
                f"order; got shape {ratings.shape}."
            )
        inside = (rows >= 0) & (rows < self.size)
        rows = require(rows, inside, f"rows must lie between 0 and {self.size - 1}.")
        rows = require(rows, jnp.diff(jnp.sort(rows)) > 0, "rows must not repeat a row.")
        return rows, check_finite("ratings holds", ratings)
