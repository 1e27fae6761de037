"""Factors, solves and selected inverses against dense LAPACK, on every backend."""

import pickle
import types

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from spatialpanel._core import fronts, symbolic
from spatialpanel.linalg import (
    LU,
    Cholesky,
    NotPositiveDefinite,
    Pencil,
    Singular,
    TooLarge,
    analysis,
    cholmod,
    csr,
)
from spatialpanel.linalg.factor import PivotedFactor, SupernodalFactor


class Refused(Exception):
    pass


class CholeskyFactor:
    """The part of scikit-sparse 0.5's documented interface that the library calls."""

    def __init__(self, A, *, lower=True, order="default"):
        assert A.format == "csc" and lower and order == "natural"

    def copy(self):
        return object.__new__(CholeskyFactor)

    def factorize(self, A, ldl=None, beta=0.0):
        lower = np.tril(A.toarray())
        self.matrix = lower + np.tril(lower, -1).T + beta * np.eye(len(lower))
        if np.linalg.eigvalsh(self.matrix)[0] <= 0:
            raise Refused

    def logdet(self):
        return np.linalg.slogdet(self.matrix)[1]

    def solve(self, b, system="A"):
        return np.linalg.solve(self.matrix, b)


STAND_IN = types.SimpleNamespace(
    CholeskyFactor=CholeskyFactor, CholmodNotPositiveDefiniteError=Refused
)


@pytest.fixture(params=["built-in", "installed CHOLMOD", "stand-in for 0.5"])
def backend(request, monkeypatch):
    monkeypatch.setenv("SPATIALPANEL_CHOLMOD", "0" if request.param == "built-in" else "1")
    if request.param == "installed CHOLMOD":
        pytest.importorskip("sksparse.cholmod")
    else:
        monkeypatch.setattr(cholmod, "_installed", lambda: STAND_IN)
    return request.param


def dominant(W, symmetric):
    """A matrix with W's pattern, uneven entries and a dominant diagonal."""
    A = W * np.random.default_rng(0).uniform(-1, 1, W.shape)
    A = A + A.T if symmetric else A
    return A + np.diag(1 + np.abs(A).sum(axis=1))


def assert_factorises(factor, A):
    inverse, B = np.linalg.inv(A), np.random.default_rng(1).standard_normal((len(A), 35))
    close = {"rtol": 1e-9, "atol": 1e-10 * np.abs(inverse).max()}
    assert factor.logdet == pytest.approx(np.linalg.slogdet(A)[1], rel=1e-11, abs=1e-10)
    for given_B in (B, np.asfortranarray(B), B[:, 0], B[:, ::9], B[:, :0]):
        before = given_B.copy()
        assert_allclose(factor.solve(given_B), inverse @ given_B, **close)
        assert_allclose(factor.solve(given_B, transpose=True), inverse.T @ given_B, **close)
        assert np.array_equal(given_B, before)
    cells = factor.pattern.tocoo()
    assert_allclose(factor.inverse_entries(), inverse[cells.row, cells.col], **close)


def test_cholesky_agrees_with_dense_algebra(W, backend):
    A = dominant(W, symmetric=True)
    matrix = sparse.csr_array(A)
    factor = Cholesky(matrix).factor(matrix.data)
    assert isinstance(factor, SupernodalFactor) == (backend == "built-in")
    assert_factorises(factor, A)


def test_lu_agrees_with_dense_algebra_without_pivoting(W):
    A = dominant(W, symmetric=False)
    matrix = sparse.csr_array(A)
    factor = LU(matrix).factor(matrix.data)
    assert isinstance(factor, SupernodalFactor)
    assert_factorises(factor, A)


@pytest.mark.parametrize("kind", [Cholesky, LU])
def test_a_full_matrix_is_one_wide_panel(kind):
    A = dominant(np.ones((300, 300)), symmetric=kind is Cholesky)
    matrix = sparse.csr_array(A)
    assert_factorises(kind(matrix).built_in(matrix.data), A)


def test_factors_of_one_analysis_live_side_by_side(weights, backend):
    W = weights("binary")
    matrix = sparse.csr_array(W)
    analysed = Cholesky(matrix)
    factors = {lam: analysed.factor(-lam * matrix.data, unit=True) for lam in (0.1, -0.2)}
    for lam, factor in factors.items():
        assert_factorises(factor, np.eye(len(W)) - lam * W)


