import numpy as np
import pandas as pd
import pytest
from dense import panels
from dense.linear import moments
from scipy.linalg import block_diag

import spatialpanel as sp
from spatialpanel.simulation.experiments import resampler
from spatialpanel.simulation.families import scenario
from spatialpanel.simulation.request import Request

INDEX = ("unit", "time")
W, OTHER = panels.weights("row", 8), panels.weights("asymmetric", 8, seed=1)
SIGMA = np.array([[1.0, 0.6], [0.6, 4.0]])
SYSTEM = ["a ~ W(a) + x1 - 1", "b ~ x2 - 1"]
OF_SYSTEM = {"x1[a]": 1, "x2[b]": -1, "lambda[a]": 0.4, "rho[a]": 0.2, "rho[b]": -0.3}
SIMULTANEOUS = ["y ~ W(y) + x1 - 1 | b + W(b) ~ x2 + W(x2)", "b ~ x2 - 1 | y ~ x1"]
OF_SIMULTANEOUS = {
    "x1[y]": 2,
    "b[y]": -1.5,
    "W(b)[y]": 0.3,
    "lambda[y]": 0.2,
    "x2[b]": 3,
    "y[b]": 1,
}
DECAY = sp.EstimatedWeights(("east", "north"))


def exact_moments(formula, data, weights, params, names="y", **more):
    truth = scenario(Request(formula, data, weights, params, 0, {}, INDEX, **more)).truth
    return moments(lambda rng: np.concatenate(list(map(truth.draw(rng).get, names))))


def inverse(lam, matrix):
    return np.linalg.inv(np.eye(len(matrix)) - lam * matrix)


def check(found, reach, trend, covariance):
    np.testing.assert_allclose(found[0], reach @ trend, atol=1e-10)
    np.testing.assert_allclose(found[1], reach @ covariance @ reach.T, atol=1e-10)


def test_several_lags_have_their_exact_distribution():
    data, params = panels.skeleton(8, 3, 0.2), {"x1": 1, "lambda": 0.3, "lambda_m": 0.4}
    found = exact_moments("y ~ W(y) + W(y, m) + x1 - 1", data, W, params, W_named={"m": OTHER})
    B = 0.3 * panels.over_rows(W, data) + 0.4 * panels.over_rows(OTHER, data)
    check(found, inverse(1, B), data["x1"], np.eye(len(data)))


def test_estimated_weights_are_laid_at_the_true_decay():
    data, params = panels.skeleton(8, 2), {"W(x1)": 1, "lambda": 0.3, "rho": 0.4, "decay": 1.5}
    found = exact_moments("y ~ W(y) + W(x1) - 1", data, DECAY, params, error="sar")
    apart = panels.distances(panels.locations(8)) + np.diag(np.full(8, np.inf))
    M = np.kron(np.eye(2), panels.standardised(apart**-1.5))
    check(found, inverse(0.3, M), M @ data["x1"], inverse(0.4, M) @ inverse(0.4, M).T)


def test_a_system_of_responses_has_its_exact_distribution():
    data, M = panels.skeleton(8, 2), np.kron(np.eye(2), W)
    sigma2 = pd.DataFrame(SIGMA, list("ab"), list("ab")).iloc[::-1]
    found = exact_moments(SYSTEM, data, W, OF_SYSTEM, "ab", error="sar", sigma2=sigma2)
    F = block_diag(inverse(0.2, M), inverse(-0.3, M))
    reach, trend = block_diag(inverse(0.4, M), np.eye(16)), np.r_[data["x1"], -data["x2"]]
    check(found, reach, trend, F @ np.kron(SIGMA, np.eye(16)) @ F.T)


