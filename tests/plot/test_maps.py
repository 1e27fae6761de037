import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spatialpanel as sp

geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
Figure = pytest.importorskip("matplotlib.figure").Figure

#: Unit squares in a row; the one at x = k is called "abcd"[k].
SQUARES = geopandas.GeoDataFrame(geometry=[shapely.box(k, 0, k + 1, 1) for k in range(4)])
SQUARES.index = list("abcd")
ODD = r"$\x_$"


def names(collection):
    return "".join("abcd"[int(path.vertices[:, 0].min())] for path in collection.get_paths())


@settings(max_examples=5)
@given(st.permutations(range(4)), st.permutations(range(4)))
def test_each_shape_gets_the_value_of_its_label_in_any_order(rows, shapes):
    values = pd.Series([1.0, 2.0, 3.0, 4.0], list("abcd"))
    ax = sp.plot.unit_map(values.iloc[rows], SQUARES.iloc[shapes], ax=Figure().subplots())
    (drawn,) = ax.collections
    assert dict(zip(names(drawn), drawn.get_array(), strict=True)) == values.to_dict()


def test_units_without_a_value_are_hatched_and_units_without_a_shape_are_warned_of(ax, legend_of):
    values = pd.Series({"A": -1.0, "b": np.nan, "d": 3.0, "z": 9.0}, name=ODD)
    with pytest.warns(sp.DroppedWarning, match="no shape for 'z'"):
        sp.plot.unit_map(values, SQUARES.reset_index(names="key"), ids="key", ax=ax)
    known, missing = ax.collections
    assert (names(known), names(missing)) == ("ad", "bc") and missing.get_hatch()
    assert (known.norm.vmin, known.norm.vmax, known.cmap.name) == (-3, 3, "RdBu_r")
    assert legend_of(ax) == ["Missing (2)"] and known.colorbar.ax.get_ylabel() == ODD


def test_categories_get_a_colour_each(ax, legend_of):
    sp.plot.unit_map({"a": ODD, "b": "_x", "c": ODD, "d": None}, SQUARES, label=ODD, ax=ax)
    assert list(map(names, ax.collections)) == ["ac", "b", "d"]
    assert len({tuple(drawn.get_facecolor()[0]) for drawn in ax.collections}) == 3
    assert legend_of(ax) == [f"{ODD} (2)", "_x (1)", "Missing (1)"]


def test_a_hole_is_left_empty_and_all_parts_of_a_unit_are_filled():
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    ring = shapely.Polygon(shapely.box(0, 0, 3, 3).exterior, [shapely.box(1, 1, 2, 2).exterior])
    shapes = geopandas.GeoSeries([shapely.MultiPolygon([ring, shapely.box(4, 0, 5, 3)])], ["a"])
    ax = sp.plot.unit_map({"a": 1.0}, shapes, ax=Figure().subplots())
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    image = np.asarray(canvas.buffer_rgba())[::-1]
    pixels = ax.transData.transform([(x, 1.5) for x in (0.5, 1.5, 3.5, 4.5)]).astype(int)
    assert [bool((image[y, x] == 255).all()) for x, y in pixels] == [False, True, True, False]


def test_points_can_be_mapped(ax):
    sp.plot.unit_map({"d": 1, "b": 2}, SQUARES.centroid, ax=ax)
    assert_allclose(ax.collections[0].get_offsets(), [[1.5, 0.5], [3.5, 0.5]])
    assert_allclose(ax.collections[0].get_array(), [2, 1])


def test_a_fits_unit_results_go_on_the_bundled_map(produc, ax):
    res = sp.fit("log(gsp) ~ W(log(gsp)) + unemp | fe(state, year)", produc.data, produc.W)
    emitted = res.impacts().by_unit().estimates["emitted"]
    sp.plot.unit_map(emitted, produc.polygons, ax=ax)
    assert_allclose(ax.collections[0].get_array(), emitted["unemp"][produc.polygons.index])
    assert ax.get_xlabel() == "Longitude (°)" and 1.2 < ax.get_aspect() < 1.3


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.ones(4), {}, "must be a Series"),
        ({0: 1.0, 1: 2.0}, {}, "None of the units"),
        (pd.Series([1, 2], ["a", "a"]), {}, "several values"),
        ({(1, "a"): 1, (2, "b"): 2}, {}, "one value for each unit"),
        ({"a": np.inf}, {}, "'a' is infinite"),
        ({"a": np.nan}, {}, "nothing to map"),
        ({"a": "x"}, {"center": 0}, "are categories"),
        ({"a": 1}, {"cmap": "virids"}, "Did you mean 'viridis'"),
        ({k: str(k) for k in range(9)}, {}, "9 categories"),
    ],
)
def test_values_that_cannot_be_mapped_are_refused(values, options, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        sp.plot.unit_map(values, SQUARES, **options)


@pytest.mark.parametrize("places", [SQUARES[::-1], SQUARES.centroid.get_coordinates()[::-1]])
@pytest.mark.parametrize("ids", [None, list("abcd")])
def test_the_graph_tells_mutual_links_from_one_way_links_and_marks_islands(places, ids, ax):
    matrix = np.zeros((4, 4))
    matrix[0, 1] = matrix[1, 0] = matrix[2, 0] = -0.5
    sp.plot.weights_graph(sp.Weights(matrix, ids=ids), places, ax=ax)
    drawn = {collection.get_label(): collection for collection in ax.collections}
    assert_allclose(drawn["Mutual"].get_segments(), [[[0.5, 0.5], [1.5, 0.5]]])
    assert_allclose(drawn["One way"].get_segments(), [[[0.5, 0.5], [2.5, 0.5]]])
    assert_allclose(drawn["No neighbours"].get_offsets(), [[3.5, 0.5]])


def test_the_graph_is_in_degrees_whichever_column_comes_first(produc, ax):
    sp.plot.weights_graph(produc.W, produc.coordinates[["lat", "lon"]], ax=ax)
    links, nodes = ax.collections
    assert len(links.get_segments()) == 214 / 2
    assert_allclose(nodes.get_offsets(), produc.coordinates)
    with pytest.raises(sp.DataError, match="lack 'OHIO'"):
        sp.plot.weights_graph(produc.W, produc.coordinates.drop("OHIO"))
