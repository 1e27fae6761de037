import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spatialpanel.errors import DataError, DroppedWarning, FormulaError, ModelError, WeightsError


@pytest.mark.parametrize(
    "terms",
    [
        "poly(x, 2) + scale(z) + bs(pop, df=4)",
        "I(x - x.mean()) + I(z / sd(z)) + bs(x, knots=np.quantile(x, [0.3, 0.6]))",
        "g * x + W(g) + C(year) + C(h, Sum)",
        "scale(W(x)) + between(x + g)",
        "lag(y) + W(lag(y)) + diff(log(x)) + lag(g, 2) + lag(x).clip(2, 4)",
    ],
)
def test_fitted_rows_passed_as_new_get_their_fitted_columns(build, data, terms):
    design = pickle.loads(pickle.dumps(build("y ~ " + terms)))
    last = data[data.year == 2004].drop(columns="y")[::-1]
    new = design.recipe.apply(last)
    assert new.columns == design.columns
    assert_allclose(new.X, design.X[-7:])
    assert np.isnan(new.y).all()
    assert new.panel.row_index[new.panel.rows].tolist() == list(range(28, 35))
    assert new.panel.clock.tolist() == [design.panel.clock[-1]]


@pytest.mark.parametrize(
    "spell",
    [
        lambda year: year,
        lambda year: 5 * year - 9000,
        lambda year: pd.to_datetime(year.astype(str) + "-12-31"),
        lambda year: (year - 1999).map(lambda q: f"{2000 + q // 4}Q{q % 4 + 1}"),
        lambda year: pd.Categorical.from_codes(year - 2000, list("VWXAB"), ordered=True),
    ],
)
def test_new_periods_continue_the_clock_the_lags_and_the_trends(build, data, spell):
    data["year"] = spell(data["year"])
    formula = "diff(y) ~ lag(y) + lag(W(x), 2) + g | trend(id)"
    whole, new = build(formula), build(formula, data[:28]).recipe.apply(data[28:])
    assert_allclose(new.y, whole.y[-7:])
    assert_allclose(new.X, whole.X[-7:])
    assert_array_equal(new.fixed[1].slope, whole.fixed[1].slope[-7:])


def test_a_forecast_can_go_on_from_a_forecast(build, data):
    first = build("y ~ 0 + lag(y) + lag(y, 2)", data[:21]).recipe.apply(data[21:28])
    second = first.recipe.apply(data[28:].drop(columns="y"))
    assert_array_equal(second.X.T, [data.y[21:28], data.y[14:21]])
    assert second.panel.clock.tolist() == [2]


def test_rows_without_a_response_are_kept_but_not_those_without_a_regressor(build, data):
    new = data[28:].assign(year=2005, y=[1, 2, 3, 4, 5, 6, np.nan], x=[np.nan, *range(6)])
    with pytest.warns(DroppedWarning, match="x: 1"):
        design = build("y ~ x + lag(y)").recipe.apply(new)
    assert_array_equal(design.y, [2, 3, 4, 5, 6, np.nan])


def test_unlabelled_weights_stay_with_their_fitted_units(build, data, W):
    recipe = build("y ~ 0 + W(x)", W=W.sparse).recipe
    with pytest.warns(DroppedWarning, match="'a'"):
        found = recipe.apply(data[1:7]).X[:, 0]
    sub = W.sparse.toarray()[1:, 1:]
    assert_allclose(found, sub @ data.x[1:7] / sub.sum(axis=1))


def test_weights_that_vary_must_be_given_for_a_new_period(build, data, W):
    recipe = build("y ~ 0 + W(lag(x))", data[:28], W=dict.fromkeys(range(2000, 2004), W)).recipe
    with pytest.raises(WeightsError, match="no weights for year 2004"):
        recipe.apply(data[28:])
    assert_allclose(recipe.apply(data[28:], {2004: W.sparse.T}).X[:, 0], W.sparse.T @ data.x[21:28])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(g="new"), "did not have: 'new'"),
        (lambda d: d.drop(columns="x"), "no column 'x'"),
        (lambda d: d.drop(columns="year"), "'year'"),
        (lambda d: d.assign(x="1,5"), "stored as text"),
        (lambda d: d.assign(g=1.0), "held labels"),
        (lambda d: d.assign(year=2004.5), "do not continue"),
        (lambda d: d.assign(year="soon"), "do not continue"),
    ],
)
def test_new_data_that_do_not_fit_are_refused(build, data, change, message):
    with pytest.raises(DataError, match=message):
        build("y ~ x + g").recipe.apply(change(data[28:]))


def test_prediction_needs_no_instruments(build, data):
    design = build("y ~ x | x ~ lag(z)")
    assert_array_equal(design.recipe.apply(data.drop(columns="z")).X[:, 1], data.x)


def test_a_lambda_fails_only_when_it_is_used_after_pickling(build, data):
    context = {"twice": lambda v: 2 * v, "numpy": np, "unused": (k for k in range(3))}
    design = build("y ~ twice(x) + numpy.clip(z, 2, 4)", context=context)
    assert_array_equal(design.recipe.apply(data).X, design.X)
    restored = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(design))))
    assert_array_equal(restored.X, design.X)
    with pytest.raises(FormulaError, match="twice"):
        restored.recipe.apply(data)


def test_the_callers_settings_are_frozen(build, data):
    knots = [2.0, 3.0]
    design = build("y ~ bs(x, knots=knots) + I(z %in% knots)", context={"knots": knots})
    knots.append(data.z[0])
    assert_array_equal(design.recipe.apply(data).X, design.X)