@pytest.mark.parametrize("name", ["binary", "inverse distance", "equal"])
def test_an_indefinite_matrix_has_no_cholesky_factor(weights, name, backend):
    matrix = sparse.csr_array(weights(name))
    with pytest.raises(NotPositiveDefinite):
        Cholesky(matrix).factor(-2 * matrix.data, unit=True)


@pytest.mark.parametrize("diagonal", [0.0, 1e-12])
@pytest.mark.parametrize("name", ["binary", "inverse distance"])
def test_lu_pivots_when_the_fixed_order_is_unstable(weights, name, diagonal):
    W = weights(name)
    A = W * np.random.default_rng(2).standard_normal(W.shape) + diagonal * np.eye(len(W))
    matrix = sparse.csr_array(A)
    factor = LU(matrix).factor(matrix.data)
    assert isinstance(factor, PivotedFactor)
    assert_factorises(factor, A)


@pytest.mark.parametrize("n", [3, 80])
@pytest.mark.parametrize("bad", [0.0, np.nan])
@pytest.mark.parametrize("kind", [Cholesky, LU])
def test_an_empty_or_missing_row_is_singular(kind, bad, n):
    pattern = sparse.csr_array(np.ones((n, n)))
    for row in (0, n - 1):
        A = dominant(np.ones((n, n)), symmetric=True)
        A[row] = A[:, row] = bad
        with pytest.raises(Singular):
            kind(pattern).built_in(A.ravel())


@pytest.mark.parametrize("kind", [Cholesky, LU])
def test_a_tiny_determinant_keeps_its_relative_accuracy(weights, kind):
    matrix = sparse.csr_array(weights("binary"))
    value = kind(matrix).logdet(1e-11 * matrix.data, unit=True)
    assert value == pytest.approx(-1e-22 * matrix.nnz / 2, rel=1e-9, abs=0)


def test_fill_is_the_number_of_entries_in_the_factor(weights):
    W = weights("nearest")
    analysed = Cholesky(sparse.csr_array(W + W.T))
    filled = (W + W.T + np.eye(len(W)))[np.ix_(analysed.order, analysed.order)] != 0
    for j in range(len(W)):
        below = j + 1 + np.flatnonzero(filled[j + 1 :, j])
        filled[np.ix_(below, below)] = True
    counts = np.tril(filled).sum(axis=0)
    assert (analysed.fill, analysed.flops) == (counts.sum(), (counts**2).sum())


def test_the_ordering_fills_no_more_than_superlus_minimum_degree():
    from scipy.sparse.linalg import splu

    path = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(80, 80))
    A = sparse.csr_array(sparse.kronsum(path, path))
    A.sum_duplicates()
    theirs = splu(sparse.csc_array(A), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).L.nnz
    assert Cholesky(A).fill <= 1.15 * theirs


def test_a_hub_is_ordered_last(weights):
    W = weights("hub")
    analysed = Cholesky(sparse.csr_array(W))
    assert analysed.order[-1] == 0
    assert analysed.fill == 3 * len(W) - 3


def test_a_factor_that_cannot_fit_is_refused_before_it_is_stored(weights, monkeypatch):
    matrix = sparse.csr_array(weights("directed"))
    with pytest.raises(TooLarge):
        LU(matrix, most_flops=1e4)
    monkeypatch.setattr(analysis, "memory_limit", lambda: 100_000)
    with pytest.raises(TooLarge, match="410 units"):
        LU(matrix)


def test_misuse_is_refused_before_it_reaches_a_kernel(weights):
    matrix = sparse.csr_array(weights("nearest"))
    with pytest.raises(ValueError, match="symmetric pattern"):
        Cholesky(matrix)
    with pytest.raises(ValueError, match="values for"):
        LU(matrix).factor(matrix.data[1:])
    with pytest.raises(ValueError, match="shape"):
        LU(matrix).factor(0.5 * matrix.data, unit=True).solve(np.ones(3))


def test_an_analysis_pickles(weights, backend):
    matrix = sparse.csr_array(dominant(weights("small queen"), symmetric=True))
    analysed = Cholesky(matrix)
    logdet = analysed.factor(matrix.data).logdet
    assert pickle.loads(pickle.dumps(analysed)).factor(matrix.data).logdet == logdet


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("name", ["small nearest", "nearest", "standardised inverse distance"])
def test_a_pencil_factorises_each_combination(weights, name, symmetric):
    W = weights(name)
    parts = [np.eye(len(W)), W + W.T, W.T @ W] if symmetric else [np.eye(len(W)), W, W @ W]
    pencil = Pencil([sparse.csr_array(part) for part in parts], symmetric)
    for coefficients in ([1, -0.4, 0.16], [2, 0, 0]):
        A = np.tensordot(coefficients, parts, 1)
        assert_factorises(pencil.factor(coefficients), A)
        assert pencil.logdet(coefficients) == pytest.approx(np.linalg.slogdet(A)[1])
        shifted = np.linalg.slogdet(np.eye(len(W)) + A)[1]
        assert pencil.logdets([coefficients]) == pytest.approx([shifted])
    with pytest.raises(Singular):
        pencil.factor([0, 0, 0])


