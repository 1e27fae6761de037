import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from spatialpanel import datasets, weights
from spatialpanel.errors import MissingExtraError, SpatialPanelError


@pytest.mark.parametrize(
    ("name", "n", "t", "links"),
    [("produc", 48, 17, 214), ("cigar", 46, 30, 188), ("income", 48, 81, 214)],
)
def test_a_panel_is_balanced_and_matches_its_weights(name, n, t, links):
    panel = datasets.load(name)
    assert panel.data.groupby("state").year.nunique().tolist() == [t] * n
    assert len(panel.data.dropna()) == n * t
    assert list(panel.W.ids) == sorted(set(panel.data.state))
    summary = panel.W.summary()
    assert (summary.links, summary.mutual, summary.row_standardized) == (links, True, True)
    assert all(word in panel.description for word in ["Source", "Licence", *panel.data.columns])


def test_produc_has_the_figures_of_linearmodels():
    munnell = pytest.importorskip("linearmodels.datasets.munnell").load()
    np.testing.assert_allclose(datasets.load("produc").data.iloc[:, 3:], munnell.iloc[:, 3:], 1e-15)


def test_the_district_of_columbia_borders_maryland_and_virginia():
    row = datasets.load("cigar").W.to_frame().loc[9]
    assert row[row > 0].to_dict() == {21: 0.5, 47: 0.5}


def test_each_load_is_fresh_and_a_wrong_name_lists_the_right_ones():
    data = datasets.load("produc").data
    data["gsp"] = 0
    assert datasets.load("produc").data.gsp[0] == 28418
    with pytest.raises(SpatialPanelError, match="'produc', 'cigar'"):
        datasets.load("product")


def test_income_has_the_figures_of_libpysal():
    folder = Path(pytest.importorskip("libpysal").__file__).parent / "examples" / "us_income"
    income = datasets.load("income")
    ours = income.data.pivot(index="state", columns="year", values="income")
    theirs = pd.read_csv(folder / "usjoin.csv", index_col="Name").drop(columns="STATE_FIPS")
    np.testing.assert_array_equal(ours, theirs.loc[income.polygons["name"]])


@pytest.mark.parametrize(("name", "ohio"), [("produc", "OHIO"), ("cigar", 36), ("income", "OH")])
def test_the_polygons_touch_as_the_weights_say_and_have_the_coordinates_as_centroids(name, ohio):
    shapely = pytest.importorskip("shapely")
    panel = datasets.load(name)
    polygons = panel.polygons
    assert polygons.is_valid.all() and polygons.crs.is_geographic
    assert polygons.index.equals(panel.W.ids) and polygons.index.equals(panel.coordinates.index)
    assert weights.queen(polygons).standardize("row").to_frame().equals(panel.W.to_frame())
    centroids = shapely.get_coordinates(shapely.centroid(polygons.geometry.to_numpy()))
    np.testing.assert_allclose(panel.coordinates[["lon", "lat"]], centroids, atol=5.1e-5, rtol=0)
    assert polygons.loc[ohio, "name"] == "Ohio"
    assert polygons.geometry[ohio].contains(shapely.Point(-83.0, 39.96))  # Columbus


def test_coordinates_need_no_extra_and_polygons_name_theirs(monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)
    cigar = datasets.load("cigar")
    np.testing.assert_allclose(cigar.coordinates.loc[9], [-77.02, 38.9], atol=0.03)
    with pytest.raises(MissingExtraError, match=r"\[geo\]"):
        _ = cigar.polygons
