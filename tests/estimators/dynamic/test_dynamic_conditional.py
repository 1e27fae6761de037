import pickle

import numpy as np
import pytest
from dense import dynamic as dense
from dense.panels import dummies, over_rows, weights
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import spatialpanel as sp
from spatialpanel.estimators.dynamic.analytic import score_bias
from spatialpanel.estimators.dynamic.responses import Responses
from spatialpanel.estimators.dynamic.terms import dynamics

INDEX = ("unit", "time")
ONE_WAY, TWO_WAY = f"{dense.GENERAL} | fe(unit)", f"{dense.GENERAL} | fe(unit, time)"
RECENTRED = sp.DynamicML("recentred")


def fit(formula, data, W, **options):
    return sp.fit(formula, data, W, index=INDEX, **options)


def panel(kind, n=16, periods=8, **options):
    W = weights(kind, n)
    size = np.abs(np.linalg.eigvals(W)).max()
    return dense.simulate(W, periods, eta=-0.1 / size, delta=0.3 / size, **options), W


# Dense quasi-ML and its correction on the cigarette panel, computed outside the library.
CIGARETTES = {
    "p + m | fe(state)": (
        [0.86981, -0.27668, -0.11482, -0.02079, 0.30249],
        [0.92894, -0.30013, -0.08653, -0.02187, 0.30777],
        [0.01301, 0.03366, 0.01387, 0.00799, 0.03141],
    ),
    "p + m + W(p) + W(m) | fe(state, year)": (
        [0.82359, -0.01096, -0.30004, 0.12194, 0.15947, -0.03382, 0.07694],
        [0.86457, -0.01530, -0.26598, 0.09980, 0.17039, -0.02237, 0.07634],
        [0.01266, 0.03793, 0.02274, 0.02927, 0.04349, 0.03892, 0.03751],
    ),
}


@pytest.mark.parametrize("rest", CIGARETTES)
def test_cigarette_demand_is_reproduced(rest):
    cigar, (plain, corrected, errors) = sp.datasets.load("cigar"), CIGARETTES[rest]
    data = cigar.data.eval("y = log(sales)\np = log(price / cpi)\nm = log(ndi / cpi)")
    call = (f"y ~ W(y) + lag(y) + W(lag(y)) + {rest}", data, cigar.W)
    result = sp.fit(*call, index=("state", "year"))
    np.testing.assert_allclose(result.params, corrected, atol=1e-5)
    # The reference counts T = 29 periods, and the library the 28 that the effects leave.
    np.testing.assert_allclose(result.bse * np.sqrt(28 / 29), errors, atol=1e-5)
    result = sp.fit(*call, index=("state", "year"), method=sp.DynamicML("uncorrected"))
    np.testing.assert_allclose(result.params, plain, atol=1e-5)
    if "year" not in rest:
        result = sp.fit(*call, index=("state", "year"), correction="none")
        np.testing.assert_allclose(result.params, plain, atol=1e-5)
        np.testing.assert_allclose(result.bse, errors, atol=1e-5)


@pytest.mark.parametrize("separable", [False, True])
@pytest.mark.parametrize(("kind", "by_time"), [("row", False), ("row", True), ("binary", True)])
def test_no_correction_is_the_dummy_variable_fit(kind, by_time, separable):
    data, W = panel(kind)
    method = sp.DynamicML(separable=separable)
    result = fit(TWO_WAY if by_time else ONE_WAY, data, W, correction="none", method=method)
    values, llf = dense.dummy_fit(data, W, by_time, separable)
    np.testing.assert_allclose(result.params, values, atol=1e-6)
    assert result.llf == pytest.approx(llf, abs=1e-6)


@pytest.mark.parametrize("kind", ["row", "binary", "asymmetric", "islands"])
def test_the_analytic_correction_is_that_of_yu_de_jong_and_lee(kind):
    data, W = panel(kind)
    expected = dense.yu_de_jong_lee(data, W, False, dense.dummy_fit(data, W, False)[0])
    np.testing.assert_allclose(fit(ONE_WAY, data, W).params, expected, atol=1e-6)


