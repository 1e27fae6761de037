"""Maximum likelihood for systems, against the Gaussian density and against plain panel fits."""

import numpy as np
import pytest
from dense import panels
from dense import system as dense
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import spatialpanel as sp
from spatialpanel.estimators.system import information

INDEX = ("unit", "time")
W, OTHER = panels.weights("row", 32), panels.weights("asymmetric", 32, seed=1)
DATA = dense.period_panel(W)
SMALL = panels.weights("row", 16)


def period_fit(lag, error, data=DATA, weights=W, tail="", fit=None, **settings):
    formula = "y ~ x1 + x2" + " + W(y)" * lag + tail
    options = {"index": INDEX, "error": "sar" if error else None, **(fit or {})}
    return sp.fit(formula, data, weights, method=sp.SUR(**settings), **options)


def response_fit(data, weights, effects, lag, error, **options):
    formulas = [
        f"{y} ~ {x}" + f" + W({y})" * lag + effects for y, x in (("a", "x1 + x2"), ("b", "x1 + w"))
    ]
    return sp.fit(formulas, data, weights, index=INDEX, error="sar" if error else None, **options)


def assert_is_peak(res, likelihood):
    """The level, a scoring step of nothing, and the inverse information."""
    names, x = likelihood.names, likelihood.point(res.params, res.summary().sigma.to_numpy())
    score, found = likelihood.score_and_information(x)
    V, k = np.linalg.inv(found), len(names)
    assert set(res.params.index) <= set(names)
    assert res.llf == pytest.approx(likelihood(x), abs=1e-7)
    assert res.aic == pytest.approx(2 * len(x) - 2 * res.llf)
    assert score @ V @ score < 1e-8
    names = [name for name in names if name in res.params]
    at = [likelihood.names.index(name) for name in names]
    scale = np.outer(res.bse[names], res.bse[names])
    assert res.cov_params().loc[names, names].to_numpy() / scale == pytest.approx(
        V[:k, :k][at][:, at] / scale, abs=1e-6
    )


@pytest.mark.parametrize(("lag", "error"), [(0, 0), (1, 0), (0, 1), (1, 1)])
@pytest.mark.parametrize("covariance", ["free", "diagonal", "scalar"])
def test_an_equation_for_each_period_is_at_the_peak_of_the_density(lag, error, covariance):
    equations = dense.period_equations(DATA, W if lag else None, W if error else None)
    assert_is_peak(
        period_fit(lag, error, covariance=covariance), dense.Likelihood(equations, covariance)
    )


@pytest.mark.parametrize(
    ("equal", "shared"),
    [
        ("slopes", ["x1", "x2"]),
        ("lambda", ["lambda"]),
        (["x2", "rho", "Intercept"], ["x2", "rho", "Intercept"]),
        ("all", ["Intercept", "x1", "x2", "lambda", "rho"]),
    ],
)
def test_restricted_fits_are_at_the_peak_of_the_density(equal, shared):
    assert_is_peak(
        period_fit(1, 1, equal=equal), dense.Likelihood(dense.period_equations(DATA, W, W, shared))
    )


def test_weights_may_differ_by_period_and_between_lag_and_errors():
    varying = {0: W, 1: panels.weights("islands", 32), 2: panels.weights("binary", 32) / 4}
    res = period_fit(1, 1, weights=varying, fit={"W_error": OTHER}, equal="lambda")
    assert_is_peak(res, dense.Likelihood(dense.period_equations(DATA, varying, OTHER, ["lambda"])))


def test_period_effects_are_transformed_away():
    equations = dense.period_equations(DATA, W, W, terms=("x1", "x2"))
    assert_is_peak(
        period_fit(1, 1, tail=" | fe(time)"), dense.Likelihood(equations, D=np.ones((32, 1)))
    )


@pytest.mark.parametrize("effects", [(), ("unit",), ("time",), ("unit", "time")])
@pytest.mark.parametrize(("lag", "error"), [(1, 0), (1, 1)])
def test_several_responses_are_at_the_peak_of_the_transformed_density(effects, lag, error):
    data = dense.response_panel(SMALL, missing=0.0 if effects else 0.15)
    whole = panels.over_rows(SMALL, data)
    D = np.hstack([panels.dummies(data, name) for name in effects]) if effects else None
    res = response_fit(data, SMALL, f" | fe({', '.join(effects)})" * bool(effects), lag, error)
    equations = dense.response_equations(
        data, whole, whole if error else None, intercept=not effects
    )
    assert_is_peak(res, dense.Likelihood(equations, D=D))


