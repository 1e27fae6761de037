import numpy as np
import pytest
from numpy.testing import assert_array_equal

from spatialpanel.errors import DataError, DroppedWarning, FormulaError, WeightsError


def described(effects):
    return [(e.grouping.name, e.grouping.role, len(e.grouping.levels)) for e in effects]


@pytest.mark.parametrize("part", ["fe(id, year)", "fe(id) + fe(year)", "fe(id + year, id)"])
def test_two_fixed_effects_give_the_index(build, part):
    design = build("y ~ x | " + part, index=None)
    assert described(design.fixed) == [("id", "unit", 7), ("year", "time", 5)]
    assert [c.name for c in design.columns] == ["x"]


def test_a_given_index_decides_the_roles(build):
    assert [e.grouping.role for e in build("y ~ x | fe(year, id)").fixed] == ["time", "unit"]


def test_crossed_columns_have_a_level_for_each_combination_that_occurs(build, data):
    data.loc[(data.region == "N") & (data.year == 2001), "x"] = np.nan
    with pytest.warns(DroppedWarning):
        grouping = build("y ~ x | fe(region:year)").fixed[0].grouping
    assert len(grouping.levels) == 9
    left = data.dropna()
    assert grouping.levels[grouping.codes].tolist() == list(
        zip(left.region, left.year, strict=True)
    )


def test_the_units_under_another_name_are_still_the_units(build, data):
    data["name"] = data["id"].map(dict(zip("abcdefg", "ZYXWVUT", strict=True)))
    design = build("y ~ x | fe(name)")
    grouping = design.fixed[0].grouping
    assert grouping.role == "unit"
    assert_array_equal(grouping.codes, design.panel.unit)
    assert grouping.levels[grouping.codes].tolist() == data.name.tolist()
    with pytest.raises(FormulaError, match="once more"):
        build("y ~ x | fe(id, name)")


def test_a_trend_runs_on_the_clock_and_brings_its_intercepts(build, data):
    frame = data[data.year != 2002].assign(year=lambda d: 10 * d.year - 18_000)
    level, trend = build("y ~ x | trend(id)", frame).fixed
    assert level.slope is None
    assert level.grouping is trend.grouping
    assert_array_equal(trend.slope, np.repeat([0, 1, 3, 4], 7))


@pytest.mark.parametrize(
    ("part", "random", "fixed"),
    [
        ("re(id, year)", [("id", "unit", 7), ("year", "time", 5)], []),
        ("re(id) + fe(year)", [("id", "unit", 7)], [("year", "time", 5)]),
        (
            "re(region/id, year)",
            [("region", "other", 2), ("region:id", "unit", 7), ("year", "time", 5)],
            [],
        ),
    ],
)
def test_random_effects_give_the_index_too(build, part, random, fixed):
    design = build("y ~ x | " + part, index=None)
    assert (described(design.random), described(design.fixed)) == (random, fixed)
    assert design.columns[0].intercept == (not fixed)


@pytest.mark.parametrize(
    ("setting", "spatial"), [("", "none"), (', spatial="same"', "same"), (", spatial='own'", "own")]
)
def test_random_effects_keep_their_spatial_setting(build, setting, spatial):
    assert build(f"y ~ x | re(id{setting})").random[0].spatial == spatial


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | fe(id)", "y ~ x | fe(id, region:year)"])
def test_an_index_that_cannot_be_inferred_is_asked_for(build, formula):
    with pytest.raises(DataError, match="index="):
        build(formula, index=None)


def test_effects_in_the_other_order_are_noticed(build, data, W):
    with pytest.raises(DataError, match=r"index=\('id', 'year'\)"):
        build("y ~ x | fe(year, id)", index=None, W=None)
    for weights in (W, W.sparse):
        with pytest.raises(WeightsError, match=r"W fits 'id'.*index=\('id', 'jahr'\)"):
            build(
                "y ~ x | fe(jahr, id)", data.rename(columns={"year": "jahr"}), index=None, W=weights
            )
