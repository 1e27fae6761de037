import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from dense import paths
from dense.dynamic import simulate
from dense.impacts import averages, delta
from dense.panels import standardised, weights
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.estimators import probes
from spatialpanel.results import diagonals

N, H = 14, 5
GENERAL = "y ~ W(y) + lag(y) + W(lag(y)) + x + W(x) + lag(x) + W(lag(x))"
SHOCK = np.bincount([3, 7], [2.0, -0.5], N)
CASES = {
    "general": (GENERAL, "row"),
    "binary": (GENERAL, "binary"),
    "asymmetric": (GENERAL, "asymmetric"),
    "islands": (GENERAL, "islands"),
    "two lags": (GENERAL + " + lag(y, 2) + W(lag(y, 2)) + lag(x, 2)", "asymmetric"),
    "recursive": ("y ~ lag(y) + W(lag(y)) + x", "row"),
    "no space": ("y ~ lag(y) + x + W(lag(x))", "row"),
    "static": ("y ~ W(y) + x + lag(x) + W(lag(x, 2))", "row"),
    "growth": ("diff(y) ~ W(diff(y)) + lag(y) + W(lag(y)) + x", "row"),
}


@cache
def panel(kind="row", n=N):
    W = weights(kind, n)
    return W, simulate(W / np.abs(np.linalg.eigvals(W)).max(), 25)


@cache
def fit(formula=GENERAL, kind="row", n=N):
    W, data = panel(kind, n)
    return sp.fit(f"{formula} | fe(unit)", data, W, index=("unit", "time"), correction="none")


def moved(result, scale=1.0, **values):
    """The fit with other values of tau, eta and delta, and its covariance scaled."""
    names = {"tau": "lag(y)", "eta": "W(lag(y))", "delta": "lambda"}
    params, estimate = result.params, result._estimate
    params.update(pd.Series({names[key]: value for key, value in values.items()}, dtype=float))
    covariance = scale * estimate.covariance
    return sp.Results(replace(estimate, values=params.to_numpy(), covariance=covariance))


def arrivals(p, W):
    return [paths.both(p, W, paths.lagged("x", k)) for k in range(3)]


def check(table, function, result, rtol=1e-7):
    values, errors = delta(function, dict(result.params), result.cov_params())
    assert_allclose(table.estimates, np.reshape(values, table.bse.shape), rtol=rtol, atol=1e-9)
    assert_allclose(table.bse, np.reshape(errors, table.bse.shape), rtol=1e-4, atol=1e-8)


def by_unit(S):
    return np.column_stack([S.diagonal(), *(S.sum(axis=k) - S.diagonal() for k in (1, 0))])


@pytest.mark.parametrize(
    ("case", "cumulative"),
    [*((case, True) for case in CASES), ("two lags", False), ("static", False)],
)
def test_impacts_at_each_horizon_are_those_of_the_dense_recursion(case, cumulative):
    result, W, growth = fit(*CASES[case]), panel(CASES[case][1])[0], case == "growth"

    def matrices(p):
        found = list(paths.responses(p, W, arrivals(p, W), H, cumulative, growth))
        return found + [paths.long_run(p, W, arrivals(p, W), growth)] * cumulative

    horizons = [*range(H + 1), *["long"] * cumulative]
    impacts = result.impacts(horizon=horizons, cumulative=cumulative)
    assert impacts.estimates.index.tolist() == [("x", h) for h in horizons]
    for table, summary in [
        (impacts, averages),
        (impacts.by_unit(), by_unit),
        (impacts.of_change({3: 2.0, 7: -0.5}), lambda S: S @ SHOCK),
    ]:
        check(table, lambda p, f=summary: np.array(list(map(f, matrices(p)))), result)
    for h, row in [("short", 0), (2, 2), (horizons[-1], -1)]:
        alone = result.impacts(horizon=h, cumulative=cumulative)
        assert_allclose(alone.estimates.loc["x"], impacts.estimates.iloc[row], atol=1e-9)
        assert_allclose(alone.bse.loc["x"], impacts.bse.iloc[row], atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("row", {"delta": 0.97, "tau": 0.6, "eta": -0.59}),
        ("row", {"delta": -1.1, "tau": 0.1, "eta": 0.1}),
        ("row", {"delta": 0.3, "tau": 0.9, "eta": 0.0}),
        ("asymmetric", {"delta": 0.95, "tau": 0.6, "eta": -0.58}),
        ("asymmetric", {"delta": -1.2, "tau": 0.1, "eta": 0.1}),
        ("asymmetric", {"delta": 0.0, "tau": 0.0, "eta": 0.99}),
    ],
)
def test_far_horizons_are_exact_near_a_pole_and_in_an_explosive_model(kind, values):
    result, W = moved(fit(GENERAL, kind), **values), panel(kind)[0]
    p = dict(result.params)
    expected = list(map(averages, paths.responses(p, W, arrivals(p, W), 70)))
    assert_allclose(result.impacts(horizon=range(71)).estimates, expected, rtol=1e-7)


