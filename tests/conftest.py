import os

import numpy as np
import pytest
from oracle import make_frame

import smcjs

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def dipper():
    return smcjs.datasets.load_dipper()


@pytest.fixture(scope="session")
def flood(dipper):
    return smcjs.CJS(dipper, "flood").fit()


@pytest.fixture(scope="session")
def free(dipper):
    """The model whose last phi and p are confounded."""
    return smcjs.CJS(dipper, "time", "time").fit()


@pytest.fixture
def frame():
    return make_frame(np.random.default_rng(3), n=300, k=6)
