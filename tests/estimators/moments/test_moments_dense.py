"""Estimates and covariances against the dense definitions."""

import numpy as np
import pytest
from dense import moments
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.estimators.moments import columns, forms, rows, strata

KKP, ANSELIN = [("unit", "same")], [("unit", "none")]
SMALL = {"n": 24, "periods": 4}
CASES = {
    "cross-section": {"n": 80, "periods": 1},
    "pooled, unbalanced": {"missing": 0.15, "endogenous": True},
    "within": {"fixed": ["unit"], "kind": "asymmetric"},
    "two-way": {"fixed": ["unit", "time"]},
    "two-way, binary": {"fixed": ["unit", "time"], "kind": "binary"},
    "periods, islands": {"fixed": ["time"], "kind": "islands"},
    "within, unbalanced": {"fixed": ["unit"], "missing": 0.1, "periods": 6},
    "within, varying W": {"fixed": ["unit"], "varying": True, "periods": 6},
    "within, own matrix": {"fixed": ["unit"], "second": True},
    "weighted two-way": {"fixed": ["unit", "time"], "weighted": True},
    "further effects": {"fixed": ["unit", "region:time"], "periods": 5},
    "periods": {"fixed": ["time"], "kind": "asymmetric"},
    "KKP": {"random": KKP, "lag": False},
    "KKP, instruments only": {"random": KKP, "lag": False, "endogenous": True},
    "KKP with a lag": {"random": KKP, "endogenous": True},
    "KKP, unbalanced and weighted": {"random": KKP, "missing": 0.15, "weighted": True},
    "KKP, period effects": {"random": KKP, "fixed": ["time"], "lag": False},
    "KKP with a lag, period effects": {"random": KKP, "fixed": ["time"]},
    "KKP with a lag, own matrix": {"random": KKP, "second": True},
    "Anselin": {"random": ANSELIN},
    "nested": {"random": [("region", "none"), *KKP], "lag": False},
}


@pytest.fixture(autouse=True)
def large_map(monkeypatch):
    """Take the paths of a large panel: sparse traces, products by period, rows in chunks."""
    monkeypatch.setattr(forms, "_SMALL", 0)
    monkeypatch.setattr(forms, "_NARROW", 8)
    monkeypatch.setattr(strata, "_LARGE", 20)
    monkeypatch.setattr(columns, "_CHUNK_ROWS", 40)


def assert_same(result, names, values, covariance, skip=0, tolerance=2e-5):
    errors = np.sqrt(covariance.diagonal())
    assert_allclose((result.params[names] - values) / errors, 0, atol=2e-5)
    gap = (result.cov_params().loc[names, names].to_numpy() - covariance) / np.outer(errors, errors)
    assert_allclose(gap[skip:, skip:], 0, atol=tolerance)


AVERAGED = ["two-way, binary", "within, varying W", "KKP with a lag", "Anselin", "nested"]


@pytest.mark.parametrize(
    ("case", "error", "weighting"),
    [(case, "sar", "full") for case in CASES] + [(case, "sma", "initial") for case in AVERAGED],
)
def test_estimates_and_their_covariance_equal_the_definition(draw, case, error, weighting):
    drawn = draw(error=error, **SMALL | CASES[case])
    values, covariance, sigma2 = moments.stepwise(drawn.dense, weighting)
    result = drawn.fit(method=sp.GM(weighting=weighting))
    assert_same(result, drawn.names, values, covariance)
    assert result.sigma2 == pytest.approx(sigma2, rel=1e-5)


@pytest.mark.parametrize("error", ["sar", "sma"])
@pytest.mark.parametrize("case", ["two-way", "KKP with a lag"])
def test_a_robust_covariance_switches_to_hollow_moments(draw, case, error):
    drawn = draw(error=error, **SMALL | CASES[case])
    values, _, _ = moments.stepwise(drawn.dense, robust=True)
    result = drawn.fit(method=sp.GM(weighting="initial"), vcov="robust")
    assert_allclose(result.params[drawn.names], values, atol=1e-5)
    assert abs(result.params["rho"] - drawn.fit().params["rho"]) > 1e-4


