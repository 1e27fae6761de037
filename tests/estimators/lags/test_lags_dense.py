"""Fits against the likelihood, scores and information written out on full matrices."""

import numpy as np
import pytest
from dense.fitting import fitted
from dense.gaussian import slope
from dense.lags import DenseLags
from dense.panels import skeleton, weights
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.estimators.lags.engine import fit_lags
from spatialpanel.estimators.parameter import Parameter
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.panel.align import align

pytestmark = pytest.mark.filterwarnings("ignore:.*barely identified")

UNIT, BOTH = ("unit",), ("unit", "time")
ALONE = {"second": None, "durbin": True}
LIKELIHOODS = {
    "pooled": {"durbin": True},
    "cross-section": {"n": 60, "periods": 1, "second": "asymmetric"},
    "only named": {"lag": False, "fixed": UNIT},
    "unit": {"fixed": UNIT, "kind": "binary", "second": "islands"},
    "two-way": {"fixed": BOTH, "second": "asymmetric"},
    "two-way sar": {"fixed": BOTH, "error": "sar"},
    "unit sma": {"fixed": UNIT, "error": "sma"},
    "unit sar+ar1": {"fixed": UNIT, "error": "sar+ar1", "periods": 5},
    "random": {"random": UNIT},
    "random same": {"random": UNIT, "error": "sar", "spatial": "same"},
    "random own": {"random": UNIT, "spatial": "own"},
    "random sec": {"random": UNIT, "error": "sec"},
    "random unbalanced": {"random": UNIT, "missing": 0.15, "weighted": True, "error": "ar1"},
    "mixed": {"random": UNIT, "fixed": ("time",)},
    "decay errors": {"error": "decay"},
    "inverse": {"decay": {}, "fixed": BOTH, **ALONE},
    "exponential": {"decay": {"kind": "exponential"}, "random": UNIT, **ALONE},
    "spectral": {"decay": {"standardize": "spectral"}, "fixed": UNIT, **ALONE},
    "nearest": {"decay": {"k": 6}, "missing": 0.1, **ALONE},
    "no lag": {"decay": {}, "lag": False, "fixed": BOTH, **ALONE},
    "in errors": {"decay": {}, "lag": False, "error": "sma", "fixed": UNIT, **ALONE},
    "separate": {"decay": {}, "separate": True, "error": "sar", "n": 22, "fixed": UNIT, **ALONE},
    "beside named": {"decay": {}, "durbin": True, "fixed": BOTH},
}
CENTRED = {
    "binary": {"fixed": BOTH, "kind": "binary"},
    "binary sar": {"fixed": BOTH, "second": "binary", "error": "sar"},
    "unbalanced": {"fixed": BOTH, "missing": 0.15},
    "trend weighted": {"fixed": ("unit", "trend"), "weighted": True, "periods": 5},
    "region-time random": {"fixed": ("region:time",), "random": UNIT},
    "spectral": {"decay": {"standardize": "spectral"}, "fixed": BOTH, **ALONE},
    "decay unbalanced": {"decay": {}, "fixed": UNIT, "missing": 0.15, **ALONE},
}


def check_peak(dense, result, transformed):
    p = fitted(result)
    assert result.converged
    assert result.llf == pytest.approx(dense.loglik(p, transformed), abs=1e-7)
    covariance = dense.covariance(p, transformed)
    scores = [slope(lambda q: dense.loglik(q, transformed), p, name) for name in p]
    assert np.abs(covariance @ scores / np.sqrt(np.diag(covariance))).max() < 2e-4
    check_covariance(result, covariance.to_numpy())
    assert_allclose(result.resid, dense.residuals(p), atol=1e-8)


def check_covariance(result, expected):
    scale = np.outer(result.bse, result.bse)
    assert_allclose(result.cov_params() / scale, expected[:-1, :-1] / scale, atol=2e-5)


def check_root(dense, result):
    p = fitted(result)
    covariance = dense.centred_covariance(p)
    assert result.converged
    assert np.abs(covariance @ dense.centred_scores(p) / np.sqrt(np.diag(covariance))).max() < 2e-4
    check_covariance(result, covariance)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_fit_is_the_peak_of_the_dense_likelihood(case, name):
    c = case(**LIKELIHOODS[name])
    check_peak(c.dense, c.fit(), transformed=bool(c.dense.fixed))


@pytest.mark.parametrize("name", ["binary sar", "unbalanced", "spectral"])
def test_without_correction_the_fit_is_that_with_dummies(case, name):
    c = case(**CENTRED[name])
    check_peak(c.dense, c.fit(correction="none"), transformed=False)


@pytest.mark.parametrize("name", CENTRED)
def test_effects_that_cannot_be_transformed_away_centre_the_scores(case, name):
    c = case(**CENTRED[name])
    check_root(c.dense, c.fit())


@pytest.mark.parametrize(
    ("by", "options"),
    [("region", {"fixed": BOTH}), ("time", {"fixed": UNIT}), ("time", {"random": UNIT})],
)
def test_the_engine_takes_a_lag_and_a_variance_for_each_group(by, options):
    data, W = skeleton(14, 4), weights("row", 14)
    data["group"] = data[by] % 2
    rows = data["group"].to_numpy().reshape(4, 14)
    named = {g: {t: (rows[t] == g)[:, None] * W for t in range(4)} for g in (0, 1)}
    dense = DenseLags(data, W, named=named, **options)
    true = {"Intercept": 1, "x1": 1, "x2": -1, "lambda_0": 0.5, "lambda_1": -0.2, "variance_1": 2}
    dense.simulate(true | {"phi": 1.0})
    formula = dense.formula.replace(" + W(y, 0) + W(y, 1)", "")
    plain = sp.fit(formula, data, W, index=BOTH)
    model, panel = plain._estimate.model, plain._estimate.model.design.panel
    lags = {
        Parameter(f"lambda_{g}", "lag"): align(named[g], "W", panel, panel).weights for g in named
    }
    ratio = Parameter("variance_1", "variance")
    result = sp.Results(fit_lags(model, Vcov(), lags, data["group"].to_numpy(), [ratio]))
    if dense.fixed:
        check_root(dense, result)
    else:
        check_peak(dense, result, transformed=False)
    assert_allclose(result.impacts().estimates, dense.impacts(fitted(result)), rtol=1e-9)
    one = sp.fit(formula.replace("x1", "W(y) + x1"), data, W, index=BOTH)
    assert result.lr_test(one).df == 2
    with pytest.raises(sp.ModelError, match="The new rows"):
        result.predict(data)
