import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from spatialpanel.errors import SpatialPanelError, WeightsError
from spatialpanel.weights import Weights, blocks, lattice, match_labels, submatrix

M = np.array([[0, 1, 3, 0], [2, 0, 0, 0], [5, 0.5, 0, 0], [0, 0, 0, 0]])
IDS = ["d", "b", "a", "c"]


def dense(W):
    return W.sparse.toarray()


@given(st.permutations(IDS), st.permutations(IDS))
def test_a_frames_columns_are_matched_to_its_rows(rows, columns):
    W = Weights(pd.DataFrame(M, IDS, IDS).loc[rows, columns])
    assert list(W.ids) == rows
    np.testing.assert_array_equal(W.to_frame().loc[IDS, IDS], M)


def test_default_axes_are_not_labels():
    assert not Weights(pd.DataFrame(M)).labelled
    assert list(Weights(pd.DataFrame(M, columns=IDS)).ids) == IDS
    reordered = Weights(pd.DataFrame(M).iloc[[2, 0, 3, 1]])
    np.testing.assert_array_equal(reordered.to_frame().loc[range(4), range(4)], M)


def test_the_matrix_is_canonical_and_cannot_be_changed_from_outside():
    source = sparse.csr_array(([1.0, 0.0, 2.0, 4.0], [2, 1, 2, 0], [0, 3, 4, 4]), shape=(3, 3))
    ids = np.array([5, 6, 7])
    W = Weights(source, ids)
    assert source.indices.tolist() == [2, 1, 2, 0]
    source.data[:] = ids[:] = W.sparse.data[:] = 9
    assert W.sparse.data.tolist() == [3, 4]
    assert list(pickle.loads(pickle.dumps(W)).ids) == [5, 6, 7]
    with pytest.raises(AttributeError):
        W.ids = ids


@pytest.mark.parametrize(
    ("source", "ids", "message"),
    [
        (np.ones((2, 3)), None, "square"),
        (np.ones(3), None, "square"),
        (np.empty((0, 0)), None, "no units"),
        ([[0, 1], [1]], None, "table of numbers"),
        ([[0, "x"], [1, 0]], None, "'x'"),
        (M * 1j, None, "real numbers"),
        (np.where(M == 2, np.inf, M), IDS, "infinite weights in the rows of 'b'"),
        (np.ma.masked_equal(M, 2), IDS, "missing"),
        (pd.DataFrame(M, dtype="Float64").replace(2, pd.NA), None, "missing"),
        (M + np.diag([0, 0, 1, 0]), IDS, "diagonal at 'a'"),
        (M, list("aabc"), "duplicate labels: 'a'"),
        (M, ["a", None, "b", "c"], "no label"),
        (M, IDS[:3], "4 units, but ids has 3"),
        (M, set(IDS), "row order"),
        (pd.DataFrame(M, IDS, IDS), sorted(IDS), "another order"),
        (pd.DataFrame(M, IDS, IDS).reset_index(), None, "set_index"),
        ("states.gal", None, "read_weights"),
        (object(), None, "one weights matrix .* not object"),
        (sparse.coo_array((10**10, 10**10)), None, "limit"),
    ],
)
def test_bad_weights_are_refused_by_name(source, ids, message):
    with pytest.raises(WeightsError, match=message):
        Weights(source, ids)


def test_standardisations_follow_their_definitions():
    W = Weights(M, IDS)
    np.testing.assert_allclose(dense(W.standardize("row")), M / [[4], [2], [5.5], [1]])
    np.testing.assert_allclose(dense(W.standardize("min-max")), M / 5.5)
    np.testing.assert_allclose(dense(Weights(M.T).standardize("minmax")), M.T / 5.5)
    for matrix in (M, -M - M.T):
        radius = np.abs(np.linalg.eigvals(matrix)).max()
        np.testing.assert_allclose(dense(Weights(matrix).standardize("spectral")), matrix / radius)
    assert list(W.standardize().ids) == IDS
    assert not Weights(M).standardize().labelled


