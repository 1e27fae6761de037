import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from dense.fitting import fitted, truth
from dense.gaussian import Dense
from dense.panels import skeleton, weights
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import chi2

import spatialpanel as sp

INDEX = ("unit", "time")
NAMES = ["OLS", "SLX", "SAR", "SEM", "SDM", "SDEM", "SAC", "GNS"]
PAIR = ["SEM", "SDM"]


def panel(kind="row", missing=0.0, seed=0, **form):
    W = weights(kind, 24)
    model = Dense(skeleton(24, 5, missing), W, **{"error": "sar", **form})
    data = model.simulate(truth(model), seed)
    return data.assign(g=np.random.default_rng(1).choice(list("abc"), len(data))), W


def family(right, data, W, **options):
    return sp.model_family(f"y ~ {right}", data, W, index=INDEX, **options)


def assert_is_the_fit_of_its_formula(res, data, W, error):
    alone = sp.fit(res.formula, data, W, index=INDEX, error=error)
    pd.testing.assert_series_equal(res.params, alone.params, rtol=1e-9)
    pd.testing.assert_frame_equal(res.impacts().bse, alone.impacts().bse, rtol=1e-7)
    future = data[data.time == 4].assign(x1=lambda d: d.x1 + 1)
    assert_allclose(res.predict(future), alone.predict(future), rtol=1e-8)


def test_each_likelihood_is_the_dense_one_and_each_test_is_twice_a_difference():
    data, W = panel(fixed=("unit", "time"))
    found = family("x1 + x2 + W(x1) | fe(unit, time)", data, W)
    assert list(found.table.index) == list(found.fits) == NAMES
    for name, res in found.fits.items():
        durbin, error = name in ("SLX", "SDM", "SDEM", "GNS"), "sar" * ("rho" in res.params)
        dense = Dense(data, W, durbin=durbin, error=error, fixed=("unit", "time"))
        llf, size = dense.loglik(fitted(res), transformed=True), len(res.params) + 1
        assert res.glance().model[0] == name
        expected = [llf, 2 * size - 2 * llf, size * np.log(23 * 4) - 2 * llf]
        assert_allclose(found.table.loc[name, ["llf", "aic", "bic"]].astype(float), expected, 1e-9)
    assert len(found.tests) == 13
    for (small, large), test in found.tests.drop(("SEM", "SDM")).iterrows():
        added = found.fits[large].params.index.difference(found.fits[small].params.index)
        assert test["null"] == {"W(x1)": "theta"}.get(added.item(), added.item()) + " = 0"
        gain = 2 * (found.table.llf[large] - found.table.llf[small])
        assert_allclose([test.statistic, test.pvalue], [gain, chi2.sf(gain, 1)], rtol=1e-9)


def test_a_cross_section_has_the_likelihoods_and_common_factor_test_of_spatialreg(produc):
    # spatialreg 1.2.6: lmSLX, lagsarlm, errorsarlm, sacsarlm and LR.Sarlm on the year 1986.
    data = produc.data.query("year == 1986")
    found = sp.model_family("log(gsp) ~ log(emp) + unemp", data, produc.W, index="state")
    llf = [
        42.9839218,
        47.3972411,
        47.0021744,
        44.1201893,
        47.5544577,
        47.4014741,
        47.1340925,
        48.7791129,
    ]
    assert_allclose(found.table.llf, llf, atol=1e-6)
    test = found.tests.loc[("SEM", "SDM")]
    assert_allclose([test.statistic, test.df, test.pvalue], [6.8685368, 2, 0.0322490], atol=1e-6)


def test_dummies_interactions_and_odd_names_are_lagged_as_a_formula_would_lag_them():
    data, W = panel()
    data = data.rename(columns={"x2": "a + $b"})
    found = family("x1 * `a + $b` + C(g) + scale(w)", data, W, models=["OLS", "SDM", "SDEM"])
    lags = [name for name in found.fits["SDM"].params.index if name.startswith("W(")]
    assert lags == [
        *("W(x1)", "W(a + $b)", "W(x1:a + $b)", "W(C(g)[T.b])", "W(C(g)[T.c])", "W(scale(w))")
    ]
    for name, res in pickle.loads(pickle.dumps(found)).fits.items():
        assert_is_the_fit_of_its_formula(res, data, W, "sar" if name == "SDEM" else None)


