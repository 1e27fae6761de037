"""The estimators against dense versions written from their definitions."""

import numpy as np
import pytest
from dense.factors import (
    Factored,
    derivative,
    inverse_hessian,
    peak,
    projector,
    simulate,
    unit_regressions,
    with_lags,
)
from dense.panels import dummies, weights
from numpy.testing import assert_allclose
from scipy import sparse

import spatialpanel as sp
from spatialpanel.estimators.factors import CommonFactors, common_factors
from spatialpanel.estimators.factors.spectrum import spectral_rule

N, T = 9, 10
ROW, OTHER = weights("row", N), weights("asymmetric", N, seed=1)
ALL = ("y", "x1", "x2")
DYNAMIC = "y ~ x1 + lag(y) + W(lag(y)) + W(y) | "


def fit(formula, data, W=ROW, slopes="common", **options):
    if options.get("W_error") is not None:
        options["error"] = "sar"
    method = CommonFactors(slopes)
    return sp.fit(formula, data, W, index=("unit", "time"), method=method, **options)


@pytest.mark.parametrize(
    ("effects", "settings", "missing"),
    [
        ("csa()", {"averages": ALL}, 0.0),
        ("csa(y)", {"averages": ("y",)}, 0.1),
        ("fe(time) + csa(x1)", {"averages": ("x1",), "time": True, "W_error": OTHER}, 0.0),
        ("fe(unit) + factors(1)", {"r": 1}, 0.0),
        (
            "fe(unit, time) + factors(1)",
            {"r": 1, "time": True, "W_error": weights("islands", N)},
            0,
        ),
    ],
)
def test_no_correction_is_the_dummy_variable_fit(effects, settings, missing):
    data = simulate(ROW, T, 0.3, 0.2, missing=missing)
    dense = Factored(data, ROW, **settings)
    res = fit(f"y ~ x1 + x2 + W(y) | {effects}", data, W_error=dense.W_error, correction="none")
    best = peak(dense.llf, res.params.to_numpy() + 0.02)
    assert_allclose(res.params, best, atol=1e-6)
    assert res.llf == pytest.approx(dense.llf(best), abs=1e-7)
    assert_allclose(dense.filters(best)[1] @ res.resid, dense.errors(best), atol=1e-5)
    free = len(data) - np.trace(dense.sizes(best)[1])
    assert res.aic == pytest.approx(2 * (free + len(best) + 1 - res.llf))
    if not dense.r:
        assert_allclose(res.cov_params(), inverse_hessian(dense.llf, best), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(("kind", "W_error"), [("row", None), ("binary", None), ("row", OTHER)])
def test_the_corrected_fit_maximises_the_likelihood_given_the_average_response(kind, W_error):
    W = weights(kind, N)
    data = simulate(W, T, 0.1)
    res = fit("y ~ x1 + x2 + W(y) | csa()", data, W, W_error=W_error)
    dense = Factored(data, W, averages=ALL, W_error=W_error)
    best = peak(dense.given_average, res.params.to_numpy() + 0.01)
    assert_allclose(res.params, best, atol=1e-6)
    assert_allclose(
        res.cov_params(), inverse_hessian(dense.given_average, best), rtol=1e-4, atol=1e-7
    )
    assert res.sigma2 == pytest.approx((dense.errors(best) ** 2).sum() / ((N - 1) * (T - 4)))


@pytest.mark.parametrize(("time", "W_error"), [(False, None), (False, OTHER), (True, ROW)])
def test_corrected_dynamic_scores_equal_their_means(time, W_error):
    data = simulate(ROW, T + 3, 0.2, tau=0.3)
    res = fit(DYNAMIC + "csa(x1)" + " + fe(time)" * time, data, W_error=W_error)
    X = ("x1", "ly", "Wly")
    dense = Factored(with_lags(data, ROW), ROW, X, ("x1",), W_error=W_error, time=time)
    p = res.params.to_numpy()
    assert np.abs(dense.sizes(p)[0][1]) > 1
    assert_allclose(dense.centred_score(p), 0, atol=1e-4)
    if W_error is None:
        assert_allclose(
            res.cov_params(),
            np.linalg.inv(-derivative(dense.centred_score, p, 1e-3)),
            rtol=2e-3,
            atol=1e-6,
        )


def test_corrected_scores_equal_their_means_in_an_unbalanced_panel():
    data = simulate(ROW, T, 0.3, missing=0.15)
    res = fit("y ~ x1 + x2 + W(y) | csa(x1)", data)
    dense = Factored(data, ROW, averages=("x1",))
    assert_allclose(dense.centred_score(res.params.to_numpy()), 0, atol=1e-5)


def test_the_dynamic_correction_follows_the_clock_through_gaps_and_late_entry():
    data = simulate(ROW, 16, tau=0.3)
    data = data[(data["time"] != 7) & (data["time"] >= data["unit"] % 3)]
    with pytest.warns(sp.SpatialPanelWarning, match="gap"):
        res = fit("y ~ lag(y) | csa(x1)", data)
    rows = data.merge(data.assign(time=data["time"] + 1, ly=data["y"])[["unit", "time", "ly"]])
    units, mean = dummies(rows, "unit"), rows.groupby("time")[["x1"]].transform("mean").to_numpy()
    M = np.eye(len(rows)) - projector(np.hstack([units, units * mean]))
    tau, apart = res.params.iloc[0], np.subtract.outer(*[rows["time"].to_numpy()] * 2)
    response = (units @ units.T) * (apart > 0) * tau ** (apart - 1.0).clip(0)
    e = M @ (rows["y"] - tau * rows["ly"])
    assert rows["ly"] @ e / (e @ e / np.trace(M)) == pytest.approx(np.trace(M @ response), abs=1e-5)


def test_principal_components_take_one_newton_step_on_the_centred_scores():
    data = simulate(ROW, T + 2, 0.3)
    formula = "y ~ x1 + x2 + W(y) | fe(unit) + factors(1)"
    start, res = fit(formula, data, correction="none").params.to_numpy(), fit(formula, data)
    dense = Factored(data, ROW, r=1)
    M, e = dense.sizes(start)[1], dense.errors(start)
    Z = np.column_stack([data["x1"], data["x2"], dense.big @ data["y"]])
    sigma2, G = e @ e / np.trace(M), dense.big @ np.linalg.inv(dense.filters(start)[0])
    score = dense.centred_score(start)
    score += [dense.unequal_variances(start, z.reshape(-1, N)) / sigma2 for z in Z.T]
    information = Z.T @ M @ Z / sigma2 - 2 * np.outer(Z.T @ e, Z.T @ e) / (sigma2 * (e @ e))
    information[-1, -1] += np.trace(M @ G @ G)
    assert_allclose(res.params, start + np.linalg.solve(information, score), atol=1e-6)
    assert_allclose(res.cov_params(), np.linalg.inv(information), rtol=1e-5)


@pytest.mark.parametrize("error", [None, "sar"])
def test_no_factors_give_lee_and_yu(error):
    data, formula = simulate(ROW, T, 0.3, 0.2, factors=0), "y ~ x1 + W(y) | fe(unit, time)"
    plain = sp.fit(formula, data, ROW, error=error)
    res = fit(formula + " + factors(0)", data, error=error)
    assert_allclose(res.params, plain.params, atol=1e-5)
    assert res.sigma2 == pytest.approx(plain.sigma2, rel=1e-5)


@pytest.mark.parametrize(("vcov", "by"), [("robust", ["unit", "time"]), ("cluster", ["unit"])])
def test_sandwiches_are_those_of_the_projected_regressors(vcov, by):
    W = weights("row", 12)
    data = simulate(W, T)
    res = fit("y ~ x1 + x2 | csa(x1)", data, W, vcov=vcov)
    M = np.eye(len(data)) - projector(Factored(data, W, averages=("x1",)).D)
    Z = M @ data[["x1", "x2"]].to_numpy()
    sums = dummies(data, *by).T @ (Z * res.resid.to_numpy()[:, None]) @ np.linalg.inv(Z.T @ Z)
    assert_allclose(res.cov_params(), sums.T @ sums * (T / (T - 2) if vcov == "robust" else 1))


def test_the_mean_group_jackknife_combines_the_halves_of_each_unit():
    data = simulate(ROW, 22, tau=0.3)
    res = fit("y ~ x1 + lag(y) | csa(y)", data, slopes="mean-group")
    rows = with_lags(data, ROW)
    rows["mean"] = rows.groupby("time")["y"].transform("mean")
    whole, first, second = (
        unit_regressions(part, ["x1", "ly"], ["mean"])
        for part in (rows, rows[rows["time"] <= 10], rows[rows["time"] > 10])
    )
    # The line through the two estimates against 1/(periods − 2), at zero.
    near, far = 1 / 19, (1 / 8 + 1 / 9) / 2
    slopes = (far * whole - near * (first + second) / 2) / (far - near)
    assert_allclose(common_factors(res._estimate).unit_slopes, slopes)
    assert_allclose(res.params, slopes.mean(axis=0))
    assert_allclose(res.cov_params(), np.cov(slopes.T) / N)


@pytest.mark.parametrize(
    ("effects", "missing", "error"),
    [
        ("csa() + trend(unit)", 0.0, "sar"),
        ("csa(y)", 0.1, None),
        ("factors(2) + fe(unit)", 0.0, "sar"),
    ],
)
def test_loadings_times_factors_complete_the_fitted_values(effects, missing, error):
    data = simulate(ROW, 14, 0.3, factors=2, missing=missing)
    res = fit(f"y ~ x1 + W(y) | {effects}", data, error=error)
    found, p = common_factors(res._estimate), res.params
    common = (found.loadings @ found.factors.T).to_numpy()[data["unit"], data["time"]]
    own = p["x1"] * data["x1"] + p["lambda"] * (Factored(data, ROW).big @ data["y"])
    assert_allclose(own + common, res.fittedvalues, atol=1e-9)
    estimated = found.factors.filter(like="factor")
    assert_allclose(estimated.T @ estimated / 14, np.eye(estimated.shape[1]), atol=1e-10)


def test_the_weighted_cd_counts_the_periods_that_are_left():
    res = fit("y ~ x1 + x2 | csa()", simulate(ROW, T), seed=3)
    rho = np.corrcoef(res.resid.to_numpy().reshape(T, N).T)
    signs, pairs = np.random.default_rng(3).choice([-1.0, 1.0], N), np.triu_indices(N, 1)
    test, root = res.tests["Weighted CD"], len(pairs[0]) ** 0.5
    weighted = (rho * np.outer(signs, signs))[pairs].sum()
    assert test.statistic == pytest.approx((T - 4) ** 0.5 * weighted / root)
    assert f"{T**0.5 * rho[pairs].sum() / root:.4f}" in test.notes[0]


def test_the_spectral_rule_of_a_large_matrix_gives_its_traces():
    W = weights("asymmetric", 650)
    nodes, masses = spectral_rule(sparse.csr_array(W), 0)
    exact = np.trace(np.linalg.solve(np.eye(650) - 0.8 * W, W))
    assert (masses @ (nodes / (1 - 0.8 * nodes))).real == pytest.approx(exact, rel=0.01)


def test_the_quasi_ml_sandwich_has_the_fourth_moment_term_of_heavy_tails():
    """On a star, G's diagonal is far from even, so that kurtosis matters."""
    star = np.zeros((5, 5))
    star[0, 1:], star[1:, 0] = 0.25, 1.0
    W, rng = np.kron(np.eye(8), star), np.random.default_rng(0)
    inverse, periods = np.linalg.inv(np.eye(40) - 0.6 * W), 400
    errors = rng.laplace(size=(periods, 40))
    data = simulate(W, periods).assign(y=(errors @ inverse.T).ravel())
    plain, quasi = (fit("y ~ W(y) | csa(x1)", data, W, vcov=v) for v in ("classical", "qml"))
    variance, own = plain.bse.iloc[0] ** 2, (W @ inverse).diagonal()
    excess = variance**2 * 3.0 * periods * ((own - own.mean()) ** 2).sum()
    assert quasi.bse.iloc[0] ** 2 - variance == pytest.approx(excess, rel=0.2)
