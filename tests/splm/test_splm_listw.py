"""Weights styles and spatial lags, against spdep and splm."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel import splm

MATRIX = np.array([[0, 2, 1, 0], [1, 0, 0, 0], [3, 4, 0, 0], [0, 0, 0, 0]])
#: The non-zero weights, by row, of spdep's mat2listw(MATRIX, style=...).
SPDEP = {
    "W": [0.6666666667, 0.3333333333, 1, 0.4285714286, 0.5714285714],
    "B": [2, 1, 1, 3, 4],
    "C": [0.5454545455, 0.2727272727, 0.2727272727, 0.8181818182, 1.0909090909],
    "U": [0.18181818182, 0.09090909091, 0.09090909091, 0.27272727273, 0.36363636364],
    "S": [0.7171403473, 0.3585701736, 0.8017872830, 0.4810723698, 0.6414298264],
    "minmax": [0.3333333333, 0.1666666667, 0.1666666667, 0.5, 0.6666666667],
}


@pytest.mark.parametrize("style", SPDEP)
def test_styles_are_spdeps(style):
    assert_allclose(splm.mat2listw(MATRIX, style=style).sparse.data, SPDEP[style])
    neighbours = {"a": ["c", "b"], "b": ["a"], "c": ["a", "b"], "d": []}
    found = splm.nb2listw(neighbours, [[1, 2], [1], [3, 4], []], style, zero_policy=True)
    assert_allclose(found.sparse.data, SPDEP[style])
    assert list(found.ids) == list("abcd")


def test_by_default_a_matrix_is_kept_and_neighbours_are_row_standardised():
    assert_allclose(splm.mat2listw(MATRIX).sparse.toarray(), MATRIX)
    assert not splm.mat2listw(MATRIX, style="C").labelled
    for neighbours in ([[1, 2], [0], [0, 1]], sp.Weights(MATRIX[:3, :3])):
        assert_allclose(splm.nb2listw(neighbours).sparse.data, [0.5, 0.5, 1, 0.5, 0.5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1], [0], []],), "zero_policy"),
        (([[2], [1]],), "count from 0"),
        (([[1, 1], [0]],), "twice"),
        (({"a": ["z"], "b": ["a"]},), "'z'"),
        (([[1], [0]], [[1, 2], [1]]), "glist"),
        (([[1], [0]], None, "row"), "style"),
    ],
)
def test_bad_neighbours_are_refused(arguments, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        splm.nb2listw(*arguments)


def test_slag_is_splms_in_both_forms(produc):
    data, W = produc.data, produc.W
    matrix = W.to_frame().sort_index().sort_index(axis=1).to_numpy()
    plain = splm.slag(data["unemp"].to_numpy(), matrix, maxlag=2, index=data["year"])
    assert_allclose(plain[:3], [4.609090909, 5.009090909, 4.327272727])  # splm 1.6-5
    series = data.set_index(["state", "year"])["unemp"]
    shuffled = splm.slag(series.sample(frac=1, random_state=0), W, 2)
    assert_allclose(shuffled[series.index], plain)


def test_slag_needs_whole_periods(produc):
    with pytest.raises(sp.DataError, match="indexed by unit and period"):
        splm.slag(produc.data["unemp"], produc.W)
    with pytest.raises(sp.DataError, match="48 units"):
        splm.slag(produc.data["unemp"][1:], produc.W, index=produc.data["year"][1:])
