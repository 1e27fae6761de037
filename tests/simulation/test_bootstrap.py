import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from dense import fitting, panels
from dense.gaussian import Dense

import spatialpanel as sp
from spatialpanel.simulation.experiments import resampler

INDEX = ("unit", "time")
W = panels.weights("row", 30)


def fit(formula, params, periods=8, missing=0.0, truth=(), **options):
    data, error = panels.skeleton(30, periods, missing), options.get("error")
    data = sp.simulate(formula, data, W, params, index=INDEX, error=error, **dict(truth))
    return sp.fit(formula, data, W, index=INDEX, **options)


@pytest.fixture(scope="module")
def lag():
    return fit("y ~ W(y) + x1 | fe(unit, time)", {"x1": 1, "lambda": 0.4})


def test_intervals_follow_their_definitions(lag):
    found, draw = sp.bootstrap(lag, draws=19, seed=3), resampler(lag._estimate, "wild")
    again = [sp.Results(draw(sp.parallel.generator(3, j))) for j in range(19)]
    for table, read in (
        (found, lambda r: (r.params["lambda"], r.bse["lambda"])),
        (found.impacts, lambda r: (r.impacts().estimates.iloc[0, 2], r.impacts().bse.iloc[0, 2])),
    ):
        (estimate, error), (values, errors) = read(lag), np.array([read(r) for r in again]).T
        ordered, t = np.sort(values), np.sort((values - estimate) / errors)
        for method, ends in {
            "percentile": ordered[[1, 17]],
            "basic": 2 * estimate - ordered[[17, 1]],
            "studentized": estimate - error * t[[17, 1]],
        }.items():
            np.testing.assert_allclose(table.conf_int(0.2, method).iloc[-1], ends)
        row = table.tidy(0.2).iloc[-1]
        assert [row["bias"], row["std_error"]] == pytest.approx(
            [values.mean() - estimate, values.std(ddof=1)]
        )
    with pytest.warns(sp.InferenceWarning, match="at least 39"):
        found.conf_int()
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


@pytest.mark.parametrize("correction", ["auto", "none"])
@pytest.mark.parametrize("kind", ["wild", "parametric"])
def test_the_draws_make_up_for_the_degrees_of_freedom_of_fixed_effects(kind, correction):
    formula, data = "y ~ x - 1 | fe(unit)", {"W": panels.weights("row", 300), "periods": 2}
    data = sp.simulate(formula, params={"x": 1}, **data)
    res = sp.fit(formula, data, index=INDEX, correction=correction)
    right = sp.fit(formula, data, index=INDEX).bse["x"]  # √2 times that of correction="none"
    assert sp.bootstrap(res, kind, draws=200).bse["x"] == pytest.approx(right, rel=0.15)


def test_the_wild_bootstrap_has_hc2s_variance_in_an_unbalanced_heteroskedastic_panel():
    data = panels.skeleton(40, 4, 0.4)
    data["y"] = data["x1"] + data["x2"] ** 2 * np.random.default_rng(1).normal(size=len(data))
    res = sp.fit("y ~ x2 | fe(unit)", data, index=INDEX)
    wild = resampler(res._estimate, "wild").equation.resampled
    sizes = data.groupby("unit")["y"].transform("size")
    free, kept = len(data) - 40, (1 - 1 / sizes).replace(0, np.inf)
    expected = res.resid / np.sqrt(kept * (free - 1) / free)
    assert (sizes == 1).any()
    np.testing.assert_allclose(wild.errors(np.ones(len(data))), expected, atol=1e-12)


@pytest.mark.parametrize(
    "settings",
    [
        {"error": "sar+ar1", "random": ("unit",), "spatial": "own"},
        {"error": "sec", "random": ("unit", "time"), "weighted": True},
        {"error": "sma", "fixed": ("unit", "time")},
    ],
)
@pytest.mark.filterwarnings("ignore::spatialpanel.errors.SpatialPanelWarning")
def test_wild_errors_are_a_root_of_the_fitted_covariance_times_the_residuals(settings):
    model = Dense(panels.skeleton(10, 5), panels.weights("row", 10), **settings)
    model.simulate(fitting.truth(model))
    res = sp.fit(**fitting.arguments(model))
    wild = resampler(res._estimate, "wild").equation.resampled
    root = np.column_stack([wild.errors(s) for s in np.eye(50)]) / wild.innovations
    np.testing.assert_allclose(root @ root.T, model.omega(fitting.fitted(res)), atol=1e-7)
    np.testing.assert_allclose(root @ (wild.innovations / wild.scale), res.resid, atol=1e-8)


