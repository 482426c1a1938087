"""The score-function estimator, also known as REINFORCE and as the likelihood-ratio method."""

import jax
import jax.numpy as jnp

from vrlib._core.evaluate import evaluate
from vrlib._core.types import Array, ArrayLike, DistributionLike, Integrand, Key, PyTree
from vrlib._guards import gradient as guards
from vrlib._guards.mechanism import guarded
from vrlib.grad._average import average
from vrlib.grad._baselines import allow_for_baseline, minus_baseline
from vrlib.grad._controls import score_coefficients, taylor_with_gradient
from vrlib.grad.gradient import Gradient
from vrlib.grad.moving_average import MovingAverage


@guarded(guards.score_function)
def score_function(
    key: Key,
    f: Integrand,
    dist: DistributionLike,
    n: int,
    *,
    baseline: str | MovingAverage | ArrayLike = "leave_one_out",
    taylor_order: int | None = None,
    coefficient: str | ArrayLike = "leave_one_out",
) -> Gradient:
    r"""Estimate the gradient of :math:`\mathbb{E} f(X)` from values of ``f`` alone.

    Unbiased, except that ``baseline="batch_mean"`` shrinks the gradient by :math:`1 - 1/n`.

    .. math:: \hat\nabla = \frac1n \sum_{i=1}^n \big(f(X_i) - b_i\big) \,
        \nabla_\theta \log p_\theta(X_i)

    ``f`` may jump, or be a black box from `from_numpy`. The distribution may be discrete, but
    its support must not move with its parameters.

    Args:
        key: A JAX random key.
        f: Takes one draw and returns a number.
        dist: The distribution of :math:`X`. The gradient is in its parameters.
        n: The number of draws. Each costs one evaluation.
        baseline: What to subtract. ``"leave_one_out"`` is the mean of ``f`` over the other
            draws. ``"optimal"`` weights those by their squared scores, for each parameter.
            ``"batch_mean"`` is the mean over all draws. A number or a `MovingAverage` must not
            depend on these draws. ``None`` subtracts nothing.
        taylor_order: With 1 or 2, also subtract the Taylor expansion of ``f`` at the mean, and
            add its exact gradient. That counts as one more evaluation, of ``f`` with its
            derivatives, although a Hessian takes about one pass for each coordinate. What is
            left has heavy tails, so intervals need far more draws to reach their coverage.
        coefficient: The multiple of the expansion to use. ``"leave_one_out"`` gives each draw
            and parameter the one with the least variance over the other draws.

    Example:
        >>> dist = vr.Normal(1.0, 1.0)
        >>> grad = vr.grad.score_function(jax.random.key(0), lambda x: x > 1, dist, 100_000)
        >>> print(f"{grad.value.loc:.2f} ± {grad.stderr.loc:.3f}")
        0.40 ± 0.001
    """
    x = jax.lax.stop_gradient(dist.sample(key, (n,)))
    costs, scores = evaluate(f, x), _scores(dist, x)  # f(X_i) and s(X_i)
    if taylor_order is not None:
        return _with_taylor_control(f, dist, x, costs, scores, baseline, taylor_order, coefficient)
    terms = jax.tree.map(lambda s: minus_baseline(costs, baseline, s) * s, scores)  # (f - b) s
    # Baselines that the draws share widen the standard error. The batch mean's bias enters here.
    return allow_for_baseline(average(terms, dist, n, costs), baseline, terms, scores)


@jax.jit
def _scores(dist: DistributionLike, x: PyTree) -> PyTree:
    """The gradient of each draw's log density, with the fields of the distribution."""
    score = jax.grad(lambda dist, one: jnp.sum(dist.log_prob(one)))
    return jax.vmap(score, in_axes=(None, 0))(dist, x)


def _with_taylor_control(
    f: Integrand,
    dist: DistributionLike,
    x: Array,
    costs: Array,
    scores: PyTree,
    baseline: ArrayLike,
    order: int,
    coefficient: str | Array,
) -> Gradient:
    """The average of ``((f - b) - eta (g - b_g)) s + eta grad E g``, each with its own baseline.

    With the batch mean, all of that shrinks by ``1 - 1/n``, the exact term too.
    """
    g, exact = taylor_with_gradient(f, dist, order)
    controls = jax.vmap(g)(x)  # g(X_i)
    g_baseline = baseline if isinstance(baseline, str) else g.mean(dist)

    def centred(s: Array) -> tuple[Array, Array]:
        return minus_baseline(costs, baseline, s), minus_baseline(controls, g_baseline, s)

    def choose(s: Array) -> Array:
        if isinstance(coefficient, str):
            return score_coefficients(costs, controls, centred(s), s)
        return coefficient

    def residual(s: Array, eta: Array) -> Array:
        f_centred, g_centred = centred(s)
        return f_centred * s - eta * g_centred * s

    etas = jax.tree.map(choose, scores)
    sampled = jax.tree.map(residual, scores, etas)
    terms = jax.tree.map(lambda term, eta, exact: term + eta * exact[None], sampled, etas, exact)
    grad = average(terms, dist, len(costs) + 1, costs)
    return allow_for_baseline(grad, baseline, sampled, scores)
