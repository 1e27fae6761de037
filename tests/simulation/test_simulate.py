import numpy as np
import pandas as pd
import pytest
from dense import fitting, panels
from dense.gaussian import Dense
from dense.linear import moments
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import spatialpanel as sp
from spatialpanel.simulation.families import scenario
from spatialpanel.simulation.request import Request

INDEX = ("unit", "time")
W = panels.weights("row", 8)
BY_PERIOD = {t: panels.weights("row", 8, seed=t) for t in range(4)}
PARAMS = {"x1": 1.0, "lambda": 0.4}
FORMULA = "y ~ W(y) + x1 - 1"


def draw(formula=FORMULA, params=PARAMS, data=None, **more):
    data = panels.skeleton(8, 4) if data is None else data
    return sp.simulate(formula, data, W, params, index=INDEX, **more)


def exact_moments(arguments, params, **more):
    arguments = {"seed": 0, "context": {}, "params": params, **arguments, **more}
    truth = scenario(Request(**arguments)).truth
    return moments(lambda rng: truth.draw(rng)["y"])


@pytest.mark.parametrize("missing", [0.0, 0.25])
@pytest.mark.parametrize(
    "settings",
    [
        {"lag": True, "durbin": True},
        {"error": "sar", "lag": True, "W_error": panels.weights("asymmetric", 8)},
        {"error": "sar+ar1", "random": ("unit", "time"), "weighted": True},
        {"error": "sar", "random": ("unit",), "spatial": "same"},
        {"error": "sar", "random": ("region", "unit"), "spatial": "same"},
        {"error": "", "random": ("unit",), "spatial": "own"},
        {"error": "sma+ar1", "random": ("unit",), "spatial": "own", "lag": True},
        {"error": "sec+ar1", "random": ("unit",), "spatial": "same", "weighted": True},
        {"error": "sec", "random": ("unit",), "spatial": "own"},
        {"error": "decay+ar1", "random": ("unit",), "spatial": "same", "weighted": True},
        {"error": "decay", "random": ("unit",), "spatial": "own"},
        {"error": "sma", "lag": True, "durbin": True, "W": BY_PERIOD},
    ],
    ids=lambda settings: "-".join(str(v) for k, v in settings.items() if k[0] != "W"),
)
def test_mean_and_covariance_are_exactly_those_of_the_dense_model(settings, missing):
    model = Dense(panels.skeleton(8, 4, missing), **{"W": W, **settings})
    p = fitting.truth(model)
    mean, covariance = exact_moments(fitting.arguments(model, sp.DistanceDecay), p, sigma2=2.0)
    reach = np.linalg.inv(model.A(p))
    np.testing.assert_allclose(mean, reach @ model.trend(p), atol=1e-12)
    np.testing.assert_allclose(covariance, 2 * reach @ model.omega(p) @ reach.T, atol=1e-10)


def test_serial_correlation_spans_a_period_that_no_unit_has():
    data = panels.skeleton(8, 5).query("time != 2").reset_index(drop=True)
    model = Dense(data, W, error="ar1")
    p = fitting.truth(model)
    np.testing.assert_allclose(
        exact_moments(fitting.arguments(model), p)[1], model.omega(p), atol=1e-12
    )


def test_given_effects_trends_and_factors_enter_before_the_spatial_lag():
    data = panels.skeleton(8, 4).assign(shift=lambda d: d["time"] ** 2)
    alpha, slopes = pd.Series(np.arange(8.0))[::-1], {i: 0.1 * i for i in range(8)}
    factors = sp.Factors(pd.DataFrame({"f": [1.0, -1, 2, 0]}), pd.DataFrame({"f": np.arange(8.0)}))
    effects = {"unit": alpha, "time": "shift", "trend(unit)": slopes}
    formula = "y ~ W(y) + x1 | fe(time) + trend(unit) + factors(1)"
    y = draw(formula, data=data, effects=effects, factors=factors, sigma2=0)["y"]
    expected = data.eval("x1 + unit + shift + 0.1 * unit * time")
    expected += data["unit"] * np.array([1, -1, 2, 0])[data["time"]]
    np.testing.assert_allclose(y - 0.4 * panels.over_rows(W, data) @ y, expected, atol=1e-12)


def test_drawn_effects_and_factors_have_the_stated_size_and_rank():
    big = sp.Weights(panels.weights("row", 400))
    found = sp.simulate("y ~ 0 | fe(unit)", W=big, periods=2, effects={"unit": 3}, sigma2=0)
    assert found["y"].std() == pytest.approx(3, rel=0.1)
    assert (found.groupby("unit")["y"].nunique() == 1).all()
    found = sp.simulate("y ~ 0 | factors(2)", W=W, periods=6, sigma2=0)
    assert np.linalg.matrix_rank(found["y"].to_numpy().reshape(6, 8)) == 2


