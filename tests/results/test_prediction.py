import pickle
import warnings
from copy import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from dense import prediction as dense
from dense.fitting import arguments, fitted, truth
from dense.gaussian import Dense
from dense.panels import dummies, skeleton, weights
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.results import diagonals

N = 12
CASES = {
    "ols": {},
    "sdm": {"lag": True, "durbin": True},
    "fe binary": {"lag": True, "fixed": ("unit",), "W": "binary"},
    "fe sar+ar1": {"lag": True, "fixed": ("unit",), "error": "sar+ar1"},
    "trends": {"lag": True, "fixed": ("unit", "trend"), "error": "ar1", "missing": 0.1},
    "re": {"random": ("unit",), "W": "islands", "lag": True},
    "anselin": {"random": ("unit",), "error": "sar", "W": "asymmetric"},
    "kkp ar1": {"random": ("unit",), "error": "sar+ar1", "spatial": "same", "lag": True},
    "own": {"random": ("unit",), "error": "sar", "spatial": "own"},
    "own unbalanced": {"random": ("unit",), "error": "sma", "spatial": "own", "missing": 0.15},
    "sec": {"random": ("unit",), "error": "sec", "spatial": "same"},
    "sma ar1": {"error": "sma+ar1", "missing": 0.15},
    "decay": {"random": ("unit",), "error": "decay+ar1"},
    "two-way": {"random": ("unit", "time"), "error": "sar", "lag": True},
    "nested": {"random": ("region", "unit"), "error": "ar1"},
    "fe and re": {"fixed": ("unit",), "random": ("time",), "lag": True},
    "weights": {"random": ("unit",), "error": "sar+ar1", "weighted": True, "missing": 0.15},
    "varying": {"random": ("unit",), "error": "sar", "lag": True, "W": "varying"},
    "second matrix": {"lag": True, "error": "sar+ar1", "W_error": weights("asymmetric", N, 3)},
}


def build(W="row", missing=0.0, periods=9, n=N, **options):
    """Periods 7 and 9 are new and 6 and 8 absent, so forecasts reach across gaps."""
    data = skeleton(n, periods + 1, missing)
    data = data[~data["time"].isin([6, 8])].reset_index(drop=True)
    W = {t: weights("row", n, t) for t in range(10)} if W == "varying" else weights(W, n)
    model = Dense(data, W, **options)
    model.simulate(truth(model))
    # Most differences move a coefficient, and leave Ω as it is.
    omega, skip = model.omega, {*model.X, "lambda", "sigma2"}
    kept = cache(lambda items: omega(dict(items)))
    model.omega = lambda p: kept(tuple(item for item in p.items() if item[0] not in skip))
    return model


def fit(model, old=None, **options):
    given = arguments(model, sp.DistanceDecay) | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.SpatialPanelWarning)
        return sp.fit(**given | {"data": model.data if old is None else model.data[old]})


def usable(result):
    """The covariance of the parameters that are inside their range."""
    names = [n for n in result.params.index if n not in result.boundary and result.bse[n] < np.inf]
    return result.cov_params().loc[names, names]


def forecast(result, model, old, **options):
    extra = {"weights": "w"} if model.weighted else {}
    extra |= {"W": model.W} if isinstance(model.W, dict) else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.DroppedWarning)
        return result.predict(model.data[~old].drop(columns="y"), **extra, **options)


@pytest.mark.parametrize("case", CASES)
def test_forecasts_and_their_errors_are_goldbergers(case):
    model = build(**CASES[case])
    old = (model.data["time"] < 6).to_numpy()
    result = fit(model, old)
    p = fitted(result)
    for kind in ("trend", "reduced", "blup"):
        found = forecast(result, model, old, kind=kind, intervals=True)
        assert found.index.equals(model.data.index[~old])
        assert_allclose(found["prediction"], dense.predict(model, p, old, kind)[~old], atol=1e-7)
        variance = dense.forecast_variance(model, p, old, kind)
        covariance, source = usable(result), model
        if kind != "blup":
            # The information matrix takes Wy at its expectation, and θ is of second order.
            names = [name for name in covariance if name in (*model.X, "lambda")]
            covariance = covariance.loc[names, names]
            mean = dense.predict(model, p, old, "reduced")
            source = copy(model)
            source.data = model.data.assign(y=mean)
        variance = variance + dense.spread_of(
            lambda q, source=source, kind=kind: dense.predict(source, q, old, kind), p, covariance
        )
        assert_allclose(found["std_error"], np.sqrt(variance[~old]), rtol=1e-4)


