import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spatialpanel.errors import DataError, DroppedWarning, FormulaError


@given(st.sets(st.integers(7, 34), max_size=10), st.integers(1, 2), st.integers(0, 99))
def test_lags_agree_with_a_merge_on_unit_and_year(build, data, absent, k, seed):
    frame = data.drop(list(absent)).sample(frac=1, random_state=seed)
    earlier = frame.assign(year=frame.year + k)[["id", "year", "x"]]
    expected = frame.merge(earlier, on=["id", "year"], suffixes=("", "0")).sort_values(
        ["year", "id"]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DroppedWarning)
        design = build(f"y ~ 0 + lag(x, {k}) + diff(log(x), {k})", frame)
    assert_array_equal(design.y, expected.y)
    assert_allclose(design.X.T, [expected.x0, np.log(expected.x / expected.x0)])
    assert_array_equal(frame.y.iloc[design.panel.rows], design.y)


def test_first_periods_are_lost_without_a_warning(build, data):
    design = build("diff(y) ~ lag(x, 2)", data.drop([0, 7]), missing="raise")
    assert design.panel.n_rows == 19
    assert design.notes == ("Lags cost 14 rows at the ends of the units' series.",)
    assert_array_equal(design.panel.clock, [0, 1, 2])


def test_a_gap_costs_rows_with_a_warning(build, data):
    frame = data[data.year != 2002]
    with pytest.warns(DroppedWarning, match="7 rows whose lags fall in a gap"):
        design = build("y ~ lag(x)", frame)
    assert design.panel.periods.tolist() == [2001, 2004]
    assert_array_equal(design.panel.clock, [0, 3])
    with pytest.raises(DataError, match="gap"):
        build("y ~ lag(x)", frame, missing="raise")


def test_a_lag_uses_rows_that_are_themselves_dropped(build, data):
    data.loc[7, "z"] = np.nan
    with pytest.warns(DroppedWarning, match=r"1 row with missing values \(z: 1\)"):
        design = build("y ~ 0 + lag(y) + z")
    assert design.X[design.panel.rows == 14, 0] == data.y[7]


def test_a_missing_lagged_value_is_counted_under_its_column(build, data):
    data.loc[7, "y"] = np.nan
    with pytest.warns(DroppedWarning, match=r"2 rows with missing values \(y: 1, lagged y: 1\)"):
        build("y ~ log(lag(y))")


def test_time_functions_nest_and_expand(table, data):
    found = table(
        "y ~ 0 + lag(x, 1:2) + diff(diff(x)) + lag(diff(z)) + lag(h) + lag(x + z) | fe(id)"
    )
    x, z = (data[name].to_numpy().reshape(5, 7) for name in "xz")
    expected = {
        "lag(x, 1)": x[1:4],
        "lag(x, 2)": x[:3],
        "diff(diff(x))": np.diff(x, 2, axis=0),
        "lag(diff(z))": np.diff(z, axis=0)[:3],
        "lag(h)[T.v]": data.h.to_numpy()[7:28] == "v",
        "lag(x + z)": (x + z)[1:4],
    }
    assert list(found) == list(expected)
    assert_allclose(found.T, [values.ravel() for values in expected.values()])


def test_lead_looks_forward(table, data):
    assert_array_equal(table("y ~ lead(x)")["lead(x)"], data.x[7:])


def test_a_lag_of_w_is_w_of_the_lag(build, data, big):
    design = build(
        "y ~ 0 + lag(W(y)) + W(lag(y)) + lag(W(x + z)) + lag(log(W(x))) + diff(log(W(x)))"
    )
    assert [c.name for c in design.columns[:3]] == ["W(lag(y))", "W(lag(x))", "W(lag(z))"]
    Wy, Wx, Wz = (big @ data[name] for name in "yxz")
    expected = [Wy[:-7], Wx[:-7], Wz[:-7], np.log(Wx[:-7]), np.log(Wx[7:] / Wx[:-7])]
    assert_allclose(design.X.T, expected)


@pytest.mark.parametrize(
    ("formula", "dynamic", "order"),
    [
        ("y ~ lag(y)", True, 1),
        ("y ~ lag(W(y), 2)", True, 2),
        ("y ~ lag(lag(y))", True, 2),
        ("log(y) ~ log(lag(y))", True, 1),
        ("log(y/pop) ~ lag(log(y/pop))", True, 1),
        ("diff(y) ~ lag(diff(y))", True, 1),
        ("lead(y) ~ y", True, 1),
        ("log(y/lag(y)) ~ log(lag(y))", True, 0),
        ("diff(y) ~ lag(y)", True, 0),
        ("y ~ lag(y):x", True, 0),
        ("y ~ lag(x)", False, 0),
    ],
)
def test_columns_from_the_past_of_the_response_are_dynamic(build, formula, dynamic, order):
    column = build(formula).columns[-1]
    assert (column.dynamic, column.response_lag) == (dynamic, order)


@pytest.mark.parametrize("formula", ["y ~ lag(x)", "y ~ x | trend(id)"])
def test_periods_without_an_order_are_refused_where_it_matters(build, data, formula):
    data["year"] = np.repeat(["spring", "summer", "autumn", "winter", "later"], 7)
    assert not build("y ~ x | fe(id, year)").panel.ordered
    with pytest.raises(DataError, match="needs periods in order"):
        build(formula)


@pytest.mark.parametrize("term", ["lag(x)", "between(x)"])
def test_a_cross_section_has_no_past(build, data, term):
    with pytest.raises(FormulaError, match="needs a panel"):
        build("y ~ " + term, data[:7], index="id")
