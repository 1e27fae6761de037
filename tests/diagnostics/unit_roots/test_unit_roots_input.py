import pickle

import numpy as np
import pandas as pd
import pytest
from dense import unit_roots as dense
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialpanel as sp
from spatialpanel.diagnostics.unit_roots.run import TESTS

tests = sp.diagnostics
PANEL = dense.walks(8, 20, loading=1.0)
DATA = dense.frame(PANEL)
QUICK = {"index": dense.INDEX, "inference": "tables"}
every = pytest.mark.parametrize("name", TESTS)


def with_unit(values):
    panel = PANEL.copy()
    panel[3] = values
    return dense.frame(panel)


@settings(max_examples=8, deadline=None)
@given(st.integers(0, 999), st.sampled_from([1e-200, -3.0, 1e200]))
def test_row_order_labels_scale_and_fitted_terms_change_nothing(seed, scale):
    rng = np.random.default_rng(seed)
    lines = rng.normal(0, 10, (8, 1)) + rng.normal(0, 3, (8, 1)) * np.arange(20)
    data = dense.frame(scale * (PANEL + lines)[rng.permutation(8)])
    data = data.assign(unit="u" + data["unit"].astype(str)).sample(frac=1, random_state=seed)
    found, expected = (tests.unit_roots("y", d, trend="ct", **QUICK) for d in (data, DATA))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


@every
def test_the_table_has_each_functions_result(name):
    options = {"index": dense.INDEX, "trend": "ct", "draws": 99, "seed": 4}
    row = tests.unit_roots("y", DATA, tests=name, **options).loc[name]
    test = getattr(tests, name)("y", DATA, **options)
    assert isinstance(test, sp.HypothesisTest)
    assert list(row) == [test.statistic, test.pvalue, test.table_pvalue, test.units["lags"].mean()]


def test_the_variable_may_be_an_expression_with_local_names_or_a_series():
    shift, before = 3.0, DATA.copy()
    expected = tests.breitung("y", DATA.assign(y=DATA["y"] + shift), trend="n", **QUICK).statistic
    for variable in ("I(y + shift)", DATA["y"] + shift):
        assert tests.breitung(variable, DATA, trend="n", **QUICK).statistic == expected
        table = tests.unit_roots(variable, DATA, tests=["breitung"], trend="n", **QUICK)
        assert table.loc["breitung", "statistic"] == expected
    pd.testing.assert_frame_equal(DATA, before)


@every
def test_a_fit_in_place_of_the_variable_is_refused(name):
    res = sp.fit("y ~ 1", DATA, index=dense.INDEX)
    with pytest.raises(sp.DataError, match=r"must be a column's name.*got Results"):
        getattr(tests, name)(res, DATA, **QUICK)


def test_a_differenced_variable_loses_its_first_period():
    test = tests.pesaran_cips("diff(y)", DATA, **QUICK)
    expected = tests.pesaran_cips("y", dense.frame(np.diff(PANEL)), **QUICK)
    assert test.statistic == pytest.approx(expected.statistic)


def test_the_result_prints_its_settings_and_pickles():
    test = tests.maddala_wu("y", DATA, index=dense.INDEX, draws=99, demean=True)
    for words in ("Maddala-Wu", "unit root in every unit", "8 units, 20 periods", "BIC up to 2"):
        assert words in str(test)
    assert "period means removed" in str(test) and "p-value from chi2(16)" in str(test)
    assert pickle.loads(pickle.dumps(test)) == test


@every
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (0.1, "constant over time for unit 3"),
        (1e6 + 0.1 * np.arange(20), "straight line over time for unit 3"),
    ],
)
def test_a_series_without_shocks_is_named(name, values, message):
    with pytest.raises(sp.DataError, match=message):
        getattr(tests, name)("y", with_unit(values), **QUICK)


@pytest.mark.parametrize("name", [name for name in TESTS if name != "choi_2002"])
def test_a_singular_regression_is_named(name):
    with pytest.raises(sp.DataError, match="singular or fits exactly for unit 3"):
        getattr(tests, name)("y", with_unit(np.arange(20) == 19), lags=1, **QUICK)


def test_a_gap_is_named():
    with pytest.raises(sp.DataError, match="gap after unit 2, time 4"):
        tests.chang("y", DATA.drop(index=45), **QUICK)
    with pytest.raises(sp.DataError, match="gap after unit 0, time 6"):
        tests.unit_roots("y", DATA[DATA["time"] != 7], **QUICK)
    with pytest.warns(sp.DroppedWarning), pytest.raises(sp.DataError, match="gap after unit 2"):
        tests.chang("y", DATA.assign(y=DATA["y"].mask(DATA.index == 45)), **QUICK)


