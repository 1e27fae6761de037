"""The public log-determinant."""

import pickle
import types

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from spatialpanel.errors import ModelError, WeightsError
from spatialpanel.linalg import METHODS, logdet

TRIANGLE = (1 - np.eye(3)) / 2


@pytest.mark.parametrize("method", METHODS)
def test_a_triangle_has_its_closed_form(method):
    f, lams = logdet(TRIANGLE, method), np.array([[-1.9, 0.0], [0.5, 0.99]])
    expected = np.log(1 - lams) + 2 * np.log(1 + lams / 2)
    assert (np.abs(f(lams) - expected) <= f.error(lams) + 1e-12).all()
    assert type(f(0.5)) is type(f.error(0.5)) is float
    assert f.bounds == pytest.approx((-2, 1))
    assert f.method == ("eigen" if method == "auto" else method)
    assert pickle.loads(pickle.dumps(f))(0.5) == f(0.5)


def test_every_form_of_a_matrix_gives_the_same_function(weights):
    W = (weights("small nearest") > 0).astype(int)
    frame = pd.DataFrame(W).iloc[:, ::-1]
    forms = [
        W.tolist(),
        sparse.coo_matrix(W),
        frame,
        types.SimpleNamespace(sparse=sparse.csr_array(W)),
    ]
    assert {logdet(form)(0.2) for form in forms} == {logdet(W)(0.2)}


def test_the_seed_fixes_the_probes(weights):
    first, again, other = (logdet(weights("queen"), "mc", seed)(0.8) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("lam", [1.0, -2.5, [0.5, 7]])
def test_a_value_outside_the_range_is_refused(method, lam):
    with pytest.raises(ModelError, match=r"outside \(-2, 1\)"):
        logdet(TRIANGLE, method)(lam)


@pytest.mark.parametrize("lam", [np.nan, "0.5", None, 0.5j])
def test_lambda_must_be_a_real_number(lam):
    with pytest.raises(ModelError, match="finite number"):
        logdet(TRIANGLE)(lam)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.zeros((2, 3)), "square"),
        (np.zeros((0, 0)), "not empty"),
        (np.eye(2), "non-zero diagonal at 0, 1"),
        ([[0, 1], [np.nan, 0]], "infinite weights in the rows of 1"),
        ("states.gal", "real numbers"),
        (1j * TRIANGLE, "real numbers"),
        (sparse.csr_array(1j * TRIANGLE), "real numbers"),
        (sparse.csr_array(([1.0], [9], [0, 1, 1]), shape=(2, 2)), "damaged"),
        (sparse.csc_array(([1.0], [9], [0, 1, 1]), shape=(2, 2)), "damaged"),
    ],
)
def test_a_bad_matrix_is_refused(matrix, message):
    with pytest.raises(WeightsError, match=message):
        logdet(matrix)


def test_bad_options_are_refused():
    with pytest.raises(ModelError, match="Did you mean 'cholesky'"):
        logdet(TRIANGLE, "choleski")
    with pytest.raises(ModelError, match="seed"):
        logdet(TRIANGLE, "mc", seed=-1)
    with pytest.raises(ModelError, match="at most 5,000 units"):
        logdet(sparse.eye_array(6000, k=1), "eigen")
