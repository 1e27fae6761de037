"""Regimes and Expansion: against plain fits of the same columns, and against full matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense.panels import over_rows
from dense.varying import ByRegime, gradient, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spatialpanel as sp

DATA, W = sample(18, 8, lam=0.4)
DATA["g"] = np.array(["a", "b", "c"])[DATA["unit"] % 3]
DATA["late"] = DATA["time"] // 4
DATA["z"] = DATA["x2"] + np.random.default_rng(5).normal(size=len(DATA)) / 2
DATA["wx"] = over_rows(W, DATA) @ DATA["x1"]
DURBIN = "y ~ x1 + x2 + W(x1) + W(y) | fe(unit)"
PLACE = ("east", "north")


def fit(formula, method="ml", data=DATA, W=W, **options):
    return sp.fit(formula, data, W, index=("unit", "time"), method=method, **options)


def split(column, *names):
    """The data with a column for each name and regime, and the sum of those as a formula."""
    made = {
        f"{name}_{level}": DATA.get(name, 1.0) * (DATA[column] == level)
        for level in sorted(set(DATA[column]))
        for name in names
    }
    return DATA.assign(**made), " + ".join(made)


def delta(function, res):
    """A function of the named parameters, and its standard error."""
    names, values = res.params.index, res.params.to_numpy()

    def at(x):
        return function(dict(zip(names, x, strict=True)))

    slopes = gradient(at, values)
    return at(values), np.sqrt((slopes @ res.cov_params().to_numpy() * slopes).sum(axis=-1))


@pytest.mark.parametrize(
    ("column", "rest", "options"),
    [
        ("g", "W(y) | fe(unit, time)", {"vcov": "cluster"}),
        ("g", "x2 | re(unit)", {"error": "sar"}),
        ("g", "x2 + W(y) | fe(unit)", {"method": "gm", "error": "sar"}),
        ("g", "W(y) + lag(y) | fe(unit)", {}),
        ("g", "W(y) + lag(y) | fe(unit)", {"method": sp.DynamicML("recentred")}),
        ("time", "W(y) | fe(unit, time)", {"weights": "w"}),
    ],
)
def test_varying_slopes_are_the_plain_fit_of_the_split_columns(column, rest, options):
    options, (data, terms) = dict(options), split(column, "x1", "wx")
    method = options.pop("method", "ml")
    regimes = sp.Regimes(column, ["x1", "W(x1)"], method=method)
    res = fit(f"y ~ x1 + W(x1) + {rest}", regimes, **options)
    twin = fit(f"y ~ {terms} + {rest}", method, data, **options)
    names = [n.replace("W(x1)", "wx").replace("[", "_").rstrip("]") for n in res.params.index]
    assert_allclose([res.params, res.bse], [twin.params[names], twin.bse[names]], rtol=1e-5)
    assert res.aic == pytest.approx(twin.aic)
    levels = sorted(set(DATA[column]))
    same = [" = ".join(f"{name}_{level}" for level in levels) for name in ("x1", "wx")]
    assert_allclose(res.equality_test().statistic, twin.wald_test(same).statistic, rtol=1e-5)
    assert_allclose(res.equality_test("x1").pvalue, twin.wald_test(same[0]).pvalue, rtol=1e-4)
    assert res.tests["Spatial Chow"] == res.equality_test()
    new = {"intervals": "confidence"}
    assert_allclose(res.predict(DATA[::-1], **new), twin.predict(data[::-1], **new), rtol=1e-4)


def test_without_space_the_test_is_chows():
    res, plain = fit("y ~ x1 + x2", sp.Regimes("g")), fit("y ~ x1 + x2")
    apart = {g: fit("y ~ x1 + x2", data=rows, W=None) for g, rows in DATA.groupby("g")}
    ssr = sum((each.resid**2).sum() for each in apart.values())
    test = res.equality_test()
    assert_allclose(test.statistic, len(DATA) * ((plain.resid**2).sum() / ssr - 1))
    assert test.df == res.lr_test(plain).df == plain.lr_test(res).df == 6
    own = fit("y ~ x1 + x2", sp.Regimes("g", variance=True))
    assert_allclose(own.llf, sum(each.llf for each in apart.values()))
    for g, part in own.equations().items():
        assert_allclose([part.params, part.bse], [apart[g].params, apart[g].bse], rtol=1e-4)
        assert_allclose(part.sigma2, apart[g].sigma2, rtol=1e-4)
        pd.testing.assert_series_equal(part.resid, apart[g].resid, atol=1e-6)
        assert part.nobs == 48 and f"g = {g}" in part.summary().as_text()


def test_with_everything_by_period_the_fit_is_that_of_separate_cross_sections():
    data = DATA.query("time < 3")
    res = fit("y ~ x1 + x2 + W(y)", sp.Regimes("time", lag=True, variance=True), data)
    for time, part in res.equations().items():
        alone = sp.fit("y ~ x1 + x2 + W(y)", data[data["time"] == time], W, index="unit")
        assert_allclose([part.params, part.bse], [alone.params, alone.bse], rtol=1e-3, atol=1e-4)
        found, expected = part.impacts(), alone.impacts()
        assert_allclose(found.estimates, expected.estimates, rtol=1e-3, atol=1e-4)
        assert_allclose(found.bse, expected.bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("effects", "error", "settings"),
    [
        ("", None, {}),
        ("| fe(unit)", "sar", {}),
        ("| re(unit)", None, {"lag": True}),
        ("| fe(unit)", None, {"lag": True, "variance": True}),
    ],
)
def test_regimes_that_are_copies_of_each_other_give_back_the_plain_fit(effects, error, settings):
    data = pd.concat([DATA.assign(g="a"), DATA.assign(g="b", unit=DATA["unit"] + 18)])
    formula, both = f"y ~ x1 + W(y) {effects}", np.kron(np.eye(2), W)
    res = fit(formula, sp.Regimes("g", **settings), data, both, error=error)
    plain = fit(formula, "ml", data, both, error=error)
    assert_allclose(res.llf, plain.llf, rtol=1e-8)
    for part in res.equations().values():
        assert_allclose((part.params - plain.params) / plain.bse, 0, atol=1e-3)
        assert_allclose(part.impacts().estimates, plain.impacts().estimates, rtol=1e-3)
    assert all(test.statistic < 1e-5 for test in res.tests.values())


def test_the_common_factor_is_tested_only_where_the_durbin_model_nests_an_error_model():
    formula = "y ~ x1 + W(x1) + W(y) | fe(unit)"
    across = fit(formula, sp.Regimes("g")).diagnostics()
    assert "does not nest an error model" in across.skipped["Common factor"]
    durbin = fit(formula, sp.Regimes("late"))
    ratio = durbin.lr_test(fit("y ~ x1 | fe(unit)", sp.Regimes("late"), error="sar"))
    assert_allclose(sp.diagnostics.common_factor(durbin).statistic, ratio.statistic, rtol=1e-6)


def test_the_intervals_cover_and_the_chow_test_keeps_its_size():
    first, rng = fit("y ~ x1 + W(y) | fe(unit)", sp.Regimes("g")), np.random.default_rng(2)
    inverse = np.linalg.inv(np.eye(len(DATA)) - 0.4 * over_rows(W, DATA))
    fits = [first.refit(inverse @ rng.normal(DATA["x1"])) for _ in range(200)]
    covered = np.mean([abs(res.params - [1, 1, 1, 0.4]) < 1.96 * res.bse for res in fits], axis=0)
    assert ((covered >= 0.9) & (covered <= 0.99)).all()
    assert 0.01 <= np.mean([res.tests["Spatial Chow"].pvalue < 0.05 for res in fits]) <= 0.1


def test_the_level_shifts_where_fixed_effects_do_not_absorb_it():
    res = fit("y ~ x1 | fe(unit)", sp.Regimes("late"))
    assert list(res.params.index) == ["x1[0]", "Intercept[1]", "x1[1]"]
    moved = fit("y ~ I(x1 + 9) | fe(unit)", sp.Regimes("late"))
    assert_allclose(moved.equality_test().statistic, res.equality_test().statistic)
    assert_allclose(res.equality_test("Intercept").statistic, res.tvalues["Intercept[1]"] ** 2)
    assert len(fit("y ~ x1 | fe(unit, time)", sp.Regimes("late")).params) == 2


def test_instruments_are_split_with_the_regressor_that_they_serve():
    data, terms = split("g", "x2")
    instruments = split("g", "z")
    data = data.join(instruments[0].filter(like="z_"))
    res = fit("y ~ x1 | fe(unit) | x2 ~ z", sp.Regimes("g", "x2", method="gm"))
    twin = fit(f"y ~ x1 | fe(unit) | {terms} ~ {instruments[1]}", "gm", data)
    assert_allclose([res.params, res.bse], [twin.params, twin.bse])


@pytest.mark.parametrize(
    ("column", "lag", "variance"), [("g", True, True), ("late", True, False), ("g", False, True)]
)
def test_lambda_and_variance_by_regime_maximise_the_dense_likelihood(column, lag, variance):
    method = sp.Regimes(column, lag=lag, variance=variance)
    res, dense = fit(DURBIN, method, correction="none"), ByRegime(DATA, W, column)
    p = pd.concat([res.params, pd.Series({"sigma2": res.sigma2})])
    assert_allclose(res.llf, dense.loglik(p.to_dict()))
    slopes = gradient(lambda x: dense.loglik(dict(zip(p.index, x, strict=True))), p.to_numpy())
    assert_allclose(slopes[:-1] * res.bse, 0, atol=2e-3)
    plain = fit(DURBIN, correction="none")
    restricted = {**plain.params.to_dict(), "sigma2": plain.sigma2}
    test = res.lr_test(plain)
    assert_allclose(test.statistic, 2 * (res.llf - dense.loglik(restricted)))
    assert test.df == sum(each.df for each in res.tests.values())
    assert_allclose(res.predict(DATA[::-1]).sort_index(), res.predict())


@pytest.mark.parametrize(
    ("column", "terms", "lag"), [("g", None, False), ("late", "W(x1)", False), ("g", "x1", True)]
)
def test_a_regimes_impacts_are_those_of_a_change_in_its_rows(column, terms, lag):
    res, dense = fit(DURBIN, sp.Regimes(column, terms, lag=lag)), ByRegime(DATA, W, column)
    found, (values, errors) = res.impacts(variables="x1"), delta(dense.impacts, res)
    assert_allclose(found.estimates, values, rtol=1e-7)
    assert_allclose(found.bse, errors, rtol=1e-4)
    assert found.estimates.index[-1] == ("average", "x1")
    S, D = dense.S(res.params.to_dict()), np.eye(18)[DATA["unit"]]
    own = found.by_unit().estimates
    assert_allclose(own["direct"] + own["received"], D.T @ S.sum(axis=1) / 8)
    assert_allclose(found.by_order(2).estimates.sum(), values[-1], rtol=1e-6)
    if not lag:
        assert_allclose(res.impacts("simulation", variables="x1").bse, errors, rtol=0.15)


def test_dynamic_impacts_by_regime_reach_the_long_run():
    res = fit("y ~ x1 + W(x1) + W(y) + lag(y) | fe(unit)", sp.Regimes("g"))
    p, dense = res.params.to_dict(), ByRegime(DATA.query("time == 1"), W, "g")
    long = dense.impacts({name: value / (1 - p["lag(y)"]) for name, value in p.items()})
    found = res.impacts(horizon=[0, 60, "long"]).estimates
    for horizon, expected in ((0, dense.impacts(p)), (60, long), ("long", long)):
        assert_allclose(found.xs(horizon, level="horizon"), expected, rtol=1e-6)
    assert res.stability().tau == p["lag(y)"]


def test_expansion_is_the_fit_with_interactions_and_gives_each_unit_its_coefficient():
    res = fit(DURBIN, sp.Expansion(PLACE, 2, ["x1", "W(x1)"]))
    drift = "(east + north + I(east^2) + east:north + I(north^2))"
    twin = fit(f"y ~ x1 + x1:{drift} + wx + wx:{drift} + x2 + W(y) | fe(unit)")
    assert_allclose(res.llf, twin.llf)
    assert_allclose(res.params["x1[east*north]"], twin.params["x1:east:north"], rtol=1e-5)
    test = twin.wald_test([name for name in twin.params.index if ":" in name])
    assert_allclose(res.tests["Spatial drift"].statistic, test.statistic, rtol=1e-5)
    e, n = DATA["east"].to_numpy(), DATA["north"].to_numpy()
    h, big = np.column_stack([e**0, e, n, e * e, e * n, n * n]), over_rows(W, DATA)
    suffixes = ["", ":east", ":north", ":I(east^2)", ":east:north", ":I(north^2)"]

    def slopes(p, name):
        return h @ [p[name + suffix] for suffix in suffixes]

    def impacts(p):
        S = np.diag(slopes(p, "x1")) + slopes(p, "wx")[:, None] * big
        S = np.linalg.solve(np.eye(len(S)) - p["lambda"] * big, S)
        return np.array([S.trace(), S.sum() - S.trace(), S.sum()]) / len(S)

    own, found = res.unit_params().xs("W(x1)", level="term"), res.impacts()
    expected = delta(lambda p: slopes(p, "wx")[:18], twin)
    assert_allclose(own[["estimate", "std_error"]].T, expected, rtol=1e-4)
    assert_allclose([found.estimates.loc["x1"], found.bse.loc["x1"]], delta(impacts, twin), 1e-4)
    later = DATA.query("time == 3").assign(x2=0.0)
    assert_allclose(res.predict(later), twin.predict(later), rtol=1e-5)


@settings(max_examples=5)
@given(seed=st.integers(0, 99), scale=st.sampled_from([1e-3, 1e5]))
def test_order_labels_and_the_map_projection_change_no_conclusion(seed, scale):
    names = dict(zip("abc", np.random.default_rng(seed).permutation([7, 8, 9]), strict=True))
    data = DATA.assign(g=DATA["g"].map(names), east=(DATA["east"] + DATA["north"] + 99) * scale)
    data = data.sample(frac=1, random_state=seed)
    for method in (sp.Regimes("g"), sp.Expansion(PLACE, 2)):
        first, second = (fit("y ~ x1 + W(y) | fe(time)", method, each) for each in (DATA, data))
        assert_allclose(second.equality_test().statistic, first.equality_test().statistic, 1e-5)


def test_results_pickle_refit_and_diagnose():
    for method in (sp.Regimes("late"), sp.Regimes("late", [], lag=True), sp.Expansion(PLACE)):
        res = pickle.loads(pickle.dumps(fit(DURBIN, method)))
        again = res.refit(2 * DATA["y"])
        assert_allclose(again.tvalues, res.tvalues, rtol=1e-3)
        assert res.equality_test().name in again.summary().as_html()
        assert len(res.effects()) == 18
    data, terms = split("g", "x1")
    found = fit("y ~ x1 | fe(unit)", sp.Regimes("g")).diagnostics().tidy()
    expected = fit(f"y ~ {terms} | fe(unit)", data=data).diagnostics().tidy()
    assert_allclose(found["statistic"], expected["statistic"], rtol=1e-5)


def test_a_covariance_that_cannot_carry_the_test_costs_only_the_test():
    res = fit("y ~ x1 + x2 + wx", sp.Regimes("time"), vcov="cluster")
    assert not res.tests and "No test of equality" in res.summary().as_text()
    with pytest.raises(sp.ModelError, match="singular"):
        res.equality_test()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sp.Regimes(["g"]), "name of a data column"),
        (lambda: sp.Regimes("g", []), "must name regressors"),
        (lambda: sp.Regimes("g", lag="yes"), "True or False"),
        (lambda: sp.Regimes("g", method="gmm"), "write the interactions"),
        (lambda: sp.Regimes("g", variance=True, method="gm"), "need method='ml'"),
        (lambda: sp.Expansion(PLACE, 0), "whole number"),
        (lambda: sp.Expansion(("east", "east")), "twice"),
        (lambda: fit("y ~ x1", sp.Regimes("h")), "'h'"),
        (lambda: fit("y ~ x1", sp.Regimes("g"), DATA.assign(g=1)), "only one regime"),
        (lambda: fit("y ~ x1", sp.Regimes("w")), "too many"),
        (lambda: fit("y ~ x1", sp.Regimes("g"), DATA.assign(g=DATA.index < 1)), "g True has fewer"),
        (
            lambda: fit("y ~ x1", sp.Regimes("g", variance=True), DATA.assign(g=DATA.index < 2)),
            "fewer rows than the 3 parameters",
        ),
        (lambda: fit("y ~ x1", sp.Regimes("g", "x11")), "Did you mean 'x1'"),
        (lambda: fit("y ~ x1", sp.Regimes("g", lag=True)), "not in the formula"),
        (lambda: fit("y ~ x1 + W(y)", sp.Regimes("g", "lambda")), "lag=True"),
        (lambda: fit("y ~ x1 + lag(y)", sp.Regimes("g", "lag(y)")), "response's past"),
        (lambda: fit("y ~ x1 + lag(y)", sp.Regimes("g", variance=True)), "static"),
        (lambda: fit("y ~ x1 | fe(unit)", sp.Regimes("g", "Intercept")), "absorb"),
        (lambda: fit("y ~ W(y) | fe(unit)", sp.Regimes("g")), "no coefficient that can vary"),
        (lambda: fit("y ~ x1 + late", sp.Regimes("late")), "'late.0.' is zero"),
        (lambda: fit("y ~ x1", sp.Regimes("g", "x1")).equality_test("Intercept"), "not among"),
        (lambda: fit("y ~ x1", sp.Regimes("g")).predict(DATA.assign(g="d")), "for g 'd'"),
        (lambda: fit("y ~ x1", sp.Regimes("g")).predict(DATA.drop(columns="g")), "'g'"),
        (lambda: fit("y ~ x1", sp.Regimes("g")).unit_params(), "equations"),
        (lambda: fit("y ~ x1", sp.Regimes("g")).equations()["a"].predict(), "one regime"),
        (lambda: fit("y ~ x1", sp.Expansion("x2")), "changes over time"),
        (lambda: fit("y ~ x1", sp.Expansion("w"), DATA.assign(w=1.0)), "same for every unit"),
        (lambda: fit("y ~ x1", sp.Expansion(PLACE)).equations(), "unit_params"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(call, words):
    with pytest.raises(sp.SpatialPanelError, match=words):
        call()
