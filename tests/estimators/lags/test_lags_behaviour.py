"""The region of λ, sparse paths, invariances, warnings and refusals."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from dense.gaussian import slope
from dense.panels import weights
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import spatialpanel as sp
from spatialpanel.estimators import probes
from spatialpanel.estimators.lags.filter import Filter
from spatialpanel.panel.spatial import PanelWeights

UNIT, BOTH, PLACE = ("unit",), ("unit", "time"), ("east", "north")


@pytest.fixture(scope="module")
def two(case):
    c = case(durbin=True, fixed=BOTH)
    return c, c.fit()


@pytest.fixture(scope="module")
def decaying(case):
    c = case(decay={"kind": "exponential"}, durbin=True, second=None, fixed=UNIT)
    return c, c.fit()


@pytest.mark.parametrize("n", [25, 152])
@pytest.mark.parametrize("kinds", [("row", "asymmetric"), ("binary", "binary")])
def test_the_region_ends_where_the_filter_first_turns_singular(n, kinds):
    pair = [weights(kind, n, seed) for seed, kind in enumerate(kinds)]
    one = np.zeros(1, dtype=int), np.array([0, n])
    own = Filter([PanelWeights((sparse.csr_array(W),), *one) for W in pair])
    for angle in np.linspace(0.3, 5.0, 4):
        direction = np.array([np.cos(angle), np.sin(angle)])
        roots = np.linalg.eigvals(np.tensordot(direction, pair, 1))
        edge = direction / roots.real[np.abs(roots.imag) < 1e-9].max()
        expected = np.linalg.slogdet(np.eye(n) - 0.999 * np.tensordot(edge, pair, 1))[1]
        assert own.logdet(0.999 * edge) == pytest.approx(expected, abs=1e-8)
        assert own.logdet(1.001 * edge) == own.logdet(3 * edge) == -np.inf


def test_estimates_may_lie_beyond_the_diamond(case):
    c = case(n=30, fixed=UNIT)
    true = {"lambda": 0.75, "lambda_trade": -0.5}
    result = c.fit(data=c.dense.simulate(c.truth | true))
    assert result.params[list(true)].abs().sum() > 1.1
    assert (abs(result.params - pd.Series(true)) / result.bse).max() < 3


@pytest.mark.parametrize("decay", [None, {"k": 5, "standardize": "spectral"}])
def test_sparse_factors_and_probes_agree_with_the_dense_likelihood(case, monkeypatch, decay):
    c = case(n=210, periods=1, decay=decay, durbin=True, second=None if decay else "row")
    exact, p = c.solved()
    assert exact.llf == pytest.approx(c.dense.loglik(p), abs=1e-6)
    name = "decay" if decay else "lambda_trade"
    assert abs(slope(c.dense.loglik, p, name)) * exact.bse[name] < 1e-3
    assert_allclose(exact.impacts().estimates, c.dense.impacts(p), rtol=1e-7)
    monkeypatch.setattr(probes, "EXACT_ORDER", 10)
    probed = c.fit().bse / exact.bse
    assert 0 < (probed - 1).abs().max() < 0.01


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.floats(1e-3, 1e3))
def test_row_order_labels_and_the_scale_of_a_matrix_change_nothing(two, seed, scale):
    c, result = two
    labels = np.array([f"u{i}" for i in np.random.default_rng(seed).permutation(20)])
    data = c.data.assign(unit=labels[c.data["unit"]]).sample(frac=1, random_state=seed)
    trade = sp.Weights(scale * c.dense.named["trade"], labels)
    other = c.fit(data=data, W=sp.Weights(c.dense.W, labels), W_named={"trade": trade})
    assert_allclose(other.tvalues, result.tvalues, atol=1e-4)
    assert other.llf == pytest.approx(result.llf)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.floats(1e-4, 1e6))
def test_the_unit_of_distance_only_rescales_an_exponential_decay(decaying, scale):
    c, result = decaying
    other = c.fit(data=c.data.assign(east=scale * c.data["east"], north=scale * c.data["north"]))
    assert other.params["decay"] * scale == pytest.approx(result.params["decay"], rel=1e-5)
    assert_allclose(other.impacts().bse, result.impacts().bse, rtol=1e-4)


@pytest.mark.parametrize("limit", [{}, {"cutoff": 0.5}, {"k": 7}])
def test_a_matrix_of_distances_gives_what_coordinates_give(decaying, limit):
    c, order = decaying[0], np.arange(20)[::-1]
    table = pd.DataFrame(c.dense.apart).loc[order, order]
    one, other = (
        c.fit(W=sp.EstimatedWeights(**source, **limit))
        for source in ({"coordinates": PLACE}, {"distances": table})
    )
    assert_allclose(one.params, other.params, atol=1e-6)


def test_great_circle_weights_are_those_of_the_builders(decaying):
    c = decaying[0]
    data = c.data.assign(lon=20 * c.data["east"], lat=30 + 20 * c.data["north"])
    result = c.fit(data=data, W=sp.EstimatedWeights(("lon", "lat"), cutoff=1200.0))
    points = data.groupby("unit")[["lon", "lat"]].first()
    built = sp.weights.inverse_distance(points, result.params["decay"], cutoff=1200.0)
    gap = built.standardize("row").sparse - result.fitted_weights()["decay"].sparse
    assert abs(gap).max() < 1e-12


def test_second_order_lags_and_named_matrices_keep_their_places(decaying):
    c, trade = decaying[0], weights("row", 20, 5)
    changes = {
        "formula": "y ~ x1 + W(x1) + W(W(x1)) + W(W(x2, trade)) + W(y) | fe(unit)",
        "W_named": {"trade": trade},
    }
    result = c.fit(**changes)
    given = c.fit(**changes, W=result.fitted_weights()["decay"])
    assert_allclose(given.impacts().estimates, result.impacts().estimates, atol=1e-4)


def test_a_decay_without_a_spillover_warns(decaying):
    c = decaying[0]
    data = c.data.assign(y=c.data["x1"] + np.random.default_rng(1).normal(size=80))
    with pytest.warns(sp.SpatialPanelWarning, match="decay (is barely|is not|= .* boundary)"):
        result = c.fit(data=data, formula="y ~ x1 + W(x1) | fe(unit)")
    assert "decay" in str(result.summary()).split("Notes:")[1]


def test_weights_that_rise_with_distance_put_the_decay_on_its_boundary(decaying):
    c = decaying[0]
    far = np.kron(np.eye(4), c.dense.apart / 19)
    data = c.data.assign(y=c.data["x1"] + 30 * far @ c.data["x1"] + c.data["x2"])
    with pytest.warns(sp.BoundaryWarning, match="decay = .* is on the boundary"):
        result = c.fit(data=data, formula="y ~ x1 + W(x1) | fe(unit)")
    assert result.boundary == ("decay",)
    assert "'decay' is on the boundary" in result.impacts().notes[-1]


def test_the_search_follows_the_end_that_period_effects_leave_without_a_pole(case):
    c = case(n=30, second="asymmetric", fixed=BOTH)
    data = c.dense.simulate(c.truth | {"lambda": 0.5, "lambda_trade": 0.55})
    with pytest.warns(sp.BoundaryWarning, match="lambda"):
        result, p = c.solved(data=data)
    assert result.converged and result.boundary == ("lambda", "lambda_trade")
    assert p["lambda"] + p["lambda_trade"] == pytest.approx(1.0, abs=2e-4)
    along = [slope(lambda q: c.dense.loglik(q, True), p, name) for name in result.boundary]
    assert along[0] == pytest.approx(along[1], rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*barely identified")
def test_simulated_estimates_scatter_about_the_truth_as_their_errors_say(case):
    c = case(n=25, decay={}, durbin=True, fixed=UNIT)
    first, true = c.fit(), pd.Series(c.truth)[["lambda", "lambda_trade", "decay"]]
    fits = [first.refit(c.dense.simulate(c.truth, seed)["y"]) for seed in range(25)]
    z = pd.DataFrame([((fit.params - true) / fit.bse)[true.index] for fit in fits])
    assert z.mean().abs().max() < 0.6  # three standard errors
    assert z.std().between(0.6, 1.45).all()


@pytest.mark.parametrize(
    "method",
    [
        "gmm",
        "bayes",
        sp.DynamicML(),
        sp.CommonFactors(),
        sp.SUR(),
        sp.Regimes("region"),
        sp.RandomCoefficients(),
    ],
    ids=str,
)
def test_no_other_method_overlooks_a_named_lag_or_estimated_weights(two, decaying, method):
    with pytest.raises(sp.ModelError, match=r"W\(y, trade\)"):
        two[0].fit(method=method, formula="y ~ x1 + W(y) + W(y, trade)")
    with pytest.raises(sp.ModelError, match="EstimatedWeights needs"):
        decaying[0].fit(method=method)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": "y ~ lag(y) + W(y) + W(y, trade)"}, "for static models"),
        ({"formula": "y ~ x1 + W(y, trade) | factors(1)"}, r"combined with factors\(1\)"),
        ({"formula": "y ~ W(y, trade) | x1 ~ x2"}, "takes no instruments"),
        ({"vcov": "qml"}, "Use vcov='robust'"),
        ({"logdet": "chebyshev"}, "leave logdet out"),
        ({"method": sp.GM(quadratic=True)}, "for one spatial lag"),
        ({"W_named": {"trade": 2 * weights("row", 20)}}, r"'W\(y, trade\)' is a linear comb"),
        ({"W_named": {"trade": np.zeros((20, 20))}}, "lambda_trade is not identified"),
        ({"W_named": {"trade": 1 - np.eye(20)}}, "lambda_trade is not identified"),
    ],
)
def test_several_lags_refuse_what_they_cannot_fit(two, changes, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        two[0].fit(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": "y ~ x1"}, "Nothing in the model uses"),
        ({"formula": "y ~ W(x1):x2"}, "must be applied last"),
        ({"formula": "y ~ W(y) + between(W(x1))"}, "must be applied last"),
        ({"formula": "y ~ W(W(x1), b)", "W_named": {"b": weights("row", 20)}}, "applied last"),
        ({"formula": "y ~ W(y) | re(unit, spatial='own')"}, "Pass W_error"),
        ({"W": sp.EstimatedWeights(PLACE, k=1)}, "equally far away"),
        ({"W": sp.EstimatedWeights(PLACE, cutoff=1e-6)}, "within the cutoff"),
        ({"W": sp.EstimatedWeights("region")}, "share a location"),
        ({"W": sp.EstimatedWeights(("x1", "x2"))}, "changes over time"),
        ({"W": sp.EstimatedWeights(("est", "north"))}, "Did you mean 'east'"),
        ({"W": sp.EstimatedWeights(distances=1 - np.eye(20))}, "needs the units' labels"),
        ({"W": sp.EstimatedWeights(distances=pd.DataFrame(np.eye(20, k=1)))}, "must be positive"),
        ({"W": None, "method": sp.EstimatedWeights(PLACE)}, "takes the place of W"),
        ({"W_named": {"b": sp.EstimatedWeights(PLACE)}}, "cannot be in W_named, as 'b'"),
        ({"W_error": sp.EstimatedWeights(PLACE), "error": "sar"}, "cannot be W_error alone"),
    ],
)
def test_estimated_weights_refuse_what_they_cannot_fit(decaying, changes, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        decaying[0].fit(**changes)


@pytest.mark.parametrize(
    "options",
    [
        {"coordinates": None},
        {"distances": np.ones((2, 2))},
        {"kind": "gauss"},
        {"standardize": None},
        {"separate": "yes"},
        {"cutoff": -1},
        {"k": 2.5},
        {"cutoff": 1, "k": 2},
    ],
)
def test_bad_settings_are_refused_by_name(options):
    with pytest.raises(sp.SpatialPanelError, match=next(iter(options))):
        sp.EstimatedWeights(**{"coordinates": PLACE, **options})


def test_predictions_keep_to_the_fitted_units_and_weights(decaying):
    c, result = decaying
    with pytest.raises(sp.ModelError, match="takes no W"):
        result.predict(c.data, c.dense.W)
    with pytest.raises(sp.DataError, match="have no unit 20"):
        result.predict(c.data.assign(unit=c.data["unit"] + 1))
    some, given = c.data[c.data["unit"] > 4], c.fit(W=result.fitted_weights()["decay"])
    with pytest.warns(sp.DroppedWarning):
        expected = given.predict(some)
    assert_allclose(result.predict(some), expected, atol=1e-4)


@pytest.fixture
def states(produc):
    formula = "log(gsp) ~ W(log(gsp)) + log(pcap) + log(emp) + W(log(emp)) | fe(state, year)"
    return partial(sp.fit, formula, produc.data.join(produc.coordinates, on="state"))


def test_the_centred_scores_are_solved_near_a_pole_that_period_effects_nearly_cancel(states):
    result = states(sp.EstimatedWeights(("lon", "lat"), standardize="spectral"))
    given = states(result.fitted_weights()["decay"])
    assert result.converged and result.params["lambda"] > 0.85
    assert ((given.params - result.params) / given.bse).abs().max() < 0.01


def test_a_pole_that_period_effects_cancel_does_not_inflate_robust_errors(states):
    estimated = sp.EstimatedWeights(("lon", "lat"))
    result = states(estimated)
    assert result.params["lambda"] > 0.95
    for W in (estimated, result.fitted_weights()["decay"]):
        assert (states(W, vcov="robust").bse / states(W).bse).between(0.7, 1.5).all()


def test_the_highest_peak_is_found_where_the_lag_and_the_errors_can_trade_their_reach(case):
    options = {"separate": True, "error": "sar", "durbin": True, "second": None, "fixed": UNIT}
    c = case(n=30, periods=6, decay={"kind": "exponential"}, **options)
    true = {"lambda": 0.5, "rho": 0.6, "decay_lambda": 7.0, "decay_x1": 18.0, "decay_rho": 14.0}
    result, p = c.solved(data=c.dense.simulate(c.truth | true, 13))
    # A single sweep from the usual decay ends at the lower one, where rho has lambda's share.
    (note,) = (note for note in result._estimate.notes if "lower peak" in note)
    lower, decay = map(float, re.search(r"\((.*)\).*decay_lambda = (.*?),", note).groups())
    assert c.dense.loglik(p, True) == pytest.approx(result.llf)
    assert result.llf > lower + 2 and p["decay_lambda"] < 15 < 50 < decay
