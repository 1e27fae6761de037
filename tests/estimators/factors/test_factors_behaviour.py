"""Invariances, refusals, the choice of r, and quick simulations."""

import pickle

import numpy as np
import pytest
from dense.factors import Factored, simulate
from dense.panels import locations, weights
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.errors import DroppedWarning, InferenceWarning, ModelError
from spatialpanel.estimators.factors import CommonFactors, common_factors

W = weights("row", 20)
DATA = simulate(W, 20, 0.3, tau=0.2, factors=2)
POOLED, MEAN_GROUP = CommonFactors("pooled"), CommonFactors("mean-group")


def fit(formula, data=DATA, W=W, **options):
    return sp.fit(
        formula, data, W, index=("unit", "time"), **{"method": CommonFactors(), **options}
    )


@pytest.mark.parametrize("effects", ["csa(lags=1)", "fe(unit) + factors(2)"])
@settings(max_examples=3, deadline=None)
@given(seed=st.integers(0, 99), power=st.integers(-6, 6))
def test_order_labels_and_units_of_measurement_change_no_conclusion(effects, seed, power):
    formula, order = (
        f"y ~ x1 + lag(y) + W(y) | {effects}",
        np.random.default_rng(seed).permutation(20),
    )
    other = DATA.assign(unit=order.argsort()[DATA["unit"]], x1=DATA["x1"] * 10.0**power)
    other = other.assign(y=(other["y"] + 50) / 10.0**power).sample(frac=1, random_state=seed)
    changed = fit(formula, other, W[np.ix_(order, order)], vcov="cluster")
    assert_allclose(changed.tvalues, fit(formula, vcov="cluster").tvalues, rtol=1e-5)


@pytest.mark.parametrize("criterion", ["ic1", "ic2", "er", "gr"])
@pytest.mark.parametrize("r", [0, 2])
def test_each_criterion_finds_the_number_of_factors(criterion, r):
    big = weights("row", 40)
    data, method = (
        simulate(big, 30, 0.3, factors=r),
        CommonFactors(criterion=criterion, max_factors=4),
    )
    formula = "y ~ x1 + x2 + W(y) | fe(unit) + factors({})"
    res = fit(formula.format(""), data, big, method=method)
    found = common_factors(pickle.loads(pickle.dumps(res))._estimate)
    assert found.factors.shape[1] == 1 + r and len(found.criteria) == 5
    assert_allclose(res.params, fit(formula.format(r), data, big).params, atol=1e-6)


def test_choosing_the_most_factors_allowed_warns():
    with pytest.warns(InferenceWarning, match="most allowed"):
        fit("y ~ x1 | fe(unit) + factors()", method=CommonFactors(max_factors=1))


def test_the_search_finds_the_highest_peak_when_least_squares_starts_at_another():
    rng = np.random.default_rng(0)
    own, of_x = (np.outer(rng.normal(size=20), rng.normal(size=20)).ravel() for _ in range(2))
    x = 2 * own + 0.5 * of_x + 0.4 * rng.normal(size=400)
    data = DATA.assign(x1=x, y=x + 4 * own + 0.3 * rng.normal(size=400))
    res = fit("y ~ x1 | fe(unit) + factors(1)", data, correction="none")
    dense = Factored(data, W, ("x1",), r=1, lag=False)
    heights = np.array([dense.llf(np.array([b])) for b in np.linspace(0, 4, 17)])
    assert ((heights[1:-1] > heights[2:]) & (heights[1:-1] > heights[:-2])).sum() == 2
    assert res.llf >= heights.max() and res.params["x1"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("formula", "truth", "name"),
    [
        ("y ~ x1 + W(y) | csa(y)", {"lam": 0.4, "factors": 0}, "lambda"),
        ("y ~ x1 + x2 + lag(y) | csa(lags=1)", {"tau": 0.5}, "lag(y)"),
        ("y ~ x1 + x2 + lag(y) | fe(unit) + factors(1)", {"tau": 0.5}, "lag(y)"),
    ],
)
def test_the_correction_removes_most_of_the_bias(formula, truth, name):
    size, periods = (16, 300) if name == "lambda" else (500, 12)
    matrix = weights("row", size)
    panels = [simulate(matrix, periods, seed=seed, **truth) for seed in range(5)]
    matrix, value = matrix if name == "lambda" else None, truth.get("lam", truth.get("tau"))
    plain, corrected = (
        np.mean([fit(formula, data, matrix, correction=c).params[name] - value for data in panels])
        for c in ("none", "auto")
    )
    assert abs(corrected) < abs(plain) / 3


@pytest.mark.parametrize("vcov", ["qml", "robust", "cluster", "driscoll-kraay"])
@pytest.mark.parametrize("effects", ["csa()", "fe(unit) + factors(1)"])
def test_every_covariance_is_near_the_classical_one_under_normal_errors(effects, vcov):
    big = weights("row", 80)
    formula, data = f"y ~ x1 + x2 + W(y) | {effects}", simulate(big, 80, 0.3, 0.3)
    found, classical = (fit(formula, data, big, error="sar", vcov=v) for v in (vcov, "classical"))
    assert_allclose(found.bse, classical.bse, rtol=0.05 if vcov in ("qml", "robust") else 0.3)


