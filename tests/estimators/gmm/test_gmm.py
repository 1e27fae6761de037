import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from dense import gmm as dense
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import spatialpanel as sp
from spatialpanel.errors import InferenceWarning, ModelError
from spatialpanel.estimators.gmm import instruments

pytestmark = pytest.mark.filterwarnings("ignore::spatialpanel.errors.DroppedWarning")

PLAIN = "y ~ lag(y) + x + z"
SPATIAL = f"{PLAIN} + W(lag(y)) + W(y)"
KINDS = ["difference", "system", "orthogonal"]
TRUTH = [0.4, 1.0, -0.5, -0.1, 0.3]


def ring(n, standardise=True):
    """Each unit has the next two as neighbours, and a random one or two more."""
    W, rng, i = np.zeros((n, n)), np.random.default_rng(0), np.arange(n)
    for step in (1, 2, rng.integers(1, n, n), rng.integers(1, 6, n)):
        W[i, (i + step) % n] = 1.0
    return W / (W.sum(axis=1, keepdims=True) if standardise else 4.0)


def draw(W, periods=6, seed=1, **truth):
    truth = {"lam": 0.3, "eta": -0.1, **truth}
    return dense.simulate(np.random.default_rng(seed), W, periods, **truth)


def fit(formula, data, W=None, periods=False, extra="", error=None, vcov="classical", **method):
    formula = f"{formula} | fe(unit{', time' * periods}) {extra}"
    index = ("unit", "time")
    return sp.fit(formula, data, W, index=index, method=sp.GMM(**method), error=error, vcov=vcov)


def statistics(res):
    return [test.statistic for test in res.tests.values()]


def assert_same(a, b, rtol=1e-7):
    assert_allclose(a.params, b.params, rtol)
    assert_allclose(a.bse, b.bse, rtol)
    assert_allclose(statistics(a), statistics(b), 10 * rtol)


def assert_twin(res, twin):
    assert_allclose(res.params, twin.params, 1e-7)
    assert_allclose(res.bse, twin.bse, 1e-7)
    assert_allclose(res.tests["Hansen"].statistic, twin.hansen, 1e-7)
    assert res.tests["Hansen"].df == twin.df
    assert_allclose([res.tests[f"AR({k})"].statistic for k in (1, 2)], twin.serial, 1e-7)
    if twin.level_df:
        test = res.tests["Difference-in-Hansen"]
        assert_allclose([test.statistic, test.df], [twin.level_test, twin.level_df], 1e-6)


W = ring(90)
DATA = draw(W, shocks=0.5)
HOLED = DATA[np.random.default_rng(2).random(len(DATA)) > 0.05].copy()
HOLED.loc[HOLED.index[::41], "x"] = np.nan


@pytest.mark.parametrize("data", [DATA, HOLED], ids=["balanced", "gaps"])
@pytest.mark.parametrize("periods", [False, True])
@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_spatial_fit_equals_the_dense_definition(kind, steps, periods, data):
    res = fit(SPATIAL, data, W, periods, kind=kind, steps=steps)
    assert_twin(res, dense.fit(data, W, kind, steps, periods))


@pytest.mark.parametrize(("role", "x_lag"), [("endogenous", 0), ("predetermined", 1)])
@pytest.mark.parametrize("kind", KINDS)
def test_named_regressors_are_instrumented_by_their_lags(kind, role, x_lag):
    options = {"lags": (2, None), "collapse": False}
    res = fit(PLAIN, HOLED, None, True, kind=kind, **options, **{role: "x"})
    assert_twin(res, dense.fit(HOLED, None, kind, 2, True, x_lag=x_lag, **options))
    res = fit(SPATIAL, HOLED, W, kind=kind, lags=(3, 4), **{role: "x"})
    assert_twin(res, dense.fit(HOLED, W, kind, 2, False, x_lag=x_lag, lags=(3, 4)))


