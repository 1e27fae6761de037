import numpy as np
import pandas as pd
import pytest
from dense import explore as dense
from dense import panels
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel import explore

INDEX = ("state", "year")
GLOBAL = [explore.moran, explore.geary, explore.getis_ord]
LOCAL = [explore.local_moran, explore.local_geary, explore.local_getis_ord]
EVERY = pytest.mark.parametrize("function", [*GLOBAL, *LOCAL, explore.correlogram])


def test_an_expression_a_variable_of_the_caller_and_a_series_agree(produc):
    logs, data = np.log(produc.data["gsp"]), produc.data.sample(frac=1, random_state=0)
    data["log of gsp"] = logs
    expected = explore.moran("log(gsp)", produc.data, produc.W, index=INDEX)
    assert expected.index.tolist() == list(range(1970, 1987)) and expected.index.name == "year"
    for variable in ("logs", "log of gsp", logs, logs[data.index].to_numpy()):
        assert_allclose(explore.moran(variable, data, produc.W, index=INDEX), expected)


def test_residuals_of_a_fit_with_lags_are_matched_to_their_rows(produc):
    resid = sp.fit("log(gsp) ~ lag(unemp)", produc.data, index=INDEX).resid
    with pytest.warns(sp.DroppedWarning, match="48 rows"):
        table = explore.moran(resid, produc.data, produc.W, index=INDEX)
    later = produc.data.assign(e=resid).dropna()
    assert_allclose(table, explore.moran("e", later, produc.W, index=INDEX))


def test_residuals_are_matched_to_a_polars_table(produc):
    polars = pytest.importorskip("polars")
    table = polars.from_pandas(produc.data)
    resid = sp.fit("log(gsp) ~ unemp", table, index=INDEX).resid
    expected = explore.moran(resid, produc.data, produc.W, index=INDEX)
    assert_allclose(explore.moran(resid[::-1], table, produc.W, index=INDEX), expected)


@EVERY
def test_a_constant_series_is_refused(produc, function):
    with pytest.raises(sp.DataError, match="same value for all units"):
        function("year", produc.data, produc.W, index=INDEX)


@EVERY
def test_a_base_year_is_left_out_by_name(produc, function):
    data = produc.data.assign(level=produc.data["gsp"].where(produc.data["year"] != 1975, 100))
    with pytest.warns(sp.DroppedWarning, match="year 1975: it has the same value"):
        table = function("level", data, produc.W, index=INDEX)
    assert table.index.get_level_values("year").nunique() == 16 and table.notna().all(axis=None)
    with pytest.raises(sp.DataError, match="1975"):
        function("level", data, produc.W, index=INDEX, missing="raise")


@EVERY
@pytest.mark.parametrize("pooled", [False, True])
def test_missing_periods_change_no_other_and_tiny_ones_are_named(produc, function, pooled):
    data, options = produc.data, {"index": INDEX, "pooled": pooled, "permutations": 0}
    gapped = data[~data["year"].isin([1975, 1980])]
    tiny = pd.concat([gapped, data[data["year"] == 1980].head(3)])
    with pytest.warns(sp.DroppedWarning, match="1980: there are fewer than 4 units"):
        table = function("unemp", tiny, produc.W, **options)
    pd.testing.assert_frame_equal(table, function("unemp", gapped, produc.W, **options))


@pytest.mark.parametrize("function", LOCAL)
@pytest.mark.parametrize("permutations", [0, 99])
def test_islands_are_labelled_and_not_counted_as_tests(function, permutations):
    x = np.random.default_rng(0).random((20, 1))
    table = function("x", dense.long(x), panels.weights("islands", 20), permutations=permutations)
    assert table.notna().all(axis=None) and (table["cluster"] == "island").sum() == 2
    assert_allclose(table[["statistic", "zscore", "pvalue"]][:2], [[0, 0, 1]] * 2, atol=1e-15)
    assert table["pvalue_fdr"].min() <= 18 * table["pvalue"].min()


