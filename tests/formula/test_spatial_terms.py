import numpy as np
import pytest
from numpy.testing import assert_allclose

from spatialpanel.errors import DroppedWarning, FormulaError, InferenceWarning
from spatialpanel.weights import Weights


@pytest.mark.parametrize(
    "inner", ["x", "x + z", "C(g)", "x:z", "x*z", "g*x", "poly(x, 2)", "log(x)", ". - region"]
)
def test_w_lags_each_column_of_the_terms_inside(build, big, inner):
    plain, lagged = build(f"y ~ {inner} | fe(id)"), build(f"y ~ W({inner}) | fe(id)")
    assert_allclose(lagged.X, big @ plain.X)
    for before, after in zip(plain.columns, lagged.columns, strict=True):
        assert (after.name, after.base) == (f"W({before.name})", before.name)
        assert (after.spatial, after.variables) == (("W",), before.variables)
        assert not after.inner_spatial


def test_lagged_dummies_stay_reduced_without_an_intercept(table):
    assert list(table("y ~ 0 + h + W(h)")) == ["h[u]", "h[v]", "W(h[T.v])"]


def test_named_matrices_apply_innermost_first(build, data, W, big):
    trade = Weights(W.sparse.T, ids=W.ids)
    design = build("y ~ 0 + W(W(x)) + W(W(x, trade)) + W(z, 'trade')", W_named={"trade": trade})
    assert [c.name for c in design.columns] == ["W(W(x))", "W(W(x, trade))", "W(z, trade)"]
    assert [c.spatial for c in design.columns] == [("W", "W"), ("trade", "W"), ("trade",)]
    assert_allclose(design.X.T, [big @ big @ data.x, big @ big.T @ data.x, big.T @ data.z])
    assert set(design.weights) == {"W", "trade"}


def test_w_inside_calls_and_interactions_is_marked(build, data, big):
    design = build("y ~ 0 + W(x):z + log(W(x)) + I(W(x)^2) + W(z * W(x)) + W(h):x + scale(W(x))")
    X = dict(zip([c.name for c in design.columns], design.X.T, strict=True))
    marks = {c.name: c.inner_spatial for c in design.columns}
    Wx = big @ data.x
    expected = {
        "W(x):z": Wx * data.z,
        "log(W(x))": np.log(Wx),
        "I(W(x)^2)": Wx**2,
        "W(z:W(x))": big @ (data.z * Wx),
        "scale(W(x))": (Wx - Wx.mean()) / Wx.std(ddof=1),
    }
    for name, values in expected.items():
        assert_allclose(X[name], values)
        assert marks[name] == {"x"}
    assert_allclose(X["W(h[T.v]):x"], big @ (data.h == "v") * data.x)


def test_spatial_lags_are_formed_on_the_rows_that_remain(table, data, big):
    data.loc[[2, 9, 10], "y"] = np.nan
    keep = data.y.notna().to_numpy()
    sub = big[keep][:, keep] / big[keep][:, keep].sum(axis=1, keepdims=True)
    with pytest.warns(DroppedWarning):
        found = table("y ~ 0 + W(x) + log(W(x))")
    assert_allclose(found.T, [sub @ data.x[keep], np.log(sub @ data.x[keep])])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ W(y) + x",
        "y ~ x + W( y )",
        "y ~ x + W(`y`)",
        "log(y/pop) ~ x + W(np.log( y / pop ))",
        "I(y/pop) ~ x + W(I(y / pop))",
        "y/pop ~ x + W(y / pop)",
        "diff(y) ~ x + W(diff(y))",
        "diff(y) ~ x + diff(W(y))",
        "log(y/lag(y)) ~ x + W(log(y/lag(y, 1)))",
    ],
)
def test_the_spatial_lag_of_the_response_is_recognised(build, formula):
    design = build(formula)
    assert design.spatial_lag
    assert [c.name for c in design.columns] == ["Intercept", "x"]


