"""Invariance, consistency under heteroskedasticity, warnings and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import splu

import spatialpanel as sp
from spatialpanel.errors import BoundaryWarning, InferenceWarning, ModelError
from spatialpanel.estimators.moments import rows
from spatialpanel.linalg import SpatialFilter

KKP = [("unit", "same")]
QUADRATIC = sp.GM(quadratic=True)
MODELS = [
    ({"fixed": ["unit", "time"], "error": "sar"}, {"vcov": "cluster"}),
    ({"random": KKP, "error": "sma", "endogenous": True}, {"method": sp.GM(weighting="full")}),
    ({"fixed": ["unit"]}, {"method": QUADRATIC}),
]


@settings(max_examples=6)
@given(st.sampled_from(MODELS), st.integers(0, 99), st.sampled_from([1e-6, 1e7]))
def test_order_labels_and_units_of_measurement_change_nothing(draw, model, seed, scale):
    drawn, rng = draw(**model[0]), np.random.default_rng(seed)
    data, labels = drawn.arguments["data"], rng.permutation(40)
    other = data.assign(unit=labels[data["unit"]], y=data["y"] * scale, x1=data["x1"] / scale)
    W = pd.DataFrame(drawn.arguments["W"], labels, labels)
    before = drawn.fit(**model[1])
    after = drawn.fit(data=other.sample(frac=1, random_state=seed), W=W, **model[1])
    assert_allclose(after.tvalues, before.tvalues, atol=1e-4)
    assert before.tests
    for name, test in before.tests.items():
        assert after.tests[name].statistic == pytest.approx(test.statistic, rel=1e-4)


def uneven_panel(lam, rho, beta, groups=1500, periods=3):
    """Cliques of 2 and of 6; errors are far larger in the small ones (as in Lin and Lee)."""
    pair = sparse.block_diag([sparse.csr_array((1 - np.eye(k)) / (k - 1)) for k in (2, 6)])
    W, rng = sparse.csr_array(sparse.kron(sparse.eye_array(groups), pair)), np.random.default_rng(0)
    n = W.shape[0]
    x, v = rng.normal(size=(2, n, periods))
    lag, error = (splu(sparse.csc_array(sparse.eye_array(n) - p * W)).solve for p in (lam, rho))
    u = error(v * np.tile([3.0] * 2 + [0.5] * 6, groups)[:, None])
    y = lag(beta * x + rng.normal(size=(n, 1)) + u)
    index = {"unit": np.repeat(np.arange(n), periods), "time": np.tile(np.arange(periods), n)}
    return pd.DataFrame({**index, "x": x.ravel(), "y": y.ravel()}), W


def test_quadratic_moments_find_lambda_where_ml_and_2sls_fail():
    arguments = ("y ~ W(y) + x | fe(unit, time)", *uneven_panel(0.3, 0.0, 0.0))
    robust, ml = sp.fit(*arguments, method=QUADRATIC, vcov="robust"), sp.fit(*arguments)
    error = robust.bse["lambda"]
    assert abs(robust.params["lambda"] - 0.3) < 3 * error < 0.03
    assert abs(ml.params["lambda"] - 0.3) > 6 * error
    alone = sp.fit("y ~ W(y) | fe(unit, time)", *arguments[1:], method=QUADRATIC, vcov="robust")
    assert alone.params["lambda"] == pytest.approx(robust.params["lambda"], abs=error)


def test_only_the_robust_moments_find_rho_under_heteroskedasticity():
    arguments = ("y ~ x | fe(unit)", *uneven_panel(0.0, 0.3, 1.0))
    shared = {"index": ("unit", "time"), "error": "sar", "method": sp.GM(weighting="full")}
    robust, plain = sp.fit(*arguments, vcov="robust", **shared), sp.fit(*arguments, **shared)
    assert abs(robust.params["rho"] - 0.3) < 3 * robust.bse["rho"] < 0.03
    assert abs(plain.params["rho"] - 0.3) > 6 * robust.bse["rho"]


@pytest.mark.parametrize("error", ["sar", "sma"])
def test_a_large_map_is_never_factorised(monkeypatch, error):
    data, W = uneven_panel(0.2, 0.2, 1.0, groups=300)
    for name in ("solve", "__call__", "derivatives"):
        monkeypatch.setattr(SpatialFilter, name, lambda *_: pytest.fail("factorised"))
    result = sp.fit("y ~ W(y) + x | fe(unit, time)", data, W, error=error, method="gm")
    assert result.params["x"] == pytest.approx(1.0, abs=0.1)


@pytest.mark.parametrize(
    ("model", "method", "vcov"),
    [
        ({"fixed": ["unit"]}, "gm", "robust"),
        ({"fixed": ["unit"]}, "gm", sp.SpatialHAC(("east", "north"), k=3)),
        ({"random": KKP}, "gm", "robust"),
        ({"fixed": ["unit"]}, QUADRATIC, "cluster"),
    ],
)
def test_sandwiches_are_near_the_classical_errors_if_the_model_holds(draw, model, method, vcov):
    drawn = draw(error="sar", n=150, periods=4, **model)
    classical = drawn.fit(method=method)
    assert_allclose(drawn.fit(method=method, vcov=vcov).bse, classical.bse, rtol=0.25)


def test_results_give_impacts_and_pickle(draw):
    result = draw(["unit"], error="sar", periods=10).fit(vcov="driscoll-kraay")
    total = result.params["x1"] / (1 - result.params["lambda"])
    assert result.impacts().estimates.loc["x1", "total"] == pytest.approx(total)
    assert result.llf is None
    assert str(pickle.loads(pickle.dumps(result)).summary()) == str(result.summary())


def test_a_negative_variance_is_set_to_zero_with_a_warning(draw):
    drawn = draw(lag=False)
    data = drawn.arguments["data"].copy()
    for name in ("y", "x1", "x2"):
        data[name] -= 0.9 * data.groupby("unit")[name].transform("mean")
    with pytest.warns(BoundaryWarning, match="negative variance"):
        result = drawn.fit(formula="y ~ x1 + x2 | re(unit)", data=data)
    assert result.boundary == ("phi",) and result.params["phi"] == 0
    assert "negative variance" in str(result.summary())
    assert_allclose(result.params[:3], drawn.fit(data=data).params)


def test_estimates_out_of_range_warn_and_show_in_the_summary(draw):
    drawn = draw(lag=False)
    m, data, W = drawn.dense, drawn.arguments["data"], np.kron(np.eye(4), drawn.arguments["W"])
    explosive = data.assign(y=np.linalg.solve(np.eye(160) - 1.2 * W, m.y))
    with pytest.warns(BoundaryWarning, match="outside its range"):
        result = drawn.fit(formula="y ~ x1 + x2 + W(y)", data=explosive)
    assert "outside its range" in str(result.summary())
    with pytest.warns(BoundaryWarning, match="rho = .* boundary"):
        result = drawn.fit(data=data.assign(y=m.y + 10 * data["time"]), error="sma")
    assert result.boundary == ("rho",)


def test_effects_that_mix_units_warn_under_robust_moments(draw):
    with pytest.warns(InferenceWarning, match="only partly robust"):
        draw(["unit"], error="sar", missing=0.1, periods=6).fit(vcov="cluster")
    with pytest.warns(InferenceWarning, match="only partly robust"):
        draw(["unit", "region:time"], periods=12, n=24).fit(method=QUADRATIC, vcov="cluster")


def test_a_model_needs_no_regressors(draw):
    drawn = draw(["unit"], lag=False, error="sar", beta=0.0)
    alone, full = drawn.fit(formula="y ~ 1 | fe(unit)"), drawn.fit()
    assert alone.params["rho"] == pytest.approx(full.params["rho"], abs=0.3 * full.bse["rho"])


def test_weak_instruments_show_in_the_summary(draw):
    drawn = draw(lag=False)
    assert "instruments are weak" in str(drawn.fit(formula="y ~ x1 | x2 ~ z1").summary())


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("y ~ lag(y) + x1", {}, "'gmm'"),
        ("y ~ x1", {"error": "ar1"}, "ar1"),
        ("y ~ x1", {"error": "sec"}, "error-components"),
        ("y ~ x1", {"error": "sar", "vcov": "qml"}, "qml"),
        ("y ~ x1 | re(unit, time)", {}, "random effects of"),
        ("y ~ x1 | re(unit, spatial='own')", {}, "'own'"),
        ("y ~ x1 | re(unit)", {"error": "sma", "vcov": "robust"}, "inside the moving average"),
        ("y ~ W(y) | fe(unit)", {}, "quadratic=True"),
        ("y ~ x1 + I(2 * x1) + W(y)", {}, "collinear"),
        ("y ~ x1 + east | fe(unit)", {"error": "sar"}, "absorb 'east'"),
        ("y ~ x1", {"method": sp.GM("within")}, r"needs fe\(unit\)"),
        ("y ~ x1 | fe(unit)", {"method": sp.GM("g2sls")}, r"needs re\(unit\)"),
        ("y ~ x1 + time | re(unit)", {"method": sp.GM("between")}, "unit means, 'time'"),
        ("y ~ x1 | re(unit) + fe(time)", {"method": sp.GM("between")}, "no fixed effects"),
        ("y ~ x1", {"method": QUADRATIC}, "not in the formula"),
        ("y ~ W(y) + x1 | re(unit)", {"method": QUADRATIC}, "no random effects"),
        ("y ~ W(y) + x1", {"method": QUADRATIC, "error": "sma"}, "sma"),
    ],
)
@pytest.mark.filterwarnings("ignore::spatialpanel.errors.DroppedWarning")
def test_models_without_moments_are_refused_by_name(draw, formula, changes, message):
    with pytest.raises(ModelError, match=message):
        draw().fit(formula=formula, **changes)


def test_too_many_explicit_dummies_are_refused(draw, monkeypatch):
    monkeypatch.setattr(rows, "MAX_DUMMIES", 10)
    with pytest.raises(ModelError, match="cannot remove the fixed effects for 'unit'"):
        draw(["unit"], error="sar", missing=0.1).fit()


@pytest.mark.parametrize(
    "wrong",
    [
        {"estimator": "2sls"},
        {"weighting": "weights"},
        {"order": 0},
        {"order": 1.5},
        {"quadratic": 1},
    ],
)
def test_bad_settings_are_refused(wrong):
    with pytest.raises(ModelError, match=next(iter(wrong))):
        sp.GM(**wrong)


def test_order_and_lag_instruments_set_the_instruments(draw):
    drawn = draw(["unit"], endogenous=True)
    written = drawn.fit(
        formula="y ~ x1 + W(y) | fe(unit) | x2 ~ z1 + z2 + W(z1 + z2)", method=sp.GM(order=1)
    )
    result = drawn.fit(method=sp.GM(order=1, lag_instruments=True))
    assert_allclose(result.params, written.params)
    assert result.tests["Over-identification"].df == 3
