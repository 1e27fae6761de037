import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from spatialpanel.weights import Weights, distance_band, knn, queen, read_weights, rook

libpysal = pytest.importorskip("libpysal")
geopandas = pytest.importorskip("geopandas")

EXAMPLES = Path(libpysal.__file__).parent / "examples"
SUFFIXES = {".gal", ".gwt", ".kwt", ".mat", ".mtx", ".swm", ".dat", ".wk1"}
FILES = {
    **{
        p.relative_to(EXAMPLES).as_posix(): None
        for p in EXAMPLES.glob("*/*")
        if p.suffix in SUFFIXES
    },
    "wmat/stata_sparse.txt": "stata_text",
    "wmat/stata_full.txt": "stata_text",
    "virginia/virginia_queen.txt": "stata_text",
    "arcgis/arcgis_txt.txt": "arcgis_text",
    "arcgis/arcgis_ohio.dbf": "arcgis_dbf",
    "virginia/virginia_queen.dbf": "arcgis_dbf",
}


@pytest.mark.parametrize("file", sorted(FILES))
def test_libpysals_example_files_read_as_libpysal_reads_them(file):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = libpysal.io.open(str(EXAMPLES / file), "r", *filter(None, [FILES[file]])).read()
    matrix, ids = theirs.full()
    has_diagonal = file.endswith(".kwt")
    if has_diagonal:
        np.fill_diagonal(matrix, 0)
    ours = read_weights(EXAMPLES / file, drop_diagonal=has_diagonal)
    if ours.labelled:
        order = pd.Index([int(label) for label in ids]).get_indexer(ours.ids.astype(int))
        assert sorted(order) == list(range(len(ids)))
        matrix = matrix[np.ix_(order, order)]
    np.testing.assert_array_equal(ours.sparse.toarray(), matrix)


@pytest.mark.parametrize("graph", [False, True])
@pytest.mark.parametrize("ids", [["z", "a", "m", "b"], [9, 2, 7, 1]])
def test_conversion_keeps_order_weights_and_islands(graph, ids):
    matrix = np.array([[0, 0, 2, 3], [0, 0, 0, 0], [1, 0, 0, 0], [0.5, 0, 4, 0]])
    theirs = Weights(matrix, ids).to_libpysal(graph=graph)
    assert list(theirs.isolates if graph else theirs.islands) == [ids[1]]
    np.testing.assert_array_equal(theirs.sparse.toarray(), matrix)
    back = Weights(theirs)
    assert list(back.ids) == ids
    np.testing.assert_array_equal(back.sparse.toarray(), matrix)


def test_a_transformed_w_keeps_its_transform():
    theirs = libpysal.weights.lat2W(3, 4)
    theirs.transform = "r"
    assert Weights(theirs).row_standardized


@pytest.mark.parametrize("file", ["us_income/us48.shp", "columbus/columbus.shp", "sids2/sids2.shp"])
def test_builders_agree_with_libpysal_on_real_maps(file):
    shapes = geopandas.read_file(EXAMPLES / file).set_crs(None, allow_override=True)
    points, Graph = shapes.centroid, libpysal.graph.Graph
    for ours, theirs in [
        (queen(shapes), Graph.build_contiguity(shapes, rook=False)),
        (rook(shapes), Graph.build_contiguity(shapes, rook=True)),
        (knn(shapes, 4), Graph.build_knn(points, 4)),
        (distance_band(shapes, 3.0), Graph.build_distance_band(points, 3.0)),
    ]:
        np.testing.assert_array_equal(ours.sparse.toarray(), theirs.sparse.toarray())