@settings(max_examples=50, deadline=None)
@given(st.integers(1, 90), st.floats(0, 0.6), st.integers(0, 2**32 - 1), st.booleans())
def test_any_pattern_is_factorised(n, share, seed, symmetric):
    A = dominant(np.random.default_rng(seed).random((n, n)) < share**2, symmetric)
    matrix = sparse.csr_array(A)
    assert_factorises((Cholesky if symmetric else LU)(matrix).built_in(matrix.data), A)


@pytest.mark.parametrize("short", [0, np.inf], ids=["one at a time", "in lanes"])
def test_determinants_side_by_side_are_those_of_dense_algebra(W, short, monkeypatch):
    monkeypatch.setattr(analysis, "_SHORT_COLUMNS", short)
    M = dominant(W, symmetric=True)
    matrix, omega = sparse.csr_array(M), np.linalg.eigvalsh(M)
    scales = np.array([0.3, -0.999, -1.001, 1e-11, 50, np.nan, -0.5]) / omega[-1]
    analysed = Cholesky(matrix)
    found = analysed.logdets(lambda c: c * matrix.data, scales)
    with np.errstate(invalid="ignore"):
        assert_allclose(found, np.log1p(np.outer(scales, omega)).sum(axis=1), rtol=1e-11)
    assert np.isnan(found).sum() == 2
    assert analysed.logdets(lambda c: c * matrix.data, scales[-1:]) == found[-1:]


@pytest.mark.parametrize(("n", "used"), [(100, False), (1600, True)])
def test_cholmod_is_chosen_for_long_columns(n, used, monkeypatch):
    monkeypatch.setattr(cholmod, "_installed", lambda: STAND_IN)
    monkeypatch.delenv("SPATIALPANEL_CHOLMOD", raising=False)
    assert Cholesky(sparse.csr_array(np.ones((n, n)))).by_cholmod == used


@pytest.mark.parametrize("kind", [Cholesky, LU])
def test_fronts_too_large_for_one_call_to_blas_are_split(kind):
    cliques = np.ones((560, 560))
    cliques[:280, 380:] = cliques[380:, :280] = 0
    A = dominant(cliques, symmetric=kind is Cholesky)
    matrix, before = sparse.csr_array(A), fronts.limit_calls(20_000)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                analysis.ordering, "minimum_degree", lambda *_: np.arange(560, dtype="i4")
            )
            assert_factorises(kind(matrix).built_in(matrix.data), A)
    finally:
        fronts.limit_calls(before)


def test_a_factor_beyond_two_to_the_31_entries_is_laid_out_without_overflow(monkeypatch):
    """A star's hub, eliminated first, fills the whole triangle. No number is stored."""
    n = 70_000
    star = sparse.csr_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    monkeypatch.setattr(analysis.ordering, "minimum_degree", lambda *_: np.arange(n, dtype="i4"))
    with monkeypatch.context() as small:
        small.setattr(analysis, "memory_limit", lambda: 16e9)
        with pytest.raises(TooLarge, match=r"39\.2 GB"):
            Cholesky(csr.canonical(star + star.T))
    monkeypatch.setattr(analysis, "memory_limit", lambda: 1e15)
    pattern = csr.canonical(star + star.T + sparse.eye_array(n))
    analysed = Cholesky(pattern)
    assert analysed.fill == n * (n + 1) // 2 > 2**31
    assert analysed.flops == pytest.approx(n * (n + 1) * (2 * n + 1) / 6)
    assert analysed._fronts.size == n * n
    tree = analysed.order, analysed._first, analysed._above, np.zeros(2, np.int64)
    assert symbolic.front_rows(*csr.structure(pattern), *tree)[-1].max() == n * n - 1
    chain = np.array([1, 2, -1], np.int32), np.array([n, n, 0], np.int32)
    offsets, size = symbolic.stack_offsets(*chain)
    assert (offsets[:2].tolist(), size) == ([0, n * n], 2 * n * n)
