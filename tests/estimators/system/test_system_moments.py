"""Three-stage least squares and moments for systems, against their matrix formulas."""

import numpy as np
import pytest
from dense import panels
from dense import system as dense
from scipy import linalg

import spatialpanel as sp

INDEX = ("unit", "time")
W, OTHER = panels.weights("row", 72), panels.weights("asymmetric", 72, seed=1)
DATA = dense.period_panel(W, 2)


def assert_matches(res, expected):
    delta, V, rhos, sargan = expected
    names = list(delta)
    assert res.params[names].to_numpy() == pytest.approx(list(delta.values()), abs=1e-6)
    assert res.cov_params().loc[names, names].to_numpy() == pytest.approx(V, abs=1e-7)
    assert res.params.filter(like="rho").to_numpy() == pytest.approx(rhos, abs=1e-6)
    if "3SLS" in res.glance().loc[0, "method"]:
        assert res.tests["Sargan"].statistic == pytest.approx(sargan, rel=1e-5)


@pytest.mark.parametrize("instruments", ["own", "all"])
@pytest.mark.parametrize("M", [None, W])
@pytest.mark.parametrize("equal", [(), ("x2", "lambda")])
def test_three_stages_follow_their_formula(instruments, M, equal):
    method, error = sp.SUR("gm", equal=equal, instruments=instruments), None if M is None else "sar"
    res = sp.fit("y ~ W(y) + x1 + x2", DATA, W, index=INDEX, method=method, error=error)
    assert_matches(res, dense.three_stages(dense.period_equations(DATA, W, M, equal), instruments))


def test_errors_may_have_their_own_weights():
    res = sp.fit(
        "y ~ W(y) + x1 + x2", DATA, W, index=INDEX, method=sp.SUR("gm"), error="sar", W_error=OTHER
    )
    assert_matches(res, dense.three_stages(dense.period_equations(DATA, W, OTHER)))


def test_with_nothing_to_instrument_the_last_stage_is_feasible_gls():
    res = sp.fit("y ~ x1 + x2", DATA, W, index=INDEX, method=sp.SUR("gm"), error="sar")
    assert_matches(res, dense.three_stages(dense.period_equations(DATA, None, W), "all"))


def test_a_simultaneous_system_with_fixed_effects_follows_the_formula():
    weights = panels.weights("row", 30)
    data = dense.response_panel(weights)
    formulas = ["a ~ W(a) + x1 + x2 | fe(unit, time) | b ~ w", "b ~ W(b) + x1 + w | fe(unit, time)"]
    res, whole = (
        sp.fit(formulas, data, weights, method="gm", error="sar"),
        panels.over_rows(weights, data),
    )
    first, second = dense.response_equations(data, whole, whole)
    first |= {
        "X": data[["x1", "x2", "b"]].to_numpy(),
        "names": ["x1[a]", "x2[a]", "b[a]", "lambda[a]", "rho[a]"],
        "H": np.column_stack([first["H"], data["w"]]),
    }
    D = np.hstack([panels.dummies(data, name) for name in INDEX])
    assert_matches(res, dense.three_stages([first, second], D=D))
    assert "feedback is not included" in res.impacts().notes[-1]
    assert "LM diagonal covariance" in res.diagnostics().skipped
    with pytest.raises(sp.ModelError, match="other equations' responses"):
        res.refit(data)


