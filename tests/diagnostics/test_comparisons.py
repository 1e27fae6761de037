"""The tests that compare two fits."""

from dataclasses import replace

import numpy as np
import pytest
from dense.diagnostics import Gaussian, sample
from dense.panels import dummies, over_rows
from pytest import approx

import spatialpanel as sp
from spatialpanel import diagnostics as d

FIXED, RANDOM = " | fe(unit)", " | re(unit)"


@pytest.mark.parametrize("missing", [0.0, 0.15])
def test_hausman_is_the_quadratic_form_on_a_common_variance(fit, missing):
    data, W = sample(30, missing=missing)
    fixed, random = fit(data, W, FIXED), fit(data, W, " + east" + RANDOM)
    names = ["x1", "x2"]
    gap = (fixed.params - random.params)[names]
    gain = fixed.cov_params() * random.sigma2 / fixed.sigma2 - random.cov_params()
    expected = gap @ np.linalg.solve(gain.loc[names, names], gap)
    for test in (d.hausman(fixed, random), d.hausman(random, fixed), d.hausman(random)):
        assert (test.statistic, test.df) == (approx(expected), 2)
    assert d.hausman(fixed).statistic == approx(d.hausman(fit(data, W, RANDOM)).statistic)


def test_hausman_compares_moment_estimators_too(fit):
    data, W = sample(40)
    fixed, random = (fit(data, W, " + W(y)" + more, method="gm") for more in (FIXED, RANDOM))
    names = ["x1", "x2", "lambda"]
    gap = (fixed.params - random.params)[names]
    gain = fixed.cov_params() * random.sigma2 / fixed.sigma2 - random.cov_params()
    expected = gap @ np.linalg.solve(gain.loc[names, names], gap)
    assert d.hausman(fixed, random).statistic == approx(expected)
    with pytest.raises(sp.ModelError, match="pass both fits"):
        d.hausman(random)


def test_a_negative_direction_is_reported_and_never_turned_positive(fit):
    data, W = sample(30)
    fixed, random = fit(data, W, FIXED)._estimate, fit(data, W, RANDOM)._estimate
    fixed = sp.Results(replace(fixed, values=np.array([1.0, 3.0]), covariance=np.eye(2), sigma2=1))
    covariance = np.diag([1.0, 0.5, 2.0, 1.0])
    random = sp.Results(replace(random, values=np.zeros(4), covariance=covariance, sigma2=1))
    with pytest.warns(sp.InferenceWarning, match="negative in 1 of 2 directions"):
        ours, theirs = d.hausman(fixed, random), d.hausman(fixed, random, convention="splm")
    assert (ours.statistic, ours.df) == (approx(2), 1)
    assert (theirs.statistic, theirs.df, theirs.pvalue) == (approx(2 - 9), 2, 1)


def test_hausman_leaves_out_regressors_that_no_unit_mean_informs(fit):
    data, W = sample(30)
    test = d.hausman(fit(data, W, " + time" + RANDOM))
    assert test.df == 2
    assert "coincide in 1 of 3" in test.notes[0]


def test_hausman_refuses_fits_that_differ_in_more_than_their_effects(fit):
    data, W = sample()
    fixed = fit(data, W, FIXED)
    for other, reason in [
        (fixed, "one with re"),
        (fit(data[1:], W, RANDOM), "share their response and rows"),
        (fit(data, W, " + w" + RANDOM), "differ only"),
        (fit(data, W, " + W(y)" + RANDOM), "differ only"),
        (fit(data, W.T, RANDOM), "differ only"),
        (fit(data, W, RANDOM, weights="w"), "differ only"),
        (fit(data, W, RANDOM, vcov="robust"), "mundlak"),
    ]:
        with pytest.raises(sp.ModelError, match=reason):
            d.hausman(fixed, other)


@pytest.mark.parametrize("missing", [0.0, 0.15])
def test_mundlak_adds_the_means_that_the_formula_would(fit, missing):
    data, W = sample(30, missing=missing)
    written = fit(data, W, " + east + between(x1 + x2)" + RANDOM)
    wald = written.wald_test("between(x1) = 0, between(x2) = 0").statistic
    for res in (written, fit(data, W, " + east" + RANDOM)):
        test = d.mundlak(res)
        assert (test.statistic, test.df) == (approx(wald / 2 * 26 / 30, rel=1e-4), (2, 26))


