import numpy as np
import pytest
from dense.dynamic import simulate
from dense.panels import weights

import spatialpanel as sp
from spatialpanel.estimators.dynamic.terms import NotLinear, dynamics
from spatialpanel.formula import build_design

W = weights("row", 20)
DATA = simulate(W, 12).assign(g=lambda d: np.exp(d.y), pop=lambda d: np.exp(d.x))
INDEX = ("unit", "time")


def level(formula, values):
    design = build_design(formula, DATA, W, index=INDEX)
    found = dynamics(design).level(np.array([1.0, *values]))  # after the intercept
    return [found.delta, *found.tau, *found.eta]


@pytest.mark.parametrize(
    ("formula", "values", "expected"),
    [
        ("y ~ lag(y) + W(lag(y)) + W(y)", [0.5, 0.1, 0.2], [0.2, 0.5, 0.1]),
        ("y ~ x + lag(W(y))", [9, 0.3], [0, 0, 0.3]),
        ("y ~ lag(y, 2) + W(lag(y))", [0.5, 0.1], [0, 0, 0.5, 0.1, 0]),
        ("diff(y) ~ lag(y) + W(diff(y))", [-0.3, 0.2], [0.2, 0.7, -0.2]),
        ("log(g / lag(g)) ~ log(lag(g)) + W(log(lag(g)))", [-0.3, 0.1], [0, 0.7, 0.1]),
        ("I(100 * log(g / lag(g))) ~ lag(log(g))", [-30], [0, 0.7, 0]),
        ("I(log(g / lag(g, 2)) / 2) ~ log(lag(g, 2))", [-0.1], [0, 0, 0.8, 0, 0]),
        ("diff(log(g / pop)) ~ log(lag(g) / lag(pop))", [-0.3], [0, 0.7, 0]),
        ("log10(g) ~ log(lag(g))", [0.1], [0, 0.1 * np.log(10), 0]),
        ("diff(y) ~ lag(y) + lag(diff(y))", [-0.3, 0.2], [0, 0.9, -0.2, 0, 0]),
        ("log(g / lag(g)) ~ lag(diff(log(g)))", [0.4], [0, 0.4, 0]),
    ],
)
def test_coefficients_map_to_the_level_equation(formula, values, expected):
    np.testing.assert_allclose(level(formula, values), expected, atol=1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(lag(y) ** 2)",
        "y ~ lag(y):x",
        "y ~ W(W(lag(y)))",
        "y ~ scale(lag(y))",
        "log(g) ~ lag(g)",
        "I(g / lag(g) - 1) ~ log(lag(g))",
        "log(g / pop) ~ log(lag(g))",
    ],
)
def test_forms_without_a_linear_level_equation_are_refused(formula):
    with pytest.raises(NotLinear, match="past"):
        dynamics(build_design(formula, DATA, W, index=INDEX))


def test_a_nonlinear_form_is_sent_to_the_jackknife_which_fits_it():
    formula = "y ~ lag(y) + lag(y):x + x | fe(unit)"
    with pytest.raises(sp.ModelError, match="jackknife"):
        sp.fit(formula, DATA, index=INDEX)
    result = sp.fit(formula, DATA, index=INDEX, method=sp.DynamicML("jackknife"))
    assert "Stability is not assessed" in str(result.summary())


@pytest.mark.parametrize(
    "method",
    [
        sp.DynamicML(),
        sp.DynamicML(separable=True),
        sp.DynamicML("recentred"),
        sp.DynamicML("jackknife"),
        sp.DynamicML("unconditional"),
        sp.DynamicML("mixed", separable=True),
    ],
    ids=repr,
)
def test_a_convergence_regression_is_the_level_model_rewritten(method):
    data, growth = DATA[DATA.time < 8], "I(100 * log(g / lag(g)))"
    right = "W({}) + log(lag(g)) + W(log(lag(g))) + x | fe(unit, time)"
    levels, rates = (
        sp.fit(f"{y} ~ {right.format(y)}", data, W, method=method) for y in ("log(g)", growth)
    )
    tau, eta, beta, delta = levels.params
    expected = [100 * (tau - 1), 100 * (eta + delta), 100 * beta, delta]
    np.testing.assert_allclose(rates.params, expected, rtol=2e-4)
    np.testing.assert_allclose(rates.bse.iloc[0], 100 * levels.bse.iloc[0], rtol=1e-3)
    for name, test in levels.tests.items():
        assert rates.tests[name].statistic == pytest.approx(test.statistic, rel=2e-3)