def test_nested_effects_may_both_pass_through_the_moving_average(draw):
    """The model of Fingleton, Le Gallo and Pirotte."""
    drawn = draw(error="sma", random=[("region", "same"), *KKP], **SMALL)
    result = drawn.fit(formula='y ~ x1 + x2 + W(y) | re(region/unit, spatial="same")')
    assert_same(result, drawn.names, *moments.stepwise(drawn.dense)[:2])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("error", ["sar", "sma"])
def test_the_power_series_agrees_with_a_direct_solve(draw, monkeypatch, error, weighted):
    drawn = draw(["unit", "time"], error=error, weighted=weighted)
    direct = drawn.fit()
    monkeypatch.setattr(rows, "_DIRECT", 0)
    series = drawn.fit()
    assert_same(series, drawn.names, direct.params, direct.cov_params().to_numpy(), tolerance=1e-3)
    assert_allclose(series.resid, direct.resid, atol=1e-9)


@pytest.mark.filterwarnings("ignore:Removing these fixed effects")
@pytest.mark.parametrize("error", [None, "sar"])
@pytest.mark.parametrize(
    "case", ["pooled, unbalanced", "two-way, binary", "within, unbalanced", "weighted two-way"]
)
def test_quadratic_gmm_equals_the_definition(draw, case, error):
    drawn = draw(error=error, **SMALL | CASES[case])
    result = drawn.fit(method=sp.GM(quadratic=True))
    start = result.params[drawn.names].to_numpy() + 0.02
    values, covariance, J = moments.quadratic(drawn.dense, start)
    assert_allclose(result.params[drawn.names], values, atol=1e-5)
    assert_allclose(result.bse[drawn.names], np.sqrt(covariance.diagonal()), rtol=1e-3)
    assert result.tests["Over-identification"].statistic == pytest.approx(J, rel=1e-3)
    robust = drawn.fit(method=sp.GM(quadratic=True), vcov="robust").params[drawn.names]
    assert_allclose(robust, moments.quadratic(drawn.dense, start, robust=True)[0], atol=1e-5)


@pytest.mark.parametrize("case", ["within, unbalanced", "further effects", "weighted two-way"])
def test_within_2sls_is_2sls_with_dummies(draw, case):
    drawn = draw(endogenous=True, **SMALL | CASES[case])
    m, result = drawn.dense, drawn.fit()
    Z = np.column_stack([m.D, m.X, m.Y])
    gain = moments.two_stage(Z, m.D, m.X, m.H)
    e, own = m.y - Z @ gain @ m.y, gain[m.D.shape[1] :]
    sigma2 = e @ e / (len(e) - np.linalg.matrix_rank(Z))
    assert_same(result, drawn.names, own @ m.y, sigma2 * own @ own.T)
    exogenous = np.column_stack([m.D, m.X])
    for j, name in enumerate(["x2", "W(y)"]):
        expected = moments.conditional_f(m.Y[:, j], m.Y[:, 1 - j], exogenous, m.H)
        assert result.tests[f"First-stage F, {name}"].statistic == pytest.approx(expected)


@pytest.mark.parametrize("method", [sp.GM(), sp.GM(quadratic=True)])
@pytest.mark.parametrize(
    "case", ["within", "periods", "two-way", "two-way, binary", "weighted two-way"]
)
def test_residuals_remove_the_fixed_effects_by_gls(draw, case, method):
    drawn = draw(error="sar", **SMALL | CASES[case])
    m, result = drawn.dense, drawn.fit(method=method)
    B = np.linalg.inv(m.process(result.params["rho"]))
    u = m.y - np.column_stack([m.X, m.Y]) @ result.params[drawn.names[:-1]]
    root = np.sqrt(drawn.arguments["data"]["w"]) if drawn.arguments["weights"] else 1.0
    assert_allclose(
        root * result.resid, u - m.D @ np.linalg.pinv(B @ m.D, 1e-10) @ B @ u, atol=1e-8
    )