@pytest.mark.parametrize("fixed", [(), ("unit", "time")])
def test_pace_lesage_contrasts_least_squares_with_gls(fit, fixed):
    data, W = sample()
    res = fit(data, W, " | fe(unit, time)" * bool(fixed), error="sar")
    dense = Gaussian(data, W, fixed)
    X, omega = dense.X, dense.omega({"rho": res.params["rho"]})
    plain = np.linalg.pinv(X)
    gap = plain @ dense.y - res.params.iloc[:-1]
    gain = plain @ omega @ plain.T - np.linalg.inv(X.T @ np.linalg.solve(omega, X))
    assert d.pace_lesage(res).statistic == approx(gap @ np.linalg.solve(gain, gap) / res.sigma2)


@pytest.mark.parametrize(
    ("more", "fixed", "free"),
    [("", (), []), (" | fe(unit, time)", ("unit", "time"), []), (RANDOM, (), ["phi"])],
)
def test_common_factor_is_the_likelihood_ratio_from_either_model(fit, more, fixed, free):
    data, W = sample()
    X = data[["x1", "x2"]].to_numpy()
    durbin = Gaussian(data, W, fixed, X=np.hstack([X, over_rows(W, data) @ X]))
    error = Gaussian(data, W, fixed, tied=True)
    expected = 2 * (durbin.fit(["lambda", *free])[0] - error.fit(["rho", *free])[0])
    for res in (fit(data, W, " + W(y) + W(x1 + x2)" + more), fit(data, W, more, error="sar")):
        test = d.common_factor(res)
        assert (test.statistic, test.df) == (approx(expected, abs=1e-4), 2)


def test_common_factor_lags_the_intercept_and_refuses_what_is_not_nested(fit):
    data, W = sample(kind="binary")
    assert d.common_factor(fit(data, W)).df == 3
    with pytest.raises(sp.ModelError, match="row-standardised"):
        d.common_factor(fit(data, W, " | fe(time)"))


@pytest.mark.parametrize(
    ("effects", "small"), [("unit", ["time"]), ("time", ["unit"]), ("both", [])]
)
def test_the_f_test_is_that_of_dummy_variables(fit, effects, small):
    data, W = sample(missing=0.15)

    def regress(names):
        X = np.column_stack(
            [np.ones(len(data)), data[["x1", "x2"]], *(dummies(data, name) for name in names)]
        )
        left = data["y"] - X @ np.linalg.lstsq(X, data["y"], rcond=None)[0]
        return left @ left, len(data) - np.linalg.matrix_rank(X)

    (wide, many), (narrow, few) = regress(small), regress(["unit", "time"])
    res = fit(data, W, " | fe(unit, time)")
    test, lr = d.fixed_effects(res, effects), d.fixed_effects(res, effects, method="lr")
    assert test.df == (many - few, few)
    assert test.statistic == approx((wide / narrow - 1) * few / (many - few))
    assert lr.statistic == approx(len(data) * np.log(wide / narrow))


@pytest.mark.parametrize(("test", "missing"), [("random", 0), ("anselin", 0), ("kkp", 0.15)])
def test_likelihood_ratios_in_the_general_model(fit, test, missing):
    data, W = sample(missing=missing)
    general = Gaussian(data, W).fit(["phi", "rho", "rho_mu"])[0]
    null = Gaussian(data, W, tied=test == "kkp").fit(["phi"] + ["rho"] * (test != "random"))[0]
    found = d.baltagi_egger_pfaffermayr(fit(data, W, RANDOM), test, method="lr")
    assert found.statistic == approx(2 * (general - null), abs=1e-4)


@pytest.mark.parametrize(
    ("rho_mu", "rho", "effects", "tests"),
    [
        (0.0, 0.0, "re(unit)", 1),
        (0.7, 0.7, 're(unit, spatial="same")', 2),
        (0.0, 0.8, "re(unit)", 3),
        (0.8, -0.5, 're(unit, spatial="own")', 3),
    ],
)
def test_the_pretest_estimator_finds_the_true_model(fit, rho_mu, rho, effects, tests):
    data, W = sample(60)
    rng = np.random.default_rng(0)
    mu = np.linalg.solve(np.eye(60) - rho_mu * W, 2 * rng.normal(size=60))
    noise = np.linalg.solve(np.eye(60) - rho * W, rng.normal(size=(60, 4)))
    data["y"] = data["x1"] + (mu + noise.T).ravel()
    chosen = d.pretest(fit(data, W, RANDOM))
    direct = fit(data, W, " | " + effects, error="sar" if rho else None)
    assert chosen.params.to_dict() == approx(direct.params.to_dict())
    assert len(chosen.tests) == tests
    assert "Pretests at level 0.05 chose" in str(chosen.summary())
