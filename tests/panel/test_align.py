import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import block_diag

from spatialpanel.errors import DroppedWarning, SpatialPanelWarning, WeightsError
from spatialpanel.formula import build_design
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.weights import Weights

IDS = np.array([10, 20, 30, 40, 50])
CHAIN = np.eye(5, k=1) + np.eye(5, k=-1)
DATA = pd.DataFrame({"id": np.tile(IDS, 4), "t": np.repeat(range(4), 5), "y": np.arange(20.0)})


def standardized(matrix):
    sums = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(sums == 0, 1, sums)


def random_matrix(seed):
    return np.random.default_rng(seed).uniform(size=(5, 5)) * (1 - np.eye(5))


def laid(W, data=DATA):
    return build_design("y ~ 1", data, W, index=("id", "t")).weights["W"]


def dense(weights):
    return block_diag(*(weights.blocks[b].toarray() for b in weights.block_of))


@given(st.sets(st.integers(5, 19), max_size=8), st.booleans(), st.booleans())
def test_each_period_has_the_submatrix_of_its_units(absent, by_row, varying):
    rescale = standardized if by_row else np.asarray
    matrices = [rescale(random_matrix(t * varying)) for t in range(4)]
    data = DATA.drop(list(absent))
    weights = laid(dict(enumerate(matrices)) if varying else matrices[0], data)
    expected = rescale(block_diag(*matrices)[data.index][:, data.index])
    x = np.random.default_rng(0).normal(size=(len(data), 3))
    assert_allclose(dense(weights), expected)
    assert_allclose(weights.lag(x), expected @ x)
    assert_allclose(weights.lag(x[:, 0], transpose=True), expected.T @ x[:, 0])
    assert weights.lag(x[:, :0]).shape == (len(data), 0)


def test_the_lag_of_many_units_is_the_block_diagonal_product():
    block = sparse.csr_array(sparse.diags([1.0, 2.0], [1, -3], shape=(3000, 3000)))
    weights = PanelWeights((block,), np.zeros(3, dtype=np.int64), 3000 * np.arange(4))
    x = np.random.default_rng(0).normal(size=(9000, 2))
    assert_allclose(weights.lag(x), sparse.block_diag([block] * 3) @ x)


def test_w_is_untouched_when_nothing_is_removed():
    rounded = standardized(random_matrix(0)).round(4)
    weights = laid(Weights(rounded[::-1, ::-1], ids=IDS[::-1]))
    assert len(weights.blocks) == 1
    assert_array_equal(weights.whole.toarray(), rounded)


def test_periods_with_one_pattern_share_a_block():
    weights = laid(CHAIN, DATA.drop([6, 16]))
    assert weights.block_of.tolist() == [0, 1, 0, 1]
    assert_array_equal(weights.whole.toarray(), CHAIN)


def test_equal_matrices_share_a_block():
    weights = laid({0: CHAIN, 1: 2 * CHAIN, "2": sparse.csr_array(CHAIN), 3.0: 2 * CHAIN, 9: None})
    assert weights.block_of.tolist() == [0, 1, 0, 1]
    assert weights.whole is None
    assert_array_equal(laid({t: CHAIN.copy() for t in range(4)}).whole.toarray(), CHAIN)


def test_a_periods_weights_need_only_hold_its_units():
    small = random_matrix(0)[1:, 1:]
    for first in (small, Weights(small, ids=IDS[1:])):
        weights = laid({0: first, 1: CHAIN, 2: CHAIN, 3: CHAIN}, DATA[1:])
        assert_array_equal(dense(weights), block_diag(small, CHAIN, CHAIN, CHAIN))


def test_unlabelled_weights_follow_the_units_before_rows_are_dropped():
    data = DATA.assign(y=DATA.y.mask(DATA.id == 20))[::-1]
    with pytest.warns(DroppedWarning, match="missing"):
        whole = laid(random_matrix(0), data).whole.toarray()
    assert_array_equal(whole, np.delete(np.delete(random_matrix(0), 1, 0), 1, 1))


def test_a_unit_without_any_complete_row_need_not_be_in_w():
    with pytest.warns(DroppedWarning, match="missing"):
        weights = laid(
            Weights(CHAIN[1:, 1:], ids=IDS[1:]), DATA.assign(y=DATA.y.mask(DATA.id == 10))
        )
    assert weights.whole.shape == (4, 4)


def test_units_of_w_that_the_data_lack_are_dropped_with_a_warning():
    with pytest.warns(DroppedWarning, match="1 unit of W that the data lack: '050'"):
        weights = laid(Weights(standardized(CHAIN), ids=[f"0{i}" for i in IDS]), DATA[DATA.id < 50])
    assert_allclose(weights.whole.toarray(), standardized(CHAIN[:4, :4]))


def test_digits_that_sort_as_text_are_pointed_out():
    with pytest.warns(SpatialPanelWarning, match="sort as '10', '15', '20', '25'"):
        laid(CHAIN, DATA.assign(id=(DATA.id // 2).astype(str)))


def test_islands_and_components_that_appear_after_dropping_are_counted():
    assert (laid(CHAIN).islands, laid(CHAIN).components) == (0, 1)
    broken = laid(standardized(CHAIN), DATA.drop(6))
    assert (broken.islands, broken.components) == (1, 2)


def test_the_errors_use_w_unless_they_have_their_own():
    same, own = (
        build_design("y ~ 1", DATA, CHAIN, index=("id", "t"), W_error=e) for e in (None, 2 * CHAIN)
    )
    assert same.error_weights is same.weights["W"]
    assert_array_equal(own.error_weights.whole.toarray(), 2 * CHAIN)
    assert list(own.weights) == ["W"]


@pytest.mark.parametrize(
    ("W", "message"),
    [
        (CHAIN[1:, 1:], "W is 4 × 4, but the data have 5 units"),
        (Weights(CHAIN, ids=IDS + 10), "not in W: 10"),
        ({0: CHAIN, 1: CHAIN}, "no weights for t 2, 3"),
        (
            {**dict.fromkeys(range(3), CHAIN), 3: Weights(CHAIN, ids=IDS + 10)},
            "W for 3: .* not in W",
        ),
    ],
)
def test_weights_that_do_not_fit_are_refused(W, message):
    with pytest.raises(WeightsError, match=message):
        laid(W)
