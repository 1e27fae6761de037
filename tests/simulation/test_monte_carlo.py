import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from dense import panels

import spatialpanel as sp
from spatialpanel.parallel import generator
from spatialpanel.simulation.families import scenario
from spatialpanel.simulation.request import Request

W = panels.weights("row", 20)
TRUE = {"formula": "y ~ W(y) + x | fe(unit)", "W": W, "params": {"x": 0.2, "lambda": 0.5}}
TRUE["periods"] = 5


def fits(true, count, **changes):
    """The study's panels, each through the public ``fit``."""
    found = scenario(Request(**{"data": None, "seed": 0, "context": {}, **true}))
    frames = [found.frame.assign(**found.truth.draw(generator(0, j))) for j in range(count)]
    return [sp.fit(data=frame, **{**found.arguments, **changes}) for frame in frames]


def test_each_figure_follows_its_definition():
    tests = {"wald": "x = 0.2", "own": lambda res: res.pvalues["lambda"]}
    study, results = sp.monte_carlo(**TRUE, draws=25, alpha=0.3, tests=tests), fits(TRUE, 25)
    x, errors = (np.array([getattr(r, name)["x"] for r in results]) for name in ("params", "bse"))
    miss, rejected = x - 0.2, np.mean([r.pvalues["x"] < 0.3 for r in results])
    covered = np.mean([np.prod(r.conf_int(0.3).loc["x"] - 0.2) < 0 for r in results])
    rmse = np.sqrt(np.mean(miss**2))
    expected = {
        "truth": 0.2,
        "mean": x.mean(),
        "bias": miss.mean(),
        "bias_mcse": x.std(ddof=1) / 5,
        "rmse": rmse,
        "rmse_mcse": (miss**2).std(ddof=1) / 5 / (2 * rmse),
        "std_dev": x.std(ddof=1),
        "std_error": errors.mean(),
        "coverage": covered,
        "coverage_mcse": np.sqrt(covered * (1 - covered) / 25),
        "rejection": rejected,
        "rejection_mcse": np.sqrt(rejected * (1 - rejected) / 25),
        "draws": 25,
    }
    assert 0 < covered < 1 and 0 < rejected < 1
    assert study.params.loc["x"].to_dict() == pytest.approx(expected, rel=1e-9)
    assert study.tests.loc["wald", "rejection"] == pytest.approx(1 - covered)
    multiplier = 0.2 * np.linalg.inv(np.eye(20) - 0.5 * W)
    direct = np.trace(multiplier) / 20
    np.testing.assert_allclose(study.impacts["truth"], [direct, 0.4 - direct, 0.4])
    totals = [r.impacts().estimates.loc["x", "total"] for r in results]
    assert study.impacts.loc[("x", "total"), "mean"] == pytest.approx(np.mean(totals))
    assert "None of the 25 draws failed" in str(study) and "<table>" in study.as_html()


@pytest.mark.parametrize(
    ("true", "changes"),
    [
        ({"formula": "y ~ lag(y) + x | fe(unit)", "params": {"x": 1, "lag(y)": 0.5}}, {}),
        (
            {"formula": "y ~ lag(y) + x | fe(unit)", "params": {"x": 1, "lag(y)": 0.5}},
            {"method": "gmm"},
        ),
        ({"formula": "log(y) ~ x | csa()", "params": {"x": 1}, "periods": 12}, {}),
        (
            {"formula": "y ~ W(d) | fe(unit) | d + W(d) ~ z + W(z)", "params": {"d": 1, "W(d)": 1}},
            {"method": "gm"},
        ),
        ({}, {"formula": "scale(y) ~ lag(y) + x"}),
    ],
)
def test_a_reused_model_gives_what_a_new_fit_would(true, changes):
    study = sp.monte_carlo(**{**TRUE, **true}, fit=changes, draws=3)
    expected = [res.params for res in fits({**TRUE, **true}, 3, **changes)]
    np.testing.assert_allclose(study.draws, expected, rtol=1e-9)


def test_the_first_draw_is_simulates():
    res = sp.fit(TRUE["formula"], sp.simulate(**TRUE, seed=4), W, index=("unit", "time"))
    np.testing.assert_allclose(sp.monte_carlo(**TRUE, seed=4, draws=2).draws.loc[0], res.params)


def test_ignoring_space_misses_the_spillovers_that_the_true_model_covers():
    true = {**TRUE, "params": {"x": 1, "lambda": 0.5}, "periods": 10, "draws": 100}
    right, wrong = sp.monte_carlo(**true), sp.monte_carlo(**true, fit="y ~ x | fe(unit)")
    assert right.impacts["coverage"].min() > 0.88
    assert wrong.impacts.loc[("x", "total"), ["truth", "coverage"]].tolist() == pytest.approx(
        [2, 0]
    )


