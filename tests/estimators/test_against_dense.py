"""Every combination of pieces agrees with the Gaussian density on full matrices."""

import numpy as np
import pytest
from dense.fitting import arguments, fitted, truth
from dense.gaussian import Dense, slope
from dense.panels import skeleton, standardised, weights

import spatialpanel as sp
from spatialpanel.estimators import algebra, structure

pytestmark = pytest.mark.filterwarnings("ignore::spatialpanel.errors.BoundaryWarning")

N = 16
UNIT, BOTH = ("unit",), ("unit", "time")

#: Each is (weights, share of rows missing, the model).
CASES = [
    ("row", 0, {}),
    ("row", 0, {"durbin": True, "fixed": BOTH}),
    ("row", 0, {"lag": True, "durbin": True, "error": "sar", "fixed": BOTH}),
    (
        "row",
        0,
        {"lag": True, "error": "sar", "fixed": BOTH, "W_error": weights("asymmetric", N, 1)},
    ),
    ("binary", 0, {"lag": True, "fixed": BOTH}),
    ("binary", 0, {"error": "sar", "fixed": ("time",)}),
    ("binary", 0, {"lag": True, "error": "sar", "fixed": BOTH}),
    ("asymmetric", 0, {"lag": True, "error": "sar", "fixed": UNIT}),
    ("inverse", 0, {"lag": True, "durbin": True, "fixed": UNIT}),
    ("islands", 0, {"lag": True, "fixed": BOTH}),
    ("islands", 0, {"error": "sar"}),
    ("row", 0, {"lag": True, "fixed": ("unit", "region:time")}),
    ("row", 0, {"lag": True, "error": "sar", "fixed": ("unit", "trend", "time")}),
    ("row", 0, {"lag": True, "fixed": ("region",)}),
    ("row", 0, {"fixed": BOTH, "weighted": True}),
    ("row", 0, {"lag": True, "fixed": UNIT, "weighted": True}),
    ("row", 0, {"lag": True, "error": "sma+ar1", "fixed": BOTH}),
    ("binary", 0, {"lag": True, "error": "sar+ar1", "fixed": ("time",)}),
    ("row", 0, {"error": "ar1", "fixed": UNIT}),
    ("row", 0, {"lag": True, "error": "sec", "fixed": BOTH}),
    ("row", 0, {"error": "decay", "fixed": UNIT}),
    ("row", 0, {"lag": True, "random": BOTH}),
    ("row", 0, {"error": "sar", "random": ("time",)}),
    ("binary", 0, {"lag": True, "error": "sar", "random": BOTH, "spatial": "same"}),
    ("row", 0, {"error": "sar", "random": ("time",), "fixed": UNIT}),
    ("row", 0, {"lag": True, "error": "sar+ar1", "random": UNIT, "fixed": ("time",)}),
    ("binary", 0, {"lag": True, "random": UNIT, "fixed": ("time",)}),
    ("row", 0, {"lag": True, "error": "sar", "random": ("region", "unit")}),
    ("row", 0, {"error": "ar1", "random": BOTH}),
    ("row", 0, {"lag": True, "error": "ar1", "random": UNIT}),
    ("row", 0, {"random": UNIT, "spatial": "own"}),
    ("row", 0, {"error": "sma", "random": UNIT, "spatial": "own"}),
    ("row", 0, {"error": "sma+ar1", "random": UNIT, "spatial": "same"}),
    ("row", 0, {"error": "sec+ar1", "random": UNIT, "spatial": "same"}),
    ("row", 0, {"lag": True, "error": "decay+ar1", "random": UNIT}),
    ("row", 0, {"error": "decay", "random": UNIT, "spatial": "same"}),
    ("row", 0, {"error": "sar", "random": ("region", "unit"), "spatial": "same"}),
    ("row", 0.2, {"error": "sma", "random": ("region", "unit"), "spatial": "same"}),
    ("row", 0.2, {"lag": True, "error": "sar"}),
    ("row", 0.2, {"lag": True, "durbin": True, "fixed": BOTH}),
    ("binary", 0.2, {"lag": True, "error": "sar", "fixed": UNIT}),
    ("row", 0.2, {"error": "sar", "fixed": ("time",)}),
    ("row", 0.2, {"lag": True, "fixed": ("unit", "trend"), "weighted": True}),
    ("row", 0.2, {"lag": True, "error": "sma+ar1", "fixed": UNIT}),
    ("row", 0.2, {"lag": True, "error": "sar+ar1", "random": UNIT, "weighted": True}),
    ("row", 0.2, {"error": "sar", "random": UNIT, "spatial": "same", "fixed": ("time",)}),
    ("row", 0.2, {"error": "sar", "random": UNIT, "spatial": "own"}),
    ("row", 0.2, {"error": "sec", "random": BOTH}),
    ("row", 0.2, {"error": "decay+ar1", "fixed": UNIT, "weighted": True}),
    ("varying", 0, {"lag": True, "durbin": True, "fixed": BOTH}),
    ("varying", 0, {"lag": True, "error": "sar", "random": UNIT}),
    ("varying", 0.2, {"error": "sma", "random": UNIT}),
]


