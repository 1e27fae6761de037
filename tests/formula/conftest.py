import numpy as np
import pandas as pd
import pytest

from spatialpanel.formula import build_design
from spatialpanel.weights import Weights

UNITS = list("abcdefg")


@pytest.fixture
def data():
    """Seven units in five years, already in the library's order."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": UNITS * 5, "year": np.repeat(np.arange(2000, 2005), 7)})
    for name in ("y", "x", "z", "pop"):
        frame[name] = rng.uniform(1, 5, 35)
    frame["g"] = rng.permutation(np.resize(["p", "q", "r"], 35))
    frame["h"] = rng.permutation(np.resize(["u", "v"], 35))
    frame["region"] = frame["id"].map(dict(zip(UNITS, "NNNSSSS", strict=True)))
    return frame


@pytest.fixture
def W():
    """Asymmetric and row-standardised."""
    matrix = np.random.default_rng(1).uniform(size=(7, 7)) * (1 - np.eye(7))
    return Weights(matrix / matrix.sum(axis=1, keepdims=True), ids=UNITS)


@pytest.fixture
def big(W):
    """W over all five years, dense."""
    return np.kron(np.eye(5), W.sparse.toarray())


@pytest.fixture
def build(data, W):
    def build(formula, frame=None, **options):
        options = {"W": W, "index": ("id", "year"), **options}
        return build_design(formula, data if frame is None else frame, **options)

    return build


@pytest.fixture
def table(build):
    """The regressors as a frame."""

    def table(*args, **options):
        design = build(*args, **options)
        return pd.DataFrame(design.X, columns=[column.name for column in design.columns])

    return table