@pytest.mark.parametrize(
    "effects", [{"fixed": ("unit",)}, {"random": ("unit",), "spatial": "same"}]
)
def test_moment_estimates_go_through_the_same_predictor(effects):
    model = build(lag=True, error="sar", **effects)
    old = (model.data["time"] < 6).to_numpy()
    result = fit(model, old, method="gm")
    p, found = fitted(result), forecast(result, model, old, kind="blup", intervals=True)
    variance = dense.forecast_variance(model, p, old, "blup")
    variance = variance + dense.spread_of(
        lambda q: dense.predict(model, q, old, "blup"), p, usable(result)
    )
    assert_allclose(found["prediction"], dense.predict(model, p, old, "blup")[~old], atol=1e-7)
    assert_allclose(found["std_error"], np.sqrt(variance[~old]), rtol=1e-4)


def test_common_factors_are_not_silently_left_out():
    result = sp.fit("y ~ x1 | fe(unit) + csa()", build().data, index=("unit", "time"))
    for call in (result.predict, result.effects):
        with pytest.raises(sp.ModelError, match="csa"):
            call()


@pytest.mark.parametrize("case", ["fe sar+ar1", "kkp ar1", "own unbalanced", "decay", "weights"])
def test_in_sample_blup_is_kriging_from_the_other_rows(case):
    model = build(periods=4, n=10, **CASES[case])
    result = fit(model)
    p, found = fitted(result), result.predict(kind="blup", intervals=True)
    values, variance = dense.leave_one_out(model, p)
    variance += dense.spread_of(lambda q: dense.leave_one_out(model, q)[0], p, usable(result))
    assert_allclose(found["prediction"], values, atol=1e-7)
    assert_allclose(found["std_error"], np.sqrt(variance), rtol=1e-4)


@pytest.mark.parametrize("missing", [0.0, 0.15])
def test_confidence_intervals_are_those_of_the_fit_with_dummies(missing):
    model = build(missing=missing, lag=True, error="sar", fixed=("unit", "time"))
    result = fit(model, correction="none")
    p = fitted(result)
    _, covariance, slopes = dense.with_dummies(model, p, model.D)
    variance = (slopes @ covariance * slopes).sum(axis=1)
    assert_allclose(result.predict(intervals="confidence")["std_error"] ** 2, variance, rtol=1e-4)
    reach = np.linalg.inv(model.A(p))
    variance += p["sigma2"] * (reach @ model.omega(p) @ reach.T).diagonal()
    assert_allclose(result.predict(intervals=True)["std_error"] ** 2, variance, rtol=1e-4)


def test_without_spatial_terms_intervals_are_those_of_least_squares():
    model = build()
    result, X = fit(model), model.X.to_numpy()
    leverage = (X @ np.linalg.inv(X.T @ X) * X).sum(axis=1)
    found = result.predict(intervals=True, alpha=0.1)
    reach = 1.6448536269514722 * np.sqrt(result.sigma2 * (1 + leverage))
    assert_allclose(found["lower"], result.fittedvalues - reach)
    assert_allclose(found["upper"], result.fittedvalues + reach)


@pytest.mark.parametrize("kind", ["trend", "reduced", "blup"])
@pytest.mark.parametrize("case", ["trends", "two-way", "own", "decay"])
def test_fitted_and_new_periods_can_be_predicted_together(case, kind):
    model = build(**CASES[case])
    old = (model.data["time"] < 6).to_numpy()
    result, options = fit(model, old), {"kind": kind, "intervals": True}
    parts = pd.concat([result.predict(**options), forecast(result, model, old, **options)])
    assert_allclose(result.predict(model.data, **options), parts, rtol=1e-5)


def test_a_missing_row_or_period_is_filled_in_from_both_sides():
    for options, lost in [
        ({"error": "decay+ar1"}, lambda d: d.index % 7 == 3),
        ({"error": "sar+ar1", "lag": True}, lambda d: (d["time"] == 3).to_numpy()),
    ]:
        model = build(random=("unit",), **options)
        old = ~lost(model.data)
        result = fit(model, old)
        expected = dense.predict(model, fitted(result), old, "blup")[~old]
        assert_allclose(forecast(result, model, old, kind="blup"), expected, atol=1e-7)