def test_a_row_that_only_a_durbin_term_lacks_is_dropped_from_every_model():
    data, W = panel()
    data.loc[7, "x2"] = np.nan
    with pytest.warns(sp.DroppedWarning, match="x2") as caught:
        found = family("W(y) + x1 + W(x2)", data, W, models=["OLS", "SLX", "SAR"])
    assert len(caught) == 1
    assert found.table.nobs.tolist() == [119] * 3
    alone = sp.fit("y ~ W(y) + x1", data.drop(7), W, index=INDEX)
    assert_allclose(found.fits["SAR"].llf, alone.llf, rtol=1e-12)


def test_lags_that_add_nothing_are_left_out_with_a_warning_and_sem_is_still_nested():
    data, W = panel()
    with pytest.warns(sp.DroppedWarning, match=r"'W\(C\(time\)\)' out of the Durbin terms"):
        found = family("x1 + C(time)", data, W, models=PAIR)
    assert found.fits["SDM"].formula == "y ~ W(y) + x1 + C(time) + W(x1)"
    assert found.tests.df.tolist() == [1]
    assert_allclose(found.tests.statistic, 2 * found.table.llf.diff().iloc[1])


@pytest.mark.parametrize("kind", ["binary", "islands"])
def test_the_common_factor_test_lags_the_intercept_where_rows_of_w_differ_in_sum(kind):
    data, W = panel(kind)
    found = family("x1 + x2", data, W, models=PAIR)
    whole = sp.fit("y ~ W(y) + x1 + x2 + W(x1 + x2 + one)", data.assign(one=1), W, index=INDEX)
    test = found.tests.iloc[0]
    assert_allclose([test.statistic, test.df], [2 * (whole.llf - found.table.llf["SEM"]), 3])
    assert "intercept" in found.notes[0]


def test_effects_that_share_the_error_process_are_plain_in_the_models_without_one():
    data, W = panel(random=("unit",), spatial="same")
    found = family("x1 | re(unit, spatial='same')", data, W, models=["OLS", *PAIR])
    assert found.fits["SDM"].formula == "y ~ W(y) + x1 + W(x1) | re(unit)"
    for name, res in found.fits.items():
        assert_is_the_fit_of_its_formula(res, data, W, "sar" if name == "SEM" else None)
    expected = sp.diagnostics.common_factor(found.fits["SEM"])
    assert_allclose(found.tests.loc[("SEM", "SDM"), "pvalue"], expected.pvalue, rtol=1e-6)


@pytest.mark.parametrize(
    ("right", "form", "options", "reason"),
    [
        ("x1 | re(unit)", {"random": ("unit",)}, {}, "spatial='same'"),
        ("x1 | fe(unit)", {"missing": 0.1}, {}, "balanced"),
        ("x1 | fe(time)", {"kind": "binary"}, {}, "row-standardised"),
        ("x1", {}, {"W_error": weights("asymmetric", 24)}, "same weights"),
        ("x1 + lag(y)", {}, {}, "static"),
        ("x1 | csa(x2)", {}, {"correction": "none"}, "static"),
        ("x1 + x2 + W(x1) | fe(unit)", {}, {"correction": "none"}, "does not nest"),
    ],
)
def test_there_is_no_common_factor_test_where_sdm_does_not_nest_sem(right, form, options, reason):
    found = family(right, *panel(**form), models=PAIR, **options)
    assert found.tests.empty and len(found.fits) == 2
    assert "SEM in SDM: Not tested" in found.notes[-1] and reason in found.notes[-1]


