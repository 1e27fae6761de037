"""Arguments, formulas, labels and the forms of the tests."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel import splm

FORMULA = "log(gsp) ~ log(pc) + unemp"
PRODUC = sp.datasets.load("produc")
DATA, W = PRODUC.data, PRODUC.W
DATA = DATA.assign(g=np.array(list("abc"))[DATA["region"] % 3], high=DATA["unemp"] > 7)
M = W.to_frame().sort_index().sort_index(axis=1).to_numpy()
INDEX = ("state", "year")
LAG = {"lag": True, "spatial_error": "none"}


def lag_fit(formula=FORMULA, data=DATA, **settings):
    return splm.spml(formula, data, **{"listw": W, **LAG, **settings}, context={"w": W})


def test_arguments_are_in_rs_order():
    orders = {
        splm.spml: "formula data index listw listw2 na_action model effect lag spatial_error",
        splm.spreml: "formula data index w w2 lag errors pvar hess quiet initval x_tol rel_tol",
        splm.spgm: "formula data index listw listw2 Durbin model lag spatial_error moments endog "
        "instruments lag_instruments verbose method control optim_method pars",
        splm.bsktest: "x data index listw test standardize method",
        splm.bsjktest: "x data index listw test",
    }
    for function, order in orders.items():
        given = inspect.signature(function).parameters.values()
        assert [p.name for p in given if p.kind is p.POSITIONAL_OR_KEYWORD] == order.split()


def test_choices_may_be_abbreviated_and_optimiser_settings_change_nothing():
    short = lag_fit(model="w", effect="two", spatial_error="n", method="LU", interval=None)
    assert short.params.equals(lag_fit(effect="twoways").params)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"effect": "t"}, "'time', 'twoways'"),
        ({"model": "fixed"}, "not known"),
        ({"lag": "TRUE"}, "True or False"),
        ({"lag": False}, "no spatial part"),
        ({"model": "random", "effect": "time"}, "re\\(time\\)"),
        ({"interval1": (0, 0.1)}, "interval1"),
        ({"Durbin": True}, "slag"),
        ({"weights": "emp"}, "weights"),
        ({"listw": None}, "listw is missing"),
        ({"listw": sp.Weights(M, ids=range(48))}, "ALABAMA"),
        ({"formula": "log(gsp) ~ unemp | fe(state)"}, "no \\|"),
        ({"formula": "log(gsp) ~ slag(log(gsp), w)"}, "lag=True"),
        ({"formula": "log(gsp) ~ slag(unemp)"}, "needs its weights"),
        ({"formula": "log(gsp) ~ slag(unemp, v)"}, "no variable 'v'"),
        ({"formula": "log(gsp) ~ slag(unemp, w, 0)"}, "maxlag"),
        ({"data": DATA.assign(pc=DATA["pc"].shift()), "na_action": "na.fail"}, "pc"),
    ],
)
def test_what_cannot_be_honoured_is_refused(settings, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        lag_fit(**settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"spatial_error": False}, "Nothing is endogenous"),
        ({"endog": "~ water"}, "go together"),
        ({"listw2": W}, "listw2"),
        ({"Durbin": "~ 1"}, "no regressors"),
        ({"Durbin": ["unemp"]}, "Durbin"),
    ],
)
def test_spgm_refuses_options_that_do_not_go_together(settings, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        splm.spgm(FORMULA, DATA, listw=W, **settings)


def test_a_second_matrix_that_is_not_used_warns():
    with pytest.warns(sp.SpatialPanelWarning, match="not used"):
        res = splm.spml(FORMULA, DATA, listw=W, listw2=M.T)
    assert res.params.equals(splm.spml(FORMULA, DATA, listw=W, listw2=W).params)


def test_hess_on_a_boundary_warns_and_keeps_the_expected_information():
    formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
    with pytest.warns(sp.BoundaryWarning), pytest.warns(sp.InferenceWarning, match="Hessian"):
        res = splm.spreml(formula, DATA, w=W, errors="srre", hess=True)
    assert "Standard errors: classical (expected" in res.summary().as_text()


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_unlabelled_weights_follow_the_sorted_units_in_any_row_order(seed):
    shuffled = DATA.sample(frac=1, random_state=seed)
    assert_allclose(lag_fit(data=shuffled, listw=M).params, lag_fit().params)


def test_the_index_is_found_as_plm_finds_it():
    expected, moved = lag_fit().params, DATA[DATA.columns[::-1]]
    assert_allclose(lag_fit(data=moved.set_index(list(INDEX))).params, expected)
    assert_allclose(lag_fit(data=moved, index=INDEX).params, expected)
    assert_allclose(lag_fit(data=moved, index="state").params, expected)
    assert "time" not in moved


def test_formulas_see_the_callers_variables():
    near, cutoff = M, 7
    formula = "log(gsp) ~ I(unemp>cutoff) + splm::slag(pc, listw=mat2listw(near), maxlag=2)"
    made = DATA.assign(a=DATA["unemp"] > cutoff, b=splm.slag(DATA["pc"], near, 2, DATA["year"]))
    plain = "log(gsp) ~ a + b"
    res = splm.spml(formula, DATA, listw=W)
    assert list(res.params.index[:2]) == [
        "I(unemp > cutoff)TRUE",
        "slag(pc, listw = mat2listw(near), maxlag = 2)",
    ]
    assert_allclose(res.params, splm.spml(plain, made, listw=W).params, rtol=1e-6)
    ours = splm.spgm(formula, DATA, listw=W).params.iloc[0]
    assert ours == pytest.approx(splm.spgm(plain, made, listw=W).params.iloc[0])
    for test in (splm.bsktest, splm.slmtest, splm.rwtest):
        weights = {"w" if test is splm.rwtest else "listw": W}
        found = test(formula, DATA, **weights).statistic
        assert found == pytest.approx(test(plain, made, **weights).statistic)


def test_rs_labels_are_used_throughout_and_survive_pickling():
    res = lag_fit("log(gsp) ~ unemp + factor(g)*unemp + high", model="pooling")
    res = pickle.loads(pickle.dumps(res))
    names = ["(Intercept)", "unemp", "factor(g)b", "factor(g)c", "unemp:factor(g)b"]
    names += ["unemp:factor(g)c", "highTRUE", "lambda"]
    assert isinstance(res, sp.Results)
    assert list(res.params.index) == list(res.cov_params()) == list(res.tidy()["term"]) == names
    assert all(name in res.summary().as_text() for name in names)
    assert set(splm.impacts(res).estimates.index) == {*names[1:4], "highTRUE"}
    for name in names:
        assert res.wald_test(f"{name} = 0").statistic == pytest.approx(res.tvalues[name] ** 2)
    assert_allclose(res.predict(DATA), res.predict())


def test_columns_that_r_would_name_alike_stay_distinct():
    res = lag_fit("log(gsp) ~ g + gb", DATA.assign(gb=DATA["unemp"]), model="pooling")
    assert list(res.params.index) == ["(Intercept)", "g[T.b]", "gc", "gb", "lambda"]


def test_summaries_have_splms_headings():
    assert str(lag_fit().summary()).startswith("Spatial panel fixed effects lag model\n\nCall:")
    random = splm.spml(FORMULA, DATA, listw=W, model="random").summary().as_text()
    assert random.startswith("ML panel with random effects, spatial error correlation")
    moments = splm.spgm(FORMULA, DATA, listw=W, model="random").summary().as_text()
    assert "variance components and theta" in moments
    assert "sigma^2_1" in moments


def test_a_lagged_response_is_the_uncorrected_fit_and_warns():
    formula = "log(gsp) ~ lag(log(gsp)) + unemp"
    with pytest.warns(sp.InferenceWarning, match="sp.fit"):
        res = lag_fit(formula)
    rows = DATA.assign(past=np.log(DATA["gsp"]).groupby(DATA["state"]).shift()).dropna()
    assert_allclose(res.params, lag_fit("log(gsp) ~ past + unemp", rows).params)


def test_durbin_lags_every_regressor_but_no_intercept():
    both = splm.spgm("log(gsp) ~ log(pc) + unemp - 1", DATA, listw=W, Durbin=True)
    named = splm.spgm(FORMULA, DATA, listw=W, Durbin="~ log(pc) + unemp")
    assert list(both.params.index) == ["log(pc)", "unemp", "lag_log(pc)", "lag_unemp", "rho"]
    assert both.params.equals(named.params)


def test_spgm_names_the_regressors_that_it_leaves_out():
    with pytest.warns(sp.DroppedWarning, match="'gb', 'gc'"):
        res = splm.spgm(FORMULA + " + g", DATA, listw=W, lag=True)
    assert res.params.equals(splm.spgm(FORMULA, DATA, listw=W, lag=True).params)
    between = {"listw": W, "method": "b2sls", **LAG, "spatial_error": False}
    with pytest.warns(sp.DroppedWarning, match="year1971"):
        res = splm.spgm(FORMULA + " + year", DATA, **between)
    assert res.params.equals(splm.spgm(FORMULA, DATA, **between).params)


def test_impacts_join_a_regressor_to_its_spatial_lag():
    res = lag_fit("log(gsp) ~ unemp + slag(unemp, w)")
    beta, theta, lam = res.params
    S = np.linalg.solve(np.eye(48) - lam * M, beta * np.eye(48) + theta * M)
    found = splm.impacts(res, listw=splm.mat2listw(M, style="W"), time=17)
    assert found.draws.shape[0] == 200
    assert_allclose(found.estimates[["direct", "total"]], [[np.trace(S) / 48, S.sum() / 48]])
    assert splm.impacts(res, R=None).bse.equals(res.impacts().bse)
    for options in ({"listw": M.T}, {"empirical": True}, {"KPformula": True}):
        with pytest.raises(sp.ModelError, match=next(iter(options))):
            splm.impacts(res, **options)


@pytest.mark.parametrize("test", ["lme", "rlml"])
def test_slmtest_takes_a_fit_in_place_of_plms(test):
    fit = sp.fit(FORMULA + " | fe(state, year)", DATA)
    expected = splm.slmtest(FORMULA, DATA, W, "within", test, effect="twoways").statistic
    assert splm.slmtest(fit, W, test).statistic == pytest.approx(expected)
    with pytest.raises(sp.ModelError, match="least-squares"):
        splm.slmtest(lag_fit(), listw=W)
    with pytest.raises(sp.ModelError, match="This form takes"):
        splm.slmtest(fit, W, model="within")


def test_rwtest_gives_the_mean_correlation_of_neighbours_in_each_form():
    def neighbours(values):
        wide = DATA.assign(v=values).pivot(index="year", columns="state", values="v")
        return wide.corr().to_numpy()[M > 0].mean()

    series = DATA.set_index(list(INDEX))["unemp"]
    assert splm.rwtest(series, W).statistic == pytest.approx(neighbours(DATA["unemp"]))
    for fit in (sp.fit(FORMULA + " | fe(state)", DATA, index=INDEX), lag_fit()):
        assert splm.rwtest(fit, w=M).statistic == pytest.approx(neighbours(fit.resid))
    own = pd.concat(sp.fit(FORMULA, rows).resid for _, rows in DATA.groupby("state"))
    test = splm.rwtest(FORMULA, DATA, W, replications=19, alternative="one")
    assert (test.statistic, test.pvalue) == pytest.approx((neighbours(own), 1 / 20))


def test_rwtest_falls_back_to_within_residuals_on_a_short_panel():
    short = DATA[DATA["year"] < 1973]
    with pytest.warns(sp.InferenceWarning, match="too few periods"):
        test = splm.rwtest(FORMULA, short, W)
    assert test.statistic == splm.rwtest(FORMULA, short, W, model="within").statistic


def test_bsjktests_conditional_statistics_are_the_valid_ones():
    valid = sp.diagnostics.baltagi_song_jung_koh(sp.fit(FORMULA, DATA, W, index=INDEX), "serial")
    assert splm.bsjktest(FORMULA, DATA, listw=W, test="C.2").statistic == pytest.approx(
        valid.statistic
    )


def test_bsktests_p_values_stay_below_one_under_negative_correlation():
    noise = pd.Series(np.random.default_rng(0).normal(size=816))
    data = DATA.assign(y=noise - 0.5 * splm.slag(noise, M, index=DATA["year"]))
    marginal, conditional = (
        splm.bsktest("y ~ unemp", data, listw=W, test=test) for test in ("LM2", "CLMlambda")
    )
    assert marginal.statistic < -5 < 5 < conditional.statistic
    assert max(marginal.pvalue, conditional.pvalue) < 1e-6
    assert "gives -" in conditional.notes[-1]
