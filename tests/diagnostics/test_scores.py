"""Every Lagrange multiplier test against the numerical score and information of a dense density."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dense.diagnostics import Gaussian, sample
from dense.panels import weights
from pytest import approx
from scipy import stats

import spatialpanel as sp
from spatialpanel import diagnostics as d
from spatialpanel.diagnostics.ordinary import LeastSquares
from spatialpanel.diagnostics.refit import Relatives
from spatialpanel.diagnostics.scores import Expansion


def effects(fixed):
    return f" | fe({', '.join(fixed)})" if fixed else ""


def chi2(test):
    return test.statistic**2 if test.df is None else test.statistic


@pytest.mark.parametrize(
    ("fixed", "kind", "missing", "weighted"),
    [
        ((), "asymmetric", 0.0, False),
        ((), "binary", 0.2, True),
        (("unit",), "islands", 0.0, False),
        (("time",), "row", 0.0, False),
        (("unit", "time"), "asymmetric", 0.0, False),
    ],
)
def test_lm_tests_are_score_tests_of_the_transformed_model(fit, fixed, kind, missing, weighted):
    data, W = sample(kind=kind, missing=missing)
    res = fit(data, W, effects(fixed), weights="w" if weighted else None)
    dense = Gaussian(data, W, fixed, weighted)
    lag, error, joint = dense.lm(["lambda"]), dense.lm(["rho"]), dense.lm(["lambda", "rho"])
    assert d.lm_lag(res).statistic == approx(lag)
    assert d.lm_error(res).statistic == approx(error)
    assert d.lm_joint(res).statistic == approx(joint)
    assert d.lm_lag(res, robust=True).statistic == approx(joint - error, abs=1e-6)
    assert d.lm_error(res, robust=True).statistic == approx(joint - lag, abs=1e-6)


@pytest.mark.parametrize("n", [14, 110])
@pytest.mark.parametrize("fixed", [(), ("unit",), ("unit", "time")])
def test_error_tests_are_exact_on_unbalanced_panels_with_changing_weights(fit, fixed, n):
    data, W = sample(n, missing=0.2)
    W = {t: weights("asymmetric", n, seed=t) for t in range(4)}
    res, dense = fit(data, W, effects(fixed)), Gaussian(data, W, fixed)
    assert d.moran(res).statistic == approx(dense.standardised(dense.big))
    if n < 100:
        assert d.lm_error(res).statistic == approx(dense.lm(["rho"]))


@pytest.mark.parametrize(
    ("more", "missing", "n", "names"),
    [
        (" | fe(unit, time)", 0.2, 14, {"unit": "fixed"}),
        (" | fe(unit, time)", 0.0, 14, {"unit": "fixed"}),
        (" | fe(unit, region:time)", 0.1, 90, {"unit": "fixed"}),
        (" | fe(time)", 0.2, 14, {"unit": "plain", "serial": True}),
        ("", 0.0, 310, {"unit": "plain", "serial": True}),
    ],
)
def test_closed_forms_equal_the_general_scores(fit, more, missing, n, names):
    data, W = sample(n, kind="binary", missing=missing)
    options = {"weights": "w"} if missing else {}
    relatives = Relatives(fit(data, W, more, **options)._estimate)
    null = relatives.peak(relatives.form)
    large = relatives.model(replace(relatives.form, lag=True, spatial="sar", **names))
    general = Expansion(null, large).scores()
    closed = LeastSquares(null).scores(general.names[:-1])
    for part in ("values", "variance", "hessian"):
        assert getattr(closed, part) == approx(getattr(general, part), rel=1e-4, abs=1e-3)


bsk, bsjk, kwon = d.baltagi_song_koh, d.baltagi_song_jung_koh, d.baltagi_song_kwon
bep = d.baltagi_egger_pfaffermayr


@pytest.mark.parametrize(
    ("function", "test", "tested", "free"),
    [
        (bsk, "joint-two-sided", "phi rho", ""),
        (bsk, "effects", "phi", ""),
        (bsk, "error", "rho", ""),
        (bsk, "effects|error", "phi", "rho"),
        (bsk, "error|effects", "rho", "phi"),
        (bsjk, "joint", "phi rho psi", ""),
        (bsjk, "error", "rho", "phi psi"),
        (bsjk, "serial", "psi", "phi rho"),
        (bsjk, "effects", "phi", "rho psi"),
        (d.baltagi_liu, "joint", "lambda phi", ""),
        (d.baltagi_liu, "lag|effects", "lambda", "phi"),
        (d.baltagi_liu, "effects|lag", "phi", "lambda"),
        (bep, "random", "rho rho_mu", "phi"),
        (bep, "kkp", "rho_mu", "phi rho"),
        (bep, "anselin", "rho_mu", "phi rho"),
        (kwon, "joint", "alpha rho", "phi"),
        (kwon, "heteroskedasticity", "alpha", "phi"),
        (kwon, "heteroskedasticity|error", "alpha", "phi rho"),
        (kwon, "error|heteroskedasticity", "rho", "phi alpha"),
    ],
)
def test_error_component_tests_are_score_tests(fit, function, test, tested, free):
    data, W = sample(kind="asymmetric")
    expected = Gaussian(data, W, tied=test == "kkp").lm(tested.split(), free.split())
    options = {"variables": "x1"} if function is kwon else {}
    assert chi2(function(fit(data, W), test, **options)) == approx(expected, rel=2e-3, abs=1e-5)


def test_error_component_tests_hold_on_an_unbalanced_panel(fit):
    data, W = sample(missing=0.15)
    res, dense = fit(data, W), Gaussian(data, W)
    assert chi2(bsjk(res)) == approx(dense.lm(["phi", "rho", "psi"]))
    assert chi2(bsk(res, "error|effects")) == approx(dense.lm(["rho"], ["phi"]), rel=2e-3)
    expected = dense.lm(["alpha", "rho"], ["phi"])
    assert chi2(kwon(res, variables="x1")) == approx(expected, rel=2e-3)
    expected = Gaussian(data, W, tied=True).lm(["rho_mu"], ["phi", "rho"])
    assert chi2(bep(res, "kkp")) == approx(expected, rel=2e-3)
    with pytest.raises(sp.ModelError, match="needs a balanced"):
        kwon(res, "error|heteroskedasticity")


def test_a_test_keeps_the_parts_of_the_fit_that_it_does_not_name(fit):
    data, W = sample()
    dense, both = Gaussian(data, W, ("unit", "time")), " | fe(unit, time)"
    res = fit(data, W, " + W(y)" + both)
    assert d.lm_error(res).statistic == approx(dense.lm(["rho"], ["lambda"]), rel=2e-3)
    res = fit(data, W, both, error="sar")
    assert d.lm_lag(res).statistic == approx(dense.lm(["lambda"], ["rho"]), rel=2e-3)
    expected = Gaussian(data, W, ("time",)).lm(["phi"], ["rho"])
    assert chi2(bsk(res, "effects|error")) == approx(expected, rel=2e-3)


def test_standardised_tests_have_exact_moments(fit):
    data, W = sample(kind="asymmetric")
    res, dense = fit(data, W), Gaussian(data, W)
    for test, A in (("effects", dense.units @ dense.units.T), ("error", dense.big)):
        assert bsk(res, test, standardize=True).statistic == approx(dense.standardised(A))


def test_one_sided_tests_ignore_negative_scores(fit):
    data, W = sample()
    data["y"] -= 0.9 * (data["y"] - data["x1"]).groupby(data["unit"]).transform("mean")
    res = fit(data, W)
    assert bsk(res, "effects").statistic < 0 < bsk(res, "error").statistic
    assert bsk(res, "effects").pvalue > 0.5
    joint = bsk(res)
    assert joint.statistic == approx(chi2(bsk(res, "error")))
    tails = stats.chi2.sf(joint.statistic, [1, 2])
    assert joint.pvalue == approx(tails[0] / 2 + tails[1] / 4)


def test_the_general_model_is_tested_even_where_the_effects_vanish(fit):
    data, W = sample()
    data["y"] -= (data["y"] - data["x1"] + data["x2"]).groupby(data["unit"]).transform("mean")
    res = fit(data, W)
    # Baltagi, Egger and Pfaffermayr's closed form, with sigma_1 = sigma.
    u, S = res.resid.to_numpy().reshape(4, -1), W + W.T
    between = 4 * u.mean(axis=0) @ S @ u.mean(axis=0)
    within = np.vdot(u, u @ S) - between
    expected = (between**2 + within**2 / 3) / (2 * np.trace(S @ S) * res.sigma2**2)
    test = bep(res)
    assert test.statistic == approx(expected, rel=1e-3)
    assert "boundary" in test.notes[0]


def test_variables_are_matched_to_units_by_label(fit):
    data, W = sample()
    res, means = fit(data, W), data.groupby("unit")[["x1", "x2"]].mean()
    assert kwon(res, variables=3 * means[::-1] + 1).statistic == approx(kwon(res).statistic)
    assert kwon(res).df == 3
    for bad in (means[1:], means["x1"].astype(str) + "a", pd.concat([means, means])):
        with pytest.raises(sp.DataError, match="variables"):
            kwon(res, variables=bad)
    with pytest.raises(sp.ModelError, match="Did you mean 'x1'"):
        kwon(res, variables="x11")


def test_counting_all_periods_after_demeaning_rejects_too_often(fit):
    data, W = sample(30, 2)
    model, rng, found = fit(data, W, " | fe(unit)")._estimate.model, np.random.default_rng(7), []
    for _ in range(150):
        drawn = replace(model, design=replace(model.design, y=rng.normal(size=60)))
        res = sp.Results(sp.api.parse_method("ml").estimate(drawn, sp.api.parse_vcov("classical")))
        found.append([d.lm_error(res, convention=c).statistic for c in (None, "splm")])
    ours, theirs = np.mean(found, axis=0)
    assert ours == approx(1, abs=0.25)
    assert theirs == approx(2 * ours)