def test_korniotis_estimator_is_corrected_least_squares():
    data, W = panel("row")
    y, Z = dense.regressors(data, W)
    y, X = (y - y.mean(0)).ravel(), (Z - Z.mean(0)).reshape(-1, 4)[:, :3]
    b, ssr = np.linalg.lstsq(X, y, rcond=None)[:2]
    total = np.linalg.inv((1 - b[0]) * np.eye(len(W)) - b[1] * W)
    b += ssr / len(y) * np.linalg.solve(X.T @ X, [np.trace(total), np.trace(W @ total), 0])
    method = sp.DynamicML("korniotis")
    result = fit("y ~ lag(y) + W(lag(y)) + x | fe(unit)", data, W, method=method)
    np.testing.assert_allclose(result.params, b, atol=1e-9)


@pytest.mark.parametrize("kind", ["binary", "islands"])
@pytest.mark.parametrize("error", [None, "sar"])
def test_large_t_bias_is_the_limit_of_the_exact_one_with_time_effects(kind, error):
    formula, exact = TWO_WAY.replace("x +", "lag(y, 2) + x +"), []
    for periods in (40, 80):
        data, W = panel(kind, n=8, periods=periods + 1)
        model = fit(formula, data, W, error=error)._estimate.model
        terms, size = dynamics(model.design), model.lag.bounds()[1]
        values = np.array([0.3, -0.1 * size, 0.1, 1.0, 0.2 * size, *[0.6 * size] * bool(error)])
        exact.append(Responses(model, terms, model.lag).bias(values))
    limit = score_bias(model, terms, model.lag, values) * 80 / 79
    np.testing.assert_allclose(limit, 2 * exact[1] - exact[0], atol=1e-4)


@pytest.mark.filterwarnings("ignore::spatialpanel.BoundaryWarning")
@pytest.mark.parametrize("absorbed", [False, True])
def test_the_bias_with_serial_errors_is_the_limit_of_the_dense_one(absorbed):
    data, W = panel("islands", n=5, periods=10)
    formula = f"{dense.GENERAL} | fe({'unit, ' * absorbed}time)"
    model = fit(formula, data, W, error="ar1", correction="none")._estimate.model
    values = np.array([0.3, 0.1, 1.0, 0.2, 0.35])
    found = score_bias(model, dynamics(model.design), model.lag, values) / (1 - absorbed / 10)
    exact = [dense.serial_score_bias(W, periods, values, absorbed) for periods in (25, 50, 100)]
    np.testing.assert_allclose(found[:4], np.array([1, -6, 8]) @ exact / 3, atol=1e-3)


def rows(data, keep):
    data = data.assign(
        past=data.groupby("unit").y.shift().where(keep.groupby(data.unit).shift(1) > 0)
    )
    return data[keep].drop(columns="past"), data[keep].dropna()


@pytest.mark.filterwarnings("ignore::spatialpanel.DroppedWarning")
@pytest.mark.parametrize("case", ["regular", "binary", "gap", "unbalanced", "weights", "trend"])
def test_the_recentred_fit_solves_the_dense_equations_and_has_their_sandwich(case):
    data, W = panel("binary" if case == "binary" else "row", n=14, periods=9)
    data["w"] = np.random.default_rng(1).uniform(0.5, 2, len(data))
    keep = {"gap": data.time != 4, "unbalanced": data.w > 0.62}.get(case, data.w > 0)
    data, used = rows(data, keep.astype(float) > 0)
    D = np.hstack([dummies(used, "unit"), dummies(used, "time")])
    formula, options, precision = TWO_WAY, {}, None
    if case == "weights":
        options, precision = {"weights": "w"}, np.diag(used.w)
    if case == "trend":
        formula = f"{dense.GENERAL} | fe(time) + trend(unit)"
        D = np.hstack([D, dummies(used, "unit") * used[["time"]].to_numpy()])
    result = fit(formula, data, W, method=RECENTRED, **options)
    equations, variance = dense.panel_equations(used, W, over_rows(W, used), D, precision)
    values = result.params.to_numpy()
    bread = np.linalg.inv(dense.jacobian(equations, values))
    np.testing.assert_allclose(bread @ equations(values), 0, atol=1e-5)
    np.testing.assert_allclose(result.cov_params(), bread @ variance(values) @ bread.T, atol=1e-6)


