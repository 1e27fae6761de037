import numpy as np
import pandas as pd
import pytest
from dense.panels import over_rows, skeleton, weights
from numpy.testing import assert_allclose

import spatialpanel as sp

ODD = r"$\x_$"
OPTIONS = {"index": ("unit", "time")}
PLACES = ("east", "north")
W = weights("row", 30)
#: The map's trend grows with time.
DATA = skeleton(30, 3).assign(**{ODD: lambda d: d.x2 + 4 * d.time * d.east})


@pytest.mark.parametrize("period", [None, 2])
def test_the_moran_scatter_has_morans_i_as_its_slope(period, ax, legend_of):
    sp.plot.moran_scatter(
        ODD, DATA.sample(frac=1, random_state=0), W, period=period, ax=ax, **OPTIONS
    )
    rows = DATA if period is None else DATA[DATA.time == period]
    z = (rows[ODD] - rows.groupby("time")[ODD].transform("mean")).to_numpy()
    z = z / z.std()
    assert_allclose(ax.lines[0].get_xydata().T, [z, over_rows(W, rows) @ z], atol=1e-12)
    moran = sp.explore.moran(ODD, DATA, W, pooled=period is None, **OPTIONS).statistic.iloc[-1]
    assert_allclose(ax.lines[1].get_ydata() / ax.lines[1].get_xdata(), moran)
    assert legend_of(ax) == [f"Slope {moran:.3f}"] and ODD in ax.get_xlabel()


def test_morans_i_over_time_is_filled_where_it_is_significant(ax):
    table = sp.explore.moran(ODD, DATA, W, **OPTIONS)
    line, filled, hollow = sp.plot.moran_over_time(table, alpha=0.01, ax=ax).lines
    assert_allclose(line.get_xydata().T, [table.index, table.statistic])
    assert list(filled.get_xdata()) == list(table.index[table.pvalue <= 0.01])
    assert list(hollow.get_xdata()) == list(table.index[table.pvalue > 0.01])
    edges = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1].max()
    assert_allclose(edges, table.expected + 2.5758293 * table.variance**0.5)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", f"Moran's I of {ODD}")


def test_a_correlogram_goes_by_order_or_by_distance(ax, legend_of):
    table = sp.explore.correlogram(ODD, DATA, W, order=3, **OPTIONS)
    sp.plot.correlogram(table, period="1", ax=ax)
    assert_allclose(ax.lines[0].get_xydata().T, [[1, 2, 3], table.statistic[1]])
    ax.clear()
    table = sp.explore.correlogram(ODD, DATA, coordinates=PLACES, bins=3, **OPTIONS)
    sp.plot.correlogram(table, ax=ax)
    drawn = np.vstack([line.get_xydata() for line in ax.lines])
    assert_allclose(drawn, table[["distance", "statistic"]])
    assert legend_of(ax) == ["0", "1", "2"] and ax.get_xlabel() == "Distance"


@pytest.mark.filterwarnings("ignore::spatialpanel.errors.BoundaryWarning")
@pytest.mark.parametrize("form", [{}, {"pooled": True}, {"time_lags": 1}])
def test_each_variogram_is_drawn_with_its_own_model(form, ax):
    table = sp.explore.variogram(ODD, DATA, PLACES, bins=5, **form, **OPTIONS)
    fit = sp.explore.fit_variogram(table, "exponential")
    sp.plot.variogram(table, fit, ax=ax)
    points = np.vstack([line.get_xydata() for line in ax.lines[::2]])
    assert_allclose(points, table[["distance", "semivariance"]])
    for line, (_, p) in zip(ax.lines[1::2], fit.params.iterrows(), strict=True):
        rise = 1 - np.exp(-line.get_xdata() / p["range"])
        assert_allclose(line.get_ydata(), p.nugget + p.partial_sill * rise)


def test_each_cluster_is_drawn_on_its_own_states(produc, ax, legend_of):
    pytest.importorskip("geopandas")
    data = produc.data.query("year > 1984 and not (state == 'OHIO' and year == 1986)")
    table = sp.explore.local_moran(
        "unemp", data, produc.W, index=("state", "year"), permutations=0, fdr=False, alpha=0.3
    )
    sp.plot.cluster_map(table, produc.polygons, period=1986, ax=ax)
    clusters = table.cluster.xs(1986, level="year").astype(str).reindex(produc.polygons.index)
    clusters = clusters.fillna("Missing")
    assert {drawn.get_label() for drawn in ax.collections} == set(clusters)
    for drawn in ax.collections:
        corners = [path.vertices.min(axis=0) for path in drawn.get_paths()]
        assert_allclose(corners, produc.polygons[clusters == drawn.get_label()].bounds.iloc[:, :2])
    red, _, blue, _ = ax.collections[0].get_facecolor()[0]
    assert ax.collections[0].get_label() == "high-high" and red > blue
    assert legend_of(ax)[-1] == "Missing (1)"


def test_a_legend_stays_in_the_figure_with_or_without_a_layout_engine():
    table = sp.explore.moran(ODD, DATA, W, **OPTIONS)
    for layout in (None, "constrained"):
        figure = pytest.importorskip("matplotlib.figure").Figure(layout=layout)
        ax = sp.plot.moran_over_time(table, ax=figure.subplots())
        figure.draw_without_rendering()
        box = ax.get_legend().get_window_extent()
        assert figure.bbox.count_contains(box.corners()) == 4
        assert not box.overlaps(ax.xaxis.get_tightbbox())


def explored(name, **options):
    return getattr(sp.explore, name)("x1", DATA, W, permutations=0, **options, **OPTIONS)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: sp.plot.moran_scatter("time", DATA, W, **OPTIONS), "same in all units"),
        (lambda: sp.plot.moran_scatter("x1", DATA, W, period=9, **OPTIONS), "not one of"),
        (lambda: sp.plot.moran_scatter("x1", DATA, W, period=[1], **OPTIONS), "not one of"),
        (lambda: sp.plot.moran_over_time(explored("moran", pooled=True)), "each period"),
        (lambda: sp.plot.correlogram(explored("moran")), "correlogram"),
        (lambda: sp.plot.variogram(explored("moran")), "semivariance"),
        (lambda: sp.plot.cluster_map(explored("local_moran"), None), "which period"),
        (lambda: sp.plot.cluster_map(explored("local_moran"), DATA, period=1), "GeoDataFrame"),
        (
            lambda: sp.plot.cluster_map(explored("local_moran", pooled=True), None, period=1),
            "no periods",
        ),
    ],
)
def test_a_table_of_another_kind_is_refused(draw, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        draw()


@pytest.mark.parametrize("name", ["variogram", "correlogram"])
@pytest.mark.parametrize(("metric", "label"), [(None, "Distance (km)"), ("euclidean", "Distance")])
def test_distances_on_the_globe_are_labelled_in_kilometres(produc, name, metric, label, ax):
    options = {"coordinates": produc.coordinates, "metric": metric, "index": ("state", "year")}
    table = getattr(sp.explore, name)("unemp", produc.data, pooled=True, **options)
    assert getattr(sp.plot, name)(table, ax=ax).get_xlabel() == label