def test_the_response_may_share_a_w_with_regressors(build):
    design = build("y ~ 0 + W(y + x)")
    assert design.spatial_lag
    assert [c.name for c in design.columns] == ["W(x)"]
    assert not build("y ~ W(y + x) - W(y)").spatial_lag


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ y",
        "y ~ W(y):x",
        "y ~ W(y) * x",
        "y ~ W(W(y))",
        "y ~ W(log(y))",
        "y ~ W(y:x)",
        "y ~ I(W(y)^2)",
        "y ~ I(x/y)",
        "y ~ diff(y)",
        "y ~ lead(y)",
        "y ~ lag(y, 0)",
        "y ~ between(y)",
        "y ~ between(lag(y))",
        "log(y) ~ W(y)",
        "diff(y) ~ W(y)",
        "log(y/pop) ~ W(I(y/pop))",
        "y ~ x | x ~ W(y)",
    ],
)
def test_the_response_elsewhere_on_the_right_is_refused(build, formula):
    with pytest.raises(FormulaError, match="endogenous"):
        build(formula)


@pytest.mark.parametrize(
    "formula", ["I(y/pop) ~ log(pop) + W(log(pop))", "log(y/pop) ~ log(x/pop) + lag(log(x/pop))"]
)
def test_sharing_a_denominator_with_the_response_is_ordinary(build, formula):
    design = build(formula)
    assert not design.spatial_lag
    assert [c.dynamic for c in design.columns] == [False] * 3


@pytest.mark.parametrize(
    ("right", "main", "named"),
    [
        ("W(y, trade) + x", False, ("trade",)),
        ("W(y, kin) + x + W(y) + W(y, trade) + W(y, kin)", True, ("kin", "trade")),
        ("W(y) + W(y, trade) + x - W(y, trade)", True, ()),
    ],
)
def test_lags_of_the_response_by_named_matrices_are_no_columns(build, W, right, main, named):
    design = build(f"y ~ {right}", W_named={"trade": W, "kin": W})
    assert (design.spatial_lag, design.named_lags) == (main, named)
    assert [c.name for c in design.columns] == ["Intercept", "x"]


def test_w_needs_weights(build):
    with pytest.raises(FormulaError, match="needs spatial weights"):
        build("y ~ W(x)", W=None)


def test_between_gives_unit_means_over_the_rows_that_remain(build, data):
    data.loc[[0, 8], "y"] = np.nan
    with pytest.warns(DroppedWarning):
        design = build("y ~ 0 + x + between(x + h) + W(between(x)) + I(x - between(x)) | re(id)")
    left = data.dropna().assign(v=lambda d: 1.0 * (d.h == "v"))
    means = left.groupby("id")[["x", "v"]].transform("mean")
    assert_allclose(design.X[:, 1:3], means)
    assert_allclose(design.X[:, 4], left.x - means.x)
    assert [c.between for c in design.columns] == [False, True, True, True, False]
    assert [c.base for c in design.columns[:4]] == [
        "x",
        "between(x)",
        "between(h[T.v])",
        "between(x)",
    ]


@pytest.mark.parametrize(
    "formula", ["y ~ pop + x | x ~ W(z) + lag(z) + pop", "y ~ pop | re(id) | x ~ W(z) + lag(z)"]
)
def test_endogenous_columns_are_in_x_and_excluded_instruments_in_z(build, data, big, formula):
    design = build(formula)
    assert [c.name for c in design.columns] == ["Intercept", "pop", "x"]
    assert design.endogenous == (2,)
    assert [c.name for c in design.instruments] == ["W(z)", "lag(z)"]
    assert_allclose(design.Z.T, [(big @ data.z)[7:], data.z[:-7]])


@pytest.mark.parametrize("part", ["x ~ x + z", "x ~ pop", "x ~ 1"])
def test_an_instrument_must_be_excluded(build, part):
    with pytest.raises(FormulaError, match="instrument"):
        build("y ~ pop | " + part)


def test_a_function_of_an_endogenous_regressor_must_be_declared_too(build):
    with pytest.warns(InferenceWarning, match=r"W\(x\) is treated as exogenous"):
        build("y ~ x + W(x) | x ~ z")
    assert build("y ~ x + W(x) + lag(x) | x + W(x) ~ z + W(z)").endogenous == (1, 2)


@pytest.mark.parametrize(
    ("plain", "lagged"),
    [("log(x/z)", "np.log(x / z)"), ("x:z", "z:x"), ("lag(y)", "lag(y, 1)"), ("C(g)", "factor(g)")],
)
def test_a_term_and_its_lag_share_a_base_however_they_are_spelt(build, plain, lagged):
    columns = build(f"y ~ W({lagged}) + {plain} | fe(id)").columns
    assert columns[0].name.startswith(f"W({lagged}")
    assert [c.base for c in columns if c.spatial] == [c.name for c in columns if not c.spatial]
