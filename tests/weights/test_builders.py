import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from spatialpanel import weights
from spatialpanel.errors import WeightsError

XY = np.random.default_rng(0).uniform([-180, -80], [180, 80], (40, 2))
GRID = np.argwhere(np.ones((4, 5)))


def dense(W):
    return W.sparse.toarray()


def distances(points, metric="euclidean"):
    """All distances, with infinity on the diagonal; on the sphere by the law of cosines."""
    d = cdist(points, points)
    if metric == "great-circle":
        lon, lat = np.radians(points.T)
        cosine = np.outer(np.sin(lat), np.sin(lat))
        cosine += np.outer(np.cos(lat), np.cos(lat)) * np.cos(np.subtract.outer(lon, lon))
        d = 6371.0088 * np.arccos(cosine.clip(-1, 1))
    np.fill_diagonal(d, np.inf)
    return d


@pytest.mark.parametrize(("metric", "cutoff"), [("euclidean", 60), ("great-circle", 5000)])
def test_distance_weights_follow_their_definitions(metric, cutoff):
    d = distances(XY, metric)
    for W, expected in [
        (weights.knn(XY, 3, metric=metric), d.argsort().argsort() < 3),
        (weights.distance_band(XY, cutoff, metric=metric), d <= cutoff),
        (weights.distance_band(XY, metric=metric), d <= d.min(axis=1).max()),
        (weights.inverse_distance(XY, metric=metric), 1 / d),
        (weights.inverse_distance(XY, 2, cutoff=cutoff, metric=metric), (d <= cutoff) / d**2),
        (weights.exponential(XY, 1 / cutoff, metric=metric), np.exp(-d / cutoff)),
    ]:
        np.testing.assert_allclose(dense(W), expected, rtol=1e-9)


@given(st.integers(0, 999), st.integers(1, 19), st.sampled_from([1, 0.1, 1e-7, 1e6 / 3]))
def test_ties_and_duplicates_go_by_row_or_are_all_kept_at_any_scale(seed, k, scale):
    points = np.random.default_rng(seed).integers(0, 4, (20, 2))
    d, moved = distances(points), (points + 100) * scale
    first = d.argsort(kind="stable").argsort() < k
    np.testing.assert_array_equal(dense(weights.knn(moved, k)), first)
    np.testing.assert_array_equal(
        dense(weights.knn(moved, k, ties="all")), d <= np.sort(d)[:, [k - 1]]
    )
    np.testing.assert_array_equal(dense(weights.distance_band(moved, scale)), d <= 1)


def test_named_columns_and_a_geographic_crs_mean_great_circles():
    geopandas = pytest.importorskip("geopandas")
    frame = pd.DataFrame({"lat": [0, 0], "name": ["w", "e"], "lon": [179.5, -179.5]})
    shapes = geopandas.GeoSeries.from_xy(frame.lon, frame.lat, crs=4326)
    for W in (weights.inverse_distance(frame, ids="name"), weights.inverse_distance(shapes)):
        assert W.labelled
        assert 1 / dense(W)[0, 1] == pytest.approx(6371.0088 * np.pi / 180)


def test_lattices_and_square_polygons_agree_with_distances():
    shapely = pytest.importorskip("shapely")
    squares, d = shapely.box(*GRID.T, *(GRID + 1).T), distances(GRID)
    for name, reach in (("rook", 1), ("queen", 1.5)):
        np.testing.assert_array_equal(dense(weights.lattice(4, 5, name)), d <= reach)
        np.testing.assert_array_equal(dense(getattr(weights, name)(squares)), d <= reach)
    apart = shapely.box(*GRID.T, *(GRID + 0.99).T)
    assert weights.queen(apart).sparse.nnz == 0
    np.testing.assert_array_equal(dense(weights.queen(apart, tolerance=0.012)), d <= 1)
    # These share a border but no vertex.
    assert weights.rook([shapely.box(0, 0, 1, 3), shapely.box(1, 1, 2, 2)]).sparse.nnz == 2


def test_a_torus_has_no_edge():
    assert (dense(weights.lattice(4, 5, "queen", torus=True)).sum(axis=1) == 8).all()
    assert dense(weights.lattice(1, 2, torus=True)).tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize("order", [1, 2, 3, 10**9])
def test_higher_orders_are_shortest_paths(order):
    W = weights.knn(XY, 2)
    steps = shortest_path(dense(W), unweighted=True)
    np.testing.assert_array_equal(
        dense(weights.higher_order(W.standardize(), order)), steps == order
    )
    within = weights.higher_order(W, order, cumulative=True)
    np.testing.assert_array_equal(dense(within), (steps > 0) & (steps <= order))


def test_blocks_and_economic_distance():
    W = weights.blocks({"x": "n", "y": "s", "z": "n"})
    assert (list(W.ids), dense(W).tolist()) == (list("xyz"), [[0, 0, 1], [0, 0, 0], [1, 0, 0]])
    W = weights.economic(pd.Series([1, 3, 7], list("xyz")), cutoff=5)
    assert dense(W).tolist() == [[0, 0.5, 0], [0.5, 0, 0.25], [0, 0.25, 0]]


MANY = np.random.default_rng(1).random((30_000, 2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: weights.inverse_distance(MANY), "limit.*cutoff"),
        (lambda: weights.distance_band(MANY, 1), "limit.*cutoff"),
        (lambda: weights.knn(MANY, 20_000), "limit"),
        (lambda: weights.knn(0 * MANY, 3), "at one place"),
        (lambda: weights.blocks(np.zeros(30_000)), "limit"),
        (lambda: weights.lattice(10**6, 10**6), "limit"),
        (lambda: weights.lattice(100, 100).to_frame(), "limit"),
        (lambda: weights.knn(XY, 40), "41 units"),
        (lambda: weights.knn(XY, 2.5), "whole number"),
        (lambda: weights.knn([[0, 0], [1, np.nan]], 1, ids=["a", "b"]), "'b' have missing"),
        (lambda: weights.knn(XY[:, ::-1], 2, metric="great-circle"), "in that order"),
        (lambda: weights.knn(pd.DataFrame({"x": [1, 2], "id": ["a", "b"]}), 1), "numbers"),
        (lambda: weights.economic({"a": 1, "b": 2, "c": 1}), "'a', 'c' are at distance 0"),
        (lambda: weights.exponential(XY, 1e6), "rounds to 0"),
        (lambda: weights.distance_band(XY, -1), "positive"),
        (lambda: weights.blocks(["n", None]), "no group"),
        (lambda: weights.knn(weights.lattice(2, 2).sparse, 1), "a row for each unit"),
        (lambda: weights.queen(XY), "GeoDataFrame"),
    ],
)
def test_bad_or_dense_requests_are_refused(build, message):
    with pytest.raises(WeightsError, match=message):
        build()
