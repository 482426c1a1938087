"""A control variate for the minibatch gradient of logistic regression."""

from typing import Self

import jax
import jax.numpy as jnp

from vrlib._checks import as_float, check_key, require
from vrlib._types import Array, ArrayLike, Key
from vrlib.grad._controls import check_coefficient, coefficients
from vrlib.grad.gradient import Gradient, as_gradient, average, check_gradient_draws


@jax.tree_util.register_pytree_node_class
class LogisticLoss:
    r"""The mean loss of logistic regression, with a controlled minibatch gradient.

    With :math:`u = y x` and :math:`y = \pm 1`, a row has the loss
    :math:`-\log \operatorname{sigmoid}(w^\top u)`. The control is that row's gradient with the
    sigmoid replaced by its tangent at the mean of the row's class. Its exact mean, for any
    weights, needs only each class's mean and covariance, which are computed once, here.

    Call it on weights for the loss over all the rows. It is a pytree, so it can be an argument
    of a compiled function.

    Args:
        features: One row for each example. Add a column of ones for an intercept.
        labels: One for each row: all 0 or 1, or all -1 or 1.

    Example:
        >>> x = np.linspace(-1, 1, 1000)[:, None]
        >>> loss, weights = vr.grad.LogisticLoss(x, x[:, 0] > 0), jnp.ones(1)
        >>> grad = loss.minibatch_gradient(jax.random.key(0), weights, 32)
        >>> print(f"{grad.value[0]:.2f} {jax.grad(loss)(weights)[0]:.2f}")
        -0.17 -0.17
    """

    def __init__(self, features: ArrayLike, labels: ArrayLike) -> None:
        x, y = as_float(features), as_float(labels)
        if x.ndim != 2 or not x.size or y.shape != x.shape[:1]:
            raise ValueError(
                "features must be a table, with one of the labels for each row; got shapes "
                f"{x.shape} and {y.shape}."
            )
        x = require(x, jnp.isfinite(x), "features must be finite.")
        binary = jnp.all((y == 1) | (y == 0)) | jnp.all(jnp.abs(y) == 1)
        y = require(y, binary, "labels must all be 0 or 1, or all be -1 or 1.")
        self._classes = (y == 1).astype(int)
        self._signed = jnp.where((y == 1)[:, None], x, -x)

        members = jax.nn.one_hot(self._classes, 2, dtype=x.dtype).T
        self._shares = members.mean(axis=1)
        members /= jnp.maximum(members.sum(axis=1, keepdims=True), 1)
        self._means = members @ self._signed
        gaps = self._signed - self._means[self._classes]
        self._covariances = jnp.stack([(gaps.T * share[None]) @ gaps for share in members])

    def __call__(self, weights: ArrayLike) -> Array:
        return jax.nn.softplus(-self._signed @ self._check(weights)).mean()

    def minibatch_gradient(
        self,
        key: Key,
        weights: ArrayLike,
        n: int,
        *,
        coefficient: str | ArrayLike = "leave_one_out",
    ) -> Gradient:
        """Estimate the gradient of the loss from ``n`` rows, drawn with replacement.

        Args:
            key: A JAX random key.
            weights: One for each column of the features.
            n: The number of rows. Each counts as one evaluation. The control's mean adds two
                matrix products, which take about as long as one more row for each feature.
            coefficient: The multiple of the control to use, with 0 for the plain gradient.
                ``"leave_one_out"`` gives each row the best fit to the other rows.
        """
        key, n = check_key(key), check_gradient_draws(n)
        weights, fixed = self._check(weights), check_coefficient(coefficient, n)
        rows = jax.random.randint(key, (n,), 0, len(self._signed))
        u, classes = self._signed[rows], self._classes[rows]
        margins, centres = u @ weights, self._means @ weights
        terms = -u * jax.nn.sigmoid(-margins)[:, None]

        height = jax.nn.sigmoid(-centres)
        steepness = height * jax.nn.sigmoid(centres)
        tangent = height[classes] - steepness[classes] * (margins - centres[classes])
        controls = -u * tangent[:, None]
        mean = self._shares @ (
            steepness[:, None] * (self._covariances @ weights) - height[:, None] * self._means
        )
        terms -= coefficients(terms, controls, fixed) * (controls - mean[None])
        costs = jax.nn.softplus(-margins)
        return as_gradient(average(terms), weights, draws=n, evaluations=n, costs=costs)

    def _check(self, given: ArrayLike) -> Array:
        weights = as_float(given)
        if weights.shape != self._signed.shape[1:]:
            raise ValueError(
                f"weights must hold one number for each of the {self._signed.shape[1]} features; "
                f"got shape {weights.shape}."
            )
        return require(weights, jnp.isfinite(weights), "weights must be finite.")

    def tree_flatten(self) -> tuple[tuple[dict[str, Array]], None]:
        return (vars(self),), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[dict[str, Array]]) -> Self:
        loss = object.__new__(cls)
        vars(loss).update(children[0])
        return loss
