"""RandomCoefficients against its definitions on full matrices."""

import numpy as np
import pytest
from dense.varying import Units, gradient, sample
from numpy.testing import assert_allclose
from scipy import optimize

import spatialpanel as sp
from spatialpanel.estimators.unitwise import filters

CASES = {
    "balanced": {},
    "binary": {"kind": "binary"},
    "unbalanced, weighted": {"kind": "asymmetric", "missing": 0.1},
}


def fit(formula, dense, estimator="auto", **options):
    weights, method = "w" if dense.weighted else None, sp.RandomCoefficients(estimator)
    options |= {"index": ("unit", "time"), "method": method, "weights": weights}
    return sp.fit(formula, dense.data, dense.W, **options)


def own(res, column="estimate"):
    """Units × terms, with the variance last."""
    table = res.unit_params()
    return table[column].to_numpy().reshape(len(table.index.levels[0]), -1)


def units(case, durbin=False, n=8, **truth):
    return Units(*sample(n, 22, **CASES[case], **truth), "weighted" in case, durbin)


@pytest.mark.parametrize("case", CASES)
def test_spatial_errors_maximise_the_restricted_likelihood(case):
    dense = units(case, rho=0.4)
    res = fit("y ~ x1 + x2", dense, "mean-group", error="sar")
    variances, rho = own(res)[:, -1], res.params["rho"]

    def score(x):
        return gradient(lambda z: dense.restricted_loglik(np.exp(z[:-1]), z[-1]), x, 1e-4)

    x = np.append(np.log(variances), rho)
    assert_allclose(score(x), 0, atol=1e-3)
    if case == "balanced":
        curvature = -np.linalg.inv(gradient(score, x, 1e-3))[-1, -1]
        assert_allclose(res.bse["rho"] ** 2, curvature, rtol=3e-3)
    b, V = dense.gls(variances, rho)
    assert_allclose(own(res)[:, :-1], b, rtol=1e-8)
    assert_allclose(own(res, "std_error")[:, :-1].ravel(), np.sqrt(V.diagonal()), rtol=1e-8)
    _, delta, of_mean = dense.dispersion(variances, rho, [0, 1, 2])
    assert np.linalg.eigvalsh(delta)[0] > 0
    assert_allclose(res.params[:3], b.mean(axis=0))
    assert_allclose(res.cov_params().iloc[:3, :3], delta / dense.n + of_mean, rtol=1e-7)


@pytest.mark.parametrize("error", [None, "sar"])
@pytest.mark.parametrize(("case", "effects"), [("balanced", ""), ("unbalanced, weighted", "fe")])
def test_swamy_is_gls_on_all_rows_and_predicts_each_unit(case, effects, error):
    dense, random = units(case, rho=0.4), [1, 2] if effects else [0, 1, 2]
    res = fit("y ~ x1 + x2" + " | fe(unit)" * bool(effects), dense, error=error)
    rho, k = res.params.get("rho", 0.0), len(random)
    mean, covariance, predicted, errors = dense.swamy(own(res)[:, -1], rho, random)
    assert_allclose(res.params[:k], mean, rtol=1e-8)
    assert_allclose(res.cov_params().iloc[:k, :k], covariance, rtol=1e-7)
    assert_allclose(own(res)[:, :-1].ravel(), predicted, rtol=1e-8)
    assert_allclose(own(res, "std_error")[:, :-1].ravel() ** 2, errors.diagonal(), rtol=1e-7)


@pytest.mark.parametrize("error", [None, "sar"])
@pytest.mark.parametrize("tested", [[1, 2], [1], [0, 1, 2]])
def test_the_tests_of_equal_slopes_compare_pooled_and_separate_fits(tested, error):
    dense, k = units("unbalanced, weighted", rho=0.4), len(tested)
    res = fit("y ~ x1 + x2", dense, error=error)
    rho, nu = res.params.get("rho", 0.0), dense.D.sum(axis=0) - 3 + k
    variances = dense.pooled(np.ones(dense.n), rho, tested)[1] / nu
    excess = dense.pooled(variances, rho, tested)[0] - dense.n * k
    found = res.equality_test(list(res.params.index[tested]))
    assert_allclose(found.statistic, excess / np.sqrt((2 * k * (nu - k) / (nu + 2)).sum()))
    if tested == [1, 2]:
        swamy = res.tests["Swamy"]
        assert_allclose(swamy.statistic, dense.pooled(own(res)[:, -1], rho, tested)[0])
        assert (swamy.df, res.equality_test().statistic) == (14, pytest.approx(found.statistic))


