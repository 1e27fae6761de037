import math

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spatialpanel.errors import DataError, DroppedWarning, FormulaError
from spatialpanel.formula import build_design


@pytest.mark.parametrize(
    "terms",
    [
        "x + np.log(z)",
        "g",
        "g - 1",
        "0 + g + h",
        "g * h",
        "g * x",
        "x:g",
        "x + x:g",
        "g / x",
        "g / h",
        "g:h - 1",
        "h + g:h",
        "(x + z + g)**2",
        "g * h * x - g:h:x",
        "C(year)",
        "C(g, Treatment('q'))",
        "C(g, contr.sum) * x",
        "C(g, contr.helmert)",
        "C(g, contr.poly)",
        "C(g, levels=['r', 'q', 'p'])",
        "poly(x, 3):h",
        "bs(x, df=5) + cr(z, df=3)",
        "scale(x) + center(z)",
    ],
)
def test_columns_are_those_of_formulaic(table, data, terms):
    expected = formulaic.model_matrix(terms, data)
    found = table("y ~ " + terms)
    assert sorted(found) == sorted(expected)
    assert_allclose(found, expected[list(found)], atol=1e-12)


@pytest.mark.parametrize("terms", ["g:h", "g:h:region - 1", "x:g:h + x", "g:h + h:region"])
def test_interactions_without_their_margins_span_the_same_space_at_full_rank(data, terms):
    data = pd.concat([data.assign(g=g, h=h) for g in "pqr" for h in "uv"], ignore_index=True)
    found = build_design("y ~ " + terms, data).X
    expected = formulaic.model_matrix(terms, data).to_numpy()
    ranks = [np.linalg.matrix_rank(m) for m in (found, expected, np.hstack([found, expected]))]
    assert ranks == [found.shape[1]] * 3


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("z:x + I(x^2) + z", ["Intercept", "z:x", "I(x^2)", "z"]),
        (
            "factor(h) + as.factor(region)",
            ["Intercept", "factor(h)[T.v]", "as.factor(region)[T.S]"],
        ),
        ("x*z*pop - 1", ["x", "z", "pop", "x:z", "x:pop", "z:pop", "x:z:pop"]),
        ("-1 + (x + z)^2", ["x", "z", "x:z"]),
        ("x + z + 0 - x", ["z"]),
        ("x + x + x:z + z:x", ["Intercept", "x", "x:z"]),
        ("1", ["Intercept"]),
        ("0", []),
        (". - g - h - region", ["Intercept", "x", "z", "pop"]),
        (". - g | fe(region:h)", ["x", "z", "pop"]),
        ("h - 1 | fe(id)", ["h[T.v]"]),
        ("h - 1 | re(id)", ["h[u]", "h[v]"]),
        ("C(x > 3)", ["Intercept", "C(x > 3)[T.True]"]),
        ("relevel(g, ref='q') + 0", [f"relevel(g, ref='q')[{level}]" for level in "qpr"]),
        ("x %in% h", ["Intercept", "x:h[u]", "x:h[v]"]),
    ],
)
def test_columns_keep_the_order_and_text_of_the_formula(table, terms, names):
    assert list(table("y ~ " + terms)) == names


def test_the_dot_leaves_out_the_weights_and_the_instruments(table, data):
    assert list(table("y ~ . - 1 | x ~ z", data.iloc[:, :6], weights="pop")) == ["x"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(x^2)", lambda x, z: x**2),
        ("I(-x^2)", lambda x, z: -(x**2)),
        ("I(2*x^2 + z)", lambda x, z: 2 * x**2 + z),
        ("I(x^-1*z)", lambda x, z: z / x),
        ("I(z^x^0.5)", lambda x, z: z ** (x**0.5)),
        ("I(x - z - 1)", lambda x, z: x - z - 1),
        ("I(x / z * 2)", lambda x, z: 2 * x / z),
        ("{x ** 2}", lambda x, z: x**2),
        ("I(x %% 2 + z %/% 2)", lambda x, z: x % 2 + z // 2),
        ("I(x > 2 & z < 3 | x > 4)", lambda x, z: (x > 2) & (z < 3) | (x > 4)),
        ("I((x > 2) + (z > 2))", lambda x, z: 1 * (x > 2) + (z > 2)),
        ("I(!x > 2)", lambda x, z: x <= 2),
        ("I(~(x > 2))", lambda x, z: x <= 2),
        ("log10(x)", lambda x, z: np.log10(x)),
        ("log(x, base=2)", lambda x, z: np.log2(x)),
        ("sqrt(abs(log1p(x) - exp(z)))", lambda x, z: abs(np.log1p(x) - np.exp(z)) ** 0.5),
        ("ifelse(x > 3, log(x - 3), 0)", lambda x, z: np.log(np.where(x > 3, x - 3, 1))),
        ("np.where(x > z, TRUE, FALSE)", lambda x, z: x > z),
        ("pmin(x, z, 3)", lambda x, z: np.minimum(x, z).clip(max=3)),
        ("pmax(x, 3)", lambda x, z: x.clip(min=3)),
        ("I((x - mean(x)) / sd(x))", lambda x, z: (x - x.mean()) / x.std(ddof=1)),
        ("x.clip(2, upper=4)", lambda x, z: x.clip(2, 4)),
    ],
)
def test_arithmetic_follows_r(table, data, text, expected):
    assert_allclose(table("y ~ " + text)[text], expected(*data[["x", "z"]].to_numpy().T))