@pytest.mark.parametrize(
    ("response", "forward"),
    [
        ("log(y)", lambda d: np.log(d["y"])),
        ("np.log1p(y)", lambda d: np.log1p(d["y"])),
        ("I(100 * log(y / w))", lambda d: 100 * np.log(d["y"] / d["w"])),
        ("log(y - 2, 10)", lambda d: np.log10(d["y"] - 2)),
        ("I(1 - 2 / y)", lambda d: 1 - 2 / d["y"]),
        ("asinh(y)", lambda d: np.arcsinh(d["y"])),
    ],
)
def test_a_transformed_response_is_solved_for_its_column(response, forward):
    found = draw(f"{response} ~ W({response}) + x1 - 1")
    np.testing.assert_allclose(forward(found), draw()["y"], atol=1e-9)


@given(st.integers(0, 1000))
def test_the_order_of_rows_changes_no_draw_and_the_callers_frame_is_left_alone(seed):
    data = panels.skeleton(8, 4, 0.2).assign(y="text").sample(frac=1, random_state=seed)
    before = data.copy()
    found, ordered = draw(data=data, seed=seed), draw(data=data.sort_index(), seed=seed)
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_frame_equal(found.sort_index(), ordered)
    assert found.index.equals(data.index)
    assert not np.allclose(found["y"], draw(data=data, seed=seed + 1)["y"])


def test_other_tables_and_a_multiindex_give_the_same_draw():
    data, polars = panels.skeleton(8, 4), pytest.importorskip("polars")
    np.testing.assert_array_equal(
        draw(data=polars.DataFrame(data.to_dict("list")))["y"], draw()["y"]
    )
    found = sp.simulate(FORMULA, data.set_index(list(INDEX)), W, PARAMS)
    np.testing.assert_array_equal(found["y"], draw()["y"])


def test_a_row_that_a_fit_would_drop_gets_no_response():
    data = panels.skeleton(8, 4)
    data.loc[5, "x1"] = np.nan
    with pytest.warns(sp.DroppedWarning, match="1 row"):
        assert draw(data=data)["y"].isna().tolist() == data["x1"].isna().tolist()


@pytest.mark.parametrize(
    ("law", "skew", "tail"), [("student", 0, 0.0117), ("skewed", 1.63, 0.0158)]
)
def test_innovations_have_unit_variance_and_their_laws_shape(law, skew, tail):
    y = sp.simulate("y ~ 0", W=W, periods=20_000, innovations=law)["y"]
    assert (y.mean(), y.var()) == pytest.approx((0, 1), abs=0.03)
    assert stats.skew(y) == pytest.approx(skew, abs=0.2)
    assert (y.abs() > 3).mean() == pytest.approx(tail, rel=0.1)


def test_without_data_the_units_are_ws_and_every_variable_is_drawn(produc):
    x, k = 3, 2  # noqa: F841  The formula reads k, and not x.
    formula = "y ~ x + W(x) + log(z) + poly(v, k) + C(g) | fe(state, year)"
    names = ["x", "W(x)", "log(z)", "poly(v, k)[1]", "poly(v, k)[2]", "C(g)[T.b]", "C(g)[T.c]"]
    found = sp.simulate(formula, W=produc.W, periods=30, params=dict.fromkeys(names, 1.0))
    assert list(found) == ["state", "year", "g", "v", "x", "z", "y"]
    assert found["state"].tolist() == produc.W.ids.tolist() * 30
    res = sp.fit(formula, found, produc.W)
    assert ((res.params - 1).abs() < 3.5 * res.bse).all()
    assert sp.simulate(FORMULA, W=BY_PERIOD, params=PARAMS)["time"].nunique() == 4


@pytest.mark.parametrize("present", [False, True])
def test_an_endogenous_regressor_is_drawn_with_the_stated_correlation(present):
    data = panels.skeleton(8, 2000).rename(columns={"x2": "z"})
    if present:
        data["d"] = 3 * data["z"] + data["x1"] + 2 * np.random.default_rng(9).normal(size=len(data))
    found = draw("y ~ x1 - 1 | d ~ z", {"x1": 1, "d": 2}, data, endogeneity=-0.6, sigma2=4)
    u, v = found.eval("y - x1 - 2 * d"), found.eval("d - 3 * z - x1" if present else "d - z")
    assert (u.std(), v.std()) == pytest.approx((2, 1 + present), rel=0.03)
    assert (u.corr(v), u.corr(found["z"])) == pytest.approx((-0.6, 0), abs=0.03)


