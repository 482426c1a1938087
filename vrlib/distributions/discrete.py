"""Discrete distributions with independent coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from vrlib._checks import as_float
from vrlib._host import call_on_host
from vrlib._types import Array, ArrayLike, Key, Shape
from vrlib.distributions._base import Distribution, is_positive, open_uniform


class Poisson(Distribution):
    """The Poisson distribution with mean ``rate``. Draws are integers."""

    _fields = ("rate",)
    rate: Array

    def __init__(self, rate: ArrayLike) -> None:
        super().__init__(rate)

    def _conditions(self) -> dict[str, Array]:
        return {"rate must be positive and finite": is_positive(self.rate)}

    def _sample(self, key: Key, shape: Shape) -> Array:
        return jax.random.poisson(key, self.rate, shape)

    def log_prob(self, value: ArrayLike) -> Array:
        return stats.poisson.logpmf(as_float(value).astype(self._dtype), self.rate)

    def cdf(self, value: ArrayLike) -> Array:
        """The probability of a draw at or below ``value``."""
        return stats.poisson.cdf(as_float(value).astype(self._dtype), self.rate)

    def icdf(self, q: ArrayLike) -> Array:
        q, rate = jnp.broadcast_arrays(as_float(q), jax.lax.stop_gradient(self.rate))
        return call_on_host(_poisson_quantile, q.shape, int, q, rate)

    @property
    def mean(self) -> Array:
        return self.rate

    @property
    def variance(self) -> Array:
        return self.rate


class Bernoulli(Distribution):
    """A coin that gives 1.0 with probability ``sigmoid(logits)`` and 0.0 otherwise."""

    _fields = ("logits",)
    logits: Array

    def __init__(self, *, logits: ArrayLike) -> None:
        super().__init__(logits)

    def _conditions(self) -> dict[str, Array]:
        return {"logits must not be NaN": ~jnp.isnan(self.logits)}

    def _sample(self, key: Key, shape: Shape) -> Array:
        return self.icdf(open_uniform(key, shape, self._dtype))

    def log_prob(self, value: ArrayLike) -> Array:
        return jax.nn.log_sigmoid(jnp.where(as_float(value) > 0, self.logits, -self.logits))

    def cdf(self, value: ArrayLike) -> Array:
        """The probability of a draw at or below ``value``."""
        value = as_float(value)
        return jnp.where(value < 0, 0, jnp.where(value < 1, jax.nn.sigmoid(-self.logits), 1))

    def icdf(self, q: ArrayLike) -> Array:
        return (as_float(q) > jax.nn.sigmoid(-self.logits)).astype(self._dtype)

    def enumerate_support(self) -> Array:
        """The two values that a coordinate can take."""
        return jnp.arange(2, dtype=self._dtype)

    @property
    def probs(self) -> Array:
        return jax.nn.sigmoid(self.logits)

    @property
    def mean(self) -> Array:
        return self.probs

    @property
    def variance(self) -> Array:
        return self.probs * jax.nn.sigmoid(-self.logits)


class Categorical(Distribution):
    """An integer from 0 to K - 1, with probabilities ``softmax(logits)`` along the last axis."""

    _fields = ("logits",)
    logits: Array

    def __init__(self, *, logits: ArrayLike) -> None:
        super().__init__(logits)

    def _conditions(self) -> dict[str, Array]:
        if self.logits.ndim == 0 or self.logits.shape[-1] == 0:
            raise ValueError("Categorical: logits needs an axis with one entry for each category.")
        usable = jnp.all(self.logits < jnp.inf, -1) & jnp.any(jnp.isfinite(self.logits), -1)
        return {"logits must be finite or -inf, and not all -inf": usable}

    def _sample(self, key: Key, shape: Shape) -> Array:
        return jax.random.categorical(key, self.logits, shape=shape)

    def log_prob(self, value: ArrayLike) -> Array:
        chosen = jnp.asarray(value)[..., None] == self.enumerate_support()
        log_probs = jnp.sum(jnp.where(chosen, jax.nn.log_softmax(self.logits), 0), axis=-1)
        return jnp.where(chosen.any(axis=-1), log_probs, -jnp.inf)

    def cdf(self, value: ArrayLike) -> Array:
        """The probability of a draw at or below ``value``."""
        reached = self.enumerate_support() <= jnp.asarray(value)[..., None]
        return jnp.sum(jnp.where(reached, self.probs, 0), axis=-1)

    def icdf(self, q: ArrayLike) -> Array:
        totals = jnp.cumsum(self.probs, axis=-1)
        # Scaled by the last total, which rounding may leave short of 1.
        return jnp.sum(totals < as_float(q)[..., None] * totals[..., -1:], axis=-1)

    def enumerate_support(self) -> Array:
        """The values that a coordinate can take."""
        return jnp.arange(self.logits.shape[-1])

    @property
    def batch_shape(self) -> Shape:
        return self.logits.shape[:-1]

    @property
    def probs(self) -> Array:
        return jax.nn.softmax(self.logits)


def _poisson_quantile(q: np.ndarray, rate: np.ndarray) -> np.ndarray:
    from scipy.stats import poisson  # slow to import, and seldom needed

    return np.maximum(poisson.ppf(q.astype(float), rate.astype(float)), 0)