def test_labels_can_be_compared(table, data):
    data["day"] = pd.to_datetime(data["year"].astype(str))
    found = table("y ~ 0 + I(g == 'q') + I(g %in% c('p', 'r')) + I(day > '2002-06-01')")
    expected = [data["g"] == "q", data["g"] != "q", data["year"] > 2002]
    assert_array_equal(found.T, expected)


def test_poly_bs_and_scale_give_the_numbers_of_r():
    # R 4.2.2: poly(x, 3), splines::bs(x, df = 5), scale(x), and predict() of the first two.
    frame = pd.DataFrame({"x": [1.5, 2, 3.25, 4, 7, 9.5, 11, 12.5], "y": np.arange(8.0)})
    poly = build_design("y ~ 0 + poly(x, 3)", frame)
    assert_allclose(poly.X[0], [-0.4291933066, 0.418692886, -0.4094845824], atol=1e-9)
    new = poly.recipe.apply(pd.DataFrame({"x": [5, 20]})).X
    assert_allclose(new[1], [1.2100482257, 5.2941661771, 20.4006333081], atol=1e-9)
    spline = build_design("y ~ 0 + bs(x, df=5)", frame)
    assert_allclose(spline.X[4], [0.017446222, 0.3883427252, 0.4917618293, 0.1024492234, 0], 1e-8)
    new = spline.recipe.apply(pd.DataFrame({"x": [5, 14]})).X
    assert_allclose(new[1], [0, -0.0088932806, 0.2409348685, -1.9252280759, 2.693186488], 1e-8)
    scaled = build_design("y ~ 0 + scale(x) + poly(x, 2, raw=TRUE)", frame).X
    assert_allclose(scaled[:2], [[-1.1355387537, 1.5, 2.25], [-1.0183218501, 2, 4]])


@pytest.mark.parametrize("term", ["scale(x)", "poly(x, 2)", "bs(x, df=4)", "I(x - x.mean())"])
def test_a_transform_is_fitted_on_the_values_that_are_there(table, data, term):
    gappy = data.assign(x=data["x"].mask(data.index % 6 == 0))
    with pytest.warns(DroppedWarning, match="x: 6"):
        found = table("y ~ " + term, gappy)
    assert_allclose(found, table("y ~ " + term, gappy.dropna()))


@pytest.mark.parametrize(
    "name", ["W", "lag", "lambda", "rho", "class", "C", "I", "log", "np", "T", "gdp.pc", "é", "x.1"]
)
def test_a_column_may_have_any_name(table, data, big, name):
    found = table(
        f"y ~ 0 + {name} + W(np.log({name})) + log(I({name}^2))", data.assign(**{name: data.x})
    )
    assert next(iter(found)) == name
    assert_allclose(found.T, [data.x, big @ np.log(data.x), 2 * np.log(data.x)])


def test_backticks_quote_a_name(table, data):
    data["x (m) ~ |"] = data["x"]
    found = table("y ~ 0 + `x (m) ~ |` + W(`x (m) ~ |`) + log(`x (m) ~ |`)")
    assert list(found) == ["x (m) ~ |", "W(x (m) ~ |)", "log(`x (m) ~ |`)"]


def test_two_columns_of_one_name_are_refused(build, data):
    with pytest.raises(FormulaError, match="'Intercept'"):
        build("y ~ Intercept", data.assign(Intercept=data.x))


def test_the_callers_variables_line_up_with_the_callers_rows(table, data):
    shuffled = data.sample(frac=1, random_state=0)
    context = {
        "vector": shuffled["z"].to_numpy(),
        "series": data["pop"],
        "frame": shuffled,
        "deflate": lambda v: v / shuffled["pop"].to_numpy(),
        "k": 3,
        "x": "the column wins",
        "log": math.log,
    }
    found = table(
        "y ~ 0 + vector + log(series) + frame$z + deflate(x) + I(x^k)", shuffled, context=context
    )
    assert_allclose(found.T, [data.z, np.log(data["pop"]), data.z, data.x / data["pop"], data.x**3])


def test_the_callers_own_function_replaces_ours(table, data):
    assert_allclose(
        table("y ~ scale(x)", context={"scale": lambda v: v / 10})["scale(x)"], data.x / 10
    )


def test_a_function_cannot_change_the_data(build, data):
    def spoil(column):
        column[:] = 0.0
        return column + 1

    before = data.copy()
    assert_array_equal(build("y ~ 0 + spoil(x) + x", context={"spoil": spoil}).X[:, 1], before.x)
    pd.testing.assert_frame_equal(data, before)


def test_a_vector_of_the_wrong_length_is_refused(build):
    for term in ("v", "I(x * v)"):
        with pytest.raises(FormulaError, match="a value for each row"):
            build("y ~ " + term, context={"v": np.ones(7)})


def test_levels_that_no_remaining_row_has_make_no_column(table, data):
    data["g"] = pd.Categorical(data["g"], ["none", "r", "p", "q"])
    data["y"] = data["y"].mask(data["g"] == "r")
    with pytest.warns(DroppedWarning):
        assert list(table("y ~ g")) == ["Intercept", "g[T.q]"]


def test_a_categorical_with_one_level_is_refused(build, data):
    with pytest.raises(DataError, match="one level 'p'"):
        build("y ~ x + g", data.assign(g="p"))


def test_long_integer_codes_stay_distinct(table, data):
    data["code"] = 2**60 + data.index % 3
    assert table("y ~ C(code)").shape[1] == 3