def test_probed_traces_move_the_recentred_fit_by_little(monkeypatch):
    data, W = panel("row", n=120, periods=6)
    exact = fit(TWO_WAY, data, W, method=RECENTRED)
    monkeypatch.setattr("spatialpanel.estimators.dynamic.responses._EXACT", 0)
    probed = fit(TWO_WAY, data, W, method=RECENTRED)
    assert 0 < ((probed.params - exact.params) / exact.bse).abs().max() < 0.05
    np.testing.assert_allclose(probed.bse, exact.bse, rtol=0.02)


@pytest.mark.parametrize("periods", [8, 9])
def test_the_jackknife_combines_fits_to_the_halves(periods):
    data, W = panel("row", periods=periods)

    def part(first, last):
        return dense.dummy_fit(data[data.time.between(first, last)], W, False)[0]

    cuts = [periods // 2, (periods + 1) // 2]
    halves = np.mean([c * part(0, c) + (periods - c) * part(c, periods) for c in cuts], axis=0)
    result = fit(ONE_WAY, data, W, method=sp.DynamicML("jackknife"))
    np.testing.assert_allclose(result.params, 2 * part(0, periods) - halves / periods, atol=1e-6)


@pytest.mark.parametrize("name", ["analytic", "recentred", "jackknife", "unconditional", "mixed"])
def test_a_separable_fit_meets_the_restriction_and_has_a_parameter_fewer(name):
    data, W = panel("row", n=30, periods=6)
    result = fit(TWO_WAY, data, W, method=sp.DynamicML(name, separable=True))
    tau, eta, _, delta = result.params
    gradient = np.array([delta, 1, 0, tau])
    assert eta == pytest.approx(-tau * delta, abs=1e-12)
    if name in ("recentred", "unconditional", "mixed"):
        assert gradient @ result.cov_params() @ gradient == pytest.approx(0, abs=1e-9)
    assert "Separability" not in result.tests
    if result.llf is not None:
        assert fit(TWO_WAY, data, W).lr_test(result).df == 1
    assert pickle.loads(pickle.dumps(result)).aic == result.aic


def test_spatial_differences_maximise_the_likelihood_of_the_differenced_data():
    W = block_diag(weights("row", 9), weights("row", 8, seed=1))
    data = dense.simulate(W, 8, tau=0.4, eta=0.3, delta=0.3)
    method = sp.DynamicML("recentred", spatial_differences=True)
    values = fit(ONE_WAY, data, W, method=method).params.to_numpy()
    # Lee and Yu's transformation Λ^(−1/2) F′(I − W), which leaves the model with W*.
    difference = np.eye(17) - W
    spectrum, F = np.linalg.eigh(difference @ difference.T)
    root, F = np.sqrt(spectrum[2:]), F[:, 2:]
    y, x = (a @ difference.T @ F / root for a in dense.arrays(data))
    star = F.T @ W @ F * root / root[:, None]
    used = data[(data.time > 0) & (data.unit < 15)]
    used = used.assign(y=y[1:].ravel(), x=x[1:].ravel(), past=y[:-1].ravel())
    equations = dense.panel_equations(used, star, np.kron(np.eye(8), star), dummies(used, "unit"))[
        0
    ]
    np.testing.assert_allclose(equations(values), 0, atol=1e-3)


def test_spatial_differences_on_a_connected_map_are_time_effects():
    data, W = panel("inverse")
    W = W / W.sum(axis=1, keepdims=True)
    result = fit(ONE_WAY, data, W, method=sp.DynamicML(spatial_differences=True))
    np.testing.assert_allclose(result.params, fit(TWO_WAY, data, W).params)


@pytest.mark.parametrize("effects", ["", "| fe(time)", "| re(time)", "| fe(region:time)"])
@pytest.mark.filterwarnings("ignore::spatialpanel.BoundaryWarning")
def test_without_lasting_effects_the_lag_is_an_ordinary_regressor(effects):
    data, W = panel("row")
    data = data.assign(past=data.groupby("unit").y.shift(), region=data.unit % 2)
    static = fit(f"y ~ past + x + W(y) {effects}", data.dropna(), W)
    result = fit(f"y ~ lag(y) + x + W(y) {effects}", data, W)
    np.testing.assert_allclose([result.params, result.bse], [static.params, static.bse])


@pytest.mark.filterwarnings("ignore::spatialpanel.DroppedWarning")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": f"{dense.GENERAL} | re(unit)"}, "first observations"),
        ({"formula": "y ~ x | fe(unit)", "method": sp.DynamicML()}, "needs a lag"),
        ({"formula": "y ~ lag(y) | fe(unit) | x ~ lag(x)"}, "gmm"),
        ({"formula": "y ~ lag(y) + W(y)", "method": sp.DynamicML(separable=True)}, "all of"),
        ({"method": sp.DynamicML("korniotis")}, r"without W\(y\)"),
        ({"method": RECENTRED, "correction": "none"}, "contradicts"),
        ({"method": RECENTRED, "error": "ar1"}, r"AR\(1\)"),
        ({"error": "ar1", "vcov": "robust"}, "vcov='cluster'"),
        ({"method": sp.DynamicML("mixed"), "vcov": "robust"}, "vcov"),
        ({"method": sp.DynamicML("unconditional"), "error": "sma"}, "spatial errors"),
        ({"method": sp.DynamicML("analytic"), "drop": "time == 4"}, "gap in time after 3"),
        ({"method": sp.DynamicML("jackknife"), "drop": "time == 8 and unit == 0"}, "unbalanced"),
        ({"method": sp.DynamicML("unconditional"), "drop": "time == 4"}, "gap"),
        ({"method": sp.DynamicML("jackknife"), "drop": "time > 3"}, "needs 4 periods"),
        ({"error": "ar1", "drop": "time == 4"}, "further lags"),
        ({"method": sp.DynamicML(spatial_differences=True), "kind": "islands"}, "islands"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(options, message):
    options = dict(options)
    data, W = panel(options.pop("kind", "row"))
    data = data[~data.eval(options.pop("drop", "time < 0"))]
    with pytest.raises(sp.SpatialPanelError, match=message):
        fit(options.pop("formula", ONE_WAY), data, W, **options)


def test_the_default_recentres_where_the_analytic_correction_does_not_apply_and_says_so():
    data, W = panel("row")
    data = data[1:]
    result = fit(ONE_WAY, data, W)
    assert "does not cover an unbalanced panel" in " ".join(str(result.summary()).split())
    np.testing.assert_allclose(result.params, fit(ONE_WAY, data, W, method=RECENTRED).params)


def test_scores_without_a_root_are_reported():
    W = weights("row", 30)
    data = dense.simulate(W, 4)
    data["y"] = np.random.default_rng(1).normal(size=(5, 30)).cumsum(axis=0).ravel()
    with pytest.warns(sp.ConvergenceWarning, match="no root"):
        result = fit("y ~ lag(y) | fe(unit)", data, W, method=RECENTRED)
    assert not result.converged


@pytest.mark.parametrize("name", ["analytic", "recentred", "jackknife", "unconditional"])
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), power=st.integers(-5, 5), factor=st.sampled_from([0.01, 20.0]))
def test_order_labels_and_scales_change_nothing(name, seed, power, factor):
    data, W = panel("row", periods=6)
    rng, scale = np.random.default_rng(seed), 10.0**power
    order = rng.permutation(len(W))
    other = data.assign(unit=np.argsort(order)[data.unit], y=scale * data.y, x=data.x / scale)
    other, moved = other.sample(frac=1, random_state=seed), factor * W[np.ix_(order, order)]
    one = fit(TWO_WAY, data, W, method=sp.DynamicML(name))
    two = fit(TWO_WAY, other, moved, method=sp.DynamicML(name))
    np.testing.assert_allclose(two.params * [1, factor, scale**-2, factor], one.params, atol=1e-4)
    np.testing.assert_allclose(two.tvalues, one.tvalues, rtol=1e-3, atol=1e-3)
    assert two.tests["Unit root"].statistic == pytest.approx(one.tests["Unit root"].statistic, 1e-2)