def label(case):
    kind, missing, model = case
    parts = [name if value is True else f"{name}={value}" for name, value in model.items()]
    return " ".join([kind, *["unbalanced"] * bool(missing), *parts]).split(" W_error")[0]


def drawn(kind, missing, model, periods=6):
    W = {t: weights("row", N, t) for t in range(periods)} if kind == "varying" else weights(kind, N)
    dense = Dense(skeleton(N, periods, missing), W, **model)
    dense.simulate(truth(dense), seed=4)
    return dense


def check(dense, result, transformed):
    p = fitted(result)
    assert result.converged
    assert result.llf == pytest.approx(dense.loglik(p, transformed), abs=1e-7)
    covariance = dense.covariance(p, transformed).to_numpy()
    errors = np.sqrt(covariance.diagonal())
    gradient = np.array([slope(lambda q: dense.loglik(q, transformed), p, name) for name in p])
    at_zero = np.array([p[name] == 0 for name in p])
    assert set(result.boundary) == set(np.array(list(p))[at_zero])
    assert np.where(at_zero, gradient * errors, np.abs(gradient * errors)).max() < 1e-4
    scaled = (result.cov_params() - covariance[:-1, :-1]) / np.outer(errors[:-1], errors[:-1])
    assert np.abs(scaled.to_numpy()).max() < 1e-5
    assert np.allclose(result.resid, dense.residuals(p), atol=1e-8)


def maps_effects_into_themselves(dense):
    image = dense.big_W @ dense.D
    return not dense.lag or np.allclose(dense.D @ (dense.D.T @ image), image)


@pytest.mark.parametrize("case", CASES, ids=label)
def test_uncorrected_fit_is_the_peak_of_the_dummy_variable_likelihood(case):
    dense = drawn(*case)
    check(dense, sp.fit(**arguments(dense, sp.DistanceDecay), correction="none"), False)


@pytest.mark.parametrize("case", [case for case in CASES if "fixed" in case[2]], ids=label)
def test_corrected_fit_is_lee_and_yus_or_else_centres_the_scores(case):
    dense = drawn(*case)
    result = sp.fit(**arguments(dense, sp.DistanceDecay))
    if maps_effects_into_themselves(dense):
        check(dense, result, True)
        return
    p = fitted(result)
    assert np.abs(dense.centred_scores(p)[:-1] * result.bse).max() < 1e-4
    expected = centred_score_sandwich(dense, p)[:-1, :-1]
    scaled = (result.cov_params() - expected) / np.outer(result.bse, result.bse)
    assert np.abs(scaled.to_numpy()).max() < 1e-4