def test_what_the_true_model_lacks_is_zero_and_what_has_no_counterpart_is_unknown():
    wider = {"formula": "y ~ I(2 * x) + W(x) + lag(y)", "error": "ar1"}
    truth = sp.monte_carlo(**TRUE, fit=wider, draws=2, impacts=False).params["truth"]
    expected = {"Intercept": np.nan, "I(2 * x)": np.nan, "W(x)": 0, "lag(y)": 0, "psi": 0}
    assert truth.to_dict() == pytest.approx(expected, nan_ok=True)
    other = sp.monte_carlo(**TRUE, fit="exp(y) ~ x", draws=2).params
    assert other[["truth", "bias", "coverage"]].isna().all(axis=None)


def test_a_wider_family_has_the_true_models_values():
    settings = {**TRUE, "draws": 2, "impacts": False}
    lags = {"formula": "y ~ W(y) + W(y, m) + x + W(x) | fe(unit)"}
    lags["W_named"] = {"m": panels.weights("asymmetric", 20, seed=1)}
    truth = sp.monte_carlo(**settings, fit=lags).params["truth"]
    assert truth.to_dict() == {"x": 0.2, "W(x)": 0, "lambda": 0.5, "lambda_m": 0}
    study = sp.monte_carlo(**settings, fit={"method": sp.Regimes("time")})
    truth = study.params["truth"]
    assert truth.dropna().to_dict() == {**{f"x[{t}]": 0.2 for t in range(5)}, "lambda": 0.5}
    assert "no counterpart" in " ".join(str(study).split()) and "Regimes(" in str(study)


def test_a_fit_can_be_the_truth(produc):
    formula = "log(gsp) ~ log(pcap) | fe(state)"
    data, index = produc.data.query("year < 1973"), ("state", "year")
    res = sp.fit(formula, data, produc.W, index=index, error="sar", weights="unemp", vcov="robust")
    study = sp.monte_carlo(res, params={"rho": 0.0}, draws=2)
    assert study.params["truth"].tolist() == [res.params.iloc[0], 0.0]
    first = sp.simulate(res, params={"rho": 0.0})
    again = sp.fit(formula, first, produc.W, index=index, error="sar", weights=data["unemp"])
    np.testing.assert_allclose(study.draws.loc[0], again.params, rtol=1e-6)


def test_failures_are_counted_by_stage_and_reported():
    def moody(res):
        if res.params["x"] > 0.2:
            raise ArithmeticError("too high")
        return 0.5

    def seldom_infinite(rng, shape):
        return rng.standard_normal(shape) * (np.inf if rng.random() < 0.3 else 1)

    with pytest.warns(sp.ConvergenceWarning, match="The fit failed in .* of 20 draws"):
        study = sp.monte_carlo(**TRUE, draws=20, tests={"t": moody}, innovations=seldom_infinite)
    by_stage = study.failures.groupby("stage")["draw"].agg(list)
    assert by_stage["fit"] == study.draws.index[study.draws["x"].isna()].tolist()
    assert by_stage["tests"] == study.draws.index[study.draws["x"] > 0.2].tolist()
    assert (study.params["draws"] == 20 - len(by_stage["fit"])).all()
    assert study.tests.loc["t", "draws"] == 20 - len(study.failures)
    assert "ArithmeticError: too high" in str(study)


def test_estimates_on_a_boundary_are_kept_and_counted():
    true = {**TRUE, "formula": "y ~ x - 1 | re(unit)", "params": {"x": 1, "phi": 0}}
    study = sp.monte_carlo(**true, draws=12)
    assert study.warnings["BoundaryWarning"] == (study.draws["phi"] < 1e-8).sum() > 0
    assert study.failures.empty


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vcov": "robust"}, "go in fit="),
        ({"fit": {"eror": None}}, "Did you mean 'error'"),
        ({"fit": "y ~ nowhere"}, "no column 'nowhere'"),
        ({"tests": ["x = 1"]}, "tests must map"),
        ({"draws": 1}, "draws=1"),
        ({"alpha": 5}, "alpha=5"),
        ({"horizon": "far"}, "horizon='far'"),
        ({"horizon": 1, "impacts": False}, "cannot go with"),
        ({"executor": 2}, "executor=2"),
    ],
)
def test_bad_studies_are_refused_before_they_run(change, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        sp.monte_carlo(**TRUE, **change)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_no_bit_depends_on_the_executor():
    """On sparse matrices, whose patterns and factors are what a model keeps between fits."""
    data, large = panels.skeleton(160, 2), panels.weights("row", 160)
    params = {"W(x1)": 1, "phi": 0.05, "rho": 0.2}
    true = ("y ~ W(x1) - 1 | re(unit)", data, large, params)
    settings = {"index": ("unit", "time"), "error": "sar", "draws": 4}
    alone = sp.monte_carlo(*true, **settings)
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    for make in (lambda: ThreadPoolExecutor(3), lambda: ProcessPoolExecutor(2, context)):
        with make() as pool:
            shared = sp.monte_carlo(*true, **settings, executor=pool)
        for name in ("draws", "params", "impacts"):
            pd.testing.assert_frame_equal(
                getattr(shared, name), getattr(alone, name), check_exact=True
            )
        assert shared.warnings.equals(alone.warnings)