def test_an_unseen_unit_has_a_new_random_effect_and_that_is_announced():
    model = build(random=("region", "unit"), error="sar", lag=True)
    model = Dense(
        model.data.query("unit != 0 or time > 5").reset_index(drop=True),
        model.W,
        lag=True,
        error="sar",
        random=model.random,
    )
    old = (model.data["time"] < 6).to_numpy()
    result = fit(model, old, W=sp.Weights(model.W, ids=range(N)))
    with pytest.warns(sp.InferenceWarning, match="no rows of unit 0"):
        found = forecast(result, model, old, kind="blup")
    assert_allclose(found, dense.predict(model, fitted(result), old, "blup")[~old], atol=1e-7)


@pytest.mark.parametrize("case", ["two-way", "fe sar+ar1", "weights"])
def test_colouring_probes_reproduce_the_exact_errors(case, monkeypatch):
    model = build(n=60, periods=7, **CASES[case])
    old = (model.data["time"] < 6).to_numpy()
    result = fit(model, old)

    def errors():
        tables = [
            forecast(result, model, old, kind="blup", intervals=True),
            forecast(result, model, old, intervals="confidence"),
            result.predict(intervals=True),
            *([result.random_effects()] if model.random else []),
        ]
        return np.concatenate([table["std_error"] for table in tables])

    exact = errors()
    monkeypatch.setattr(diagonals, "_EXACT", 20_000)
    probed = errors()
    assert not np.allclose(probed, exact, rtol=1e-9)
    assert_allclose(probed, exact, rtol=0.01)


@settings(max_examples=3)
@given(st.integers(0, 1000), st.floats(0.01, 100))
def test_row_order_labels_and_scale_change_nothing(seed, scale):
    model = build(lag=True, fixed=("unit",), error="ar1")
    old = (model.data["time"] < 6).to_numpy()
    expected = forecast(fit(model, old), model, old, kind="blup", intervals=True)
    labels = np.array([f"u{k}" for k in np.random.default_rng(seed).permutation(N)])
    data = model.data.assign(unit=labels[model.data["unit"]], y=scale * model.data["y"])
    data = data.sample(frac=1, random_state=seed)
    given = arguments(model) | {
        "data": data[data["time"] < 6],
        "W": sp.Weights(model.W, ids=labels),
    }
    found = sp.fit(**given).predict(data[data["time"] > 6], kind="blup", intervals=True)
    assert_allclose(found.sort_index() / scale, expected, rtol=1e-3, atol=1e-4)


def test_in_simulation_blup_beats_the_trend_and_intervals_cover():
    model = Dense(skeleton(40, 7), weights("row", 40), lag=True, random=("unit",))
    old, p, misses, covered = (model.data["time"] < 6).to_numpy(), truth(model), [], []
    for seed in range(14):
        y = model.simulate(p, seed)["y"][~old]
        result = fit(model, old)
        kinds = ("reduced", "blup")
        tables = [forecast(result, model, old, kind=kind, intervals=True) for kind in kinds]
        points = [forecast(result, model, old, kind="trend"), *(t["prediction"] for t in tables)]
        misses.append([((y - point) ** 2).mean() for point in points])
        covered.append([y.between(t["lower"], t["upper"]).mean() for t in tables])
    trend, reduced, blup = np.mean(misses, axis=0)
    assert blup < 0.7 * reduced and reduced < trend
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.025)


@pytest.mark.parametrize("case", ["re", "kkp ar1", "own unbalanced", "two-way", "nested", "decay"])
def test_random_effects_are_hendersons(case):
    model = build(**CASES[case])
    result = fit(model)
    p, found = fitted(result), result.random_effects()
    for name in model.random:
        values, variance = dense.random_effects(model, p, name)
        variance = variance + dense.spread_of(
            lambda q, name=name: dense.random_effects(model, q, name)[0], p, usable(result)
        )
        assert_allclose(found.loc[name, "estimate"], values, atol=1e-7)
        assert_allclose(found.loc[name, "std_error"], np.sqrt(variance), rtol=1e-4, atol=1e-7)


def test_random_effects_without_spatial_terms_are_shrunken_means():
    model = build(random=("unit",))
    result = fit(model)
    share = 8 * result.params["phi"] / (1 + 8 * result.params["phi"])
    expected = share * dummies(model.data, "unit").T @ result.resid / 8
    assert_allclose(result.random_effects()["estimate"], expected)