@pytest.mark.parametrize("term", ["x.rank()", "zscore(x)", "x.groupby(g).transform('mean')"])
def test_a_function_of_other_rows_is_not_silently_recomputed(build, data, term):
    design = build("y ~ " + term, context={"zscore": lambda v: (v - v.mean()) / v.std()})
    with pytest.raises(ModelError, match="depends on the other rows"):
        design.recipe.apply(data[28:])
    with pytest.raises(ModelError, match="depends on the other rows"):
        design.derivatives("x")


def test_derivatives_are_those_of_each_base(build, data):
    x, z, zero = data.x, data.z, np.zeros(35)
    design = build(
        "y ~ x + I(x^2) + W(log(x)) + x:z + W(x:h) + z + scale(x) + between(x) + I(x - between(x))"
        " + W(z):x + cube(x) + I(x * (x > 3))",
        context={"cube": lambda v: v**3},
    )
    expected = [zero, 1 + zero, 2 * x, 1 / x, z, data.h == "u", data.h == "v", zero]
    expected += [zero + 1 / x.std(), zero, zero + 1, design.weights["W"].lag(z.to_numpy())]
    expected += [3 * x**2, x > 3]
    assert_allclose(design.derivatives("x")["x"].T, np.array(expected, dtype=float), rtol=1e-8)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e9])
def test_derivatives_are_accurate_at_any_scale(build, data, scale):
    x = data["x"] = scale * np.geomspace(1e-9, 1, 35)
    found = build("y ~ 0 + log(x) + scale(x) + I(x^2)").derivatives("x")["x"]
    assert_allclose(found[:, 0], 1 / x, rtol=1e-6)
    assert_allclose(found[:, 1], 1 / x.std(ddof=1), rtol=1e-6)
    assert_allclose(found[:, 2], 2 * x, rtol=1e-6)


def test_derivatives_tell_periods_apart(build, data):
    design = build("y ~ 0 + x + lag(log(x)) + diff(x) + W(lag(x):x)")
    now, before, one = data.x[7:], data.x[:-7], np.ones(28)
    assert_allclose(design.derivatives("x")["x"].T, [one, 0 * one, one, before], rtol=1e-8)
    assert_allclose(design.derivatives("x", 1)["x"].T, [0 * one, 1 / before, -one, now], rtol=1e-8)


def test_a_categorical_changes_from_its_reference_to_each_other_level(build, data):
    changes = build("y ~ 0 + C(g, Treatment('q')):x + x + W(g)").derivatives("g")
    x, one = data.x, np.ones(35)
    assert list(changes) == ["g[T.p]", "g[T.r]"]
    assert_allclose(changes["g[T.p]"].T, [x, 0 * x, 0 * x, -one, 0 * x])
    assert_allclose(changes["g[T.r]"].T, [0 * x, x, 0 * x, -one, one])


def test_numbers_and_truth_values_can_be_categorical(build, data):
    design = build("y ~ 0 + C(year) + big:x", data.assign(big=data.z > 3))
    assert list(design.derivatives("year")) == [f"year[T.{t}]" for t in range(2001, 2005)]
    assert_allclose(design.derivatives("big")["big[T.True]"][:, -1], data.x)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("W(x):z", "inside an interaction"),
        ("I(x > 3)", "steps"),
        ("x.round()", "steps"),
        ("z", "No regressor"),
    ],
)
def test_a_derivative_that_would_mislead_is_refused(build, terms, message):
    with pytest.raises(ModelError, match=message):
        build("y ~ " + terms).derivatives("x")


@pytest.mark.parametrize("term", ["sqrt(n)", "n.astype(int)", "x + n.between(1, 2):x"])
def test_a_derivative_at_a_jump_or_a_pole_is_refused(build, data, term):
    with pytest.raises(DataError, match="no finite derivative"):
        build("y ~ " + term, data.assign(n=data.index % 4)).derivatives("n")


def test_a_variable_far_from_zero_has_accurate_derivatives(build, data):
    found = build("y ~ 0 + log(year - 1999) + I((year - 2001)^3)").derivatives("year")["year"]
    assert_allclose(found.T, [1 / (data.year - 1999), 3 * (data.year - 2001) ** 2], atol=1e-7)


def test_a_function_whose_columns_depend_on_the_data_is_refused(build, data):
    design = build("y ~ 0 + pd.get_dummies(g)")
    with pytest.raises(DataError, match="fitted columns"):
        design.recipe.apply(data.assign(g=data.g.replace("p", "s")))
    with pytest.raises(ModelError, match="other columns"):
        design.derivatives("g")


def test_new_data_need_not_have_the_reference_level(build, data):
    design = build("y ~ relevel(g, 'r')", W=None)
    assert_array_equal(design.recipe.apply(data[data.g == "q"][:1]).X, [[1, 0, 1]])
    assert list(design.derivatives("g")) == ["g[T.p]", "g[T.q]"]
    with pytest.raises(DataError, match="not a level"):
        build("y ~ relevel(g, 's')")


def test_new_text_takes_the_order_of_the_fitted_categories(build, data):
    fitted = data.assign(g=pd.Categorical(data.g, list("rqp"), ordered=True))
    design = build("y ~ I(g > 'q') + I(lag(g) > 'q')", fitted)
    assert_array_equal(design.recipe.apply(data[28:]).X, design.X[-7:])


def test_the_longest_term_allowed_can_be_pickled_and_differentiated(build):
    design = pickle.loads(pickle.dumps(build("y ~ 0 + I(x" + " + x" * 99 + ")")))
    assert_allclose(design.derivatives("x")["x"], 100)