@pytest.mark.parametrize("periods", [False, True])
@pytest.mark.parametrize(
    ("kind", "steps"), [("orthogonal", 1), ("orthogonal", 2), ("difference", 2)]
)
def test_quadratic_moments_equal_the_dense_definition(kind, steps, periods):
    res = fit(SPATIAL, DATA, W, periods, kind=kind, steps=steps, quadratic=True)
    twin = dense.fit(DATA, W, kind, steps, periods, quadratic=True)
    assert_allclose(res.params, twin.params, atol=1e-6)
    assert_allclose(res.tests["Hansen"].statistic, twin.hansen, 1e-6)
    assert res.tests["Hansen"].df == twin.df + 2


@pytest.mark.parametrize("kind", ["difference", "orthogonal"])
def test_spatial_errors_are_filtered_at_the_estimate_from_the_first_fit(kind, monkeypatch):
    monkeypatch.setattr(
        "spatialpanel.estimators.gmm.method.ErrorMoments.estimate", lambda *_: (0.4, False)
    )
    res = fit(SPATIAL, DATA, W, True, kind=kind, error="sar")
    twin = dense.fit(DATA, W, kind, 2, True, rho=0.4)
    assert_allclose(res.params, [*twin.params, 0.4], 1e-7)
    assert_allclose(res.bse[:-1], twin.bse, 1e-7)


def test_with_all_lags_differences_and_deviations_agree():
    """Arellano and Bover (1995): the transformation does not matter."""
    options = {"lags": (2, None), "collapse": False}
    fits = [fit("y ~ lag(y)", DATA, kind=kind, **options) for kind in ("difference", "orthogonal")]
    assert_same(*fits)


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        ({}, {"kind": "system"}),
        ({}, {"kind": "orthogonal", "quadratic": True}),
        ({"feedback": (0.7, 0)}, {"kind": "system", "endogenous": "x"}),
        ({"feedback": (0, 0.7)}, {"predetermined": "x"}),
        ({"rho": 0.5}, {"error": "sar"}),
    ],
)
def test_a_large_panel_recovers_the_truth(truth, options, monkeypatch):
    # The eigenvalues that stability needs would take most of the time.
    monkeypatch.setattr("spatialpanel.estimators.gmm.method.with_stability", lambda fit: fit)
    W = ring(1000, standardise=False)
    res = fit(SPATIAL, draw(W, 8, shocks=1.0, **truth), sparse.csr_array(W), True, **options)
    expected = TRUTH + [0.5] * ("rho" in truth)
    assert (np.abs(res.params - expected) < 3.5 * res.bse).all()
    assert res.bse.max() < 0.1
    assert res.sigma2 == pytest.approx(13 / 12, rel=0.1)
    assert res.tests["AR(1)"].pvalue < 1e-6 < res.tests["AR(2)"].pvalue


def test_common_shocks_do_not_leak_into_rho_where_row_sums_differ():
    W = ring(1000, standardise=False)
    data = draw(W, 8, lam=0, eta=0, rho=0.5, shocks=100.0)
    res = fit(PLAIN, data, sparse.csr_array(W), True, error="sar")
    assert abs(res.params["rho"] - 0.5) < 3 * res.bse["rho"]
    calm = fit(PLAIN, draw(W, 8, lam=0, eta=0, rho=0.5), sparse.csr_array(W), True, error="sar")
    assert res.params["rho"] == pytest.approx(calm.params["rho"], abs=0.002)


def test_hansen_rejects_a_regressor_that_is_wrongly_exogenous():
    data = draw(ring(1000), 8, lam=0, eta=0, feedback=(0, 0.9))
    assert fit(PLAIN, data).tests["Hansen"].pvalue < 1e-4
    assert fit(PLAIN, data, predetermined="x").tests["Hansen"].pvalue > 0.01