def test_cumulative_impacts_reach_the_long_run_and_orders_sum_to_it():
    result = fit()
    long, late = result.impacts(horizon="long"), result.impacts(horizon=300)
    assert_allclose(late.estimates, long.estimates, rtol=1e-9)
    assert_allclose(late.bse, long.bse, rtol=1e-8)
    orders, p = long.by_order(2).estimates, result.params
    assert_allclose(orders.sum(), long.estimates.loc["x"])
    assert orders.iloc[0, 0] == pytest.approx((p["x"] + p["lag(x)"]) / (1 - p["lag(y)"]))


def test_a_spillover_that_has_not_arrived_is_exactly_zero():
    impacts = fit(*CASES["recursive"]).impacts(horizon=range(2))
    assert impacts.estimates["indirect"].iloc[0] == impacts.bse["indirect"].iloc[0] == 0
    assert impacts.estimates["indirect"].iloc[1] != 0


def test_a_regressor_that_enters_as_a_difference_has_exactly_no_long_run_impact():
    result = moved(fit("y ~ W(y) + lag(y) + diff(x) + W(diff(x))"), tau=0.3)
    for method in ("delta", "simulation"):
        impacts = result.impacts(method, horizon="long", variables="x", draws=20)
        assert not impacts.estimates.any(axis=None)
        assert not impacts.bse.any(axis=None)


def test_with_units_missing_each_periods_weights_are_taken_to_last():
    W, data = panel()
    data = data[~((data["unit"] < 3) & (data["time"] > 20))]
    result = sp.fit(GENERAL, data, W, index=("unit", "time"))
    shares = np.array([20 * N, 5 * (N - 3)]) / result.nobs

    def means(p):
        return sum(
            share * np.array(list(map(averages, paths.responses(p, M, arrivals(p, M), 3))))
            for share, M in zip(shares, [W, standardised(W[3:, 3:])], strict=True)
        )

    impacts = result.impacts(horizon=range(4))
    check(impacts, means, result)
    assert "taken to last" in str(impacts)


@pytest.mark.parametrize("kind", ["row", "asymmetric"])
def test_probes_give_the_impacts_of_a_large_panel(kind, monkeypatch):
    result, W = fit(GENERAL, kind, 250), panel(kind, 250)[0]
    for module, name, value in [(probes, "EXACT_ORDER", 10), (probes, "_ENTRIES", 16_000)]:
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(diagonals, "_EXACT", 20_000)
    p, impacts = dict(result.params), result.impacts(horizon=4)
    S = paths.responses(p, W, arrivals(p, W), 4)[-1]
    assert_allclose(impacts.estimates.loc["x"], averages(S), atol=1e-4)
    assert_allclose(impacts.by_unit().estimates, by_unit(S), atol=0.01)
    long = result.impacts(horizon="long").estimates.loc["x"]
    assert_allclose(long, averages(paths.long_run(p, W, arrivals(p, W))), rtol=1e-6)


@pytest.mark.parametrize(
    ("right", "row", "same"),
    [
        ("diff(x) + lag(x)", "x", "x + lag(x)"),
        ("x + diff(x) + lag(W(x)) + W(x)", "x", "x + lag(x) + W(diff(x)) + W(x)"),
        ("exp(x) + exp(lag(x))", "exp(x)", "diff(exp(x)) + lag(exp(x))"),
        ("x + scale(lag(x))", "x", "x + lag(x)"),
        ("diff(x) + lag(diff(x))", "diff(x)", "diff(x) + diff(diff(x))"),
    ],
)
def test_other_spellings_of_a_distributed_lag_have_the_same_impacts(right, row, same):
    one, other = (moved(fit(f"y ~ W(y) + lag(y) + {t}"), tau=0.3) for t in (right, same))
    options = {"horizon": [0, 1, 2, "long"]} | ({"variables": "x"} if "(diff(" in right else {})
    assert one.impacts(horizon="long").estimates.index.tolist() == [row]
    pd.testing.assert_frame_equal(*(r.impacts(**options).tidy() for r in (one, other)), atol=1e-6)


