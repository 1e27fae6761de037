"""Posteriors against quadrature, closed forms, maximum likelihood and ArviZ."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from dense import bayes, dynamic
from dense.fitting import arguments, truth
from dense.gaussian import Dense
from dense.panels import skeleton, weights

import spatialpanel as sp
from spatialpanel.estimators.bayes import mixing
from spatialpanel.estimators.bayes.dynamics import stable_region
from spatialpanel.estimators.bayes.problem import Problem
from spatialpanel.estimators.bayes.target import NO_MEMORY, Target
from spatialpanel.estimators.dynamic.terms import dynamics

CASES = {
    "pooled lag": {"lag": True},
    "two-way Durbin": {"lag": True, "durbin": True, "fixed": ("unit", "time")},
    "lag and error": {"lag": True, "error": "sar", "fixed": ("unit",)},
    "random lag": {"lag": True, "random": ("unit",)},
    "random error": {"error": "sar", "random": ("unit",), "fixed": ("time",)},
    "shared process": {"error": "sar", "random": ("unit",), "spatial": "same"},
    "unbalanced": {"error": "sar", "fixed": ("unit", "time"), "weighted": True, "missing": 0.15},
    "moving average": {"error": "sma"},
    "serial": {"error": "ar1", "lag": True},
}


def simulated(missing=0.0, kind="row", **options):
    model = Dense(skeleton(14, 4, missing), weights(kind, 14), **options)
    model.simulate(truth(model))
    return model


@cache
def solved(name):
    model = simulated(**CASES[name])
    return arguments(model), bayes.posterior(model)


def agree(res, means, spreads, **derived):
    """Means and variances, within four Monte Carlo standard errors. φ's variance has none."""
    draws = res.posterior().draws.assign(**derived)[means.index]
    for name, z in ((draws - means) / spreads).items():
        first, second = (mixing.diagnose(z.unstack().to_numpy() ** k)[-1] for k in (1, 2))
        assert abs(z.mean()) < 4 * first, name
        assert name == "phi" or abs((z**2).mean() - 1) < 4 * second < 0.25, name


@pytest.mark.parametrize("name", CASES)
def test_moments_are_those_of_quadrature(name):
    options, expected = solved(name)
    agree(sp.fit(**options, method="bayes"), *expected)


@pytest.mark.parametrize("name", ["lag and error", "random error", "shared process", "unbalanced"])
def test_students_sampler_with_light_tails_gives_the_normal_posterior(name):
    options, expected = solved(name)
    # With drawn period effects, a rho that reaches near 1 mixes slowly.
    draws = 10_000 if name == "unbalanced" else 2500
    agree(sp.fit(**options, method=sp.Bayes(innovations=1e7, draws=draws)), *expected)


def test_students_posterior_is_that_of_quadrature():
    from scipy import stats

    y = np.random.default_rng(0).standard_t(3, 40)
    axes = bayes.gauss(-1.5, 1.5, 40), bayes.gauss(-1.5, 1.5, 40), bayes.gauss(-5, 9, 40)
    mean, scale, excess = np.meshgrid(*(nodes for nodes, _ in axes), indexing="ij")
    nu = 2 + np.exp(excess)
    logs = np.log(np.einsum("i,j,k->ijk", *(shares for _, shares in axes)))
    logs += stats.norm.logpdf(excess, 1.6, 1.25)
    logs += sum(stats.t.logpdf(value, nu, mean, np.exp(scale)) for value in y)
    points = np.column_stack([mean.ravel(), excess.ravel()])
    res = sp.fit("y ~ 1", pd.DataFrame({"y": y}), method=sp.Bayes(innovations="student"))
    expected = bayes.moments(["Intercept", "excess"], logs.ravel(), points, 0 * points)
    agree(res, *expected, excess=lambda draws: np.log(draws["nu"] - 2))


def test_a_normal_prior_combines_with_the_likelihood_by_precisions():
    data = skeleton(30, 2).eval("y = x1 + x2")
    prior = {"x1": (2.0, 0.1), "sigma2": (1.0, 1e-4)}
    res = sp.fit("y ~ 0 + x1", data, method=sp.Bayes(prior=prior))
    precision = 100 + data.x1 @ data.x1
    mean = (200 + data.x1 @ data.y) / precision
    agree(
        res,
        pd.Series({"x1": mean, "sigma2": 1}),
        pd.Series({"x1": precision**-0.5, "sigma2": 1e-4}),
    )


