"""Estimating the mean of a table of rows by rating a few of them."""

import contextlib
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vrlib._checks import check_key, is_compiling, is_traced, require
from vrlib._host import call_on_host
from vrlib._moments import stratified_moments
from vrlib._types import Array, ArrayLike, Key
from vrlib.estimate import Estimate, warn_if_no_spread
from vrlib.expectation._population_fit import finite_population_moments
from vrlib.expectation._rows import (
    agreed_size,
    allocate_rows,
    check_controls,
    check_sample,
    group_rows,
)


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
        self.labels, self._stratum = group_rows(strata, self.size)
        self.sizes = np.bincount(self._stratum)
        self._members = np.split(np.argsort(self._stratum, kind="stable"), self.sizes.cumsum()[:-1])
        self._controls = controls
        if controls is not None:
            self._control_means = np.stack([controls[rows].mean(axis=0) for rows in self._members])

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
        traced = is_traced((rows, ratings)) or is_compiling()
        xp = jnp if traced else np
        with contextlib.nullcontext() if traced else jax.enable_x64(True):
            rows, ratings = check_sample(xp, rows, ratings, self.size)
            moments = self._moments(xp, rows, ratings)
        value, stderr, dof = moments if traced else (np.asarray(part)[()] for part in moments)
        if len(rows) < self.size:
            warn_if_no_spread(stderr)
        return Estimate(value, stderr, len(rows), dof)

    def _moments(self, xp: ModuleType, rows: Any, ratings: Any) -> tuple[Array, Array, Array]:
        labels, strata = xp.asarray(self._stratum)[rows].astype(int), len(self.sizes)
        counts = (
            np.bincount(labels, minlength=strata)
            if xp is np
            else jnp.bincount(labels, length=strata)
        )
        # Without a dtype, JAX may reuse a float32 copy that it made before x64 was enabled.
        sizes = xp.asarray(self.sizes, float)
        enough = counts >= xp.minimum(self._minimum, sizes)
        short = xp.argmin(enough)
        message = f"{{}} rows are rated in stratum {{}}, and it needs at least {self._minimum}."
        name = self.labels[short] if xp is np else short
        counts = require(counts, enough, message, counts[short], name)

        design = (labels, counts, sizes / self.size, (sizes - counts) / sizes)
        if self._controls is None:
            return stratified_moments(ratings, *design)
        controls = xp.asarray(self._controls, float)[rows]
        offsets = controls - xp.asarray(self._control_means, float)[labels]
        widest = int(counts.max()) if xp is np else min(len(rows), int(self.sizes.max()))
        return finite_population_moments(ratings, controls, offsets, *design, widest=widest)

    @property
    def _minimum(self) -> int:
        """The rated rows that a stratum needs, unless all of its rows are rated."""
        return 2 if self._controls is None else self._controls.shape[1] + 3

    def _by_stratum(self, option: Any) -> Any:
        if not hasattr(option, "keys"):
            return option
        missing = [label for label in self.labels.tolist() if label not in option]
        if missing:
            raise ValueError(f"No value was given for the strata {missing}.")
        return [option[label] for label in self.labels.tolist()]
