"""Impacts, predictions, effects and tests of fits with several lags or estimated weights."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense.lags import decayed, delta
from dense.panels import dummies
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.results.families.lag_impacts import over_draws

pytestmark = pytest.mark.filterwarnings("ignore:.*barely identified")

UNIT, BOTH = ("unit",), ("unit", "time")
CASES = {
    "two lags": {"durbin": True, "fixed": UNIT, "second": "binary"},
    "separate": {"decay": {}, "separate": True, "durbin": True, "second": None, "missing": 0.1},
    "no lag": {"decay": {"kind": "exponential"}, "durbin": True, "second": None, "lag": False},
}


@pytest.fixture(scope="module", params=CASES)
def solved(request, case):
    c = case(**CASES[request.param])
    return c, *c.solved()


@pytest.fixture(scope="module")
def two(case):
    c = case(durbin=True, fixed=UNIT)
    return c, c.fit()


def check(table, function, result, p):
    assert_allclose(table.estimates.to_numpy().ravel(), function(p).ravel(), atol=1e-9)
    errors = delta(function, p, result.cov_params())
    assert_allclose(table.bse.to_numpy().ravel(), errors.ravel(), rtol=1e-4, atol=1e-8)


def test_impacts_and_their_errors_are_those_of_the_dense_multiplier(solved):
    c, result, p = solved
    check(result.impacts(), c.dense.impacts, result, p)


def test_impacts_by_unit_and_of_a_change_are_those_of_the_dense_multiplier(solved):
    c, result, p = solved
    Z = dummies(c.data, "unit")
    means, impacts = (Z / Z.sum(axis=0)).T, result.impacts(variables="x1")

    def by_unit(q):
        S = c.dense.multiplier(q, "x1")
        own = S.diagonal()
        return means @ np.column_stack([own, S.sum(axis=1) - own, S.sum(axis=0) - own])

    check(impacts.by_unit(), by_unit, result, p)
    change = 2 * Z[:, 3] - Z[:, 7]
    table = impacts.of_change({3: 2.0, 7: -1.0})
    check(table, lambda q: means @ c.dense.multiplier(q, "x1") @ change, result, p)


def test_impacts_by_order_are_the_powers_of_the_combined_matrix(solved):
    c, result, p = solved
    B, impacts = c.dense.eye - c.dense.A(p), result.impacts()
    table = impacts.by_order(2).estimates
    assert table.loc[("x2", 2), "total"] == pytest.approx(p["x2"] * (B @ B).sum() / c.dense.n)
    assert_allclose(table.groupby("term").sum(), impacts.estimates, atol=1e-10)


def test_simulated_impacts_are_the_dense_ones_at_normal_draws(solved):
    c, result, _ = solved
    impacts = result.impacts("simulation", draws=20)
    sample = pd.DataFrame(impacts._analysis.sample, columns=result.params.index)
    assert_allclose(sample.std() / result.bse, 1.0, atol=0.5)
    expected = [c.dense.impacts(row.to_dict()) for _, row in sample.iterrows()]
    assert_allclose(impacts.bse, np.std(expected, axis=0, ddof=1), rtol=1e-3, atol=1e-9)


def test_decays_are_drawn_on_the_log_scale_of_their_intervals(case):
    result = case(**CASES["no lag"]).fit()
    impacts = result.impacts("simulation", draws=4000)
    sample = pd.DataFrame(impacts._analysis.sample, columns=result.params.index)
    ends = sample.quantile([0.025, 0.975]).T
    ends.loc["decay"], expected = np.log(ends.loc["decay"]), result.conf_int()
    expected.loc["decay"] = np.log(expected.loc["decay"])
    widths = (expected["upper"] - expected["lower"]).to_numpy()[:, None]
    assert np.abs((ends.to_numpy() - expected.to_numpy()) / widths).max() < 0.03
    assert not impacts.notes


@pytest.mark.parametrize(("spread", "most"), [(0.01, 60), (0.14, 1000)])
def test_a_polynomial_stands_in_for_draws_only_where_it_is_accurate(spread, most):
    sample, calls = 0.2 + spread * np.random.default_rng(0).normal(size=(1000, 2)), []

    def function(gamma):
        calls.append(gamma)
        return np.array([1 / (1 - gamma.sum())])

    expected = 1 / (1 - sample.sum(axis=1))
    assert_allclose(over_draws(function, sample)[:, 0], expected, atol=4e-3 * expected.std())
    assert len(calls) <= most


def test_predictions_are_the_trend_and_the_reduced_form(solved):
    c, result, p = solved
    trend = c.dense.A(p) @ c.data["y"] - c.dense.residuals(p)
    assert_allclose(result.predict(kind="trend"), trend, atol=1e-9)
    assert_allclose(result.predict(), np.linalg.solve(c.dense.A(p), trend), atol=1e-9)
    new = c.data.assign(x1=c.data["x1"] + (c.data["unit"] == 2)).drop(columns="y")
    change = result.predict(new.iloc[::-1]).sort_index() - result.predict()
    assert_allclose(change, c.dense.multiplier(p, "x1") @ (c.data["unit"] == 2), atol=1e-9)


def test_prediction_errors_include_every_parameter(solved):
    c, result, p = solved
    dense, reach = c.dense, np.linalg.inv(c.dense.A(p))

    def mean(q):
        return c.data["y"].to_numpy() - np.linalg.solve(dense.A(q), dense.residuals(q))

    variance = delta(mean, p, result.cov_params()) ** 2
    variance += p["sigma2"] * ((reach @ dense.D) ** 2).sum(axis=1)
    assert_allclose(result.predict(intervals="confidence")["std_error"] ** 2, variance, rtol=1e-4)
    variance += p["sigma2"] * (reach**2).sum(axis=1)
    assert_allclose(result.predict(intervals=True)["std_error"] ** 2, variance, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "changes"),
    [
        ({"fixed": BOTH, "error": "sar"}, {"vcov": "robust"}),
        ({"fixed": BOTH, "kind": "binary", "missing": 0.1}, {"vcov": "cluster"}),
        ({"random": UNIT, "error": "ar1"}, {}),
        ({"fixed": UNIT, "error": "sar", "W_error": np.eye(20, k=1)}, {"method": "gm"}),
        ({"random": UNIT, "weighted": True}, {"method": "gm"}),
    ],
)
def test_one_named_lag_gives_the_standard_fit(case, options, changes):
    c = case(second=None, durbin=True, **options)
    formula = c.dense.formula.replace("W(y)", "W(y, same)")
    plain, named = c.fit(**changes), c.fit(formula=formula, W_named={"same": c.dense.W}, **changes)
    assert list(named.params.index) == [n + "_same" * (n == "lambda") for n in plain.params.index]
    assert_allclose(named.params, plain.params, atol=2e-5)
    assert_allclose(named.conf_int(), plain.conf_int(), atol=1e-4)
    assert_allclose(named.impacts().bse, plain.impacts().bse, rtol=1e-3)
    assert (named.llf, named.aic) == pytest.approx((plain.llf, plain.aic), abs=1e-4)
    table = "effects" if c.dense.fixed else "random_effects"
    own, theirs = (getattr(fit, table)() for fit in (named, plain))
    assert_allclose(own["estimate"], theirs["estimate"], atol=1e-3)
    assert_allclose(own["std_error"], theirs["std_error"], rtol=0.1)
    if c.dense.random and not c.dense.weighted:
        later = c.data[c.data["time"] == 3].assign(time=4)
        own, theirs = (f.predict(later, kind="blup", intervals=True) for f in (named, plain))
        assert_allclose(own, theirs, atol=1e-3)


def test_gm_is_two_stage_least_squares_on_products_of_the_matrices(case):
    c = case(n=30)
    dense, y = c.dense, c.data["y"].to_numpy()
    X, pair = dense.X.to_numpy(), (dense.big_W, dense.others["lambda_trade"])
    Z = np.hstack([X, *(a @ X for a in pair), *(a @ b @ X for a in pair for b in pair)])
    regressors = np.column_stack([X, *(a @ y for a in pair)])
    expected = np.linalg.lstsq(Z @ np.linalg.pinv(Z, 1e-10) @ regressors, y, rcond=None)[0]
    assert_allclose(c.fit(method="gm").params, expected, atol=1e-8)


def test_the_lr_test_against_one_lag_is_twice_the_gain(two):
    c, large = two
    small = c.fit(formula=c.dense.formula.replace(" + W(y, trade)", ""))
    for test in (large.lr_test(small), small.lr_test(large)):
        assert (test.df, test.null) == (1, "lambda_trade = 0")
        assert test.statistic == pytest.approx(2 * (large.llf - small.llf))
    mixture = (c.dense.W + c.dense.named["trade"]) / 2
    equal = large.lr_test(
        c.fit(
            formula="y ~ x1 + x2 + W(x1, old) + W(y) | fe(unit)",
            W=mixture,
            W_named={"old": c.dense.W},
        )
    )
    assert equal.statistic == pytest.approx(
        large.wald_test("lambda = lambda_trade").statistic, rel=0.1
    )
    other = c.fit(formula="y ~ x1 + x2 + W(y) | fe(unit)", W=c.dense.W.T)
    with pytest.raises(sp.ModelError, match="lacks one of the smaller's spatial lags"):
        large.lr_test(other)


def test_given_weights_are_nested_in_estimated_ones_of_their_kind_alone(case):
    c = case(decay={}, durbin=True, second=None, fixed=UNIT, missing=0.1)
    common, given = c.fit(), c.fit(W=decayed(c.dense.apart, 1.0))
    separate = c.fit(W=sp.EstimatedWeights(("east", "north"), separate=True))
    assert common.lr_test(given).statistic == pytest.approx(2 * (common.llf - given.llf))
    assert [separate.lr_test(other).df for other in (common, given)] == [1, 2]
    for W in (c.dense.W, decayed(c.dense.apart, 5.0, "exponential")):
        with pytest.raises(sp.ModelError, match="not nested"):
            common.lr_test(c.fit(W=W))
    with pytest.raises(sp.ModelError, match="decay_x1 acts through"):
        separate.lr_test(c.fit(formula="y ~ x1 + x2 + W(y) | fe(unit)"))


def test_the_fitted_weights_give_the_same_fit_with_smaller_errors(case):
    c = case(decay={"kind": "exponential"}, durbin=True, second=None, fixed=BOTH)
    result = c.fit()
    (W,) = result.fitted_weights().values()
    expected = decayed(c.dense.apart, result.params["decay"], "exponential")
    assert_allclose(W.sparse.toarray(), expected, atol=1e-14)
    given = c.fit(W=W)
    assert given.llf == pytest.approx(result.llf, abs=1e-7)
    assert_allclose(given.params, result.params.drop("decay"), atol=1e-5)
    assert (given.bse < result.bse.drop("decay")).all()
    lower, upper = result.conf_int().loc["decay"]
    assert lower * upper == pytest.approx(result.params["decay"] ** 2)


def test_a_pickled_fit_refits_and_prints(solved):
    c, result, _ = solved
    copy, y = pickle.loads(pickle.dumps(result)), c.data["y"] + np.sin(np.arange(len(c.data)))
    assert_allclose(copy.refit(y).params, c.fit(data=c.data.assign(y=y)).params, atol=1e-10)
    summary = copy.summary()
    assert str(summary) == str(result.summary())
    assert all(
        f"{name}: " in str(summary) for name in result.params.filter(regex="lambda|decay").index
    )
    assert "x1" in summary.as_html() and "x1" in summary.as_latex()
    assert copy.glance().loc[0, "model"] == ("SDM" if c.dense.lag else "SLX")


@pytest.mark.parametrize(
    "ask",
    [
        lambda r: r.diagnostics(),
        lambda r: r.stability(),
        lambda r: r.impulse_response(1),
        lambda r: r.impacts(horizon="long"),
        lambda r: r.fitted_weights(),
        lambda r: r.common_factors(),
        lambda r: r.random_effects(),
    ],
)
def test_what_a_fit_lacks_is_refused(two, ask):
    with pytest.raises(sp.ModelError):
        ask(two[1])