def test_a_tight_prior_far_from_the_estimate_takes_the_tables_with_it(produc):
    formula = "log(gsp) ~ W(log(gsp)) + log(emp) | fe(state, year)"
    method = sp.Bayes(prior={"lambda": (-0.9, 1e-4)})
    res = sp.fit(formula, produc.data, produc.W, method=method)
    assert res.params["lambda"] == pytest.approx(-0.9, abs=1e-4)
    assert res.bse["lambda"] == pytest.approx(1e-4, rel=0.05)


def test_the_chains_cross_between_two_peaks():
    model = Dense(skeleton(40, 3), weights("row", 40), lag=True, error="sar")
    model.simulate({"Intercept": 0.0, "x1": 0.0, "x2": 0.0, "lambda": 0.8, "rho": -0.8})
    res = sp.fit(**arguments(model), method="bayes")
    assert 0.05 < (res.posterior().draws["lambda"] > 0).mean() < 0.95
    means, _ = bayes.posterior(model, 36)
    assert res.params["lambda"] == pytest.approx(means["lambda"], abs=0.05)


def test_a_dynamic_posterior_is_cut_at_the_edge_of_the_stable_region():
    W = weights("row", 8)
    data = dynamic.simulate(W, 4, 0.6, 0.1, 0.28, effects=0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.BoundaryWarning)
        res = sp.fit(dynamic.GENERAL, data, W, index=("unit", "time"), method="bayes")
    total = res.posterior().draws[["lag(y)", "W(lag(y))", "lambda"]].sum(axis=1)
    assert 0.999 < total.max() < 1
    agree(res, *bayes.dynamic_posterior(data, W, effects=False))


def test_dynamic_fixed_effects_have_lancasters_posterior():
    W = weights("row", 20)
    data = dynamic.simulate(W, 5)
    options = {"index": ("unit", "time"), "method": "bayes"}
    res = sp.fit(f"{dynamic.GENERAL} | fe(unit)", data, W, **options)
    means, spreads = bayes.dynamic_posterior(data, W, effects=True)
    agree(res, means, spreads)
    biased = sp.fit(f"{dynamic.GENERAL} | fe(unit)", data, W, correction="none", **options)
    assert biased.params["lag(y)"] < means["lag(y)"] - spreads["lag(y)"]
    assert "bias of order 1/T, which" in biased.summary().as_text()


@pytest.mark.parametrize(
    ("kind", "n", "terms", "missing", "error"),
    [
        ("row", 20, "lag(y, 2) | fe(unit)", 0.0, 0.001),
        ("asymmetric", 20, "1 | fe(unit, time)", 0.0, 0.01),
        ("binary", 20, "1 | fe(unit, time)", 0.0, 0.01),
        ("row", 20, "1 | fe(unit) + trend(unit)", 0.0, 0.1),
        ("row", 20, "1 | fe(unit, time)", 0.1, 0.1),
        ("row", 320, "1 | fe(unit)", 0.0, 0.1),
    ],
)
@pytest.mark.filterwarnings("ignore::spatialpanel.errors.DroppedWarning")
def test_lancasters_term_is_the_integral_of_the_scores_bias(kind, n, terms, missing, error):
    W = weights(kind, n) / (5 if kind == "binary" else 1)
    data = dynamic.simulate(W, 7, 0.2).sample(frac=1 - missing, random_state=0)
    res = sp.fit(f"{dynamic.GENERAL} + {terms}", data, W, index=("unit", "time"), method="bayes")
    problem, (nodes, shares) = Problem(res._estimate.model, {}, "normal"), bayes.gauss(0, 1, 3)
    term, target = problem.lancaster, problem.target(problem.first_spans())
    without = replace(target, memory=NO_MEMORY, tilt=Target.uniform(target.region, None).tilt)
    draws = res._estimate.pooled[::2000, :-1]
    points = np.vstack([term.point, draws[:, problem.positions]])
    found = target.densities(points) - without.densities(points)
    expected = [
        shares @ [term.responses.bias(term.values + t * step) @ step for t in nodes]
        for step in draws - term.values
    ]
    assert np.ptp(expected) > 1
    np.testing.assert_allclose(found[1:] - found[0], expected, atol=error)


