from functools import cache

import numpy as np
import pandas as pd
import pytest
from dense import paths
from dense.dynamic import arrays, simulate
from dense.panels import weights
from dense.prediction import spread_of
from numpy.testing import assert_allclose

import spatialpanel as sp

N, T, STEPS = 10, 12, 3
INDEX = ("unit", "time")
RIGHT = "lag(y) + W(lag(y)) + lag(y, 2) + x + W(lag(x))"
W = weights("asymmetric", N)
DATA = simulate(W, T + STEPS - 1, rho=0.3, psi=0.3)
PAST, FUTURE = DATA[DATA["time"] < T], DATA[DATA["time"] >= T]


@cache
def fit(formula=f"y ~ W(y) + {RIGHT} | fe(unit)", error=None):
    return sp.fit(formula, PAST, W, index=INDEX, error=error, correction="none")


def omega(p):
    times, B = np.arange(T - 2 + STEPS), np.linalg.inv(np.eye(N) - p.get("rho", 0.0) * W)
    psi = p.get("psi", 0.0)
    return np.kron(psi ** np.abs(times[:, None] - times) / (1 - psi**2), B @ B.T)


@pytest.mark.parametrize(
    ("left", "error", "kind"),
    [
        ("y ~ W(y) +", None, "reduced"),
        ("y ~", None, "reduced"),
        ("y ~ W(y) +", "sar+ar1", "blup"),
        ("diff(y) ~ W(diff(y)) +", None, "reduced"),
        ("diff(y) ~", "ar1", "blup"),
    ],
)
def test_forecasts_and_their_errors_are_those_of_the_dense_recursion(left, error, kind):
    result, y, x = fit(f"{left} {RIGHT} | fe(unit)", error), arrays(PAST)[0], arrays(DATA)[1]

    def dense(p):
        return paths.forecasts(p, W, y, x, STEPS, omega(p), "diff" in left, kind == "blup")

    p = dict(result.params)
    found = result.predict(FUTURE.drop(columns="y"), kind=kind, intervals=True)
    assert_allclose(found["prediction"], dense(p)[0], atol=1e-9)
    variance = result.sigma2 * dense(p)[1] + spread_of(
        lambda q: dense(q)[0], p, result.cov_params()
    )
    # Except for "blup", Wy enters the effects' derivative by its expectation.
    tolerance = 1e-3 if kind == "reduced" and left.count("W") else 1e-5
    assert_allclose(found["std_error"] ** 2, variance, rtol=tolerance)


def test_the_fitted_rows_are_predicted_one_step_ahead():
    result = fit()
    reach = np.linalg.inv(np.eye(N) - result.params["lambda"] * W)
    surprise = result.resid.to_numpy().reshape(-1, N) @ reach.T
    assert_allclose(result.predict(), PAST["y"][2 * N :] - surprise.ravel())


@pytest.mark.parametrize("response", ["given", "absent", "wrong"])
def test_past_and_future_rows_can_be_predicted_together_in_any_order(response):
    result, data = fit(), DATA.sample(frac=1, random_state=0)
    if response == "wrong":
        data = data.assign(y=data["y"].where(data["time"] < T, 1e6))
    data = data.drop(columns="y") if response == "absent" else data
    before = data.copy()
    found = result.predict(data, intervals=True)
    expected = pd.concat([result.predict(intervals=True), result.predict(FUTURE, intervals=True)])
    pd.testing.assert_frame_equal(found, expected.reindex(data.index))
    pd.testing.assert_frame_equal(data, before)


def test_one_step_predictions_use_the_given_response():
    result = fit()
    forecasts = result.predict(FUTURE)
    assert_allclose(result.predict(FUTURE.assign(y=forecasts), one_step=True), forecasts)
    stepwise = result.predict(FUTURE, one_step=True)
    assert_allclose(stepwise[:N], forecasts[:N])
    assert np.abs(stepwise[N:] - forecasts[N:]).min() > 1e-4


def test_a_growth_rate_in_logarithms_is_forecast_like_a_difference():
    def levels(data):
        return data.assign(pop=np.exp(data["x"]), gdp=np.exp(data["y"] + data["x"])).drop(
            columns="y"
        )

    growth = "100 * log((gdp / pop) / lag(gdp / pop))"
    formula = f"I({growth}) ~ log(lag(gdp / pop)) + W(log(lag(gdp / pop))) + log(pop) | fe(unit)"
    result = sp.fit(formula, levels(PAST), W, index=INDEX, correction="none")
    expected = fit("diff(y) ~ lag(y) + W(lag(y)) + x | fe(unit)").predict(FUTURE, intervals=True)
    found = result.predict(levels(FUTURE).drop(columns="gdp"), intervals=True)
    assert_allclose(found, 100 * expected, rtol=1e-7)


def test_forecasts_take_other_tables_and_a_multiindex():
    polars = pytest.importorskip("polars")
    expected = fit().predict(FUTURE)
    assert_allclose(fit().predict(polars.DataFrame(FUTURE.to_dict("list"))), expected)
    assert_allclose(fit().predict(FUTURE.set_index(list(INDEX))[["x"]]), expected)


def test_forecast_intervals_cover_at_every_step():
    W, hits = weights("row", 120), []
    for seed in range(6):
        data = simulate(W, 18, tau=0.6, seed=seed, burn=15)
        past, future = data[data["time"] < 15], data[data["time"] >= 15]
        result = sp.fit("y ~ W(y) + lag(y) + W(lag(y)) + x | fe(unit)", past, W, index=INDEX)
        found = result.predict(future, intervals=True)
        hits.append(future["y"].between(found["lower"], found["upper"]).to_numpy().reshape(4, -1))
    assert_allclose(np.mean(hits, axis=(0, 2)), 0.95, atol=0.025)


@pytest.mark.filterwarnings("ignore::spatialpanel.DroppedWarning")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.predict(FUTURE[N:]), "later forecasts depend on it"),
        (lambda r: r.predict(FUTURE.drop(index=FUTURE.index[2]).assign(y=0.0)), "depend on it"),
        (lambda r: r.predict(FUTURE.assign(x=FUTURE["x"].shift(1))), "depend on it"),
        (lambda r: r.predict(FUTURE, kind="trend"), "one period ahead"),
        (lambda r: r.predict(kind="blup"), "after the fit only"),
        (lambda r: r.predict(FUTURE, one_step="yes"), "True or False"),
        (lambda _: fit("y ~ I(lag(y)^2) + x").predict(FUTURE), "only one period ahead"),
        (lambda _: fit("y ~ lag(y) + x | fe(unit, time)").predict(FUTURE), "no fixed effect"),
    ],
)
def test_forecasts_that_cannot_be_made_are_refused(call, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        call(fit("y ~ W(y) + lag(y) + x | fe(unit)"))