def test_lagged_polynomials_and_dummies_fold_into_their_variable():
    W, data = panel()
    data = data.assign(g=np.random.default_rng(0).choice(list("abc"), len(data)))
    formula = "y ~ W(y) + lag(y) + x + I(lag(x)^2) + g + lag(g) + W(W(x))"
    result = sp.fit(formula, data, W, index=("unit", "time"))
    slopes, eye = np.diag(2 * data[data["time"] < 25].groupby("unit")["x"].mean()), np.eye(N)

    def table(p):
        rows = [[p["x"] * eye + p["W(W(x))"] * W @ W, p["I(lag(x)^2)"] * slopes]]
        rows += [[p[f"{g}[T.{level}]"] * eye for g in ("g", "lag(g)")] for level in "bc"]
        return np.array([averages(S) for a in rows for S in paths.responses(p, W, a, 2)])

    impacts = result.impacts(horizon=range(3))
    assert impacts.estimates.index.unique("term").tolist() == ["x", "g[T.b]", "g[T.c]"]
    check(impacts, table, result, rtol=1e-6)


@pytest.mark.parametrize("case", ["general", "two lags", "recursive", "no space"])
def test_each_simulated_impact_is_the_dense_one_at_a_stable_draw(case):
    result, W = fit(*CASES[case]), panel(CASES[case][1])[0]
    impacts = result.impacts("simulation", horizon=[1, 4, "long"], draws=20)
    for values, found in zip(impacts._analysis.sample, impacts.draws, strict=True):
        p = dict(zip(result.params.index, values, strict=True))
        matrices = paths.responses(p, W, arrivals(p, W), 4)[[1, 4]]
        expected = [*map(averages, matrices), averages(paths.long_run(p, W, arrivals(p, W)))]
        assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("case", ["general", "asymmetric", "two lags"])
def test_exactly_the_unstable_draws_are_drawn_again_and_counted(case):
    result, W = moved(fit(*CASES[case]), 3, tau=0.8, eta=0.25, delta=-0.2), panel(CASES[case][1])[0]
    result = moved(result, tau=0.7, eta=-0.05, delta=0.1)
    with pytest.warns(sp.InferenceWarning) as caught:
        impacts = result.impacts("simulation", horizon="long", draws=300)
    assert "were drawn again" in str(caught[-1].message)
    assert "of 600 draws" in impacts.notes[-1]
    propagation, rng = impacts._analysis.propagation, np.random.default_rng(0)
    sample = result.params.to_numpy() + rng.normal(0, 0.2, (150, len(result.params)))
    roots = [paths.largest_root(dict(zip(result.params.index, v, strict=True)), W) for v in sample]
    assert (propagation.admissible(sample[:, propagation.positions]) == np.less(roots, 1)).all()


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"tau": 0.9, "eta": 0.2, "delta": 0.3}, "explosive"),
        ({"tau": -1.2, "eta": 0.0, "delta": 0.0}, "explosive"),
        ({"tau": 0.5, "eta": 0.19, "delta": 0.3}, "spatially cointegrated"),
    ],
)
def test_long_run_impacts_of_an_unstable_fit_are_refused_with_the_reason(values, reason):
    result = moved(fit(), **values)
    assert result.stability().classification == reason
    with pytest.raises(sp.ModelError, match=f"The model is {reason}.*finite horizon"):
        result.impacts(horizon="long")
    assert np.isfinite(result.impacts(horizon=10).bse).all(axis=None)


def test_a_unit_root_that_is_not_rejected_warns():
    with pytest.warns(sp.InferenceWarning, match="unit root is not rejected"):
        moved(fit(), tau=0.98, eta=0.0, delta=0.0).impacts(horizon="long")


@pytest.mark.parametrize("case", ["binary", "two lags", "no space", "growth"])
def test_a_shocks_path_and_the_convergence_effects_are_the_dense_ones(case):
    result, W, growth = fit(*CASES[case]), panel(CASES[case][1])[0], case == "growth"
    for lasting in (False, True):
        table = result.impulse_response({3: 2.0, 7: -0.5}, 3, cumulative=lasting)
        pushes = [SHOCK, *[lasting * SHOCK] * 3]
        check(table, lambda p, pushes=pushes: paths.run(p, W, pushes, growth), result)
    assert table.tidy().columns[:2].tolist() == ["horizon", "unit"]

    def effects(p):
        A, B = paths.system(p, W, growth)
        return averages(np.linalg.solve(A, sum(B)) - np.eye(N))

    found = result.convergence()
    check(found.effects, effects, result)
    values, errors = delta(
        lambda p: np.log([0.5]) / np.log(paths.largest_root(p, W, growth)),
        dict(result.params),
        result.cov_params(),
    )
    assert_allclose(found.half_life.iloc[-1][["estimate", "std_error"]], [*values, *errors], 1e-5)
    assert "Half-life" in str(found)