def test_a_fit_gives_its_own_rows_effects_and_estimates(produc):
    formula = "log(gsp) ~ W(log(gsp)) + log(pcap) | fe(state, year)"
    data = produc.data.sample(frac=1, random_state=0)
    res = sp.fit(formula, data, produc.W, error="sar")
    found = sp.simulate(res, sigma2=0)
    pd.testing.assert_frame_equal(found[["state", "year", "pcap"]], data[["state", "year", "pcap"]])
    np.testing.assert_allclose(np.log(found["gsp"]), res.predict(), atol=1e-9)
    again = sp.fit(formula, sp.simulate(res, params={"lambda": 0}), produc.W, error="sar")
    assert abs(again.params["lambda"]) < 3 * again.bse["lambda"] < res.params["lambda"]
    assert again.sigma2 == pytest.approx(res.sigma2, rel=0.2)
    with pytest.raises(sp.ModelError, match="W= has no use with a fit"):
        sp.simulate(res, W=produc.W)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params": {"x1": 1}}, "needs a value for 'lambda'"),
        ({"params": {**PARAMS, "x_1": 1}}, "no parameter 'x_1'. Did you mean 'x1'"),
        ({"params": {**PARAMS, "rho": 0.2}}, "pass error='sar'"),
        ({"params": {**PARAMS, "x1": np.nan}}, "finite number"),
        ({"params": [1, 0.4]}, "must map names"),
        ({"params": {**PARAMS, "lambda": 1.0}}, "lambda = 1 is outside its range"),
        ({"params": {**PARAMS, "rho": 1.0}, "error": "sar"}, "rho = 1 is outside"),
        ({"params": {**PARAMS, "psi": -1}, "error": "ar1"}, "psi = -1 is outside"),
        ({"params": {**PARAMS, "phi": -1}, "formula": f"{FORMULA} | re(unit)"}, "ratio of var"),
        ({"sigma2": -1}, "sigma2=-1"),
        ({"seed": 1.5}, "seed=1.5"),
        ({"innovations": "cauchy"}, "choose one of"),
        ({"innovations": lambda rng, shape: np.zeros(3)}, "array of that shape"),
        ({"effects": {"unit": 1}}, "no fixed effect 'unit'"),
        ({"effects": {"unit": "x2"}, "formula": "y ~ W(y) + x1 | fe(unit)"}, "one finite value"),
        ({"effects": {"unit": {0: 1}}, "formula": "y ~ W(y) + x1 | fe(unit)"}, "no finite number"),
        ({"factors": 2}, "needs common factors"),
        ({"endogeneity": 0.5}, "endogeneity= has no use"),
        ({"start": 0.0}, "start= has no use"),
        ({"periods": 3}, "periods= has no use"),
        ({"formula": "I(y > 0) ~ 0", "params": {}}, "cannot be solved for 'y'"),
        ({"formula": "sqrt(y) ~ 0", "params": {}}, "no finite value of 'y'"),
        ({"formula": "I(w / x2) ~ w - 1", "params": {"w": 1}}, "uses too"),
        ({"formula": "y ~ nowhere"}, "no column 'nowhere'"),
    ],
)
def test_bad_requests_say_what_is_wrong(change, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        draw(**change)


def zeros(rng, shape):
    return np.zeros(shape)


@pytest.mark.filterwarnings("ignore::spatialpanel.errors.DroppedWarning")
@pytest.mark.parametrize("missing", [0.0, 0.15])
@pytest.mark.parametrize(
    ("formula", "params"),
    [
        ("y ~ lag(y) + W(lag(y)) + lag(y, 2)", {"lag(y)": 0.3, "W(lag(y))": 0.1, "lag(y, 2)": 0.1}),
        ("log(y) ~ log(lag(y)) + lag(x2)", {"log(lag(y))": 0.4, "lag(x2)": 1}),
        ("diff(log(y)) ~ lag(log(y))", {"lag(log(y))": -0.5}),
        ("diff(y) ~ lag(diff(y))", {"lag(diff(y))": 0.4}),
        ("diff(y) ~ x2", {"x2": 1}),
        ("y ~ lag(y):east + tanh(W(lag(y)))", {"lag(y):east": 0.5, "tanh(W(lag(y)))": 0.3}),
        ("y ~ W(lag(y), other)", {"W(lag(y), other)": 0.5}),
        ("y ~ lag(y):C(unit %% 2)", {f"lag(y):C(unit %% 2)[{j}]": 0.2 * (j + 1) for j in (0, 1)}),
    ],
)
def test_a_dynamic_draw_satisfies_its_equation_as_the_fit_reads_it(formula, params, missing):
    response = formula.partition(" ~")[0]
    formula, params = f"{formula} + x1 + W({response}) - 1", {**params, "x1": 1, "lambda": 0.3}
    data, named = panels.skeleton(8, 9, missing), {"other": panels.weights("asymmetric", 8)}
    found = draw(formula, params, data, W_named=named, innovations=zeros)
    design = sp.formula.build_design(formula, found, W, index=INDEX, W_named=named)
    right = design.X @ [params[column.name] for column in design.columns]
    assert len(right) > 30 and right.std() > 0.5
    np.testing.assert_allclose(design.y - 0.3 * design.weights["W"].lag(design.y), right, atol=1e-9)


def test_the_burn_in_gives_the_stationary_covariance():
    small, p = panels.weights("row", 5), {"lambda": 0.2, "rho": 0.4, "psi": 0.5, "phi": 2.0}
    arguments = {"formula": "y ~ W(y) + lag(y) + W(lag(y)) - 1 | re(unit)", "index": INDEX}
    arguments |= {"data": panels.skeleton(5, 4), "W": small, "error": "sar+ar1"}
    found = exact_moments(arguments, {**p, "lag(y)": 0.2, "W(lag(y))": 0.1})[1]
    long = Dense(panels.skeleton(5, 40), small, lag=True, error="sar+ar1", random=("unit",))
    reach = np.linalg.inv(long.A(p) - np.kron(np.eye(40, k=-1), 0.2 * np.eye(5) + 0.1 * small))
    np.testing.assert_allclose(found, (reach @ long.omega(p) @ reach.T)[-20:, -20:], atol=1e-4)


def test_burnt_in_starts_are_like_later_values_also_for_units_that_enter_late():
    data = panels.skeleton(600, 30).query("unit < 300 or time >= 5")
    found = sp.simulate(
        "y ~ lag(y) + x2", data, None, {"Intercept": 4, "lag(y)": 0.8, "x2": 2}, index=INDEX
    )
    starts = found.loc[found.groupby("unit")["time"].idxmin()].groupby("time")["y"]
    np.testing.assert_allclose(starts.mean(), 20, atol=0.7)
    # Resampling 30 regressors adds their mean's variance, 2² / 30 / 0.2², to the stationary one.
    np.testing.assert_allclose(starts.var(), 5 / 0.36 + 3.3, rtol=0.25)


def test_a_given_start_is_kept_and_allows_a_unit_root():
    data = panels.skeleton(8, 4).assign(y=lambda d: d["x2"].where(d["time"] == 0))
    walk = {"formula": "y ~ lag(y) + x1 - 1", "params": {"lag(y)": 1, "x1": 1}, "data": data}
    found = draw(**walk, start="y", sigma2=0)
    expected = data["y"].fillna(data["x1"]).groupby(data["unit"]).cumsum()
    np.testing.assert_allclose(found["y"], expected)
    assert (draw(**walk, start=2.5)["y"][:8] == 2.5).all()
    assert draw(**walk, start=0, burn_in=400)["y"][:8].std() > 10
    data.loc[3, "y"] = np.nan
    with pytest.raises(sp.DataError, match="no finite value for unit 3, time 0"):
        draw(**walk, start="y")


@pytest.mark.parametrize(
    ("term", "value", "message"),
    [
        ("lag(y)", 0.7, "not stable: its largest root has modulus 1.1667"),
        ("lag(y)", 0.59999, "too near a unit root"),
        ("lag(y):w", 0.7, "has not forgotten its start"),
        ("I(lag(y)^2)", 1.0, "has exploded"),
        ("scale(lag(y))", 0.1, "cannot be worked out"),
    ],
)
def test_a_dynamic_model_without_a_steady_state_is_refused(term, value, message):
    with pytest.raises(sp.ModelError, match=message):
        draw(f"{FORMULA} + {term}", {**PARAMS, term: value})


def test_a_regressor_and_then_a_response_drawn_with_one_seed_are_independent():
    data = sp.simulate("x ~ 0 | fe(unit)", W=W, periods=500, index=INDEX)
    data = sp.simulate("y ~ 0 | fe(unit)", data, index=INDEX)
    within = data[["x", "y"]] - data.groupby("unit")[["x", "y"]].transform("mean")
    assert abs(within.corr().loc["x", "y"]) < 0.06
    means = data.groupby("unit")[["x", "y"]].mean()
    assert (means["x"] - means["y"]).std() > 0.3