@pytest.mark.parametrize(
    ("matrix", "method", "message"),
    [(M, "rows", "'row'"), (-M, "row", "positive sum"), (np.triu(M), "spectral", "are 0")],
)
def test_an_impossible_standardisation_is_refused(matrix, method, message):
    with pytest.raises(SpatialPanelError, match=message):
        Weights(matrix).standardize(method)


def test_row_standardisation_is_seen_through_rounding_but_not_through_a_missing_neighbour():
    exact = dense(blocks(np.repeat(range(5), [1, 4, 7, 8, 15])).standardize())
    for matrix in (exact, exact.astype("float32"), *(exact.round(d) for d in range(3, 9))):
        assert Weights(matrix).row_standardized
    assert not Weights(exact * 0.999).row_standardized
    assert not Weights(exact.round(3)[:-1, :-1]).row_standardized
    assert not Weights(np.zeros((2, 2))).row_standardized


def test_a_submatrix_keeps_order_and_new_islands():
    matrix, keep = Weights(M).sparse, np.array([2, 1])
    assert submatrix(matrix, keep, False).toarray().tolist() == [[0, 0.5], [0, 0]]
    assert submatrix(matrix, keep, True).toarray().tolist() == [[0, 1], [0, 0]]


@pytest.mark.parametrize(
    ("ids", "units"),
    [
        (["01001", "01003"], [1003, 1001]),
        ([1001, 1003], [1003.0, 1001.0]),
        ([1001, 100000], ["1e+05", "1001.0"]),
        (["NEW_YORK", "Forlì"], [" FORLI\u0300", "New  York "]),
        (["a", "A"], ["A", "a"]),
        (["a", "b"], pd.Categorical(["B", "a"])),
        ([1, 2], pd.array([2, 1], dtype="Int64")),
        ([2**62, 2**62 + 1], [str(2**62 + 1), str(2**62)]),
    ],
)
def test_labels_match_across_harmless_differences(ids, units):
    assert match_labels(pd.Index(ids), pd.Index(units)).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("ids", "units", "message"),
    [
        (["a", "b"], ["a", "A"], "'a', 'A' would all match 'a'"),
        (["01", "1"], [1], "any of '01', '1'"),
        (["TENNESSE", "OHIO"], ["Ohio", "Tennessee"], "Near matches: 'Tennessee' and 'TENNESSE'"),
        ([0, 1], [1, 2], "not in W: 2. In W but not in the data: 0.*row numbers"),
    ],
)
def test_labels_that_would_merge_or_are_absent_are_listed(ids, units, message):
    with pytest.raises(WeightsError, match=message):
        match_labels(pd.Index(ids), pd.Index(units))


def test_the_summary_counts_and_escapes():
    summary = Weights(M, ["a", "b", "c", "<i>"]).summary()
    assert (summary.n, summary.links, summary.components) == (4, 5, 2)
    assert (list(summary.islands), summary.symmetric, summary.mutual) == (["<i>"], False, False)
    assert "1 ('<i>')" in str(summary)
    assert "&lt;i&gt;" in summary._repr_html_()
    # A grid's extreme eigenvalues are ±(2 cos(π/(r+1)) + 2 cos(π/(c+1))).
    top = 2 * np.cos(np.pi / 4) + 2 * np.cos(np.pi / 6)
    assert lattice(3, 5).summary().lambda_range == pytest.approx((-1 / top, 1 / top))


def test_a_dictionary_of_keys_matrix_is_one_matrix_and_no_mapping_by_period():
    matrix = np.array([[0.0, 2.0], [1.0, 0.0]])
    assert np.array_equal(Weights(sparse.dok_array(matrix)).sparse.toarray(), matrix)


def test_a_map_in_place_of_weights_is_pointed_to_the_builders(produc):
    with pytest.raises(WeightsError, match=r"sp\.weights\.queen"):
        Weights(produc.polygons)


@pytest.mark.parametrize("container", [np.asarray, pd.Series, list])
def test_labels_may_be_in_half_precision(container):
    assert Weights(M, container(np.float16([4, 3, 2, 1]))).ids.tolist() == [4, 3, 2, 1]
