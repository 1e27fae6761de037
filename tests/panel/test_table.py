from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spatialpanel.errors import DataError, DroppedWarning
from spatialpanel.formula import build_design

INDEX = ("id", "t")


@pytest.fixture
def data():
    return pd.DataFrame(
        {
            "id": list("bbbbaaaacccc"),
            "t": pd.to_datetime(["2001", "2002", "2003", "2004"] * 3),
            "y": np.arange(12.0) ** 2,
            "x": [3, 1, 4, 1, 5, 9, 2, np.nan, 5, 3, 5, 8],
            "g": list("pqpqqppqpqq") + [None],  # noqa: RUF005
            "flag": np.arange(12) % 3 == 0,
        }
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"id": "category", "t": "category", "g": "category", "x": "float32"}),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow").astype(
            dict.fromkeys(["id", "t", "g"], "category")
        ),
        lambda d: d.assign(y=[Decimal(v) for v in d.y], x=pd.arrays.SparseArray(d.x)),
        lambda d: d.set_index(["id", "t"]),
        lambda d: d.set_index("id", drop=False),
        lambda d: pl.from_pandas(d),
        lambda d: pl.from_pandas(d).cast(
            {"id": pl.Categorical, "t": pl.Date, "x": pl.Int32, "g": pl.Enum(["p", "q"])}
        ),
        lambda d: pa.Table.from_pandas(d),
        lambda d: pa.Table.from_pandas(d.astype({"g": "category"}).assign(t=d.t.dt.date)).to_pandas(
            types_mapper=pd.ArrowDtype
        ),
    ],
)
def test_every_kind_of_table_gives_the_same_design(data, convert):
    formula = "y ~ log(x) + g + flag + lag(y) + I(g == 'p'):x | fe(id)"
    with pytest.warns(DroppedWarning, match="x: 1, g: 1"):
        expected, found = (build_design(formula, d, index=INDEX) for d in (data, convert(data)))
        again = found.recipe.apply(convert(data))
    assert found.columns == expected.columns
    assert found.panel.units.tolist() == ["a", "b", "c"]
    assert_array_equal(found.panel.rows, [5, 1, 9, 6, 2, 10, 3])
    assert_allclose(found.X, expected.X)
    assert_allclose(again.X, expected.X)
    assert_allclose(found.derivatives("g")["g[T.q]"], expected.derivatives("g")["g[T.q]"])


@pytest.mark.parametrize("names", [["id", "t"], [None, None]])
def test_a_multiindex_is_the_index(data, names):
    panel = build_design("y ~ flag", data.set_index(["id", "t"]).rename_axis(names)).panel
    assert (panel.n_units, panel.n_periods) == (3, 4)


def test_a_plain_regression_needs_no_index(data):
    design = build_design("y ~ flag", data)
    assert design.panel.n_periods == 1
    assert_array_equal(design.y, data.y)


def test_a_categorical_unit_column_keeps_its_level_order(data):
    data["id"] = pd.Categorical(data["id"], ["c", "unused", "a", "b"])
    assert build_design("y ~ 1", data, index=INDEX).panel.units.tolist() == ["c", "a", "b"]


def test_a_very_sparse_panel_is_sorted_too():
    frame = pd.DataFrame({"id": np.arange(50) * 10**12, "t": -np.arange(50), "y": np.arange(50.0)})
    assert_array_equal(build_design("y ~ 1", frame, index=INDEX).y, frame.y[::-1])


def test_duplicate_rows_are_named(data):
    data["t"] = data["t"].dt.year
    with pytest.raises(DataError, match=r"duplicate rows for \(id, t\) = \('a', 2002\)\."):
        build_design("y ~ 1", pd.concat([data, data[5:6]]), index=INDEX)
    with pytest.raises(DataError, match="for a panel pass index"):
        build_design("y ~ 1", data, index="id")


@pytest.mark.parametrize(
    ("change", "index", "message"),
    [
        (lambda d: d, ("idd", "t"), "Did you mean 'id'"),
        (lambda d: d, ("id", "id"), "twice"),
        (lambda d: d, ("id", "t", "g"), "index must be"),
        (lambda d: d[:0], INDEX, "no rows"),
        (lambda d: d.to_numpy(), INDEX, "pandas DataFrame"),
        (lambda d: pl.from_pandas(d).lazy(), INDEX, "collect"),
        (lambda d: d.rename(columns={"x": "y"}), INDEX, "more than one column called 'y'"),
        (lambda d: d.assign(id=None), INDEX, "No row has a value"),
        (lambda d: d.assign(id=[[k] for k in range(12)]), INDEX, "cannot be sorted"),
        (lambda d: d.assign(y=1j), INDEX, "complex"),
        (lambda d: d.assign(y="text"), INDEX, "needs numbers"),
    ],
)
def test_a_table_that_cannot_be_used_is_refused(data, change, index, message):
    with pytest.raises(DataError, match=message):
        build_design("y ~ flag", change(data), index=index)


def test_measurements_read_as_a_factor_are_refused():
    frame = pd.DataFrame({"y": 1.0, "x": pd.Categorical([f"{k}.5" for k in range(99)] + ["n/a"])})
    with pytest.raises(DataError, match="'n/a'"):
        build_design("y ~ x", frame)


@pytest.mark.parametrize("container", [np.asarray, pd.arrays.SparseArray])
def test_units_and_periods_may_be_in_half_precision(data, container):
    unit, time = np.float16([np.repeat([7, 5, 9], 4), np.tile([1, 2, 3, 4], 3)])
    halves = data.assign(id=container(unit), t=container(time))
    panel = build_design("y ~ flag", halves, index=INDEX).panel
    assert (panel.units.tolist(), panel.periods.tolist()) == ([5, 7, 9], [1, 2, 3, 4])


def test_a_file_name_in_place_of_data_is_told_to_be_read():
    with pytest.raises(DataError, match="read_csv"):
        build_design("y ~ x", "panel.csv", index=INDEX)