def test_dynamic_terms_stay_as_written_and_get_the_dynamic_estimator():
    data, W = panel()
    found = family("lag(y) + x1 | fe(unit)", data, W, models=["OLS", "SDM"])
    assert list(found.fits["SDM"].params.index) == ["lag(y)", "x1", "W(x1)", "lambda"]
    alone = sp.fit("y ~ W(y) + lag(y) + x1 + W(x1) | fe(unit)", data, W, index=INDEX)
    assert_allclose(found.fits["SDM"].params, alone.params, rtol=1e-9)


def test_ar1_reaches_every_model_and_robust_errors_are_noted_beside_the_tests():
    found = family("x1", *panel(), models=["OLS", "SAR", *PAIR], error="ar1", vcov="cluster")
    assert found.table.psi.notna().all() and len(found.tests) == 4
    assert "SEM in SDM: This test assumes homoskedastic" in " ".join(found.notes)


def test_without_regressors_there_are_no_durbin_models():
    found = family("1", *panel(), models=["OLS", "SLX", "SAR"])
    assert list(found.fits) == ["OLS", "SAR"] and "left out" in found.notes[0]


def test_a_model_that_fails_keeps_its_row_and_loses_its_tests():
    data, W = panel()
    with pytest.warns(sp.ConvergenceWarning, match="1 of the 3 fits. model 'SEM': The fit failed"):
        found = family("x1", data, W, W_error=0 * W, models=["OLS", "SAR", "SEM"])
    assert np.isnan(found.table.llf["SEM"]) and "no unit" in found.table.problem["SEM"]
    assert list(found.tests.index) == [("OLS", "SAR")] and "SEM" not in found.fits
    assert "The fit failed" in str(found)


def test_an_executor_gives_the_same_numbers_and_names_stay_text():
    data, W = panel()
    data = data.rename(columns={"x1": "<b>%"})
    with ThreadPoolExecutor(2) as executor:
        found = family("`<b>%`", data, W, executor=executor, models=NAMES[:6])
    pd.testing.assert_frame_equal(found.table, family("`<b>%`", data, W, models=NAMES[:6]).table)
    assert "&lt;b&gt;%" in found.as_html() and r"\textgreater{}\%" in found.as_latex()


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("x1", {"models": ["SAM"]}, "not known"),
        ("x1", {"models": "SAR"}, "must list"),
        ("x1", {"error": "sma"}, "outside the family"),
        ("x1 | x2 ~ w", {}, "no instruments"),
        ("x1 + I(2 * x1)", {"models": ["OLS", "SAR"]}, "collinear"),
        ("x1 + W(y, m)", {"W_named": {"m": weights("asymmetric", 24)}}, "one spatial lag"),
        ("x1 | csa()", {}, "correction='none'"),
        ("x3", {}, "no column 'x3'"),
    ],
)
@pytest.mark.filterwarnings("ignore::spatialpanel.errors.DroppedWarning")
def test_a_fault_in_the_call_is_an_error(right, options, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        family(right, *panel(), **options)


@settings(max_examples=4)
@given(st.integers(0, 1000), st.floats(0.01, 100))
def test_shuffling_relabelling_and_rescaling_change_no_test(seed, scale):
    data, W = panel()
    labels = np.random.default_rng(seed).permutation(24) + 100
    other = data.sample(frac=1, random_state=seed).assign(
        unit=lambda d: labels[d.unit], y=lambda d: scale * d.y, x1=lambda d: d.x1 / scale
    )
    a, b = (
        family("x1 + g | fe(unit)", *given, models=NAMES[:5]).tests.statistic
        for given in ((data, W), (other, sp.Weights(W, ids=labels)))
    )
    assert_allclose(a, b, atol=1e-5)


def test_under_an_error_model_the_common_factor_statistic_has_the_mean_of_its_law():
    model = Dense(skeleton(30, 6), weights("row", 30), error="sar", fixed=("unit",))
    p, draws = truth(model), 40
    statistics = [
        family("x1 + x2 | fe(unit)", model.simulate(p, seed), model.W, models=PAIR).tests.statistic
        for seed in range(draws)
    ]
    assert abs(np.mean(statistics) - 2) < 3 * np.sqrt(4 / draws)