@pytest.mark.parametrize("effects", ["", " | fe(unit, time)"])
@pytest.mark.parametrize("lag", [False, True])
def test_with_a_diagonal_covariance_each_equation_is_the_plain_gm_fit(effects, lag):
    data = dense.response_panel(W)
    formulas = [
        f"{y} ~ x1 + {x}" + f" + W({y})" * lag + effects for y, x in (("a", "x2"), ("b", "w"))
    ]
    res = sp.fit(
        formulas, data, W, index=INDEX, error="sar", method=sp.SUR("gm", covariance="diagonal")
    )
    for formula, part in zip(formulas, res.equations().values(), strict=True):
        plain = sp.fit(formula, data, W, index=INDEX, error="sar", method="gm")
        assert part.params.to_numpy() == pytest.approx(plain.params.to_numpy(), abs=1e-6)
        # The two estimate σ² differently: from residuals over n, and from the moments.
        assert part.bse.to_numpy() == pytest.approx(plain.bse.to_numpy(), rel=0.02)
        ours, theirs = (r.cov_params()["rho"] / r.bse / r.bse["rho"] for r in (part, plain))
        assert ours.to_numpy() == pytest.approx(theirs.to_numpy(), abs=0.01)


def test_equal_coefficients_and_one_variance_give_the_plain_error_model():
    method = sp.SUR("gm", equal="all", covariance="scalar")
    res, plain = (
        sp.fit("y ~ x1 + x2", DATA, W, index=INDEX, error="sar", method=m) for m in (method, "gm")
    )
    assert res.params.to_numpy() == pytest.approx(plain.params.to_numpy(), abs=1e-6)


@pytest.mark.parametrize("estimator", ["ml", "gm"])
def test_robust_errors_keep_a_units_equations_together(estimator):
    res = sp.fit("y ~ x1 + x2", DATA, index=INDEX, method=sp.SUR(estimator), vcov="robust")
    X = linalg.block_diag(*(e["X"] for e in dense.period_equations(DATA)))
    weighted = np.kron(np.linalg.inv(res.summary().sigma), np.eye(72)) @ X
    scores = (weighted * res.resid.to_numpy()[:, None]).reshape(2, 72, -1).sum(axis=0)
    bread = np.linalg.inv(X.T @ weighted)
    assert res.cov_params().to_numpy() == pytest.approx(
        bread @ scores.T @ scores @ bread, abs=1e-10
    )


@pytest.mark.parametrize("vcov", ["cluster", sp.SpatialHAC(("east", "north"), cutoff=0.2)])
def test_with_a_diagonal_covariance_robust_errors_are_those_of_two_stages(vcov):
    data, formulas = (
        dense.response_panel(W),
        ["a ~ W(a) + x1 + x2 | fe(unit)", "b ~ x1 + w | fe(unit)"],
    )
    res = sp.fit(
        formulas, data, W, index=INDEX, method=sp.SUR("gm", covariance="diagonal"), vcov=vcov
    )
    plain = sp.fit(formulas[0], data, W, index=INDEX, method="gm", vcov=vcov)
    assert res.equations()["a"].bse.to_numpy() == pytest.approx(plain.bse.to_numpy())


@pytest.mark.filterwarnings("ignore::spatialpanel.errors.BoundaryWarning")
@pytest.mark.parametrize("estimator", ["ml", "gm"])
def test_standard_errors_match_the_spread_of_simulated_estimates(estimator):
    weights, rng = panels.weights("row", 150), np.random.default_rng(99)
    data = dense.period_panel(weights, 2)
    method = sp.SUR(estimator, equal="rho")
    res = sp.fit(
        "y ~ x1 + x2" + " + W(y)" * (estimator == "gm"),
        data,
        weights,
        index=INDEX,
        error="sar",
        method=method,
    )
    X, lam = np.array([e["X"] for e in dense.period_equations(data)]), 0.3 * (estimator == "gm")
    truth = np.array([1.0, 2.0, -2.0] * 2 + [lam] * 2 * (estimator == "gm") + [0.4])
    fits = [
        res.refit(
            dense.simulate(
                weights, X, [truth[:3]] * 2, [lam] * 2, [0.4] * 2, dense.covariance(2), rng
            ).ravel()
        )
        for _ in range(40)
    ]
    z = np.array([(fit.params - truth) / fit.bse for fit in fits])
    assert np.abs(z.mean(axis=0)).max() < 0.6
    assert z.std(axis=0) == pytest.approx(1.0, abs=0.35)
