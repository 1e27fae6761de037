from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dense import bayes, dynamic
from dense.fitting import truth
from dense.gaussian import Dense
from dense.panels import skeleton, weights
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialpanel as sp

INDEX = ("unit", "time")


def panel(n=14, periods=4, **options):
    model = Dense(skeleton(n, periods), weights("row", n), **options)
    return model.simulate(truth(model)), model.W


@pytest.mark.parametrize(
    ("effects", "options", "models"),
    [
        ("", {}, ["OLS", "SLX", "SAR", "SDM", "SEM", "SDEM"]),
        ("| fe(unit, time)", {"fixed": ("unit", "time")}, ["SDM", "SEM", "SAC"]),
        ("| re(unit)", {"random": ("unit",)}, ["OLS", "SAR", "SEM"]),
    ],
)
def test_marginal_likelihoods_are_those_of_quadrature(effects, options, models):
    data, W = panel(lag=True, **options)
    found = sp.model_probabilities(
        f"y ~ x1 + x2 + W(x1) {effects}", data, W, index=INDEX, models=models
    )
    expected = []
    for name in models:
        lag, durbin = name in ("SAR", "SDM", "SAC"), name in ("SLX", "SDM", "SDEM")
        error = "sar" * (name in ("SEM", "SDEM", "SAC"))
        expected.append(bayes.log_marginal(Dense(data, W, lag, durbin, error, **options), 24))
    np.testing.assert_allclose(found.table["log_marginal"], expected, atol=0.01)
    odds = np.exp(np.subtract(expected, max(expected)))
    np.testing.assert_allclose(found.by_model[models], odds / odds.sum(), atol=0.005)


@pytest.mark.parametrize("effects", [False, True])
def test_dynamic_marginal_likelihoods_are_those_of_quadrature(effects):
    W = weights("row", 10)
    data = dynamic.simulate(W, 6, 0.3, effects=1.0 * effects)
    formula = "y ~ lag(y) + W(lag(y)) + x" + " | fe(unit)" * effects
    found = sp.model_probabilities(formula, data, W, index=INDEX, models=["SAR"])
    expected = bayes.dynamic_log_marginal(data, W, effects, 24)
    assert found.table["log_marginal"].iloc[0] == pytest.approx(expected, abs=0.02)


def test_the_true_model_and_weights_are_found():
    W = weights("row", 60)
    model = Dense(skeleton(60, 6), W, lag=True, durbin=True, fixed=("unit",))
    data = model.simulate(truth(model) | {"lambda": 0.6, "W(x1)": 1.0})
    candidates = {"other": weights("row", 60, seed=1), "true": W}
    found = sp.model_probabilities("y ~ x1 + x2 | fe(unit)", data, candidates, index=INDEX)
    assert found.table["probability"].idxmax() == ("true", "SDM")
    assert found.by_weights["true"] > 0.999
    assert found.by_model.sum() == pytest.approx(1)
    assert "By weights:" in repr(found)


@pytest.mark.parametrize(("tau", "best"), [(0.0, "static SAR"), (0.3, "SAR")])
def test_the_bias_of_fixed_effects_does_not_pass_for_dynamics(tau, best):
    W, formula = weights("row", 150), "y ~ lag(y) + x | fe(unit, time)"
    panels = [dynamic.simulate(W, 3, tau, 0.0, seed=seed) for seed in range(3)]
    found = [sp.model_probabilities(formula, p, W, models=["SAR", "static SAR"]) for p in panels]
    assert min(each.by_model[best] for each in found) > 0.5


@settings(max_examples=4)
@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-2, 2), st.floats(-100, 100))
def test_units_of_measurement_change_no_probability(of_x, of_y, of_W, shift):
    data, W = panel(lag=True)
    moved = data.assign(x1=(data.x1 + shift) * 10**of_x, y=(data.y + shift) * 10**of_y)
    options = {"index": INDEX, "models": ["SAR", "SDM", "SEM"]}
    before = sp.model_probabilities("y ~ x1 + x2", data, W, **options)
    after = sp.model_probabilities("y ~ x1 + x2", moved.iloc[::-1], W * 10**of_W, **options)
    np.testing.assert_allclose(after.by_model, before.by_model, rtol=0.005)


def test_an_executor_changes_nothing():
    data, W = panel(lag=True)
    alone = sp.model_probabilities("y ~ x1", data, W, index=INDEX)
    with ThreadPoolExecutor(2) as pool:
        shared = sp.model_probabilities("y ~ x1", data, W, index=INDEX, executor=pool)
    assert shared.table.equals(alone.table)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1", {"models": "SAR"}, "must list"),
        ("y ~ x1", {"models": ["SRA"]}, "not known"),
        ("y ~ x1", {"models": ["SAR", "SAR"]}, "twice"),
        ("y ~ x1", {"models": ["static SAR"]}, "needs no 'static'"),
        ("y ~ x1 + lag(y) | re(unit)", {"models": ["static SAR"]}, "Use fixed effects"),
        ("y ~ 1", {}, "leave SDM out"),
        ("y ~ x1 | x2 ~ w", {}, "instruments"),
        ("y ~ x1 | factors(1)", {}, "factors"),
        ("y ~ x1", {"W": None}, "Pass weights"),
        ("y ~ x1", {"W": dict.fromkeys(range(4), weights("row", 14))}, "are the periods"),
        (
            "W(y) ~ x1",
            {"W": {"a": weights("row", 14), "b": weights("binary", 14)}},
            "different data",
        ),
    ],
)
def test_what_cannot_be_compared_is_refused(formula, options, message):
    data, W = panel()
    with pytest.raises(sp.SpatialPanelError, match=message):
        sp.model_probabilities(formula, data, index=INDEX, **{"W": W, **options})