def test_half_lives_are_elhorsts_and_that_of_a_common_shock():
    lives = moved(fit(), tau=0.8, eta=-0.3, delta=0.25).convergence().half_life
    # Elhorst, "Spatial panel models and common factors": tau = 0.8 gives 3.1 periods.
    assert lives.loc["own", "estimate"] == pytest.approx(3.1, abs=0.01)
    assert lives.loc["common", "root"] ** lives.loc["common", "estimate"] == pytest.approx(0.5)
    assert lives.loc["common", "root"] == pytest.approx(0.5 / 0.75)
    assert (lives["conf_low"] < lives["estimate"]).all()
    assert moved(fit(), tau=1.1).convergence().half_life.loc["own", "estimate"] == np.inf


@settings(max_examples=4, deadline=None)
@given(st.integers(0, 1000), st.floats(0.01, 100))
def test_shuffling_relabelling_and_rescaling_change_no_t_value(seed, scale):
    W, data = panel()
    order = np.random.default_rng(seed).permutation(N)
    data = data.assign(unit=np.argsort(order)[data["unit"]], x=scale * data["x"])
    options = {"index": ("unit", "time"), "correction": "none"}
    data = data.sample(frac=1, random_state=seed)
    other = sp.fit(f"{GENERAL} | fe(unit)", data, W[np.ix_(order, order)], **options)
    assert_allclose(*(r.impacts(horizon=[3, "long"]).tvalues for r in (other, fit())), rtol=1e-5)


def test_tables_by_horizon_pickle_and_say_what_they_are():
    impacts = pickle.loads(pickle.dumps(fit().impacts(horizon=[2, "long"])))
    assert_allclose(
        impacts.by_unit().estimates["direct"].mean(), impacts.estimates["direct"].mean()
    )
    assert "x, horizon long" in str(impacts)
    assert "one period, 2 periods after" in str(fit().impacts(horizon=2, cumulative=False))
    assert "on the level" in str(fit(*CASES["growth"]).impacts(horizon="long"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *((lambda r, h=h: r.impacts(horizon=h), "horizon") for h in (-1, 2.0, True, "x", [], 501)),
        (lambda r: r.impacts(horizon="long", cumulative=False), "lasting change"),
        (lambda r: r.impacts(cumulative=False), "goes with a horizon"),
        (lambda r: r.impacts(horizon=1, cumulative="no"), "True or False"),
        (lambda r: r.impacts(horizon=1).by_order(), "by_order"),
        (lambda r: r.impulse_response(99), "no unit"),
        (lambda r: r.impulse_response(1, -1), "periods=-1"),
        (lambda r: moved(r, tau=50.0).impacts(horizon=400), "explode"),
        (lambda _: fit(*CASES["static"]).convergence(), "lacks a term"),
        (lambda _: fit(*CASES["static"]).stability(), "no lag of the response"),
        (lambda _: fit("y ~ lag(y) + lead(x)").impacts(horizon=1), "lead"),
        (lambda _: fit("y ~ I(lag(y)^2) + x").impacts(horizon="long"), "not a multiple"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        call(fit())


@pytest.mark.filterwarnings("ignore::spatialpanel.InferenceWarning")
@pytest.mark.parametrize(
    ("effects", "method"), [("fe(unit, time)", "ml"), ("fe(unit)", "gmm"), ("csa(lags=0)", "ml")]
)
def test_every_dynamic_estimator_has_long_run_impacts(effects, method):
    W, data = panel("row", 30)
    formula = f"y ~ W(y) + lag(y) + W(lag(y)) + x | {effects}"
    result = sp.fit(formula, data[data["time"] < 12], W, index=("unit", "time"), method=method)
    impacts = result.impacts(horizon="long")
    check(impacts, lambda p: averages(paths.long_run(p, W, arrivals(p, W))), result)
    assert ("factors are held fixed" in str(impacts)) == ("csa" in effects)