def test_an_equation_for_each_period_has_its_exact_distribution():
    data, params = panels.skeleton(8, 2), {"x1": 2, "lambda[0]": 0.1, "lambda[1]": 0.5}
    method = sp.SUR(equal="x1")
    found = exact_moments("y ~ W(y) + x1 - 1", data, W, params, method=method, sigma2=SIGMA)
    reach = block_diag(inverse(0.1, W), inverse(0.5, W))
    check(found, reach, 2 * data["x1"], np.kron(SIGMA, np.eye(8)))


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_simultaneous_equations_have_their_exact_distribution(missing):
    data = panels.skeleton(8, 3, missing)
    found = exact_moments(SIMULTANEOUS, data, W, OF_SIMULTANEOUS, "yb", sigma2=SIGMA)
    M, one = panels.over_rows(W, data), np.eye(len(data))
    B = np.block([[0.2 * M, 0.3 * M - 1.5 * one], [one, 0 * one]])
    check(found, inverse(1, B), np.r_[2 * data["x1"], 3 * data["x2"]], np.kron(SIGMA, one))


@pytest.mark.parametrize("kind", ["wild", "parametric"])
def test_a_systems_bootstrap_keeps_a_regressors_correlation_with_every_equation(kind):
    data, rng = panels.skeleton(500, 16), np.random.default_rng(5)
    u, w, e = rng.normal(size=(3, len(data)))
    data = data.assign(d=data["x2"] + 0.6 * u - 0.6 * w + np.sqrt(0.28) * e, b=data["x1"] + w)
    res = sp.fit(
        ["y ~ 1 | d ~ x2", "b ~ x1"], data.assign(y=data["d"] + u), index=INDEX, method="gm"
    )
    drawn = resampler(res._estimate, kind)(rng)
    v = drawn.model.design.X[:, 1] - data["x2"]
    found = np.corrcoef(v, drawn.residuals.reshape(2, -1))[0, 1:]
    np.testing.assert_allclose(found, [0.6, -0.6], atol=0.06)


def test_regimes_have_their_exact_distribution():
    data = panels.skeleton(8, 3, 0.2).assign(g=lambda d: d["region"] % 2)
    params = {"x1[0]": 1, "x1[1]": -1, "lambda[0]": 0.2, "lambda[1]": 0.6, "variance_ratio[1]": 3}
    method, second = sp.Regimes("g", lag=True, variance=True), data["g"].to_numpy()
    found = exact_moments("y ~ W(y) + x1 - 1", data, W, params, method=method)
    B = (0.2 + 0.4 * second)[:, None] * panels.over_rows(W, data)
    check(found, inverse(1, B), (1 - 2 * second) * data["x1"], np.diag(1 + 2 * second))


def test_drifting_coefficients_have_their_exact_distribution():
    data, params = panels.skeleton(8, 2), {"x1": 1, "x1[east]": 2, "lambda": 0.3}
    found = exact_moments("y ~ W(y) + x1 - 1", data, W, params, method=sp.Expansion(("east",)))
    slopes = 1 + 2 * (data["east"] - data["east"].mean())
    check(found, inverse(0.3, np.kron(np.eye(2), W)), slopes * data["x1"], np.eye(16))


def test_a_dynamic_draw_with_regimes_satisfies_its_equation():
    data, params = panels.skeleton(8, 4).assign(g=lambda d: d["region"] % 2), {"lag(y)": 0.5}
    params |= {"x1[0]": 1, "x1[1]": -1}
    settings = {"index": INDEX, "method": sp.Regimes("g"), "sigma2": 0}
    found = sp.simulate("y ~ x1 + lag(y) - 1", data, W, params, **settings)
    expected = 0.5 * found["y"].shift(8) + (1 - 2 * data["g"]) * data["x1"]
    np.testing.assert_allclose(found["y"][8:], expected[8:], atol=1e-12)


def test_a_cce_fit_gives_each_unit_its_own_slopes_and_loadings():
    formula, settings = "y ~ x2 | csa()", {"index": INDEX, "method": sp.CommonFactors("mean-group")}
    data = panels.skeleton(30, 20, 0.1)
    data = sp.simulate(formula, data, params={"x2": 1}, dispersion={"x2": 0.8}, **settings)
    res = sp.fit(formula, data, **settings)
    assert res.common_factors().unit_slopes["x2"].std() == pytest.approx(0.8, rel=0.3)
    np.testing.assert_allclose(sp.simulate(res, sigma2=0)["y"], data["y"] - res.resid, atol=1e-8)