@pytest.fixture(scope="module")
def produc():
    loaded = sp.datasets.load("produc")
    data = loaded.data
    return data[data["year"] < 1985], data[data["year"] >= 1985], loaded.W


def test_new_data_use_the_stored_transforms_and_reach_back_for_lags(produc):
    past, future, _ = produc
    result = sp.fit(
        "log(gsp) ~ scale(emp) + lag(unemp) + between(unemp) | re(state)",
        past,
        index=("state", "year"),
    )
    every = pd.concat([past, future]).sort_values("year")
    columns = [
        1.0,
        (future["emp"] - past["emp"].mean()) / past["emp"].std(),
        every.groupby("state")["unemp"].shift()[future.index],
        future["state"].map(past[past["year"] > 1970].groupby("state")["unemp"].mean()),
    ]
    expected = sum(b * column for b, column in zip(result.params[:4], columns, strict=True))
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(future), expected)
    assert result.predict().index.equals(result.resid.index)


def test_a_row_without_a_regressor_stays_as_nan_and_the_data_are_untouched(produc):
    past, future, W = produc
    result = sp.fit("log(gsp) ~ unemp | re(state)", past, W, index=("state", "year"), error="sar")
    holed = future.assign(unemp=future["unemp"].mask(future.index == future.index[3]))
    before = holed.copy()
    with pytest.warns(sp.DroppedWarning):
        found = result.predict(holed, kind="blup", intervals=True)
    assert found.isna().all(axis=1).tolist() == holed["unemp"].isna().tolist()
    pd.testing.assert_frame_equal(holed, before)
    assert pickle.loads(pickle.dumps(result)).predict().equals(result.predict())


def test_what_cannot_be_predicted_is_refused_with_the_reason(produc):
    past, future, W = produc
    both = sp.fit("log(gsp) ~ W(log(gsp)) + unemp | fe(state, year)", past, W)
    one = sp.fit("log(gsp) ~ unemp | fe(state)", past, index=("state", "year"), weights="emp")
    larger = sp.Weights(50 * W.sparse, ids=W.ids)
    for call, message in [
        (lambda: both.predict(future), "no fixed effect for year 1985, 1986"),
        (lambda: one.predict(future.replace("OHIO", "GUAM")), "no fixed effect for state 'GUAM'"),
        (lambda: one.predict(future, intervals=True), "Pass weights="),
        (lambda: both.predict(past.assign(unemp=1.0), kind="blup"), "kind='reduced' for a scen"),
        (lambda: both.predict(kind="blup", intervals="confidence"), "no confidence interval"),
        (lambda: both.predict(kind="BLUP"), "Did you mean 'blup'"),
        (lambda: both.predict(intervals=0.95), "intervals=0.95"),
        (lambda: both.predict(W=W), "Pass the data too"),
        (lambda: both.predict(past, larger), "outside the range"),
        (lambda: both.predict(past.drop(columns="unemp")), "no column 'unemp'"),
        (both.random_effects, "no random effects"),
    ]:
        with pytest.raises(sp.SpatialPanelError, match=message):
            call()


def test_effects_that_the_fitted_rows_do_not_link_are_refused():
    data = build().data
    linked = (data["unit"] < 6) == (data["time"] < 3)
    result = sp.fit("y ~ x1 | fe(unit, time)", data[linked])
    assert_allclose(result.predict(data[linked]), result.fittedvalues)
    with pytest.raises(sp.DataError, match="not identified at unit"):
        result.predict(data[~linked])


def test_a_row_alone_in_its_fixed_effect_has_no_leave_one_out_prediction():
    data = build().data.query("unit > 0 or time == 0")
    result = sp.fit("y ~ x1 | fe(unit)", data, index=("unit", "time"))
    with pytest.warns(sp.InferenceWarning, match="unit 0, time 0"):
        found = result.predict(kind="blup", intervals=True)
    assert found.isna().any(axis=1).tolist() == (data["unit"] == 0).tolist()


def test_rows_without_an_index_are_all_new():
    data = build().data
    result = sp.fit("y ~ x1", data)
    expected = result.params["Intercept"] + result.params["x1"] * data["x1"][5:9]
    assert_allclose(result.predict(data[5:9], kind="blup", intervals=True)["prediction"], expected)