@pytest.mark.parametrize("kind", ["moran", "geary", "getis_ord"])
def test_islands_count_as_units_in_global_moments(kind):
    x, W = np.random.default_rng(0).random((6, 1)), panels.weights("islands", 6)
    draws = np.array([dense.overall(kind, x[order], W[None]) for order in dense.every_order(6)])
    row = getattr(explore, kind)("x", dense.long(x), W).iloc[0]
    assert_allclose(
        row[["statistic", "expected", "variance"]], [draws[0], draws.mean(), draws.var()]
    )


def test_statistics_that_cannot_vary_are_never_significant():
    data, complete = dense.long(np.random.default_rng(0).random((9, 2))), (1 - np.eye(9)) / 8
    for function in GLOBAL:
        with pytest.raises(sp.DataError, match="however the values are arranged"):
            function("x", data, complete)
    for function in LOCAL:
        assert (function("x", data, complete, permutations=0)["pvalue"] == 1).all()
    lone = explore.local_moran("x", dense.long(np.eye(9, 1)), panels.weights("row", 9))
    assert lone.iloc[0][["zscore", "pvalue"]].tolist() == [0, 1]


def test_orders_beyond_the_map_are_named(produc):
    with pytest.warns(sp.DroppedWarning, match="at order 12, 13 .* no unit has a neighbour"):
        table = explore.correlogram(
            "unemp", produc.data, produc.W, index=INDEX, order=13, pooled=True
        )
    assert table.index.tolist() == list(range(1, 12))


def test_a_cross_section_needs_only_its_unit_column(produc):
    data = produc.data[produc.data["year"] == 1986]
    assert len(explore.moran("unemp", data, produc.W, index="state")) == 1
    assert explore.local_moran("unemp", data, produc.W, index="state").index.name == "state"
    assert explore.correlogram("unemp", data, produc.W, index="state").index.name == "order"
    assert explore.variogram("unemp", data, produc.coordinates, index="state").index.name == "bin"


@pytest.mark.parametrize(
    ("name", "variable", "options", "message"),
    [
        ("moran", "gsp ~ emp", {}, "not one variable"),
        ("moran", "state", {}, "needs numbers"),
        ("moran", [1, 2], {}, "'values' must have one value for each of the data's 816 rows"),
        ("moran", "gsp", {"index": None}, "Say which columns"),
        ("moran", "gsp", {"W": None}, "needs spatial weights"),
        ("moran", "gsp", {"W": np.zeros((48, 48))}, "no unit has a neighbour"),
        ("moran", "gsp", {"permutations": -1}, "whole number"),
        ("moran", "gsp", {"permutations": True}, "whole number"),
        ("moran", "gsp", {"pooled": "no"}, "True or False"),
        ("geary", "gsp", {"alternative": "positive"}, "choose one of"),
        ("geary", "gsp", {"assumption": "normality", "pooled": True}, "one period"),
        ("getis_ord", "unemp - 5", {}, "negative at state 'ALABAMA', year 1970"),
        ("local_getis_ord", "unemp - 5", {}, "natural zero"),
        ("local_getis_ord", "state == 'OHIO'", {}, "only one unit"),
        ("local_moran", "gsp", {"alpha": 5}, "between 0 and 1"),
        ("local_moran", "gsp", {"permutations": "many"}, "'auto'"),
        ("correlogram", "gsp", {"W": None}, "either by order"),
        ("correlogram", "gsp", {"cutoff": 3}, "either by order"),
        ("correlogram", "gsp", {"order": 10**9}, "less than the number of units"),
        ("getis_filter", "-gsp", {}, "natural zero"),
        ("getis_filter", "state == 'OHIO'", {}, "0 for all neighbours of state 'OHIO'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(produc, name, variable, options, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        getattr(explore, name)(variable, produc.data, **{"W": produc.W, "index": INDEX, **options})


def test_pooled_permutations_of_an_unbalanced_panel_are_refused(produc):
    with pytest.raises(sp.ModelError, match="permutations=0"):
        explore.local_moran("gsp", produc.data[1:], produc.W, index=INDEX, pooled=True)


def test_the_unit_root_tests_are_offered_here_too():
    from importlib import import_module

    roots = import_module("spatialpanel.diagnostics.unit_roots")
    assert set(roots.__all__) <= set(explore.__all__)
    assert all(getattr(explore, name) is getattr(roots, name) for name in roots.__all__)