@pytest.mark.parametrize("case", CASES)
def test_unit_lambdas_maximise_the_likelihood_and_have_its_sandwich(case):
    dense = units(case, n=6, lam=0.3)
    res = fit("y ~ x1 + x2 + W(y)", dense, correction="none")
    theta = own(res).ravel()
    assert_allclose(res.llf, dense.period_logliks(theta).sum())
    scores = dense.period_scores(theta)
    assert_allclose(scores, gradient(dense.period_logliks, theta, 1e-6), atol=1e-5)
    assert_allclose(scores.sum(axis=0), 0, atol=1e-5)
    bread = np.linalg.inv(gradient(lambda x: dense.period_scores(x).sum(axis=0), theta, 1e-6))
    errors = np.linalg.norm(scores @ bread, axis=0)
    assert_allclose(own(res, "std_error").ravel(), errors, rtol=1e-4)
    assert_allclose(res.params, own(res)[:, :-1].mean(axis=0))
    assert_allclose(res.cov_params(), np.cov(own(res)[:, :-1].T) / dense.n)
    assert_allclose(own(fit("y ~ x1 + x2 + W(y)", dense))[:, :-1], own(res)[:, :-1])


def test_the_sparse_factor_gives_the_same_lambdas(monkeypatch):
    dense = Units(*sample(24, 16, "asymmetric", lam=0.1, seed=2))
    dense.data["y"] += 5 * dense.data["x1"]
    first = fit("y ~ x1 + x2 + W(y)", dense)
    monkeypatch.setattr(filters, "SMALL", 0)
    second = fit("y ~ x1 + x2 + W(y)", dense)
    assert_allclose(own(second, "std_error"), own(first, "std_error"), rtol=1e-6)
    assert_allclose(second.impacts().bse, first.impacts().bse, rtol=1e-6)


@pytest.mark.parametrize("common", [[3], [1], [1, 2, 3]])
def test_equal_lambdas_or_slopes_are_tested_by_the_ratio_of_likelihoods(common):
    dense = Units(*sample(5, 16, lam=0.3, seed=1))
    res, k = fit("y ~ x1 + x2 + W(y)", dense, correction="none"), len(common)
    places = np.arange(25).reshape(5, 5)
    places[:, common] = places[0, common]
    expand = np.eye(25)[places.ravel()]

    def loss(x):
        theta = expand @ x
        return -dense.period_logliks(theta).sum(), -dense.period_scores(theta).sum(axis=0) @ expand

    bounds = [*[(None, None)] * 3, (-0.995, 0.995), (0.01, None)] * 5
    found = optimize.minimize(loss, own(res).ravel(), jac=True, bounds=bounds, tol=1e-11)
    test = res.equality_test(list(res.params.index[common]))
    assert_allclose(test.statistic * 16 / (12 + k / 2 - 1), 2 * (res.llf + found.fun), rtol=1e-5)
    assert test.df == 4 * k


@pytest.mark.parametrize("case", ["balanced", "unbalanced, weighted"])
def test_impacts_with_unit_lambdas_are_those_of_the_full_matrix(case):
    dense = units(case, durbin=True, n=6, lam=0.3)
    res = fit("y ~ x1 + x2 + W(x1) + W(y)", dense, correction="none")
    theta, change = own(res).ravel(), np.array([2.0, 0, 0, -1, 0, 0])
    bread = np.linalg.inv(gradient(lambda x: dense.period_scores(x).sum(axis=0), theta, 1e-6))
    influence, counts = dense.period_scores(theta) @ bread, dense.D.sum(axis=0)

    def measures(x):
        x = x.reshape(dense.n, -1)
        table, S = dense.impacts(x[:, :-2], x[:, -2])
        direct, indirect = (counts @ table / counts.sum())[:2]
        effect = dense.D.T @ S @ dense.D @ change / counts
        return np.concatenate([[direct, indirect, direct + indirect], table.ravel(), effect])

    slopes, found = gradient(measures, theta), res.impacts(variables="x1")
    variances = ((slopes @ influence.T) ** 2).sum(axis=1)
    g = slopes[:3].reshape(3, dense.n, -1)[..., :-1]
    variances[:3] += np.einsum("kia,ab,kib->k", g, res._estimate.dispersion, g)
    tables = [t.tidy() for t in (found, found.by_unit(), found.of_change({0: 2, 3: -1}))]
    assert_allclose(np.concatenate([t["estimate"] for t in tables]), measures(theta), atol=1e-12)
    errors = np.concatenate([t["std_error"] for t in tables])
    assert_allclose(errors, np.sqrt(variances), rtol=1e-4)


