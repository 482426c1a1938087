"""REBAR and RELAX: a smoothed ``f`` as the control, so that its bias cancels."""

from functools import partial

import jax

from vrlib._core.arrays import scale_rows
from vrlib._core.evaluate import evaluate, with_slopes
from vrlib._core.types import Array, ArrayLike, DistributionLike, Integrand, Key
from vrlib._guards import discrete as guards
from vrlib._guards.mechanism import guarded, unguarded
from vrlib.grad._average import average
from vrlib.grad._relaxations import draw_relaxable
from vrlib.grad._tuning import average_and_tune
from vrlib.grad.gradient import Gradient
from vrlib.grad.relaxed_controls import RebarControl, RelaxControl


@guarded(guards.rebar)
def rebar(
    key: Key,
    f: Integrand,
    dist: DistributionLike,
    n: int,
    *,
    temperature: ArrayLike | None = None,
    coefficient: ArrayLike | None = None,
    control: RebarControl | None = None,
    common: bool = True,
) -> Gradient:
    r"""Estimate the gradient for discrete draws, with the Concrete relaxation as a control.

    It is unbiased for any temperature and any :math:`\eta`. The draw :math:`b` hardens
    :math:`z = \theta + \text{noise}`, and :math:`\tilde z` is a draw of :math:`z` given :math:`b`.
    With :math:`c(z) = \eta \, f(S(z / \tau))`, where :math:`S` is the sigmoid or the softmax,

    .. math:: G = \big(f(b) - c(\tilde z)\big) \, \nabla_\theta \log p_\theta(b)
        + \nabla_\theta \, c(z) - \nabla_\theta \, c(\tilde z).

    Args:
        key: A JAX random key.
        f: Takes one draw and returns a number. It must be continuous between the discrete values,
            and JAX must be able to differentiate it.
        dist: A `~vrlib.Bernoulli` or a `~vrlib.OneHotCategorical`.
        n: The number of draws. Each costs one evaluation at :math:`b`, and one with its gradient
            at :math:`z`.
        temperature: :math:`\tau`, positive. The default is 0.5.
        coefficient: :math:`\eta`. The default is 1.
        control: A `RebarControl`, in place of those two, so that they can be tuned. That takes
            one more backward pass, which ``evaluations`` does not count.
        common: Whether :math:`\tilde z` takes the value of :math:`z`, though not its gradient.
            If not, it is drawn afresh, for a third evaluation.

    Example:
        >>> coin = vr.Bernoulli(logits=0.0)
        >>> grad = vr.grad.rebar(jax.random.key(0), lambda b: (b - 0.45) ** 2, coin, 1_000_000)
        >>> print(f"{grad.value.logits:.3f}")
        0.025
    """
    kind, theta, noise, b, spare_key = draw_relaxable(key, dist, n)
    costs = evaluate(f, b)  # f(b)

    def terms_with(control: RebarControl) -> Array:
        """Each draw's G."""
        c = partial(control._at, f, kind)
        z, through_z = jax.vjp(lambda theta: kind.perturb(theta, noise), theta)
        v = kind.matching_noise(theta, z) if common else kind.noise(spare_key, z.shape, z.dtype)
        z_tilde, through_z_tilde = jax.vjp(lambda theta: kind.given(theta, b, v), theta)

        c_z, slope_z = with_slopes(c, z)
        c_tilde, slope_tilde = (c_z, slope_z) if common else with_slopes(c, z_tilde)
        score_term = scale_rows(kind.score(theta, b), by=costs - c_tilde)
        return score_term + (through_z(slope_z)[0] - through_z_tilde(slope_tilde)[0])

    uses_f = control is None or control._use_f
    spent = n * (1 + uses_f * (1 if common else 2))
    if control is None:
        return average(terms_with(RebarControl(temperature, coefficient)), dist, spent, costs)
    return average_and_tune(terms_with, control, dist, spent, costs)


@guarded(guards.relax)
def relax(
    key: Key,
    f: Integrand,
    dist: DistributionLike,
    n: int,
    *,
    control: RelaxControl,
    common: bool = True,
) -> Gradient:
    """`rebar` with a learned network in its control. It is unbiased for any weights.

    Args:
        key: A JAX random key.
        f: As in `rebar`, or any function of one draw if the control does not use it.
        dist: A `~vrlib.Bernoulli` or a `~vrlib.OneHotCategorical`.
        n: The number of draws. ``evaluations`` counts those of ``f``, and not of the network.
        control: A `RelaxControl`.
        common: As in `rebar`.
    """
    return unguarded(rebar)(key, f, dist, n, control=control, common=common)
