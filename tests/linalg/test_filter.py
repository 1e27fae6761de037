"""The spatial filter against dense determinants, inverses and eigenvalues."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from spatialpanel.errors import ModelError
from spatialpanel.linalg import SpatialFilter, analysis, factorised, series, spectrum
from spatialpanel.linalg.iterative import IterativeSystem
from spatialpanel.weights import knn

EXACT, APPROXIMATE = ["eigen", "cholesky", "lu"], ["chebyshev", "mc"]


def dense_range(W):
    omega = np.linalg.eigvals(W)
    radius = np.abs(omega).max() or min(np.abs(W).sum(0).max(), np.abs(W).sum(1).max()) or 1
    real = omega.real[(np.abs(omega.imag) < 1e-7 * radius) & (np.abs(omega) > 1e-5 * radius)]
    return 1 / (real.min(initial=0) or -radius), 1 / (real.max(initial=0) or radius)


class Dense:
    def __init__(self, W, lam):
        A = np.eye(len(W)) - lam * W
        self.lam, self.logdet, self.inverse = lam, np.linalg.slogdet(A)[1], np.linalg.inv(A)
        self.G = W @ self.inverse
        self.gram = np.square(self.G).sum()


@pytest.fixture(scope="module")
def ends(W):
    return dense_range(W)


@pytest.fixture(scope="module")
def points(W, ends):
    low, high = ends
    return [
        Dense(W, lam) for lam in (0.999 * low, 0.7 * low, 0, 1e-8 * high, high / 2, 0.999 * high)
    ]


@pytest.fixture(scope="module", params=EXACT)
def exact(request, W):
    return build(W, request.param)


def build(W, method="auto", seed=0):
    return SpatialFilter(sparse.csr_array(W), method, seed)


def grid(side, diagonals=False):
    path, eye = sparse.eye_array(side, k=1) + sparse.eye_array(side, k=-1), sparse.eye_array(side)
    A = sparse.kron(path, eye) + sparse.kron(eye, path) + diagonals * sparse.kron(path, path)
    return sparse.csr_array(A)


def test_the_range_ends_at_the_extreme_real_eigenvalues(exact, ends):
    assert exact.bounds == pytest.approx(ends, rel=1e-7)
    low, high = exact.inner_bounds
    assert exact.bounds[0] <= low < 0 < high <= exact.bounds[1]
    if (exact.matrix.data > 0).all():
        assert high == pytest.approx(ends[1], rel=1e-7)


def test_exact_methods_give_the_determinant_and_its_derivatives(exact, points):
    for dense in points:
        value, slope, bend = exact.derivatives(dense.lam)
        assert exact(dense.lam) == pytest.approx(dense.logdet, abs=1e-9)
        assert value == pytest.approx(dense.logdet, abs=1e-9)
        assert slope == pytest.approx(-dense.G.trace(), rel=1e-8, abs=1e-8 * dense.gram**0.5)
        assert bend == pytest.approx(-(dense.G * dense.G.T).sum(), abs=1e-6 * dense.gram)
        assert exact.error(dense.lam) == 0


def test_exact_methods_give_solves_and_traces(exact, points):
    rng, n = np.random.default_rng(0), exact.n
    B = rng.standard_normal((n, 3))
    M = sparse.csr_array(np.eye(n) + rng.random((n, n)) * (rng.random((n, n)) < 0.5 / n))
    for dense in points:
        lam, inverse = dense.lam, dense.inverse
        close = {"rtol": 1e-8, "atol": 1e-9 * np.abs(inverse).max()}
        assert_allclose(exact.solve(lam, B), inverse @ B, **close)
        assert_allclose(exact.solve(lam, B[:, 0], transpose=True), inverse.T @ B[:, 0], **close)
        assert_allclose(exact.diagonal(lam), dense.G.diagonal(), **close)
        assert exact.gram_trace(lam) == pytest.approx(dense.gram, rel=3e-6)
        assert exact.trace_with(lam, M) == pytest.approx((M @ inverse).trace(), rel=1e-9)


@pytest.mark.parametrize("name", ["queen", "islands", "nearest", "directed", "signed"])
def test_selected_inverses_give_the_traces_that_solves_do(weights, name, monkeypatch):
    monkeypatch.setattr(factorised.FactorisedSystem, "_can_solve_every_column", lambda _: False)
    W = weights(name)
    f = build(W, "cholesky")
    for lam in 0.9 * np.array(f.bounds):
        dense = Dense(W, lam)
        assert f.gram_trace(lam) == pytest.approx(dense.gram, rel=1e-6)
        for M in (W, W.T, W @ W, np.eye(len(W), k=7) + np.eye(len(W))):
            expected = (dense.inverse * M.T).sum()
            assert f.trace_with(lam, sparse.csr_array(M)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", ["queen", "binary", "nearest", "signed"])
@pytest.mark.parametrize("span", [(0.73, 0.73), (0.72, 0.74), (0.02, 0.2), (0.001, 0.999)])
def test_slopes_have_five_digits(weights, name, span):
    W = weights(name)
    f, omega = build(W, "lu"), np.linalg.eigvals(W)
    lams = f.bounds[0] + np.linspace(*span, 101) * np.ptp(f.bounds)
    expected = -(omega / (1 - np.outer(lams, omega))).sum(axis=1).real
    assert_allclose(f.slopes(lams), expected, 1e-5, 1e-5 * np.median(np.abs(expected)))


@pytest.mark.parametrize("method", APPROXIMATE)
def test_approximations_are_within_the_error_they_report(W, points, method, monkeypatch):
    monkeypatch.setattr(series, "_MOST_WORK", 5e7)  # so that truncation matters at the ends
    f = build(W, method)
    for dense in points:
        assert abs(f(dense.lam) - dense.logdet) <= f.error(dense.lam)
    assert f.error(f.inner_bounds[1] / 2) < 0.1


@pytest.mark.parametrize("method", APPROXIMATE)
@pytest.mark.parametrize("name", ["small queen", "small nearest"])
def test_the_reported_error_covers_and_is_not_slack(weights, name, method):
    W = weights(name)
    for lam in (-1.2, 0.95):
        filters = [build(W, method, seed) for seed in range(20)]
        truth = Dense(W, lam).logdet
        ratios = np.array([(f(lam) - truth) / f.error(lam) for f in filters])
        assert np.abs(ratios).max() < 1
        assert ratios.std() > 0.08


@pytest.mark.parametrize("method", APPROXIMATE)
@pytest.mark.parametrize("name", ["queen", "binary", "nearest"])
def test_an_approximation_is_differentiated_exactly(weights, name, method):
    f = build(weights(name), method)
    for lam in (0.5 * f.bounds[1], 0.95 * f.bounds[1], 0.5 * f.bounds[0]):
        h = 1e-4 * f.bounds[1]
        below, value, above = f(lam + h * np.array([-1, 0, 1]))
        expected = value, (above - below) / (2 * h), (above - 2 * value + below) / h**2
        assert f.derivatives(lam) == pytest.approx(expected, rel=1e-5)
        assert f.slopes(np.array([lam]))[0] == pytest.approx(expected[1], rel=1e-5)


def test_approximate_slopes_reach_beyond_the_disc(weights):
    W = weights("small nearest")
    lams = np.linspace(-1.3, -0.8, 60)
    assert_allclose(build(W, "mc").slopes(lams[:30]), build(W).slopes(lams[:30]), rtol=1e-5)


@pytest.mark.parametrize("name", ["queen", "islands", "binary", "nearest", "cycle", "signed"])
def test_iterative_solves_are_right_across_the_range(weights, name):
    W = weights(name)
    low, high = dense_range(W)
    points = [Dense(W, lam) for lam in (0.99 * low, 0.3 * high, 0.999 * high)]
    system = IterativeSystem(build(W, "mc")._spectrum, seed=0)
    B = np.random.default_rng(0).standard_normal((len(W), 2)) * [1e-6, 0]
    for dense in points:
        close = {"rtol": 1e-7, "atol": 1e-14 * np.abs(dense.inverse).max()}
        assert_allclose(system.solve(dense.lam, B), dense.inverse @ B, **close)
        assert_allclose(system.solve(dense.lam, B, True), dense.inverse.T @ B, **close)


@pytest.mark.parametrize("directed", [False, True])
def test_probed_traces_are_close_to_exact_ones(directed):
    A = grid(45, diagonals=True)
    A = A + directed * sparse.triu(A, 2)
    W = sparse.diags_array(1 / A.sum(axis=1)) @ A
    probed, exact = build(W, "chebyshev"), build(W)
    assert probed.gram_trace(0.5) == pytest.approx(exact.gram_trace(0.5), rel=3e-3)
    assert probed.trace_with(0.5, W @ W) == pytest.approx(exact.trace_with(0.5, W @ W), rel=5e-3)
    assert_allclose(probed.diagonal(0.5), exact.diagonal(0.5), atol=0.015)
    traces = -np.array(exact.derivatives(0.5)[1:])
    assert probed._system.power_traces(0.5) == pytest.approx(traces, rel=0.02)


@pytest.mark.parametrize("method", ["cholesky", "chebyshev"])
@pytest.mark.parametrize("name", ["rook", "queen", "binary", "nearest", "signed symmetric"])
def test_the_surrogate_follows_the_function_over_the_whole_range(weights, name, method):
    W = weights(name)
    f, exact = build(W, method), build(W, "eigen")
    lams = np.linspace(*f.bounds, 61)[1:-1]
    assert_allclose(f.rough(lams), exact(lams), rtol=0.1, atol=0.02)
    assert np.isfinite(f.rough(np.multiply(f.bounds, 1 - 1e-12))).all()
    assert f.rough(lams[3]) == f.rough(lams)[3]


@pytest.fixture
def factorisations(monkeypatch):
    calls, eliminate = [], analysis.Analysis._eliminate

    def counted(*arguments, **options):
        calls.append(None)
        return eliminate(*arguments, **options)

    monkeypatch.setattr(analysis.Analysis, "_eliminate", counted)
    monkeypatch.setattr(analysis, "_SHORT_COLUMNS", 0)  # one at a time, where they are counted
    return calls


def test_a_large_lattice_has_its_known_determinant_from_four_factorisations(factorisations):
    side, lam = 220, 0.12
    waves = 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    omega = np.add.outer(waves, waves).ravel()
    f, g = build(grid(side)), omega / (1 - lam * omega)
    value, slope, bend = f.derivatives(lam)
    assert value == pytest.approx(np.log1p(-lam * omega).sum(), rel=1e-12)
    assert slope == pytest.approx(-g.sum(), rel=1e-8)
    assert bend == pytest.approx(-g @ g, rel=1e-6)
    lams = lam + np.linspace(-1e-3, 1e-3, 5)
    expected = -(omega / (1 - np.outer(lams, omega))).sum(axis=1)
    assert_allclose(f.slopes(lams), expected, rtol=1e-5)
    f.derivatives(lam + 1e-6), f.rough(lam), f.gram_trace(lam)
    assert (f.method, len(factorisations)) == ("cholesky", 4)


@pytest.mark.parametrize(("method", "slack"), [("cholesky", 1e-9), ("lu", 1e-9), ("mc", 1e-4)])
def test_a_crowded_spectrum_gives_a_range_that_is_safe_and_tight(method, slack):
    n = 3000
    f = build(sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1), method)
    end = 1 / (2 * np.cos(np.pi / (n + 1)))
    assert end * (1 - slack) <= f.bounds[1] <= end * (1 + 1e-14)
    assert f.bounds[0] == pytest.approx(-f.bounds[1])


def test_where_arnoldi_fails_the_range_is_still_safe(weights, monkeypatch):
    monkeypatch.setattr(spectrum.extremes, "largest_real", lambda *_: None)
    monkeypatch.setattr(spectrum, "_DENSE_AT_NEED", 0)
    W = weights("nearest")
    assert dense_range(W)[0] <= build(W).bounds[0] < -1.5


def test_auto_chooses_by_size_symmetry_and_fill(weights, monkeypatch):
    chosen = {"small nearest": "eigen", "inverse distance": "eigen", "islands": "cholesky"}
    for name, method in (chosen | {"nearest": "lu"}).items():
        assert (build(weights(name)).method, build(weights(name)).exact) == (method, True)
    monkeypatch.setattr(analysis, "memory_limit", lambda: 20_000)
    for name, method in {"queen": "chebyshev", "directed": "mc"}.items():
        assert (build(weights(name)).method, build(weights(name)).exact) == (method, False)
    with pytest.raises(ModelError, match="chebyshev"):
        build(weights("queen"), "cholesky")(0.5)


def test_a_symmetric_pattern_alone_does_not_pass_for_symmetry(weights):
    W = weights("queen")
    W[5, 6] *= 1 + 1e-6
    assert build(W).method == "lu"


def test_the_common_row_sum_is_found(weights):
    assert build(weights("nearest")).row_sum == 1
    assert build(2.5 * weights("queen")).row_sum == pytest.approx(2.5)
    assert build(weights("islands")).row_sum is None


@pytest.mark.parametrize("method", EXACT)
def test_outside_the_range_solves_and_determinants_are_still_right(weights, method):
    W = weights("queen")
    f, dense = build(W, method), Dense(W, 1.3)
    assert f(1.3) == pytest.approx(dense.logdet)
    assert_allclose(f.solve(1.3, W[0]), dense.inverse @ W[0], atol=1e-8)
    assert_allclose(f.diagonal(1.3), dense.G.diagonal(), atol=1e-8)


@pytest.mark.parametrize("method", EXACT + APPROXIMATE)
def test_answers_do_not_depend_on_history_or_pickling(weights, method):
    used = build(weights("queen"), method, seed=3)
    used(0.9), used.derivatives(0.401), used.solve(0.3, np.ones(used.n)), used.bounds
    fresh = pickle.loads(pickle.dumps(used))
    assert fresh.derivatives(0.4) == used.derivatives(0.4)
    assert (fresh(0.4), fresh.gram_trace(0.4)) == (used(0.4), used.gram_trace(0.4))


def test_stored_zeros_are_ignored_and_left_in_the_callers_matrix():
    W = sparse.csr_array(([1.0, 0.0, 1.0, 0.0], [1, 2, 0, 0], [0, 2, 3, 4]), shape=(3, 3))
    assert SpatialFilter(W, "cholesky")(0.5) == pytest.approx(np.log(0.75))
    assert W.nnz == 4


@settings(max_examples=25, deadline=None)
@given(
    st.sampled_from(["small queen", "small nearest", "islands"]),
    st.sampled_from(["cholesky", "lu"]),
    st.integers(0, 2**32 - 1),
    st.floats(-12, 12),
    st.floats(-0.99, 0.99),
)
def test_relabelling_and_rescaling_change_nothing(weights, name, method, seed, power, lam):
    W, scale = weights(name), 10.0**power
    order = np.random.default_rng(seed).permutation(len(W))
    f, g = build(W, method), build(scale * W[np.ix_(order, order)], method)
    rescaled = np.array(g.derivatives(lam / scale)) / scale ** np.arange(3)
    assert_allclose(rescaled, f.derivatives(lam), rtol=1e-6, atol=1e-7)
    assert g.gram_trace(lam / scale) / scale**2 == pytest.approx(f.gram_trace(lam), rel=1e-6)
    assert_allclose(np.multiply(g.bounds, scale), f.bounds, rtol=1e-8)


@pytest.mark.parametrize("lam", [-0.8, 1e-6, 0.5, 0.94])
def test_the_gram_trace_without_a_symmetric_form_is_a_difference_of_two_determinants(lam):
    """Every unit also links to one hub, so that ‖G‖ is far above the spectral radius."""
    W = knn(np.random.default_rng(0).random((1200, 2)), 6).sparse.toarray()
    W[1:, 0] = 3
    W /= W.sum(axis=1, keepdims=True)
    G = np.linalg.solve(np.eye(len(W)) - lam * W, W)
    system = SpatialFilter(sparse.csr_array(W))._factorised
    assert system._differenced_gram_trace(lam) == pytest.approx(np.square(G).sum(), rel=1e-7)


@pytest.mark.parametrize("name", ["islands", "nearest"])
def test_traces_with_scaled_columns_share_one_selected_inverse(
    weights, name, monkeypatch, factorisations
):
    monkeypatch.setattr(factorised.FactorisedSystem, "_solving_is_cheaper", lambda *_: False)
    W = weights(name)
    f, d = SpatialFilter(sparse.csr_array(W)), np.random.default_rng(0).standard_normal(len(W))
    for M in (np.diag(d), np.diag(d * (d > 0)), W * d):
        expected = np.trace(np.linalg.solve(np.eye(len(W)) - 0.6 * W, M))
        assert f.trace_with(0.6, sparse.csr_array(M)) == pytest.approx(expected, rel=1e-10)
    assert len(factorisations) == 1
