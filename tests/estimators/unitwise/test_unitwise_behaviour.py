"""What RandomCoefficients gives, warns of and refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense.panels import skeleton, weights
from dense.varying import sample
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import chi2

import spatialpanel as sp
from spatialpanel.estimators.unitwise import settings as limits

DATA, W = sample(8, 30, lam=0.3)
MODELS = [("y ~ x1 + x2", None), ("y ~ x1 + x2", "sar"), ("y ~ x1 + x2 + W(y)", None)]


def fit(formula="y ~ x1 + x2", data=DATA, W=W, estimator="auto", **options):
    options = {"index": ("unit", "time"), "method": sp.RandomCoefficients(estimator)} | options
    return sp.fit(formula, data, W, **options)


@pytest.mark.parametrize(("formula", "error"), MODELS)
@settings(max_examples=3)
@given(seed=st.integers(0, 99), scale=st.sampled_from([1e-5, 1e6]))
def test_order_labels_and_scale_change_no_conclusion(formula, error, seed, scale):
    order = np.random.default_rng(seed).permutation(8)
    data = DATA.assign(unit=np.argsort(order)[DATA["unit"]], x1=(DATA["x1"] + 50) * scale)
    data = data.assign(y=data["y"] / scale).sample(frac=1, random_state=seed)
    first = fit(formula + " | fe(unit)", error=error)
    second = fit(formula + " | fe(unit)", data, W[np.ix_(order, order)], error=error)
    assert_allclose(second.tvalues, first.tvalues, rtol=1e-4)
    assert_allclose(second.equality_test().statistic, first.equality_test().statistic, rtol=1e-5)


@pytest.mark.parametrize(("formula", "error"), MODELS)
def test_results_print_pickle_and_refit(formula, error):
    res = fit(formula, error=error)
    summary = res.summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert "Coefficients of the units" in text and res.equality_test().name in text
    copy = pickle.loads(pickle.dumps(res))
    assert copy.unit_params().equals(res.unit_params())
    assert_allclose(copy.impacts().by_unit().bse, res.impacts().by_unit().bse)
    assert_allclose(copy.refit(2 * DATA["y"]).params["x1"], 2 * res.params["x1"], rtol=1e-6)
    assert_allclose(res.wald_test("x1 = 0").statistic, res.tvalues["x1"] ** 2)
    assert res.glance()["effects"][0] == "coefficients for each unit"
    if "W(y)" not in formula:
        assert_allclose(res.predict(), res.fittedvalues)
        simulated = res.impacts("simulation", draws=4000).bse["total"]
        assert_allclose(simulated, res.bse[["x1", "x2"]], rtol=0.05)


def test_the_likelihood_ratio_counts_every_units_parameters():
    large, small = fit("y ~ x1 + x2 + W(y)"), fit(estimator="mean-group")
    options = {"method": "ml", "correction": "none"}
    plain = fit("y ~ x1 + x2 + W(y) | fe(unit)", **options)
    for other, df in ((small, 8), (plain, 28)):
        for test in (large.lr_test(other), other.lr_test(large)):
            assert (test.df, test.statistic) == (df, pytest.approx(2 * (large.llf - other.llf)))
    with pytest.raises(sp.ModelError, match="not nested"):
        small.lr_test(plain)
    with pytest.raises(sp.ModelError, match="correction='none'"):
        large.lr_test(fit("y ~ x1 + x2 + W(y) | fe(unit)", method="ml"))
    with pytest.raises(sp.ModelError, match="maximum likelihood"):
        large.lr_test(fit())


def test_units_with_equal_coefficients_give_back_the_plain_fit():
    data = DATA.assign(y=1 + 2 * DATA["x1"] - DATA["x2"] + fit(estimator="mean-group").resid)
    res, plain = fit(data=data, estimator="mean-group"), fit(data=data, method="ml")
    assert_allclose([res.params, plain.params], [[1, 2, -1]] * 2)
    assert_allclose(res.resid, plain.resid, atol=1e-10)
    assert res.tests["Swamy"].statistic < 1e-15


def test_copies_of_one_unit_and_its_neighbour_have_the_plain_lambda():
    """Each unit sees in one half of the periods what its neighbour sees in the other."""
    pair = DATA.query("unit < 2")
    data = pd.concat([pair, pair.assign(unit=1 - pair["unit"], time=pair["time"] + 30)])
    options = {"data": data, "W": 1 - np.eye(2), "correction": "none"}
    res, plain = fit("y ~ x1 + W(y)", **options), fit("y ~ x1 + W(y)", method="ml", **options)
    for unit in (0, 1):
        assert_allclose(res.unit_params()["estimate"][unit], [*plain.params, plain.sigma2], 1e-5)
    assert_allclose(res.llf, plain.llf)


def test_lagged_regressors_arrive_at_their_horizon():
    res = fit("y ~ x1 + lag(x1) + W(y)")
    apart = res.impacts().estimates
    assert_allclose(res.impacts(horizon="short").estimates.loc["x1"], apart.loc["x1"])
    assert_allclose(res.impacts(horizon="long").estimates.loc["x1"], apart.sum())
    assert_allclose(res.impacts(horizon=1, cumulative=False).estimates, apart.loc[["lag(x1)"]])


def test_a_lambda_at_the_end_of_its_range_warns():
    data = DATA.copy()
    grid = data["y"].to_numpy().reshape(30, 8)
    data.loc[data["unit"] == 5, "y"] += 1.0 * grid @ W[5]
    with pytest.warns(sp.BoundaryWarning, match="in unit 5"):
        res = fit("y ~ x1 + x2 + W(y)", data)
    assert res.converged and res.unit_params()["estimate"][5, "lambda"] == pytest.approx(0.995)


def test_a_units_variance_has_no_narrower_interval_than_under_normal_errors():
    own = fit("y ~ x1 + x2 + W(y)").unit_params().xs("sigma2", level="term")
    normal = chi2.ppf(0.975, 26) / chi2.ppf(0.025, 26)
    assert (own["conf_high"] / own["conf_low"]).min() == pytest.approx(normal)


def test_intervals_cover_and_the_test_keeps_its_size():
    data, rng = skeleton(40, 12), np.random.default_rng(1)
    unit, x = data["unit"].to_numpy(), data["x1"].to_numpy()
    first = fit("y ~ x1 | fe(unit)", data.assign(y=rng.normal(size=480)), None)
    covered, rejected = [], []
    for _ in range(100):
        e = rng.normal(size=480) * (1 + unit % 2)
        res = first.refit((1 + 0.5 * rng.normal(size=40))[unit] * x + e)
        covered.append(abs(res.params["x1"] - 1) < 1.96 * res.bse["x1"])
        rejected.append(first.refit(x + e).equality_test().pvalue < 0.05)
    assert 0.9 <= np.mean(covered) <= 0.99 and 0.01 <= np.mean(rejected) <= 0.1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"formula": "y ~ x1 | fe(unit, time)"}, "fixed effects for 'time'"),
        ({"formula": "y ~ x1 | re(unit)"}, "random coefficient already"),
        ({"formula": "y ~ x1 | x2 ~ w"}, "instruments"),
        ({"formula": "y ~ x1 | csa()"}, "CommonFactors"),
        ({"formula": "y ~ 0 | fe(unit)"}, "without regressors"),
        ({"formula": "y ~ x1 + east"}, "Within unit 0, .* 'east' is constant"),
        ({"formula": "y ~ x1 + W(y)", "W": weights("islands", 8)}, "without neighbours"),
        ({"formula": "y ~ x1 + W(y)", "estimator": "swamy"}, "endogenous"),
        ({"formula": "y ~ x1 + W(y)", "error": "sar"}, "cannot be combined"),
        ({"formula": "y ~ x1 + W(y)", "logdet": "mc"}, "approximate"),
        ({"formula": "y ~ x1 + lag(y)", "estimator": "swamy"}, "correction='none'"),
        ({"formula": "y ~ x1 + lag(y) + W(y)"}, "correction='none'"),
        ({"formula": "y ~ lag(y)", "data": DATA.query("time < 8")}, "in each half"),
        ({"data": DATA.query("time < 3 or unit > 0")}, "needs 4 periods, which unit 0 lack"),
        ({"data": DATA.assign(y=DATA["y"] * (DATA["unit"] > 0))}, "unit 0, 'y' is constant"),
        ({"data": DATA.query("unit < 3"), "W": None}, "do not span"),
        ({"data": DATA.query("time == 0")}, "cross-section"),
        ({"error": "ar1"}, "serial"),
        ({"error": "sma"}, "error='sar'"),
        ({"vcov": "cluster"}, "its own standard errors"),
        ({"estimator": "swami"}, "Did you mean 'swamy'"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_reason(options, words):
    with pytest.raises(sp.ModelError, match=words):
        fit(**options)


def test_too_many_lambdas_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "MOST_LAMBDAS", 7)
    with pytest.raises(sp.ModelError, match="limited to 7 units"):
        fit("y ~ x1 + W(y)")


def test_what_cannot_be_read_is_refused_with_the_reason():
    res, dynamic = fit("y ~ x1 + W(y)"), fit("y ~ x1 + lag(y)")
    for call, words in [
        (lambda: res.impacts("simulation"), "out of range"),
        (lambda: res.impacts().by_order(), "each unit"),
        (lambda: res.predict(intervals=True), "interval"),
        (lambda: res.predict(kind="blup"), "blup"),
        (lambda: res.predict(DATA, 30 * W), "outside the range"),
        (lambda: res.equality_test("x2"), "not among"),
        (lambda: res.equality_test([]), "must name"),
        (res.effects, "unit_params"),
        (res.diagnostics, "each unit"),
        (lambda: dynamic.impacts(horizon="long"), "unit root"),
        (lambda: dynamic.predict(DATA.assign(time=DATA["time"] + 30)), "one period"),
        (lambda: fit(W=None).predict(DATA.assign(unit=DATA["unit"] + 1)), "for unit 8"),
    ]:
        with pytest.raises(sp.SpatialPanelError, match=words):
            call()
