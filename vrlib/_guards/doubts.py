"""Reasons to think that an interval is too narrow.

Plain code warns at once. Compiled code cannot, so it sets a flag in the result, and the warning
comes when someone prints that or asks for its interval.
"""

import dataclasses
import enum
import inspect
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vrlib._core.arrays import is_traced
from vrlib._core.types import ArrayLike
from vrlib._guards.runtime import checks_are_on

_PACKAGE = str(Path(__file__).parents[1])


class IntervalWarning(UserWarning):
    """The sample gives a reason to think that the interval is too narrow."""


class Doubt(enum.Enum):
    NO_SPREAD = (
        "The draws showed no variation, so the standard error is 0. That is right if the "
        "estimator is exact for this f. If f changes on a rare event that no draw reached, "
        "the interval is too narrow: raise n."
    )
    WRONG_CONTROL_MEAN = (
        "The control's average is too far from control_mean for chance. Either control_mean "
        "is wrong, which biases the estimate, or the draws missed rare values of the control."
    )
    WRONG_WEIGHTS = (
        "The shares of the draws in the strata are too far from weights for chance. Check the "
        "order of the weights: False is stratum 0 and True is stratum 1."
    )
    NO_SIGNAL = (
        "Every draw gave a gradient of 0, so the standard error is 0. That is right if f is "
        "constant. If f changes on a rare event that no draw reached, the interval is too narrow: "
        "raise n."
    )
    FLAT = (
        "Every draw gave a pathwise gradient of 0. If f or the draws jump, as with a comparison or "
        "a rounding, that is wrong: use vr.grad.score_function or vr.grad.measure_valued."
    )
    NO_REWARD = (
        "Every episode gave a gradient of 0, so the standard error is 0. If a reward comes only "
        "from a rare event that no episode reached, the interval is too narrow: play more episodes."
    )

    @property
    def flag(self) -> int:
        return 1 << list(Doubt).index(self)

    def is_in(self, flags: ArrayLike) -> Any:
        """Whether an estimate with these flags carries this doubt."""
        return flags // self.flag % 2 == 1


def doubt_if(estimate: Any, doubtful: ArrayLike, doubt: Doubt) -> Any:
    """Warn if any of ``doubtful`` holds, or if that is not yet known, flag the estimate."""
    if not is_traced(doubtful):
        if np.any(np.asarray(doubtful)):
            _warn(doubt.value)
        return estimate
    if not checks_are_on():
        return estimate
    # The flags are a float, since an integer in a result would stop JAX from differentiating it.
    new = jnp.any(doubtful) & jnp.logical_not(doubt.is_in(estimate._doubts))
    return dataclasses.replace(estimate, _doubts=estimate._doubts + jnp.where(new, doubt.flag, 0.0))


def doubt_zero_stderr(estimate: Any) -> Any:
    """A missed rare event gives a standard error of 0, just as an exact estimator does."""
    zero = False
    for stderr in jax.tree.leaves(estimate.stderr):
        zero |= (stderr == 0).any()
    return doubt_if(estimate, zero, Doubt.NO_SPREAD)


def voice(estimate: Any) -> None:
    """Issue the warnings that compiled code left in an estimate, or in a stack of them."""
    if is_traced(estimate._doubts) or not np.any(flags := np.asarray(estimate._doubts)):
        return
    for doubt in Doubt:
        if count := np.sum(doubt.is_in(flags)):
            _warn((f"In {count} of {flags.size} runs: " if flags.ndim else "") + doubt.value)


def _warn(message: str) -> None:
    """Blame the user's line, not the library's."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, IntervalWarning, stacklevel=level)
