import numpy as np
import pandas as pd
import pytest
from dense import explore as dense
from dense import panels
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel import explore

COLUMNS = ["semivariance", "distance", "pairs"]
INDEX = ("state", "year")
EDGES = [0, 0.25, 0.5, 0.9]
SHAPES = {
    "spherical": lambda h: np.where(h < 1, 1.5 * h - 0.5 * h**3, 1),
    "exponential": lambda h: 1 - np.exp(-h),
    "gaussian": lambda h: 1 - np.exp(-(h**2)),
}


@pytest.fixture
def gapped():
    """A trend, a large mean, missing rows and a missing period."""
    rng, points = np.random.default_rng(0), panels.locations(14)
    x = 1e6 + 3 * np.arange(6) + rng.normal(size=(14, 6))
    x[:, 1:][rng.random((14, 5)) < 0.15] = x[:, 3] = np.nan
    return x, pd.DataFrame(points), panels.distances(points)


@pytest.fixture
def states(produc):
    plane = produc.coordinates.set_axis(["east", "north"], axis=1)
    data = produc.data[produc.data["year"] == 1986]
    return explore.variogram("unemp", data, plane, index="state", bins=range(0, 25, 2))


def test_each_period_and_the_pool_follow_the_definition(gapped):
    x, points, apart = gapped
    table = explore.variogram("x", dense.long(x), points, bins=EDGES)
    assert table.index.names == ["time", "bin"] and len(table) == 15
    for (t, k), row in table.iterrows():
        assert_allclose(
            row[COLUMNS], dense.semivariance(x[:, [t]], apart, *EDGES[k - 1 : k + 1], 0)
        )
    pooled = explore.variogram("x", dense.long(x), points, bins=EDGES, pooled=True)
    assert_allclose(pooled.loc[2, COLUMNS], dense.semivariance(x, apart, *EDGES[1:3], 0))


def test_space_time_lags_follow_the_calendar_across_a_gap(gapped):
    x, points, apart = gapped
    table = explore.variogram("x", dense.long(x), points, bins=EDGES, time_lags=2)
    assert table.index.names == ["time_lag", "bin"] and len(table) == 11
    for (lag, k), row in table.iterrows():
        ends = EDGES[k - 1 : k + 1] if k else (-1, 0)
        assert_allclose(row[COLUMNS], dense.semivariance(x, apart, *ends, lag), rtol=1e-9)


def test_the_semivariogram_equals_gstat(states):
    """gstat 2.1-0: variogram for unemployment in 1986, with degrees as plane coordinates."""
    gstat = [
        [0.4638888888888892, 6.082168674698795, 5.071770833333334],
        [1.3633298423618845, 10.978108690974167, 22.973191319111937],
        [9, 83, 48],
    ]
    assert_allclose(states.loc[[1, 6, 12], COLUMNS].T, gstat, rtol=1e-10)


@pytest.mark.parametrize(
    ("model", "gstat", "loss"),
    [
        ("spherical", [0.07774129, 5.67981454, 11.90831486], 12.677436416203054),
        ("exponential", [0.0, 6.65620241, 6.78520501], 12.095530171280865),
    ],
)
def test_fitted_models_agree_with_gstat_and_fit_no_worse(states, model, gstat, loss):
    row = explore.fit_variogram(states, model).params.iloc[0]
    assert_allclose(row[["nugget", "partial_sill", "range"]].tolist(), gstat, atol=1e-3)
    assert loss - 1e-7 < row["loss"] <= loss


@settings(max_examples=12)
@given(
    st.sampled_from(list(SHAPES)), st.floats(0, 2), st.floats(4, 12), st.sampled_from([1e-6, 1e6])
)
def test_an_exact_curve_gives_back_its_parameters_in_any_units(model, nugget, scale, unit):
    d = np.arange(1.0, 21)
    gamma = (nugget + 3 * SHAPES[model](d / scale)) / unit
    table = pd.DataFrame({"distance": d * unit, "semivariance": gamma, "pairs": 40})
    fitted = explore.fit_variogram(table, model)
    row = fitted.params.iloc[0]
    found = [row["nugget"] * unit, row["sill"] * unit, row["range"] / unit]
    assert_allclose(found, [nugget, nugget + 3, scale], atol=1e-5)
    assert_allclose(fitted.predict(d * unit).iloc[:, 0], gamma, rtol=1e-5)
    reached = SHAPES[model](row["effective_range"] / row["range"])
    assert_allclose(reached, 1 if model == "spherical" else 0.95)


def test_a_simulated_field_gives_back_its_model():
    points = panels.locations(150)
    covariance = 0.5 * np.eye(150) + 2 * np.exp(-panels.distances(points) / 0.15)
    x = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=(150, 400))
    table = explore.variogram("x", dense.long(x), pd.DataFrame(points), pooled=True)
    row = explore.fit_variogram(table, "exponential").params.loc["pooled"]
    assert_allclose(row[["nugget", "partial_sill", "range"]].tolist(), [0.5, 2, 0.15], rtol=0.08)


def test_coordinates_as_columns_or_in_any_order_give_kilometres(produc):
    located = produc.data.join(produc.coordinates, on="state").sample(frac=1, random_state=0)
    table = explore.variogram("unemp", located, ("lon", "lat"), index=INDEX)
    assert_allclose(
        table, explore.variogram("unemp", located, produc.coordinates[::-1], index=INDEX)
    )
    assert 2000 < table["upper"].max() < 3000


def test_pairs_on_an_edge_or_at_one_place_fall_in_the_lower_band():
    points = pd.DataFrame({"east": 0.1 * np.array([0, *range(30)])})
    table = explore.variogram("x", dense.long(np.eye(31, 1)), points, bins=[0, 0.1, 0.2, 0.3])
    assert table["pairs"].tolist() == [31, 29, 28]


@pytest.mark.parametrize(
    ("variable", "message"), [("0 * unemp", "does not rise"), ("lon", "does not level off")]
)
@pytest.mark.parametrize("model", SHAPES)
def test_a_constant_or_a_trend_has_no_range_and_says_so(produc, variable, message, model):
    located = produc.data.join(produc.coordinates, on="state")
    options = {"index": INDEX, "pooled": True, "metric": "euclidean"}
    table = explore.variogram(variable, located, "lon", **options)
    with pytest.warns(sp.BoundaryWarning, match=message):
        params = explore.fit_variogram(table, model).params
    assert params["boundary"].all() and params.notna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": [3, 2]}, "rising edges"),
        ({"bins": "many"}, "rising edges"),
        ({"bins": 10**12}, "at most"),
        ({"bins": [0, 500], "cutoff": 3}, "Leave cutoff out"),
        ({"cutoff": 1}, "No two units"),
        ({"time_lags": 17}, "data span 17"),
        ({"coordinates": "year"}, "changes over time"),
        ({"coordinates": pd.DataFrame({"east": [0, 1]})}, "no row for state 'ALABAMA'"),
    ],
)
def test_bad_options_are_refused(produc, options, message):
    options = {"coordinates": produc.coordinates, "index": INDEX, **options}
    with pytest.raises(sp.SpatialPanelError, match=message):
        explore.variogram("unemp", produc.data, **options)


def test_a_model_needs_three_bands(states):
    with pytest.raises(sp.DataError, match="only 2 bands"):
        explore.fit_variogram(states[:2])