def test_lancasters_term_makes_no_false_peak_far_from_the_estimates():
    """Its expansion to second order has one near lambda = −1.2, 32 log points higher."""
    model = Dense(skeleton(30, 6), weights("row", 30), lag=True, random=("unit",))
    data, formula = model.simulate(truth(model)), "y ~ x1 + lag(y) + lag(y, 2) + W(lag(y)) + W(y)"
    options = {"index": ("unit", "time"), "error": "sar", "method": "bayes"}
    res = sp.fit(f"{formula} | fe(unit)", data, model.W, **options)
    assert res.params["lambda"] == pytest.approx(0.35, abs=0.2)
    assert res.params["lag(y)"] == pytest.approx(0.0, abs=0.15)


@pytest.mark.parametrize("kind", ["row", "asymmetric"])
def test_the_kernel_finds_a_model_stable_where_its_companion_matrix_is(kind):
    W = weights(kind, 10)
    formula = "y ~ lag(y) + lag(y, 2) + W(lag(y)) + W(lag(y, 2)) + W(y)"
    model = sp.fit(formula, dynamic.simulate(W, 9), W, index=("unit", "time"))._estimate.model
    region = stable_region(model, dynamics(model.design), np.arange(1, 6))
    points = np.random.default_rng(0).uniform(-0.7, 0.7, (300, 5))
    expected = []
    for tau1, tau2, eta1, eta2, lam in points:
        past = np.hstack([tau1 * np.eye(10) + eta1 * W, tau2 * np.eye(10) + eta2 * W])
        companion = np.vstack([np.linalg.solve(np.eye(10) - lam * W, past), np.eye(10, 20)])
        expected.append(np.abs(np.linalg.eigvals(companion)).max() < 1)
    assert 30 < sum(expected) < 270
    assert np.isfinite(Target.uniform(region, None).densities(points)).tolist() == expected


@pytest.mark.parametrize("effects", ["", "| fe(state)", "| fe(state, year)", "| re(state)"])
@pytest.mark.parametrize("spatial", ["lag", "error"])
def test_flat_priors_give_means_within_a_quarter_of_an_error_of_ml(produc, spatial, effects):
    lag = "+ W(log(gsp))" * (spatial == "lag")
    formula = f"log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp {lag} {effects}"
    options = {"index": ("state", "year"), "error": "sar" if spatial == "error" else None}
    ml, res = (sp.fit(formula, produc.data, produc.W, method=m, **options) for m in ("ml", "bayes"))
    assert (np.abs(res.params - ml.params) < ml.bse / 4).all()


@pytest.mark.parametrize("correction", ["auto", "none"])
def test_a_large_posterior_sits_on_the_exact_likelihood(correction):
    """Here the search's rough log-determinant would not do, and W has no common row sum."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    line, eye = sparse.diags_array([np.ones(39)] * 2, offsets=[-1, 1]), sparse.eye_array(40)
    W = sparse.csr_array(sparse.kron(line, eye) + sparse.kron(eye, line)) / 4
    data, rng = skeleton(1600, 3), np.random.default_rng(1)
    shocks = (data["x2"].to_numpy() + rng.normal(size=4800)).reshape(3, -1).T
    data["y"] = spsolve(sparse.csc_array(sparse.eye_array(1600) - 0.95 * W), shocks).T.ravel()
    formula = "y ~ x2 + W(y) | fe(unit, time)"
    ml, res = (sp.fit(formula, data, W, method=m, correction=correction) for m in ("ml", "bayes"))
    np.testing.assert_allclose((res.params - ml.params) / ml.bse, 0, atol=0.08)
    np.testing.assert_allclose(res.bse / ml.bse, 1, atol=0.1)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("memory", "length"), [(0.0, 500), (0.9, 1001), (-0.5, 200), (0.999, 90)])
def test_r_hat_and_effective_sizes_are_those_of_arviz(memory, length):
    from scipy.signal import lfilter

    arviz = pytest.importorskip("arviz")
    noise = np.random.default_rng(0).standard_t(4, (3, length))
    draws = lfilter([1.0], [1.0, -memory], noise).round(2) * [[1.0], [1.0], [1.3]]
    sizes = [arviz.ess(draws, method="bulk"), arviz.ess(draws, method="tail", prob=0.05)]
    expected = [arviz.rhat(draws), *sizes, arviz.mcse(draws)]
    np.testing.assert_allclose(mixing.diagnose(draws), np.hstack(expected), rtol=1e-6)
