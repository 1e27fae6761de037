import numpy as np
import pytest
from numpy.testing import assert_allclose

from spatialpanel.errors import DroppedWarning, FormulaError


@pytest.mark.parametrize(
    ("formula", "names", "response"),
    [
        ("y ~ W(y) + x + W(x) + W(z) | csa()", ("y", "x", "z"), True),
        ("y ~ x | csa(z, pop + x)", ("z", "pop", "x"), False),
        ("y/pop ~ x | csa(y/pop)", ("y/pop",), True),
        ("y ~ g | csa()", ("y", "g[T.q]", "g[T.r]"), True),
        ("y ~ lag(y) + W(lag(y)) + x | csa(lags=0)", ("y", "x", "lag(y)"), True),
        ("y ~ lag(y) + x | csa()", ("y", "x", "lag(y)", "lag(x)"), True),
        ("y ~ x | csa(W(x), lags=2)", ("W(x)", "W(lag(x))", "W(lag(x, 2))"), False),
        ("y ~ x | csa(lag(y))", ("lag(y)",), False),
    ],
)
def test_csa_lists_what_is_averaged(build, formula, names, response):
    common = build(formula).common
    assert (common.names, common.response) == (names, response)


def test_averages_are_over_the_rows_that_remain(build, data):
    data.loc[3, "z"] = np.nan
    with pytest.warns(DroppedWarning):
        design = build("y ~ x | csa(y, z)", data)
    assert_allclose(design.common.averages, data.dropna().groupby("year")[["y", "z"]].mean())


def test_csa_brings_unit_effects_and_factors_does_not(build):
    for formula in ("y ~ x | csa()", "y ~ x | fe(id) + csa()"):
        design = build(formula)
        assert [effect.grouping.role for effect in design.fixed] == ["unit"]
        assert [column.name for column in design.columns] == ["x"]
    design = build("y ~ x | factors(r=2)")
    assert not design.fixed and design.columns[0].intercept and design.common.count == 2
    assert build("y ~ x | factors()").common.count is None


def test_new_data_need_none_of_the_averaged_columns(build, data):
    design = build("y ~ x | csa(y, z)")
    assert_allclose(design.recipe.apply(data[["id", "year", "x"]]).X, design.X)


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ("csa(W(y))", "made from the response"),
        ("csa(lag=1)", "one setting, lags"),
        ("csa(lags=-1)", "whole number"),
        ("csa(x - x)", "between 1 and"),
        ("factors(1, 2)", "one setting, r"),
        ("factors(x)", "constant"),
    ],
)
def test_bad_common_factors_are_refused(build, effects, message):
    with pytest.raises(FormulaError, match=message):
        build(f"y ~ x | {effects}")