@pytest.mark.parametrize("options", [{"kind": "system"}, {"quadratic": True}, {"error": "sar"}])
@settings(max_examples=4)
@given(seed=st.integers(0, 99), power=st.integers(-6, 6))
def test_order_labels_and_scales_change_nothing(options, seed, power):
    labels = np.random.default_rng(seed).permutation(len(W))
    changed = DATA.assign(unit=labels[DATA.unit], time=1990 + 5 * DATA.time)
    changed = changed.assign(y=DATA.y * 10.0**power, x=DATA.x / 10.0**power)
    a = fit(SPATIAL, DATA, W, True, **options)
    b = fit(
        SPATIAL, changed.sample(frac=1, random_state=seed), sp.Weights(W, labels), True, **options
    )
    assert_allclose(a.tvalues, b.tvalues, 1e-5)
    assert_allclose(statistics(a), statistics(b), 1e-5)


@pytest.mark.parametrize("options", [{"kind": kind} for kind in KINDS] + [{"quadratic": True}])
def test_period_effects_absorb_common_shocks(options):
    """With W1 = 1, a shock to y moves W(y), its lags and the instruments by period constants."""
    shocked = DATA.assign(y=DATA.y + np.array([3, -8, 5, 20, -4, 9])[DATA.time])
    a, b = (fit(SPATIAL, data, W, True, **options) for data in (DATA, shocked))
    assert_same(a, b, 1e-6)


def test_a_growth_regression_is_the_level_equation_less_one():
    data = DATA.assign(gdp=np.exp(DATA.y))
    growth = fit("log(gdp / lag(gdp)) ~ log(lag(gdp)) + x + z", data, kind="system")
    level = fit(PLAIN, data, kind="system")
    assert_allclose(growth.params + np.array([1, 0, 0]), level.params, 1e-8)
    assert_allclose(growth.bse, level.bse, 1e-8)


def test_a_name_covers_all_that_is_made_from_it():
    formula = f"{SPATIAL} + W(x) + lag(x)"
    notes = str(fit(formula, DATA, W, endogenous="x").summary())
    assert "Instruments: 21;" in notes  # Three lags of y and x, and z, each under 1, W and W².
    by_formula = str(fit(f"{PLAIN} + lag(x)", DATA, extra="| x ~ I(z^2)").summary())
    assert "lags 1 to 3 of lag(x)" in by_formula


def test_dummies_can_be_predetermined():
    data = DATA.assign(g=np.where(DATA.x > 0, "b", "a"), d=1.0 * (DATA.x > 0))
    data.loc[data.time == 0, "d"] = np.nan  # Dummies exist only on the rows that are fitted.
    fits = [fit(f"y ~ lag(y) + {name}", data, predetermined=name) for name in "gd"]
    assert_same(*fits)


def test_weights_may_vary_by_period():
    other = np.roll(W, 3, axis=(0, 1))
    res = fit(SPATIAL, DATA, {t: W if t else other for t in range(6)}, quadratic=True)
    assert_same(res, fit(SPATIAL, DATA, W, quadratic=True))
    varying = {t: W * (1 + 1e-9 * t) for t in range(6)}
    assert_same(fit(SPATIAL, DATA, varying, quadratic=True), res, 1e-5)


def test_scores_in_chunks_give_the_same_fit(monkeypatch):
    whole = fit(SPATIAL, HOLED, W, True, kind="system")
    monkeypatch.setattr(instruments, "_CHUNK", 200)
    assert_same(whole, fit(SPATIAL, HOLED, W, True, kind="system"))


def test_residuals_are_net_of_the_effects_and_results_pickle():
    res = pickle.loads(pickle.dumps(fit(PLAIN, DATA, None, True)))
    rows = DATA.loc[res.resid.index]
    b = res.params.to_numpy()
    u = (DATA.y - b[0] * DATA.y.shift(len(W)) - b[1] * DATA.x - b[2] * DATA.z).dropna()
    u -= u.groupby(rows.unit).transform("mean")
    assert_allclose(res.resid, u - u.groupby(rows.time).transform("mean"), atol=1e-10)
    assert res.llf is None
    assert "The model is stable" in str(res.summary())