def centred_score_sandwich(dense, p):
    """H⁻¹VH⁻ᵀ for the centred scores, from exact Gaussian moments."""
    S, A, forms = p["sigma2"] * dense.omega(p), dense.A(p), list(dense.score_forms(p).values())
    mean = np.linalg.solve(A, A @ dense.data["y"] - dense.residuals(p))
    spread = np.linalg.solve(A, np.linalg.solve(A, S).T)
    V = np.array(
        [[a @ S @ b + np.trace(M @ S @ (L + L.T) @ S) for b, L in forms] for a, M in forms]
    )

    def expected_scores(q):
        """E of the scores at q, when the data come from p."""
        gap, Aq = dense.A(q) @ mean - dense.trend(q), dense.A(q)
        second = Aq @ spread @ Aq.T + np.outer(gap, gap) - q["sigma2"] * dense.omega(q)
        P, G = dense.projector(q) / q["sigma2"], dense.big_W @ np.linalg.inv(Aq)
        linear = {name: dense.X[name] for name in dense.X} | {"lambda": G @ dense.trend(q)}
        return np.array(
            [
                np.trace(M @ second) + (linear[name] @ P @ gap if name in linear else 0)
                for name, (_, M) in dense.score_forms(q).items()
            ]
        )

    H = -np.column_stack([slope(expected_scores, p, name) for name in p])
    # The noise in the estimated effects inflates λ's linear part by this much on average.
    P, G = dense.projector(p) / p["sigma2"], dense.big_W @ np.linalg.inv(A)
    j = list(p).index("lambda")
    noise = np.trace(G.T @ P @ G @ (S - S @ P @ S))
    V[j, j], H[j, j] = V[j, j] - noise, H[j, j] - noise
    return np.linalg.solve(H, np.linalg.solve(H, V).T)


SPARSE = [c for i, c in enumerate(CASES) if i % 5 == 2 or ("sma" in label(c) and "fixed" in c[2])]


@pytest.mark.parametrize("case", [c for c in SPARSE if "decay" not in label(c)], ids=label)
def test_sparse_matrices_give_what_dense_ones_do(case, monkeypatch):
    dense = drawn(*case)
    expected = sp.fit(**arguments(dense))
    for module in (algebra, structure):
        monkeypatch.setattr(module, "DENSE_ROWS", 0)
    result = sp.fit(**arguments(dense), logdet="lu")
    assert result.llf == pytest.approx(expected.llf, abs=1e-6)
    assert np.abs((result.params - expected.params) / expected.bse).max() < 1e-4
    assert np.allclose(result.bse, expected.bse, rtol=1e-4)


@pytest.mark.parametrize("error", ["ar1", "sar+ar1"])
def test_serial_errors_decay_across_a_gap_in_time(error):
    data = skeleton(N, 8)
    data = data[~data["time"].isin([2, 5, 6])].reset_index(drop=True)
    dense = Dense(data, weights("row", N), lag=True, error=error, fixed=UNIT)
    dense.simulate(truth(dense))
    check(dense, sp.fit(**arguments(dense)), True)


@pytest.mark.parametrize("error", ["", "sar", "sma"])
def test_a_cross_section_is_a_panel_of_one_period(error):
    dense = Dense(skeleton(60, 1), weights("asymmetric", 60), lag=True, durbin=True, error=error)
    dense.simulate(truth(dense))
    check(dense, sp.fit(**arguments(dense) | {"index": "unit"}), False)


def test_scores_are_centred_where_the_effects_soak_up_the_leading_eigenvectors():
    """Nearly everyone in a region is a neighbour, and each region has its own period effects."""
    data, rng = skeleton(60, 4), np.random.default_rng(0)
    region = np.arange(60) % 4
    links = np.triu((region[:, None] == region) & (rng.random((60, 60)) < 0.97), 1)
    W = standardised((links + links.T).astype(float))
    dense = Dense(data, W, lag=True, fixed=("unit", "region:time"))
    dense.simulate({"x1": 0.3, "x2": 0.3, "lambda": -3.0})
    result = sp.fit(**arguments(dense))
    assert np.abs(dense.centred_scores(fitted(result))[:-1] * result.bse).max() < 1e-4
    assert result.params["lambda"] == pytest.approx(-3.0, abs=3 * result.bse["lambda"])
