"""The belief network against enumeration, and the experiment that trains it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import vrlib as vr
from vrlib import problems
from vrlib.problems import belief_training
from vrlib.testing import mean_test

IMAGES = jnp.asarray(np.random.default_rng(0).random((30, 6)) < 0.4, float)


@pytest.fixture
def network(key):
    small = problems.BeliefNetwork(key, IMAGES, units=3)
    small.encoder, small.decoder = 100 * small.encoder, 100 * small.decoder
    small.prior = jnp.array([0.5, -1.0, 0.0])
    return small


def test_the_bound_is_below_the_log_likelihood_by_the_posteriors_error(key, network):
    coins, image = np.array(list(itertools.product([0, 1], repeat=3))), np.asarray(IMAGES[0])

    def log_mass(bits, logits):
        return stats.bernoulli.logpmf(bits, special.expit(np.asarray(logits, float))).sum(axis=-1)

    pixels = coins @ network.decoder + network.decoder_bias
    joint = log_mass(coins, network.prior) + log_mass(image, pixels)
    guess = log_mass(coins, network.posterior(image).logits)
    runs = vr.replicate(key, lambda key: network.bound(key, IMAGES[:1]), 4000)
    assert mean_test(runs, np.exp(guess) @ (joint - guess))
    assert not mean_test(runs, special.logsumexp(joint))


def test_the_images_are_real_bits_and_the_two_sets_are_apart():
    train, held_out = problems.binarised_mnist()
    assert (train.shape, held_out.shape) == ((4000, 784), (1000, 784))
    assert set(np.unique(train)) == {0, 1} and 0.12 < train.mean() < 0.14
    assert not set(map(bytes, train)) & set(map(bytes, held_out))
    assert np.abs(train.mean(axis=0) - held_out.mean(axis=0)).max() < 0.1  # both have every digit


def test_the_experiments_variance_is_that_of_the_encoders_gradient(key, network):
    learner = belief_training.start(key, "leave one out", network)
    found = [
        belief_training.gradient_variance(one, "leave one out", learner, IMAGES, 1)
        for one in jax.random.split(key, 100)
    ]

    def half_gap(key):
        rows_key, *keys = jax.random.split(key, 3)
        batch = IMAGES[jax.random.randint(rows_key, (24,), 0, 30)]

        def fit(network, key):
            def one(key, x):
                q = network.posterior(x)
                return vr.grad.expectation(key, lambda b: network.log_likelihood(x, b), q, 2)

            return jax.vmap(one)(jax.random.split(key, 24), batch).mean()

        gap = jax.tree.map(jnp.subtract, *(jax.grad(fit)(network, one) for one in keys))
        return (jnp.sum(gap.encoder**2) + jnp.sum(gap.encoder_bias**2)) / 2

    direct = vr.replicate(jax.random.key(1), half_gap, 2500).reshape(100, 25).mean(axis=1)
    assert mean_test(found - direct, 0) and not mean_test(found - 1.3 * direct, 0)
    still = belief_training.train(key, "leave one out", learner, IMAGES, 50, rate=0)
    moved = belief_training.train(key, "leave one out", learner, IMAGES, 500, rate=0.01)
    np.testing.assert_array_equal(still.network.encoder, network.encoder)
    np.testing.assert_array_equal(moved.network.centre, network.centre)
    assert moved.network.bound(key, IMAGES) > network.bound(key, IMAGES) + 1