def test_equations_may_differ_in_their_spatial_lag():
    data = dense.response_panel(W, 1)
    res = sp.fit(["a ~ W(a) + x1 + x2", "b ~ x1 + w"], data, W, index="unit", error="sar")
    equations = [
        dense.response_equations(data, lag, W, intercept=True)[g] for g, lag in enumerate([W, None])
    ]
    assert_is_peak(res, dense.Likelihood(equations))


@pytest.mark.parametrize(("error", "missing"), [(1, 0.0), (0, 0.15)])
def test_without_correction_fixed_effects_are_dummies(error, missing):
    data = dense.response_panel(SMALL, 4, missing)
    res = response_fit(data, SMALL, " | fe(unit, time)", 1, error, correction="none")
    dummies = response_fit(data, SMALL, " + C(unit) + C(time)", 1, error)
    names = res.params.index
    assert res.params.to_numpy() == pytest.approx(dummies.params[names].to_numpy(), abs=1e-6)
    assert res.bse.to_numpy() == pytest.approx(dummies.bse[names].to_numpy(), rel=1e-6)
    assert (res.llf, res.aic, res.bic) == pytest.approx((dummies.llf, dummies.aic, dummies.bic))


def assert_same_fit(res, plain):
    assert list(res.params.index) == list(plain.params.index)
    assert np.abs((res.params - plain.params) / plain.bse).max() < 1e-4
    assert res.bse.to_numpy() == pytest.approx(plain.bse.to_numpy(), rel=1e-5)
    assert (res.llf, res.aic, res.bic) == pytest.approx((plain.llf, plain.aic, plain.bic), abs=1e-6)
    assert res.sigma2 == pytest.approx(plain.sigma2, rel=1e-5)
    assert res.resid.to_numpy() == pytest.approx(plain.resid.to_numpy(), abs=1e-4)


@pytest.mark.parametrize(("lag", "error"), [(0, 0), (1, 0), (0, 1), (1, 1)])
@pytest.mark.parametrize("tail", ["", " | fe(year)"])
def test_equal_coefficients_and_one_variance_give_the_plain_panel_fit(produc, lag, error, tail):
    formula = "log(gsp) ~ log(pcap) + log(emp) + unemp" + " + W(log(gsp))" * lag + tail
    options = {"index": ("state", "year"), "error": "sar" if error else None}
    method = sp.SUR(equal="all", covariance="scalar")
    res = sp.fit(formula, produc.data, produc.W, method=method, **options)
    assert_same_fit(res, sp.fit(formula, produc.data, produc.W, **options))


@pytest.mark.parametrize(
    ("kind", "tail"), [("islands", " | fe(time)"), ("row", " | fe(region:time)")]
)
def test_so_they_do_where_the_scores_are_corrected_for_the_effects(kind, tail):
    weights = panels.weights(kind, 32)
    res = period_fit(1, 0, weights=weights, tail=tail, equal="all", covariance="scalar")
    assert_same_fit(res, sp.fit("y ~ x1 + x2 + W(y)" + tail, DATA, weights, index=INDEX))


@pytest.mark.parametrize("effects", [" | fe(unit, time)", " | fe(region) + trend(unit)"])
def test_a_diagonal_covariance_gives_separate_fits_on_an_unbalanced_panel(effects):
    data = dense.response_panel(SMALL, 6, 0.15)
    res = response_fit(data, SMALL, effects, 1, 0, method=sp.SUR(covariance="diagonal"))
    plain = [sp.fit(part.formula, data, SMALL, index=INDEX) for part in res.equations().values()]
    assert res.llf == pytest.approx(plain[0].llf + plain[1].llf, abs=1e-6)
    for part, alone in zip(res.equations().values(), plain, strict=True):
        assert part.params.to_numpy() == pytest.approx(alone.params.to_numpy(), abs=1e-5)
        assert part.cov_params().to_numpy() == pytest.approx(
            alone.cov_params().to_numpy(), rel=1e-4, abs=1e-8
        )


