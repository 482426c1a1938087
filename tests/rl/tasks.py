"""Tasks for the tests, and their exact answers by a route that shares nothing with `rl.LQG`."""

import jax
import numpy as np

from tests.switch import checks_off
from vrlib import rl

# Nothing here is symmetric or zero, so that a transposed or missing term shows.
SMALL = rl.LQG(
    start=[1.0, -0.5],
    horizon=4,
    discount=0.7,
    transition=[[0.9, 0.3], [-0.2, 0.8]],
    control=[[0.7, 0.1], [0.3, -0.6]],
    state_cost=[[1.0, 0.4], [0.0, 0.7]],
    action_cost=[[0.3, 0.1], [0.0, 0.2]],
    noise=[0.1, 0.2],
    start_noise=[0.2, 0.1],
)
POINT_MASS = rl.point_mass()
# The first stroke decides nearly everything, so nearly all of the variance is from the action.
PUTT = rl.LQG(
    start=[3, 4], horizon=5, discount=0.99, action_cost=0.01, noise=0.01, start_noise=0.01
)


def policy_for(task):
    if task is SMALL:
        return rl.LinearPolicy([[-0.2, 0.1], [0.2, 0.3]], [0.3, -0.4], [0.5, 0.7])
    if task is PUTT:
        return rl.LinearPolicy(-0.7 * np.eye(2), scale=0.2)
    return rl.LinearPolicy(-np.hstack([np.eye(2), np.eye(2)]), scale=1.0)


def unrolled_return(task, policy, t=0, state=None, action=None):
    """The mean return, with each state and action written as a linear map of all the noise.

    Column 0 of a map is the mean. Given a state or an action at step t, this is V or Q.
    """
    gain, offset, log_scale = map(
        np.asarray, policy if isinstance(policy, list) else jax.tree.leaves(policy)
    )
    actions, states = gain.shape
    basis = iter(np.eye(1 + states + task.horizon * (states + actions)))
    one = next(basis)

    def normal(mean, spread):
        return mean + np.array([size * next(basis) for size in spread])

    s = (
        normal(np.outer(task.start, one), task.start_noise)
        if state is None
        else np.outer(state, one)
    )
    total = 0
    for k in range(task.horizon - t):
        a = normal(gain @ s + np.outer(offset, one), np.exp(log_scale))
        a = np.outer(action, one) if k == 0 and action is not None else a
        cost = np.sum(s * (task.state_cost @ s)) + np.sum(a * (task.action_cost @ a))
        total -= task.discount**k * cost
        s = normal(task.transition @ s + task.control @ a, task.noise)
    return total


def unrolled_gradient(task, policy):
    """By complex steps, which are exact to rounding."""
    leaves, structure = jax.tree.flatten(policy)
    leaves = [np.asarray(leaf, complex) for leaf in leaves]
    slopes = [np.zeros(leaf.shape) for leaf in leaves]
    for leaf, slope in zip(leaves, slopes, strict=True):
        for index in np.ndindex(leaf.shape):
            leaf[index] += 1e-20j
            slope[index] = unrolled_return(task, leaves).imag / 1e-20
            leaf[index] -= 1e-20j
    return jax.tree.unflatten(structure, slopes)


def scores(policy, episodes):
    """A linear policy's score at each step, with a column for each parameter."""
    z = np.asarray(episodes.noise, float)
    return chain(episodes, z / np.exp(policy.log_scale), z**2 - 1)


def chain(episodes, in_mean, in_log_scale):
    in_gain = in_mean[..., None] * np.asarray(episodes.observations)[..., None, :]
    return np.concatenate([in_gain.reshape(*in_mean.shape[:2], -1), in_mean, in_log_scale], axis=-1)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@checks_off()
def play(key, task, policy, n):
    return jax.jit(lambda key: rl.rollout(key, task, policy, n))(key)
