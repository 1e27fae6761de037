import numpy as np
import pytest
from dense import dynamic as dense
from dense.panels import weights
from scipy import sparse

import spatialpanel as sp
from spatialpanel.estimators.dynamic.roots import Roots
from spatialpanel.estimators.dynamic.stability import stability
from spatialpanel.estimators.dynamic.terms import Level
from spatialpanel.linalg import SpatialFilter

LEVELS = [
    (0.9, [0.1], [-0.1]),  # stable, though |τ| + |δ| + |η| > 1
    (-0.2, [1.1], [0.0]),  # explosive, though τ + δ + η < 1
    (0.3, [0.5], [0.1]),
    (0.2, [0.6], [-0.7]),
    (0.1, [0.0], [0.6]),
    (0.3, [0.9, -0.6], [-0.3, 0.2]),
]


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("kind", ["row", "binary", "asymmetric", "islands", "cycle", "chain"])
def test_the_largest_root_is_that_of_the_companion_matrix(kind, large, monkeypatch):
    W = weights(kind, 41) / (6 if kind == "binary" else 1)
    if kind in ("cycle", "chain"):  # All eigenvalues but one are complex; all are zero.
        W = np.eye(5, k=1) + (kind == "cycle") * np.eye(5, k=-4)
    if large and kind != "chain":
        monkeypatch.setattr("spatialpanel.estimators.dynamic.roots._DENSE", 0)
    roots = Roots(SpatialFilter(sparse.csr_array(W)))
    for delta, taus, etas in LEVELS:
        found, exact = roots.largest(Level(delta, np.array(taus), np.array(etas)))
        expected = dense.largest_root(W, delta, taus, etas)
        assert found == pytest.approx(expected, abs=2e-3) if exact else found >= expected - 1e-6
        assert exact or len(taus) > 1


@pytest.mark.parametrize(
    ("eta", "classification"),
    [(0.0, "stable"), (0.3, "spatially cointegrated"), (0.38, "explosive")],
)
def test_fits_are_classified_and_corrected_whatever_their_stability(eta, classification):
    W = weights("row", 60)
    data = dense.simulate(W, 20, 0.4, eta, 0.3, burn=5)
    result = sp.fit(f"{dense.GENERAL} | fe(unit)", data, W, index=("unit", "time"))
    found = stability(result._estimate)
    assert found.classification == classification
    assert (np.abs(result.params - [0.4, eta, 1, 0.3]) < 3 * result.bse).all()
    assert f"The model is {classification}" in str(result.summary())
    assert ("Spatial first differences" in str(found)) == (not found.stable)
    wald = result.wald_test("lag(y) + W(lag(y)) + lambda = 1")
    assert result.tests["Unit root"].statistic == pytest.approx(wald.statistic)


def test_the_separability_test_is_the_wald_test_by_the_delta_method():
    W = weights("row", 30)
    result = sp.fit(f"{dense.GENERAL} | fe(unit, time)", dense.simulate(W, 10, eta=0.1), W)
    p = result.params.to_numpy()
    slope = dense.jacobian(lambda v: v[[1]] + v[0] * v[3], p)[0]
    expected = (p[1] + p[0] * p[3]) ** 2 / (slope @ result.cov_params() @ slope)
    assert result.tests["Separability"].statistic == pytest.approx(expected)