def test_a_shared_slope_need_not_be_identified_within_a_period():
    data = DATA.assign(z=DATA["time"] ** 2.0)
    method = sp.SUR(equal="all", covariance="scalar")
    assert_same_fit(
        *(sp.fit("y ~ W(y) + x1 + z", data, W, index=INDEX, method=m) for m in (method, "ml"))
    )
    with pytest.raises(sp.ModelError, match=r"'z\[0\]' is zero in every row"):
        sp.fit("y ~ W(y) + x1 + z", data, W, index=INDEX, method=sp.SUR())


@pytest.mark.parametrize("seed", range(3))
def test_the_highest_peak_is_found_where_lambda_and_rho_can_trade_places(seed):
    rng, data = np.random.default_rng(seed), panels.skeleton(32, 2, seed=seed)
    X, omega = data[["x2"]].to_numpy().reshape(2, 32, 1), np.linalg.eigvals(W).real
    y = dense.simulate(W, X, [[0.2]] * 2, [0.7, -0.5], [-0.5, 0.7], dense.covariance(2), rng)
    res = sp.fit(
        "y ~ 0 + W(y) + x2", data.assign(y=y.ravel()), W, index=INDEX, error="sar", method=sp.SUR()
    )

    def minus(x):
        u = y - x[2:4, None] * (y @ W.T) - x[:2, None] * X[..., 0]
        e = u - x[4:, None] * (u @ W.T)
        return (
            16 * np.linalg.slogdet(2 * np.pi * np.e * e @ e.T / 32)[1]
            - np.log1p(-np.outer(x[2:], omega)).sum()
        )

    bounds = [(None, None)] * 2 + [(0.999 / omega.min(), 0.999)] * 4
    starts = [[0, 0, a, b, -a, -b] for a in (-0.6, 0.6) for b in (-0.6, 0.6)]
    heights = [-optimize.minimize(minus, start, bounds=bounds).fun for start in starts]
    assert np.ptp(heights) > 0.01
    assert res.llf == pytest.approx(max(heights), abs=1e-4)


def test_a_lambda_below_minus_one_is_found_with_sparse_factors():
    weights = panels.weights("row", 60)
    data = dense.period_panel(weights, 2, lam=-1.3, rho=0.0)
    fits = [period_fit(1, 0, data, weights, fit={"logdet": name}) for name in ("eigen", "cholesky")]
    assert fits[1].params["lambda[0]"] < -1.05
    assert_same_fit(*fits)


def test_an_estimate_at_the_end_of_its_range_warns():
    weights = panels.standardised(panels.weights("inverse", 32))
    data = DATA.assign(
        y=np.linalg.solve(
            np.eye(32) - 1.2 * weights, DATA["x2"].to_numpy().reshape(3, 32).T
        ).T.ravel()
    )
    data["y"] += 0.01 * DATA["w"]
    with pytest.warns(sp.BoundaryWarning, match=r"lambda\[\d\]"):
        res = period_fit(1, 0, data, weights, " | fe(time)", covariance="diagonal")
    assert res.converged
    assert res.equations()[0].boundary == ("lambda",)
    assert "is on the boundary" in res.impacts().notes[-1]


def test_probed_traces_are_close_to_exact_ones(monkeypatch):
    weights = panels.weights("row", 520)
    data = dense.period_panel(weights, 2, lam=0.6)
    probed = period_fit(1, 0, data, weights).bse
    monkeypatch.setattr(information, "_EXACT_UNITS", 520)
    monkeypatch.setattr(information, "_HELD", 500_000)
    exact = period_fit(1, 0, data, weights).bse
    assert 0 < np.abs(probed / exact - 1).max() < 1e-3


