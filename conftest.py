"""Set-up for the doctests and for nbval."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrlib as vr

# Whether a check shows its progress bar depends on the machine's speed, and nbval would compare it.
os.environ["TQDM_DISABLE"] = "1"


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace: dict[str, Any]) -> None:
    """Names that every docstring example may use without importing them."""
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, vr=vr)