def test_units_coefficients_have_the_stated_means_and_dispersion():
    data, big = panels.skeleton(300, 5), panels.weights("row", 300)
    params, dispersion = {"x1": 1, "lambda": 0.3, "lag(y)": 0.2}, {"x1": 0.5, "lambda": 0.1}
    settings = {"method": sp.RandomCoefficients(), "dispersion": dispersion, "sigma2": 0}
    found = sp.simulate("y ~ W(y) + x1 + lag(y) - 1", data, big, params, index=INDEX, **settings)
    y, x = (found[name].to_numpy().reshape(5, 300) for name in ("y", "x1"))
    X = np.stack([x[1:].T, big @ y[1:].T, y[:-1].T], axis=-1)
    own = (np.linalg.pinv(X) @ y[1:].T[..., None])[..., 0]
    np.testing.assert_allclose(own.mean(axis=0), [1, 0.3, 0.2], rtol=0.08)
    np.testing.assert_allclose(own.std(axis=0), [0.5, 0.1, 0], rtol=0.12, atol=1e-8)


CASES = {
    "lags": (
        "y ~ W(y) + W(y, m) + x1 | fe(unit)",
        {"x1": 1, "lambda": 0.3, "lambda_m": 0.3},
        {"W_named": {"m": panels.weights("asymmetric", 30, seed=1)}},
    ),
    "decay": ("y ~ W(x1) | fe(unit)", {"W(x1)": 5, "decay": 2}, {"W": DECAY}),
    "responses": (
        ["y ~ W(y) + x1 | fe(unit)", "b ~ x2 | fe(unit)"],
        {"x1[y]": 1, "x2[b]": -1, "lambda[y]": 0.4},
        {},
    ),
    "periods": ("y ~ W(y) + x1 - 1", {"x1": 1, "lambda": 0.3}, {"method": sp.SUR(equal="all")}),
    "simultaneous": (SIMULTANEOUS, OF_SIMULTANEOUS, {"method": "gm"}),
    "instrumented": (
        ["y ~ W(y) + x1 | fe(unit) | d ~ x2", "b ~ x1 | fe(unit) | d ~ x2"],
        {"x1[y]": 1, "d[y]": 1, "lambda[y]": 0.3, "x1[b]": -1, "d[b]": 2},
        {"method": "gm"},
    ),
    "instrumented periods": ("y ~ 0 | d ~ x1", {"d": 1}, {"method": sp.SUR("gm", equal="d")}),
    "regimes": (
        "y ~ W(y) + x1 | fe(unit)",
        {"x1[False]": 1, "x1[True]": 2, "lambda": 0.3},
        {"method": sp.Regimes("west")},
    ),
    "regimes' lags": (
        "y ~ W(y) + x1 | fe(unit)",
        {"x1": 1, "lambda[False]": 0.1, "lambda[True]": 0.5, "variance_ratio[True]": 2},
        {"method": sp.Regimes("west", (), lag=True, variance=True)},
    ),
    "expansion": (
        "y ~ W(y) + x1 | fe(unit)",
        {"x1": 1, "x1[east]": 1, "x1[north]": -1, "lambda": 0.3},
        {"method": sp.Expansion(("east", "north"))},
    ),
    "units": ("y ~ x1 | fe(unit)", {"x1": 1}, {"method": sp.RandomCoefficients()}),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    formula, params, more = CASES[request.param]
    periods = 3 if "periods" in request.param else 8
    arguments = {"formula": formula, "W": panels.weights("row", 30), "index": INDEX, **more}
    data = panels.skeleton(30, periods).assign(west=lambda d: d["east"] < 0.5)
    data = sp.simulate(data=data, params=params, **arguments)
    return request.param, arguments, data, params, sp.fit(data=data, **arguments)


def test_each_family_recovers_its_parameters_and_a_study_starts_with_that_fit(case):
    _, arguments, data, params, res = case
    assert ((res.params - pd.Series(params)[res.params.index]).abs() < 3.5 * res.bse).all()
    study = sp.monte_carlo(
        data=data.drop(columns="d", errors="ignore"),
        params=params,
        draws=2,
        impacts=True,
        **arguments,
    )
    np.testing.assert_allclose(study.draws.loc[0], res.params, rtol=1e-6)
    assert study.params["truth"].to_dict() == params
    assert len(study.impacts) and study.impacts["truth"].notna().all()


def test_without_errors_a_fit_of_each_family_gives_its_predictions(case):
    name, *_, res = case
    found = sp.simulate(res, sigma2=0)
    # Endogenous regressors are drawn anew.
    predicted = res.predict(found) if name.startswith(("instr", "simul")) else res.predict()
    predicted = predicted["y"] if predicted.ndim == 2 else predicted
    np.testing.assert_allclose(found["y"], predicted, atol=1e-8)
    assert sp.monte_carlo(res, draws=2).params["truth"].tolist() == res.params.tolist()


@pytest.mark.parametrize("kind", ["wild", "parametric"])
def test_each_familys_bootstrap_errors_are_near_the_analytic_ones(case, kind):
    name, *_, res = case
    if name == "units":
        with pytest.raises(sp.ModelError, match="lies in their spread"):
            sp.bootstrap(res, kind)
    elif name == "regimes' lags" and kind == "wild":
        with pytest.raises(sp.ModelError, match=r"variance_ratio.*kind='parametric'"):
            sp.bootstrap(res, kind)
    else:
        found = sp.bootstrap(res, kind, draws=20, impacts=False)
        np.testing.assert_allclose(found.bse, res.bse, rtol=0.5)


@pytest.mark.parametrize(
    ("formula", "params", "more", "message"),
    [
        (SYSTEM, {**OF_SYSTEM, "rho[b]": 2}, {"error": "sar"}, r"rho\[b\] = 2 is outside"),
        (SYSTEM, OF_SYSTEM, {"error": "sar", "sigma2": [1, 2, 3]}, "one for each of the equations"),
        (SYSTEM, OF_SYSTEM, {"error": "sar", "sigma2": [[1, 2], [2, 1]]}, "no covariance matrix"),
        (["a ~ b - 1", "b ~ a - 1"], {"b[a]": 2, "a[b]": 0.5}, {}, "system is singular"),
        (["a ~ b:x1 - 1", "b ~ x1 - 1"], {"b:x1[a]": 1, "x1[b]": 1}, {}, "as it is written"),
        (["I(a - b) ~ x1 - 1", "b ~ x1 - 1"], {"x1[I(a - b)]": 1, "x1[b]": 1}, {}, "uses 'b'"),
        (["a ~ b - 1", "I(b / w) ~ x1 - 1"], {"b[a]": 1, "x1[I(b / w)]": 1}, {}, "b uses 'b'"),
        (SIMULTANEOUS, OF_SIMULTANEOUS, {"endogeneity": 0.1}, "from outside the model"),
        (
            "y ~ W(y) + W(y, m) - 1",
            {"lambda": 0.5, "lambda_m": 0.5},
            {"W_named": {"m": OTHER}},
            "outside",
        ),
        (SYSTEM, OF_SYSTEM, {"dispersion": {"x1": 1}}, "no use with SUR"),
        (
            "y ~ W(y) - 1",
            {"lambda": 0.5},
            {"dispersion": {"lambda": 0.3}, "method": sp.RandomCoefficients()},
            "must stay below 1",
        ),
    ],
)
def test_what_a_family_cannot_draw_is_refused(formula, params, more, message):
    with pytest.raises(sp.ModelError, match=message):
        sp.simulate(formula, panels.skeleton(8, 3), W, params, index=INDEX, **more)