def test_a_regressor_far_from_zero_costs_no_accuracy():
    moved = period_fit(1, 0, DATA.assign(x1=DATA["x1"] + 1e7, y=DATA["y"] + 1e6), equal="lambda")
    res = period_fit(1, 0, equal="lambda")
    kept = [name for name in res.params.index if not name.startswith("Intercept")]
    assert moved.params[kept].to_numpy() == pytest.approx(res.params[kept].to_numpy(), abs=1e-6)
    assert moved.bse[kept].to_numpy() == pytest.approx(res.bse[kept].to_numpy(), rel=1e-6)


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.floats(-8, 8), st.sampled_from(["ml", "gm"]))
def test_order_labels_and_units_of_measure_change_no_conclusion(seed, power, estimator):
    data, rng = dense.response_panel(W, 2), np.random.default_rng(seed)
    method, labels = sp.SUR(estimator, equal=("lambda", "rho")), rng.permutation(32)
    res = response_fit(data, W, " | fe(unit)", 1, 1, method=method)
    changed = data.assign(b=data["b"] * 10**power, unit=labels[data["unit"]]).sample(
        frac=1, random_state=seed
    )
    other = response_fit(changed, sp.Weights(W, ids=labels), " | fe(unit)", 1, 1, method=method)
    assert other.tvalues.to_numpy() == pytest.approx(res.tvalues.to_numpy(), abs=1e-4)
    for name, test in res.tests.items():
        assert other.tests[name].statistic == pytest.approx(test.statistic, rel=1e-5)


@pytest.mark.parametrize("effects", [False, True])
def test_score_tests_are_those_of_the_density(effects):
    data = dense.response_panel(SMALL)
    whole, D = panels.over_rows(SMALL, data), None
    if effects:
        D = np.hstack([panels.dummies(data, name) for name in INDEX])
    lams, rhos = ["lambda[a]", "lambda[b]"], ["rho[a]", "rho[b]"]
    cases = {
        (0, 0): {
            "LM lag": (lams, ()),
            "LM error": (rhos, ()),
            "Robust LM lag": (lams, rhos),
            "Robust LM error": (rhos, lams),
            "LM lag and error": (lams + rhos, ()),
        },
        (1, 0): {"LM error": (rhos, ())},
        (0, 1): {"LM lag": (lams, ())},
    }
    for (lag, error), expected in cases.items():
        res = response_fit(
            data, SMALL, " | fe(unit, time)" * effects, lag, error, method=sp.SUR(equal="x1")
        )
        found = res.diagnostics()
        assert set(found) == {*expected, "LM diagonal covariance", "LR diagonal covariance"}
        for name, (tested, others) in expected.items():
            added = {*tested, *others}
            matrices = [
                whole if own or names[0] in added else None
                for own, names in ((lag, lams), (error, rhos))
            ]
            likelihood = dense.Likelihood(
                dense.response_equations(data, *matrices, ["x1"], not effects), D=D
            )
            x = likelihood.point(res.params, res.summary().sigma.to_numpy())
            assert found[name].statistic == pytest.approx(
                likelihood.score_test(x, tested, others), rel=1e-4
            )
            assert found[name].df == len(tested)


def test_with_a_diagonal_covariance_score_tests_add_up_those_of_the_equations():
    data = dense.response_panel(SMALL, 4, 0.15)
    res = response_fit(data, SMALL, " | fe(unit, time)", 0, 0, method=sp.SUR(covariance="diagonal"))
    alone = [
        sp.fit(part.formula, data, SMALL, index=INDEX).diagnostics()
        for part in res.equations().values()
    ]
    for name in ("LM lag", "LM error"):
        assert res.diagnostics()[name].statistic == pytest.approx(
            sum(d[name].statistic for d in alone), rel=1e-6
        )


def test_the_tests_of_a_diagonal_covariance_are_the_score_and_likelihood_ratio_tests():
    free, apart = period_fit(1, 1), period_fit(1, 1, covariance="diagonal")
    likelihood = dense.Likelihood(dense.period_equations(DATA, W, W))
    score, found = likelihood.score_and_information(
        likelihood.point(apart.params, apart.summary().sigma.to_numpy())
    )
    lm, lr = free.tests["LM diagonal covariance"], free.tests["LR diagonal covariance"]
    assert lm.statistic == pytest.approx(score @ np.linalg.solve(found, score), rel=1e-5)
    assert lr.statistic == pytest.approx(2 * (free.llf - apart.llf))
    assert (lm.df, lr.df, free.lr_test(apart).df) == (3, 3, 3)