@pytest.mark.parametrize(
    ("effects", "missing"), [("csa()", 0.0), ("csa()", 0.05), ("fe(unit, time) + factors(1)", 0.0)]
)
def test_a_pole_that_the_factors_cancel_does_not_swell_robust_errors(effects, missing):
    wide = sp.weights.knn(locations(100), 20).standardize("row").sparse.toarray()
    formula, ratios = f"y ~ x1 + x2 + W(y) | {effects}", []
    for seed in range(4):
        data = simulate(wide, 12, 0.95, missing=missing, seed=seed)
        found, classical = (fit(formula, data, wide, vcov=v) for v in ("robust", "classical"))
        ratios.append(found.bse["lambda"] / classical.bse["lambda"])
    assert_allclose(np.mean(ratios), 1, rtol=0.08)


def test_a_constant_average_is_left_out_with_a_warning():
    data = DATA.assign(z=DATA["x2"] - DATA.groupby("time")["x2"].transform("mean"))
    with pytest.warns(DroppedWarning, match="averages of 'z'"):
        res = fit("y ~ x1 + z | csa()", data)
    assert_allclose(res.params, fit("y ~ x1 + z | csa(y, x1)", data).params)


def test_an_intercept_that_drifts_beside_the_factors_is_refused():
    cigar = sp.datasets.load("cigar")
    terms = "W(log(sales)) + lag(log(sales)) + W(lag(log(sales))) + log(price/cpi)"
    formula = f"log(sales) ~ {terms} + W(log(price/cpi)) | factors(1)"
    options = {"index": ("state", "year"), "error": "sar", "method": CommonFactors()}
    with pytest.raises(ModelError, match="absorb 'Intercept'"):
        sp.fit(formula, cigar.data, cigar.W, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1 | fe(unit)", {}, "needs csa"),
        ("y ~ x1 | csa() | x1 ~ x2", {}, "instruments"),
        ("y ~ x1 | re(unit) + factors(1)", {}, "random effects"),
        ("y ~ x1 | fe(region:time) + csa()", {}, "fixed effects for 'region:time'"),
        ("y ~ x1 | csa()", {"weights": "w"}, "observation weights"),
        ("y ~ x1 | csa()", {"error": "ar1"}, "ar1"),
        ("y ~ x1 | csa()", {"error": "sma"}, "error process"),
        ("y ~ 1 | csa()", {}, "without regressors"),
        ("y ~ x1 | csa(lags=6)", {}, "only 14 periods"),
        ("y ~ x1 + sqrt(time) | csa()", {}, r"averages absorb 'sqrt\(time\)'"),
        ("y ~ x1 | fe(unit) + factors(19)", {}, "no degrees of freedom"),
        ("y ~ x1 | factors(1)", {"data": DATA[1:]}, "unbalanced"),
        ("y ~ x1 | csa()", {"data": DATA[1:], "error": "sar"}, "unbalanced"),
        ("y ~ x1 | csa() + fe(time)", {"data": DATA[1:]}, "unbalanced"),
        ("y ~ W(y) + lag(y) | csa(y)", {"data": DATA[1:]}, "unbalanced"),
        ("y ~ x1 | csa()", {"data": DATA.query("unit > 0 or time < 3")}, "periods of unit 0"),
        ("y ~ W(y) | factors(1)", {"W": {t: weights("row", 20, t) for t in range(20)}}, "vary"),
        ("y ~ I(lag(y)^2) | csa(y)", {}, "cannot be corrected"),
        ("y ~ x1 | factors(1)", {"method": CommonFactors(criterion="er")}, "no use for"),
        ("y ~ x1 | factors(1)", {"method": POOLED}, "needs csa"),
        ("y ~ x1 + W(y) | csa()", {"method": MEAN_GROUP}, "endogenous"),
        ("y ~ x1 | csa()", {"method": POOLED, "error": "sar"}, "no error process"),
        ("y ~ x1 | csa()", {"method": POOLED, "vcov": "cluster"}, "takes no vcov"),
        ("y ~ lag(y) | csa()", {"method": POOLED}, "inconsistent"),
        ("y ~ x1 + lag(y) | csa()", {"method": MEAN_GROUP}, "each half"),
        ("y ~ I(x1 * (unit > 0)) | csa()", {"method": MEAN_GROUP}, "Within unit 0 "),
    ],
)
def test_what_the_theory_does_not_cover_is_refused_by_name(formula, options, message):
    with pytest.raises(ModelError, match=message):
        fit(formula, **options)


@pytest.mark.parametrize("bad", [{"slopes": "mg"}, {"criterion": "aic"}, {"max_factors": 0}])
def test_bad_settings_are_refused(bad):
    with pytest.raises(ModelError, match=next(iter(bad))):
        CommonFactors(**bad)
