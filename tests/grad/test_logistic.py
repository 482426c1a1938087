import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrlib as vr
from tests.grad.cases import FEATURES, LABELS, WEIGHTS, logistic_rows

EXACT = logistic_rows()[0].mean(axis=0)


@pytest.mark.parametrize("n, coefficient", [(1, 1.0), (4, "leave_one_out"), (4, 0.0)])
def test_a_small_batch_is_unbiased(key, n, coefficient):
    loss = vr.grad.LogisticLoss(FEATURES, LABELS)
    assert vr.bias_test(
        key,
        lambda key: loss.minibatch_gradient(key, WEIGHTS, n, coefficient=coefficient),
        EXACT,
        repeats=50_000,
    )


def test_the_full_loss_has_the_exact_gradient_under_either_labelling():
    for labels in (LABELS, LABELS > 0, (LABELS > 0).astype(int).tolist()):
        loss = vr.grad.LogisticLoss(FEATURES, labels)
        gradient = jax.jit(lambda loss: jax.grad(loss)(jnp.asarray(WEIGHTS)))(loss)
        np.testing.assert_allclose(gradient, EXACT, rtol=1e-5)


@pytest.mark.parametrize("labels", [LABELS, np.ones(200)], ids=["two classes", "one class"])
def test_the_control_is_perfect_at_zero_weights(key, labels):
    grad = vr.grad.LogisticLoss(FEATURES, labels).minibatch_gradient(key, np.zeros(2), 8)
    np.testing.assert_allclose(grad.value, -labels @ FEATURES / 400, rtol=1e-4)
    assert grad.objective == pytest.approx(np.log(2))


@pytest.mark.parametrize(
    "features, labels, words",
    [
        (FEATURES[:, 0], LABELS, "must be a table"),
        (FEATURES, LABELS[:-1], "one of the labels for each row"),
        (FEATURES, LABELS + 2, "labels must all be 0 or 1"),
        (FEATURES, np.arange(200) % 3 - 1, "labels must all be 0 or 1"),
        (FEATURES * np.nan, LABELS, "features must be finite"),
        (FEATURES[:, :1], LABELS, "one number for each of the 1 features"),
    ],
)
def test_bad_input(key, features, labels, words):
    with pytest.raises(ValueError, match=words):
        vr.grad.LogisticLoss(features, labels).minibatch_gradient(key, WEIGHTS, 8)
