"""Settings, chains, awkward data and refusals."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from dense import dynamic
from dense.fitting import truth
from dense.gaussian import Dense
from dense.panels import skeleton, weights
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialpanel as sp

W = weights("row", 30)
MODEL = Dense(skeleton(30, 6), W, lag=True, random=("unit",))
DATA = MODEL.simulate(truth(MODEL))
LAG = "y ~ x1 + x2 + W(y) | fe(unit)"


def fit(formula=LAG, data=DATA, W=W, options=None, **chosen):
    method = sp.Bayes(**{"draws": 1000, "burn_in": 100, **chosen})
    return sp.fit(
        formula, data, W, **{"index": ("unit", "time"), "method": method, **(options or {})}
    )


def draws(res):
    return res.posterior().draws


def test_the_seed_fixes_the_draws_and_each_chain_has_its_own():
    first, other = draws(fit()), draws(fit(options={"seed": 1}))
    assert first.equals(draws(fit()))
    assert first.shape == (4000, 4)
    assert not np.isin(first["x1"], other["x1"]).any()
    assert first["x1"].is_unique
    assert draws(fit(chains=2)).equals(first.loc[[0, 1]])


@pytest.mark.parametrize("innovations", ["normal", "student"])
def test_threads_give_the_same_draws(innovations):
    with ThreadPoolExecutor(2) as pool:
        res = fit(innovations=innovations, executor=pool)
    assert draws(res).equals(draws(fit(innovations=innovations)))
    # The pool is closed, and would not pickle.
    assert draws(pickle.loads(pickle.dumps(res)).refit(DATA["y"])).equals(draws(res))


def test_processes_give_the_same_draws():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        res = fit(innovations="student", executor=pool)
    assert draws(res).equals(draws(fit(innovations="student")))


@settings(max_examples=5)
@given(st.integers(0, 99), st.floats(-8, 8), st.floats(-8, 8), st.sampled_from(["normal", 5.0]))
def test_order_labels_and_units_change_nothing_but_the_noise(seed, of_x, of_y, innovations):
    labels = np.random.default_rng(seed).permutation(30).astype(str)
    moved = DATA.assign(unit=labels[DATA.unit], x1=DATA.x1 * 10**of_x, y=DATA.y * 10**of_y)
    moved = moved.sample(frac=1, random_state=seed)
    kept, before = moved.copy(), fit(innovations=innovations)
    after = fit(data=moved, W=sp.Weights(W, ids=labels), innovations=innovations)
    scale = 10 ** np.array([of_y - of_x, of_y, 0])
    np.testing.assert_allclose((after.params / scale - before.params) / before.bse, 0, atol=0.12)
    np.testing.assert_allclose(after.bse / scale / before.bse, 1, atol=0.08)
    pd.testing.assert_frame_equal(moved, kept)


def test_short_chains_warn_and_have_not_converged():
    with pytest.warns(sp.ConvergenceWarning, match="Raise draws="):
        res = fit(draws=20)
    assert not res.converged
    assert "have not mixed well" in res.summary().as_text()


@pytest.mark.parametrize("deviation", [1e-4, 1e-12, 1e-100])
def test_a_tight_prior_at_zero_gives_the_model_without_the_term(deviation):
    res, without = fit(prior={"x1": (0, deviation)}), fit("y ~ x2 + W(y) | fe(unit)")
    assert res.bse["x1"] == pytest.approx(deviation, rel=0.05, abs=0)
    np.testing.assert_allclose(((res.params - without.params) / without.bse).dropna(), 0, atol=0.1)


def test_a_tight_prior_leaves_lancasters_term_as_it_is():
    data, formula = dynamic.simulate(W, 4), f"{dynamic.GENERAL} | fe(unit)"
    flat = fit(formula, data)
    name = "W(lag(y))"
    mean, covariance = flat.params[name] + flat.bse[name], flat.cov_params()[name]
    res = fit(formula, data, prior={name: (mean, 1e-8)})
    # The conditional mean of a nearly normal posterior.
    expected = flat.params + covariance / flat.bse[name]
    np.testing.assert_allclose((res.params - expected) / flat.bse, 0, atol=0.15)


@pytest.mark.parametrize("effects", ["fe(unit)", "fe(unit, time)", "re(unit) + fe(time)"])
@pytest.mark.parametrize("row", [7, 100])
def test_students_errors_ignore_a_gross_outlier(effects, row):
    """Row 7 is in the period that has no dummy of its own."""
    formula, spoilt = f"y ~ x1 + x2 | {effects}", DATA.assign(y=DATA.y.mask(DATA.index == row, 1e6))
    clean, res = (
        fit(formula, DATA.drop(row), innovations=4),
        fit(formula, spoilt, innovations=4, draws=2000),
    )
    slopes = ["x1", "x2"]
    np.testing.assert_allclose(((res.params - clean.params) / clean.bse)[slopes], 0, atol=0.2)
    np.testing.assert_allclose((res.bse / clean.bse)[slopes], 1, atol=0.12)


def test_the_summary_says_when_the_errors_may_have_no_variance():
    cauchy = DATA.assign(y=DATA.x1 + np.random.default_rng(0).standard_cauchy(len(DATA)))
    assert (
        "nu reaches down to 2" in fit("y ~ x1", cauchy, innovations="student").summary().as_text()
    )
    assert "nu reaches down to 2" not in fit(innovations="student").summary().as_text()


def test_an_explosive_panel_warns_and_gets_only_stable_draws():
    data = dynamic.simulate(W, 8, 0.75, 0.0, 0.3, effects=0.0, burn=0)
    with pytest.warns(sp.BoundaryWarning, match="not stable"):
        res = fit(dynamic.GENERAL, data, draws=2500)
    assert draws(res)[["lag(y)", "W(lag(y))", "lambda"]].sum(axis=1).max() < 1


def test_a_short_panel_near_a_unit_root_warns_that_the_correction_fails():
    data = dynamic.simulate(W, 3, 0.95, 0.0, 0.0, effects=0.0)
    with pytest.warns(sp.SpatialPanelWarning) as heard:
        res = fit("y ~ lag(y) | fe(unit)", data)
    assert any("has no peak" in str(each.message) for each in heard)
    assert "has no peak" in res.summary().as_text()


def test_dynamic_random_effects_allow_for_the_first_observations():
    wide, rng = weights("row", 400), np.random.default_rng(0)
    x, effects = rng.normal(size=(34, 400)), rng.normal(size=400)
    reach, y = np.linalg.inv(np.eye(400) - 0.3 * wide), [np.zeros(400)]
    for now in x:
        y.append(reach @ (0.4 * y[-1] + now + effects + rng.normal(size=400)))
    data = skeleton(400, 4).assign(x=x[-4:].ravel(), y=np.ravel(y[-4:]))
    res = fit("y ~ lag(y) + x + W(y) | re(unit)", data, wide)
    true = pd.Series({"Intercept": 0.0, "lag(y)": 0.4, "x": 1.0, "lambda": 0.3, "phi": 1.0})
    assert list(res.params.index) == list(true.index)
    assert ((res.params - true).abs() < 3 * res.bse).all()
    pooled = fit("y ~ lag(y) + x + W(y)", data, wide)
    assert pooled.params["lag(y)"] > 0.4 + 6 * res.bse["lag(y)"]


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ({"draws": 5}, "at least 10"),
        ({"draws": 100.5}, "whole number"),
        ({"chains": 0}, "at least 1"),
        ({"burn_in": True}, "whole number"),
        ({"draws": 10**13}, "more than is available"),
        ({"innovations": "t"}, "'normal', 'student'"),
        ({"innovations": 2}, "above 2"),
        ({"prior": [1, 2]}, "must map names"),
        ({"prior": {"x1": 1.0}}, "standard deviation"),
        ({"prior": {"x1": (0, 0)}}, "positive standard deviation"),
        ({"prior": {"x1": (np.nan, 1)}}, "finite mean"),
        ({"prior": {"sigma2": (-1, 1)}}, "positive mean"),
        ({"prior": {"x1": (1, 1e-17)}}, "too tight"),
        ({"prior": {"sigma2": (1, 1e-9)}}, "too tight"),
        ({"prior": {"lamda": (0, 1)}}, "Did you mean 'lambda'"),
        ({"prior": {"lambda": (5, 0.1)}}, "outside its range"),
        ({"prior": {"nu": (5, 1)}, "innovations": "student"}, "keeps its default"),
        ({"prior": {"phi": (1, 1)}, "formula": "y ~ x1 | re(unit)"}, "keeps its default"),
        ({"executor": 4}, "must be a concurrent.futures"),
        ({"options": {"vcov": "robust"}}, "no vcov"),
        ({"formula": "y ~ x1 | x2 ~ w"}, "no instruments"),
        ({"formula": "y ~ x1 | factors(1)"}, "need method='ml'"),
        ({"formula": "y ~ x1 + lag(y):x1"}, "no stable region"),
        ({"formula": "y ~ x1 + lag(y)", "options": {"error": "ar1"}}, "endogenous"),
        ({"formula": "y ~ x1 + lag(y) | re(region)"}, r"only in plain re\(unit\)"),
        ({"formula": "y ~ x1 | re(unit, time)", "options": {"error": "sar+ar1"}}, "at most 3"),
        ({"formula": "y ~ x1", "data": DATA.head(6), "W": None}, "degrees of freedom"),
        ({"innovations": 5, "options": {"error": "sma"}}, "error=None or 'sar'"),
        ({"innovations": 5, "options": {"correction": "none"}}, "concentrated"),
        (
            {
                "formula": "y ~ x1",
                "data": DATA.assign(y=1.0 * (DATA.y > 3.5)),
                "innovations": "student",
            },
            "'y' has few distinct values",
        ),
    ],
)
def test_what_cannot_be_sampled_is_refused(chosen, message):
    with pytest.raises(sp.ModelError, match=message):
        fit(**chosen)
