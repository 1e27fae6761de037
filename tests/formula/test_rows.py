import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spatialpanel.errors import DataError, DroppedWarning, ModelError
from spatialpanel.weights import Weights


def test_incomplete_rows_are_counted_by_column(build, data):
    data.loc[[1, 2], "x"] = np.nan
    data.loc[[2, 3], "g"] = None
    data.loc[4, "region"] = None
    data.loc[5, "h"] = None
    data.loc[6, "id"] = None
    data.loc[7, "pop"] = np.nan  # not used
    counts = r"6 rows with missing values \(id: 1, x: 2, g: 2, region: 1, h: 1\)"
    with pytest.warns(DroppedWarning, match=counts) as caught:
        design = build("y ~ log(x) + g | fe(region)", extras=["h"])
    assert design.notes == (str(caught[0].message),)
    assert_array_equal(design.panel.rows, [0, *range(7, 35)])
    assert design.extras["h"].tolist() == data.h[design.panel.rows].tolist()
    with pytest.raises(DataError, match=counts):
        build("y ~ log(x) + g | fe(region)", extras=["h"], missing="raise")


@pytest.mark.parametrize(
    "term",
    [
        "I(x > 3)",
        "C(x > 3)",
        "ifelse(x > 3, 'high', 'low')",
        "I(x %in% c(1, 2))",
        "np.where(x > 3, 1, 0)",
        "x.between(2, 3)",
        "pmax(x, 0)",
        "W(x):z",
        "I(g == 'p')",
        "I(g != 'p')",
        "g.isin(['p'])",
    ],
)
def test_a_missing_value_does_not_turn_into_false(build, data, term):
    data.loc[3, ["x", "g"]] = np.nan
    with pytest.warns(DroppedWarning, match="1 row with missing"):
        assert 3 not in build("y ~ " + term).panel.rows


@pytest.mark.parametrize("term", ["ifelse(is.na(x), 0, x)", "x.fillna(0)", "np.nan_to_num(x)"])
def test_a_formula_can_fill_missing_values_itself(table, data, term):
    data.loc[3, "x"] = np.nan
    assert_array_equal(table("y ~ " + term)[term], data.x.fillna(0))


@pytest.mark.parametrize("value", [0.0, -1.0, np.inf])
@pytest.mark.parametrize(
    "formula", ["log(x) ~ z", "y ~ log(x)", "y ~ W(log(x))", "y ~ scale(log(x))"]
)
def test_an_undefined_value_is_an_error_that_names_its_place(build, data, formula, value):
    data.loc[9, "x"] = value
    with pytest.raises(DataError, match=r"log\(x\)\)? is infinite or .* 1 row: id 'c', year 2001"):
        build(formula)


def test_an_undefined_value_is_not_hidden_by_a_comparison(build, data):
    data.loc[9, "x"] = -1
    with pytest.raises(DataError, match="undefined"):
        build("y ~ C(log(x) > 1)")


def test_an_undefined_value_in_a_dropped_row_does_no_harm(build, data):
    data.loc[9, ["x", "y"]] = [0.0, np.nan]
    with pytest.warns(DroppedWarning):
        assert np.isfinite(build("y ~ scale(log(x)) + W(log(x))").X).all()


def test_a_unit_that_loses_all_its_rows_is_named(build, data):
    data.loc[data.id == "c", "x"] = np.nan
    with pytest.warns(DroppedWarning, match="No row is left for id 'c'") as caught:
        assert build("y ~ x").panel.balanced
    assert len(caught) == 1


def test_no_rows_left_is_an_error(build, data):
    with pytest.raises(DataError, match=r"No rows are left.*x: 35"):
        build("y ~ poly(x, 2)", data.assign(x=np.nan))


def test_observation_weights_follow_their_rows(build, data):
    shuffled = data.sample(frac=1, random_state=1)
    for weights in ("pop", shuffled["pop"].to_numpy(), list(shuffled["pop"]), data["pop"]):
        assert_array_equal(build("y ~ x", shuffled, weights=weights).row_weights, data["pop"])


def test_rows_of_weight_zero_are_dropped(build, data):
    data.loc[[3, 4], "pop"] = 0
    with pytest.warns(DroppedWarning, match="2 rows with a weight of zero"):
        assert build("y ~ x", weights="pop").row_weights.min() > 0


@pytest.mark.parametrize("weights", [-np.ones(35), np.full(35, np.inf), np.ones(7), "g", "none"])
def test_bad_observation_weights_are_refused(build, weights):
    with pytest.raises(DataError, match="weights"):
        build("y ~ x", weights=weights)


def test_an_unknown_treatment_of_missing_values_is_refused(build):
    with pytest.raises(ModelError, match="'drop', 'raise'"):
        build("y ~ x", missing="omit")


@pytest.mark.parametrize("bad", ["1,234", "n/a", "."])
@pytest.mark.parametrize(
    "formula", ["y ~ x", "y ~ log(x)", "x ~ z", "y ~ W(x)", "y ~ I(x > 2)", "y ~ poly(x, 2)"]
)
def test_numbers_stored_as_text_are_refused_with_the_offending_values(build, data, formula, bad):
    data["x"] = data["x"].astype(str)
    data.loc[5, "x"] = bad
    with pytest.raises(DataError, match=f"stored as text.*'{bad}'"):
        build(formula)


def test_numeric_text_may_be_declared_categorical(table, data):
    data["code"] = data["g"].map({"p": "1", "q": "2", "r": "3"})
    with pytest.raises(DataError, match=r"C\(code\)"):
        table("y ~ code")
    assert table("y ~ C(code)").shape[1] == 3
    assert table("y ~ code", data.astype({"code": "category"})).shape[1] == 3


@given(st.permutations(range(35)), st.permutations(range(7)))
def test_the_order_of_rows_and_of_w_changes_nothing(build, data, W, rows, units):
    formula = "y ~ poly(x, 2) + W(g + z) + lag(y) + between(x) | fe(region:year) + trend(id)"
    frame = data.iloc[rows].set_axis([0] * 35)
    permuted = Weights(W.sparse[units][:, units], ids=W.ids[units])
    expected, found = build(formula), build(formula, frame, W=permuted)
    assert found.columns == expected.columns
    assert_allclose(found.X, expected.X, rtol=1e-13)
    assert_array_equal(frame.y.iloc[found.panel.rows], found.y)
    assert found.X.flags.f_contiguous


def test_the_design_shares_no_memory_with_the_data(build, data):
    y = data["y"].to_numpy().copy()
    frame = pd.DataFrame({"y": y, "x": y, "id": data.id, "year": data.year}, copy=False)
    design = build("y ~ I(x^2)", frame, weights="x", extras=["x"])
    y[:] = -1.0
    for kept in (design.y, design.row_weights, design.extras["x"]):
        assert_array_equal(kept, data.y)
    assert_allclose(design.derivatives("x")["x"][:, 1], 2 * data.y)