@pytest.mark.parametrize("kind", ["wild", "parametric"])
def test_a_dynamic_bootstrap_finds_the_nickell_bias(kind):
    res = fit("y ~ lag(y) | fe(unit)", {"lag(y)": 0.5}, periods=7, correction="none")
    found = sp.bootstrap(res, kind, draws=60)
    # With the lag held fixed there would be none.
    assert found.bias["lag(y)"] == pytest.approx(-(1 + res.params["lag(y)"]) / 6, abs=0.06)


@pytest.mark.filterwarnings("ignore::spatialpanel.errors.DroppedWarning")
@pytest.mark.parametrize("kind", ["wild", "parametric"])
@pytest.mark.parametrize(
    ("formula", "params", "options"),
    [
        ("y ~ x1 - 1 | re(unit)", {"x1": 1, "phi": 1}, {}),
        ("y ~ x1 | fe(unit) | d ~ x2", {"x1": 1, "d": 1}, {"method": "gm", "missing": 0.1}),
        ("y ~ lag(y) + x2 | fe(unit)", {"x2": 1, "lag(y)": 0.3}, {"method": "gmm"}),
        ("y ~ x2 | csa()", {"x2": 1}, {"periods": 15}),
    ],
)
def test_bootstrap_errors_are_near_the_analytic_ones(formula, params, options, kind):
    res = fit(formula, params, **options)
    found = sp.bootstrap(res, kind, draws=50)
    np.testing.assert_allclose(found.bse, res.bse, rtol=0.4)
    assert (found.bias.abs() < 0.8 * res.bse).all()


@pytest.mark.parametrize("kind", ["wild", "parametric"])
def test_endogenous_regressors_stay_endogenous_in_the_draws(kind):
    res = fit(
        "y ~ 1 | d ~ x2", {"Intercept": 0, "d": 1}, 60, truth={"endogeneity": -0.7}, method="gm"
    )
    drawn = resampler(res._estimate, kind)(np.random.default_rng(0))
    d, z = drawn.model.design.X[:, 1], drawn.model.design.Z[:, 0]
    assert np.corrcoef(d - z, drawn.residuals)[0, 1] == pytest.approx(-0.7, abs=0.05)
    assert not np.allclose(d, res._estimate.model.design.X[:, 1])


def test_threads_change_no_bit_and_a_response_need_not_be_invertible():
    data = sp.simulate(
        "y ~ W(y) + x", W=W, periods=4, params={"Intercept": 0, "x": 1, "lambda": 0.3}
    )
    res = sp.fit("scale(y) ~ W(scale(y)) + x", data, W, index=INDEX)
    with ThreadPoolExecutor(3) as pool:
        shared = sp.bootstrap(res, draws=9, executor=pool)
    alone = sp.bootstrap(res, draws=9)
    pd.testing.assert_frame_equal(shared.impacts.draws, alone.impacts.draws, check_exact=True)
    assert not alone.draws.equals(sp.bootstrap(res, draws=9, seed=1).draws)


def test_long_run_impacts_that_a_draw_lacks_are_counted_and_spare_its_parameters():
    params = {"x2": 1, "lag(y)": 0.97}
    res = fit("y ~ lag(y) + x2 - 1", params, periods=4, truth={"start": 0.0})
    with pytest.warns(sp.SpatialPanelWarning) as caught:
        found = sp.bootstrap(res, horizon=["long", 2], draws=30)
    assert any("The impacts failed in" in str(w.message) for w in caught)
    assert found.draws.notna().all(axis=None)
    assert found.impacts.draws.isna().any(axis=1).sum() == len(found.failures) > 0
    assert found.impacts.estimates.index.names == ["term", "horizon", "impact"]


def test_what_cannot_be_bootstrapped_is_refused(lag):
    gmm = fit(
        "y ~ lag(y) + x2 | fe(unit)", {"x2": 1, "lag(y)": 0.3}, method=sp.GMM(endogenous="x2")
    )
    cce = fit("y ~ x2 | csa()", {"x2": 1}, method=sp.CommonFactors("mean-group"))
    for arguments, message in [
        ((lag.params,), "takes a fit"),
        ((lag, "pairs"), "choose one of 'wild', 'parametric'"),
        ((gmm,), "gives no model of them"),
        ((cce,), "lies in their spread"),
    ]:
        with pytest.raises(sp.ModelError, match=message):
            sp.bootstrap(*arguments)
    with pytest.raises(sp.ModelError, match="Pass impacts=True"):
        _ = sp.bootstrap(lag, draws=2, impacts=False).impacts