def test_too_many_instruments_warn_and_stop_at_the_first_step():
    data, options = DATA[DATA.unit < 10], {"lags": (2, None), "collapse": False}
    with pytest.warns(InferenceWarning, match="12 instruments for only 10 units.*singular"):
        two = fit(PLAIN, data, **options)
    with pytest.warns(InferenceWarning, match="12 instruments"):
        assert_same(two, fit(PLAIN, data, steps=1, **options))
    assert "Hansen" not in two.tests
    assert str(two.summary()).startswith("One-step")


def test_more_periods_than_units_leave_the_weights_regular():
    res = fit(PLAIN, draw(ring(20), 40, lam=0, eta=0, shocks=1.0), None, True)
    assert res.tests["Hansen"].df == 2


def test_what_is_left_out_is_noted():
    text = " ".join(str(fit(PLAIN, DATA[DATA.time < 3]).summary()).split())
    assert "just identified" in text
    assert "no AR(1) test" in text
    data = DATA[(DATA.unit > 0) | (DATA.time < 2)]
    assert "No difference uses 1 row" in str(fit(PLAIN, data).summary())
    pairs = np.kron(np.eye(45), [[0, 1], [1, 0]])  # W² = I
    assert "Left out 5 instruments" in str(fit(SPATIAL, DATA, pairs, quadratic=True).summary())


def test_the_default_is_two_step_difference_gmm_and_settings_are_frozen():
    res = sp.fit(f"{PLAIN} | fe(unit, time)", DATA, method="gmm", vcov="cluster")
    assert_same(res, fit(PLAIN, DATA, None, True, kind="difference", steps=2))
    with pytest.raises(FrozenInstanceError):
        sp.GMM().steps = 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "sytem"}, "Did you mean 'system'"),
        ({"steps": 3}, "1 or 2"),
        ({"lags": (1, 3)}, "at least 2"),
        ({"lags": 3}, "first and last"),
        ({"lags": (4, 3)}, "first and last"),
        ({"collapse": "no"}, "True or False"),
        ({"spatial_order": -1}, "whole number"),
        ({"endogenous": 3}, "must name"),
        ({"endogenous": "xx"}, "neither one of the regressors"),
        ({"endogenous": "lag(y)"}, "cannot be named endogenous"),
        ({"endogenous": "x", "predetermined": "x"}, "both"),
        ({"uncorrelated": True}, "kind='system'"),
        ({"kind": "system", "quadratic": True}, "correlated with the quadratic"),
        ({"lags": (9, 9), "spatial_order": 0}, "not identified"),
        ({"extra": "| x ~ lag(x)"}, "strictly exogenous"),
        ({"extra": "| x ~ lag(y, 2)"}, "strictly exogenous"),
        ({"extra": "+ trend(unit)"}, "no random effects, trends"),
        ({"vcov": "driscoll-kraay"}, "clustered by 'unit'"),
        ({"error": "ar1"}, "valid instrument"),
        ({"error": "sma"}, "not error='sma'"),
        ({"error": "sar", "kind": "system"}, "spread each unit's effect"),
        ({"error": "sar", "quadratic": True}, "estimate rho"),
        ({"error": "sar", "data": HOLED}, "balanced"),
        ({"data": DATA[DATA.time < 2]}, "coefficients|two successive"),
        ({"formula": PLAIN, "quadratic": True}, "no W"),
        ({"formula": f"{PLAIN} + lead(x)", "endogenous": "x"}, "lies ahead"),
        ({"formula": f"{PLAIN} + I(2 * x)"}, "collinear"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_reason(options, message):
    with pytest.raises(ModelError, match=message):
        fit(**{"formula": SPATIAL, "data": DATA, "W": W, **options})