@pytest.mark.parametrize("error", [None, "sar"])
def test_without_a_lag_each_units_impacts_use_the_predicted_coefficients(error):
    dense = units("balanced", durbin=True, rho=0.4)
    res = fit("y ~ x1 + x2 + W(x1)", dense, error=error)
    b, V = dense.swamy(own(res)[:, -1], res.params.get("rho", 0.0), [0, 1, 2, 3])[2:]

    def measures(x):
        return dense.impacts(x.reshape(dense.n, -1), np.zeros(dense.n))[0].ravel()

    found, slopes = res.impacts(), gradient(measures, b, 1.0)
    assert_allclose(found.by_unit().estimates.loc["x1"].to_numpy().ravel(), measures(b))
    errors = found.by_unit().bse.loc["x1"].to_numpy().ravel()
    assert_allclose(errors**2, (slopes @ V * slopes).sum(axis=1), rtol=1e-6)
    assert_allclose(found.estimates.loc["x1"][:2], res.params[["x1", "W(x1)"]])
    assert_allclose(found.bse.loc["x1"][:2], res.bse[["x1", "W(x1)"]])


def test_predictions_solve_each_units_own_equation():
    dense = units("unbalanced, weighted", lam=0.4)
    res = fit("y ~ x1 + x2 + W(y) | fe(unit)", dense)
    theta = own(fit("y ~ x1 + x2 + W(y)", dense))
    data = dense.data.query("time > 10").assign(x1=lambda d: d["x1"] + 1)
    new = Units(data, dense.W)
    trend = new.Z @ theta[:, :3].ravel()
    reduced = np.linalg.solve(new.eye - (new.D @ theta[:, 3])[:, None] * new.big, trend)
    shuffled = data.drop(columns="y").sample(frac=1, random_state=0)
    assert_allclose(res.predict(shuffled, kind="trend").sort_index(), trend, rtol=1e-7)
    assert_allclose(res.predict(shuffled).sort_index(), reduced, rtol=1e-7)


def test_a_dynamic_mean_group_is_jackknifed_unit_by_unit():
    dense = units("balanced")
    res = fit("y ~ lag(y) + x1", dense)
    rows = dense.data.query("unit == 3").assign(past=lambda d: d["y"].shift())[1:]
    X, y = np.column_stack([np.ones(21), rows["past"], rows["x1"]]), rows["y"].to_numpy()
    whole, *halves = (np.linalg.lstsq(X[s], y[s], rcond=None)[0] for s in np.s_[:, :10, 10:])
    slopes = (whole + (whole - np.mean(halves, axis=0)) / ((20 / 9 + 20 / 10) / 2 - 1))[1:]
    assert_allclose(own(res)[3, :3], [(y - X[:, 1:] @ slopes).mean(), *slopes])


def test_cce_has_the_errors_and_tests_of_regressions_with_the_averages():
    data, _ = sample(12, 20)
    options = {"index": ("unit", "time")}
    res = sp.fit("y ~ x1 + x2 | csa()", data, **options, method=sp.CommonFactors("mean-group"))
    data[["a", "b", "c"]] = data.groupby("time")[["y", "x1", "x2"]].transform("mean")
    method = sp.RandomCoefficients("mean-group")
    twin = sp.fit("y ~ x1 + x2 + a + b + c", data, **options, method=method)
    assert_allclose(res.unit_params(), twin.unit_params().loc[res.unit_params().index], rtol=1e-6)
    for terms in (None, "x2"):
        expected = twin.equality_test(terms or ["x1", "x2"]).statistic
        assert_allclose(res.equality_test(terms).statistic, expected)