@every
@pytest.mark.parametrize("periods", [1, 2, 5])
def test_too_few_periods_are_refused(name, periods):
    with pytest.raises(sp.DataError, match=rf"needs at least \d periods.*as few as {periods}"):
        getattr(tests, name)("y", DATA[DATA["time"] < periods], **QUICK)


@every
@pytest.mark.parametrize("trend", ["c", "ct"])
def test_the_smallest_panel_allowed_has_a_finite_result(name, trend):
    periods = 6 + (trend == "ct") + 2 * (name == "pesaran_cips")
    data = dense.frame(PANEL[:3, :periods])
    test = getattr(tests, name)("y", data, index=dense.INDEX, trend=trend, draws=19)
    assert np.isfinite([test.statistic, test.pvalue, test.table_pvalue]).all()


def test_short_units_are_named():
    data = dense.frame([*PANEL[:7], PANEL[7, :8]])
    with pytest.raises(sp.DataError, match=r"at least 10 periods.*for unit 7.*fewer lags"):
        tests.im_pesaran_shin("y", data, lags=2, **QUICK)


@pytest.mark.parametrize("staggered", [False, True])
def test_tests_that_need_balance_are_left_out_aloud_or_refused(staggered):
    data = DATA.assign(time=DATA["time"] + DATA["unit"]) if staggered else DATA.iloc[2:]
    with pytest.warns(sp.DroppedWarning, match="needs a balanced panel") as caught:
        table = tests.unit_roots("y", data, **QUICK)
    assert len(caught) == 4
    assert list(table.index) == ["breitung", "im_pesaran_shin", "maddala_wu", "choi_2001", "chang"]
    with pytest.raises(sp.DataError, match="needs a balanced panel"):
        tests.unit_roots("y", data, tests=["chang", "levin_lin_chu"], **QUICK)
    with pytest.raises(sp.DataError, match="means removed needs a balanced panel"):
        tests.breitung("y", data, demean=True, **QUICK)


def test_what_leaves_no_panel_to_test_is_refused():
    with pytest.raises(sp.DataError, match="no common factor"):
        tests.pesaran_cips("y", dense.frame(PANEL - PANEL.mean(axis=0)), **QUICK)
    for function in (tests.choi_2002, tests.phillips_sul, tests.pesaran_cips):
        with pytest.raises(sp.DataError, match="moves exactly with its mean"):
            function("y", dense.frame(PANEL[0] + np.arange(8)[:, None]), **QUICK)
    with pytest.raises(sp.DataError, match="at least 2 units"):
        tests.unit_roots("y", dense.frame(PANEL[:1]), **QUICK)
    with pytest.raises(sp.DataError, match="a series for each unit"):
        tests.chang("y", DATA[DATA["time"] == 0], index="unit")
    with pytest.raises(sp.DataError, match="no evident order"):
        words = np.array(list("qwertyuiopasdfghjklz"))[DATA["time"]]
        tests.chang("y", DATA.assign(time=words), **QUICK)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("unit_roots", {"trend": True}, "'n', 'c', 'ct'"),
        ("unit_roots", {"lags": "sic"}, "'bic'"),
        ("unit_roots", {"lags": -1}, "whole number"),
        ("unit_roots", {"lags": [1, 2]}, "whole number"),
        ("unit_roots", {"lags": 1, "max_lags": 4}, "Leave one out"),
        ("unit_roots", {"draws": 5}, "19 or more"),
        ("unit_roots", {"seed": None}, "seed"),
        ("unit_roots", {"inference": "exact"}, "'tables'"),
        ("unit_roots", {"demean": "yes"}, "True or False"),
        ("unit_roots", {"tests": []}, "empty"),
        ("unit_roots", {"tests": ["cips"]}, "pesaran_cips"),
        ("unit_roots", {"tests": "chang", "demean": True}, "none is chosen"),
        ("levin_lin_chu", {"bandwidth": 1.5}, "whole number"),
        ("choi_2001", {"combination": "z"}, "'normal'"),
        ("choi_2002", {"trend": "n"}, "unit intercepts"),
        ("pesaran_cips", {"truncated": 6}, "True or False"),
    ],
)
def test_bad_options_say_what_is_allowed(name, options, message):
    with pytest.raises(sp.ModelError, match=message):
        getattr(tests, name)("y", DATA, index=dense.INDEX, **options)
