"""Agreement with splm 1.6-5, and dense evidence wherever the numbers differ on purpose."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense import porting
from numpy.testing import assert_allclose
from scipy.linalg import helmert

import spatialpanel as sp
from spatialpanel import splm

FORMULA = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
REGRESSORS = ["log(pcap)", "log(pc)", "log(emp)", "unemp"]
CASES, FORMULAS = (
    json.loads(Path(__file__).with_name(f"splm_{name}.json").read_text())["cases"]
    for name in ("produc", "formulas")
)
PRODUC = sp.datasets.load("produc")
DATA, W = PRODUC.data, PRODUC.W
ROWS = DATA.sort_values(["year", "state"])
Y = np.log(ROWS["gsp"].to_numpy())
X = np.column_stack([np.log(ROWS[["pcap", "pc", "emp"]]), ROWS["unemp"]])
M = W.to_frame().sort_index().sort_index(axis=1).to_numpy()
DUMMIES = {"individual": np.tile(np.eye(48), (17, 1)), "time": np.repeat(np.eye(17), 48, axis=0)}
DUMMIES["twoways"] = np.hstack([DUMMIES["individual"], DUMMIES["time"][:, 1:]])

pytestmark = pytest.mark.filterwarnings("ignore::spatialpanel.errors.SpatialPanelWarning")


def run(case, **changes):
    args = {name.replace(".", "_"): value for name, value in case["args"].items()} | changes
    weights = {"w" if case["fun"] == "spreml" else "listw": W}
    return getattr(splm, case["fun"])(FORMULA, DATA, **weights, **args)


def each(wanted, cases=CASES):
    chosen = [case for case in cases if wanted(case)]
    assert chosen
    ids = ["-".join(map(str, [case["fun"], *case["args"].values()])) for case in chosen]
    return pytest.mark.parametrize("case", chosen, ids=ids)


def theirs(case, field):
    """A missing standard error is NaN."""
    values = pd.Series(case[field]).rename({"rho1": "rho_mu", "rho2": "rho"})
    return pd.to_numeric(values, errors="coerce")


def assert_near(res, case, tolerances):
    for name, value in theirs(case, "coef").items():
        assert res.params[name] == pytest.approx(value, abs=tolerances[name])


def within(case):
    return case["fun"] == "spml" and case["args"].get("model", "within") == "within"


def stalls(case):
    return case["args"].get("moments") == "weights" and case["args"]["model"] == "random"


@each(lambda case: within(case) and "differs" not in case)
def test_within_fits_agree_with_splm(case):
    res, errors = run(case), theirs(case, "se")
    assert set(res.params.index) == set(errors.index)
    assert_near(res, case, 1e-3 * errors)
    assert_allclose(res.bse[errors.index], errors, rtol=1e-3)
    assert res.sigma2 == pytest.approx(case["sigma2"], rel=1e-4)
    if case["args"]["spatial.error"] == "none":
        assert res.llf == pytest.approx(case["loglik"], abs=1e-3)


@each(lambda case: case["fun"] in ("spml", "spreml") and not within(case) and "differs" not in case)
def test_random_and_pooled_fits_agree_with_splm(case):
    res, values = run(case), theirs(case, "coef")
    assert set(res.params.index) == set(values.index)
    # splm's errors of the variance parameters are no yardstick: on a boundary they are nearly 0.
    assert_near(res, case, 0.01 * res.bse)
    assert -1e-4 < res.llf - case["loglik"] < 0.004
    assert res.sigma2 == pytest.approx(case.get("sigma2", res.sigma2), rel=1e-3)
    if not case["args"]["lag"]:
        slopes = ["(Intercept)", *REGRESSORS]
        assert_allclose(res.bse[slopes], theirs(case, "se")[slopes], rtol=0.01)


@each(lambda case: case["fun"] == "spgm")
def test_moment_fits_agree_with_splm(case):
    # With partial weights splm's search stops where it starts, at the initial estimate.
    res = run(case, moments="initial") if stalls(case) else run(case)
    errors = theirs(case, "se")
    assert set(res.params.index) - {"rho", "phi"} == set(errors.index)
    assert_near(res, case, 1e-3 * errors)
    assert_allclose(res.bse[errors.index], errors, rtol=1e-3)
    if "gm" in case:
        assert res.errcomp.to_dict() == pytest.approx(case["gm"], rel=1e-4)


@each(stalls)
def test_moments_weights_is_the_partially_weighted_estimator(case):
    lag = " + W(log(gsp))" * case["args"]["lag"]
    formula, method = f"{FORMULA}{lag} | re(state, spatial='same')", sp.GM(weighting="partial")
    own = sp.fit(formula, DATA, W, index=("state", "year"), error="sar", method=method)
    assert_allclose(run(case).params, own.params)


def is_invalid(case):
    test = case["args"].get("test", "")
    return test.startswith("C.") or (test == "LM2" and case["args"].get("standardize", False))


@each(is_invalid)
def test_invalid_statistics_give_way_to_valid_ones_and_stand_in_the_notes(case):
    test = run(case)
    assert float(test.notes[-1].split()[2].rstrip(",")) == pytest.approx(
        case["statistic"], rel=1e-3
    )
    # tests/diagnostics checks the formulas behind these against dense score tests.
    valid = {"C.1": 344.4, "C.2": 491.2, "C.3": 0.37, "LM2": 11.85}
    assert test.statistic == pytest.approx(valid[case["args"]["test"]], rel=2e-4, abs=0.005)


@each(lambda case: "statistic" in case and "differs" not in case and not is_invalid(case))
def test_tests_agree_with_splm(case):
    test = run(case)
    assert test.statistic == pytest.approx(case["statistic"], rel=1e-3)
    assert test.pvalue == pytest.approx(case["pvalue"], rel=0.01, abs=1e-300)
    assert test.df == case.get("df", test.df)


@each(lambda case: True, FORMULAS)
def test_rs_formulas_and_options_give_splms_names_and_estimates(case):
    w2 = splm.nb2listw((M + M @ M > 0) & ~np.eye(48, dtype=bool))
    context = {"w": W, "w2": w2}
    args = {name: context.get(value, value) for name, value in case["args"].items()}
    res = getattr(splm, case["fun"])(case["formula"], DATA, **args, context=context)
    errors = theirs(case, "se")
    assert set(res.params.index) - ({"rho"} - set(errors.index)) == set(errors.index)
    assert_near(res, case, 1e-3 * errors)
    if args.get("Hess") or args.get("hess"):
        errors = errors.filter(["lambda", "rho"]) if args.get("lag") else errors
    elif case["fun"] != "spgm" and not within(case):
        return
    assert_allclose(res.bse[errors.index], errors, rtol=0.01)


@each(lambda case: case.get("differs") == "time-effects" and not case["args"]["LeeYu"])
def test_with_time_effects_ours_is_the_peak_of_the_dummy_variable_likelihood(case):
    res, columns = run(case), np.hstack([X, DUMMIES[case["args"]["effect"]]])

    def height(p):
        return porting.loglik(Y, columns, M, p.get("lambda", 0.0), p.get("rho", 0.0))

    assert res.llf == pytest.approx(height(res.params), abs=1e-6)
    assert res.llf > height(case["coef"])


@each(lambda case: case.get("differs") == "time-effects" and case["args"]["LeeYu"])
def test_with_time_effects_leeyu_is_the_peak_of_the_transformed_likelihood(case):
    res, F = run(case), helmert(48)
    both = np.kron(helmert(17) if case["args"]["effect"] == "twoways" else np.eye(17), F)

    def height(p):
        spatial = p.get("lambda", 0.0), p.get("rho", 0.0)
        return porting.loglik(both @ Y, both @ X, F @ M @ F.T, *spatial)

    assert res.llf == pytest.approx(height(res.params), abs=1e-6)
    assert res.llf > height(case["coef"])


@each(lambda case: case.get("differs") == "stopped-short")
def test_semsrre_climbs_higher_than_splm(case):
    assert run(case).llf > case["loglik"] + 0.1


@each(lambda case: within(case) and "lambda" not in case["coef"] and "differs" not in case)
def test_splms_error_likelihood_lacks_its_constants(case):
    res = run(case, LeeYu=False)
    assert res.llf == pytest.approx(case["loglik"] + 408 * (np.log(816 / (2 * np.pi)) - 1))


@each(
    lambda case: case["fun"] == "spgm" and "gm" in case and case["args"].get("moments") == "initial"
)
def test_splms_moment_sigma2_is_a_sum_of_squares_with_another_divisor(case):
    res, args = run(case), case["args"]
    u = Y - X @ res.params[REGRESSORS] - res.params.get("(Intercept)", 0.0)
    u = u.reshape(17, 48) - res.params.get("lambda", 0.0) * Y.reshape(17, 48) @ M.T
    divisor = 48 - 1
    if args["model"] == "within" and not args["lag"]:
        u, divisor = (u - u.mean(axis=0)) @ (np.eye(48) - res.params["rho"] * M).T, 816 - 4
    assert (u**2).sum() / divisor == pytest.approx(case["sigma2"], rel=1e-4)


@each(lambda case: case["fun"] == "sphtest" and case["args"]["method"] == "ML")
def test_sphtest_contrasts_the_slopes_of_the_two_fits(case):
    kind = case["args"]["spatial.model"]
    settings = {"lag": kind != "error", "spatial_error": "none" if kind == "lag" else "kkp"}
    a, b = (splm.spml(FORMULA, DATA, listw=W, model=m, **settings) for m in ("within", "random"))
    gap = (a.params - b.params)[REGRESSORS]
    gain = (a.cov_params() - b.cov_params()).loc[REGRESSORS, REGRESSORS]
    for test in (run(case), splm.sphtest(a, b), splm.sphtest(b, x2=a)):
        assert test.statistic == pytest.approx(gap @ np.linalg.solve(gain, gap), rel=1e-5)


@each(lambda case: "error" in case)
def test_the_moment_hausman_test_works_where_splm_fails(case):
    fits = [splm.spgm(FORMULA, DATA, listw=W, model=m, moments="full") for m in ("w", "r")]
    assert run(case).statistic == pytest.approx(splm.sphtest(*fits).statistic)
    assert run(case).df == 4


def test_the_pooled_lag_model_has_the_full_inverse_information():
    res = splm.spml(FORMULA, DATA, listw=W, model="pooling", lag=True, spatial_error="none")
    *beta, lam = res.params
    dense = porting.lag_covariance(np.column_stack([np.ones(816), X]), M, lam, beta, res.sigma2)
    assert_allclose(res.cov_params(), dense, rtol=1e-5)


def test_effects_are_splms_with_the_errors_of_a_fit_with_dummies():
    res = splm.spml(FORMULA, DATA, listw=W, lag=True, spatial_error="none")
    found = splm.effects(res)
    assert found.index[0] == ("(Intercept)", "(Intercept)")
    # splm 1.6-5 gives these estimates, with errors of 0.1528, 0.1539 and 0.1531.
    assert_allclose(found["estimate"][:3], [1.75733867, -0.19140308, -0.00537798], atol=1e-6)
    units = DUMMIES["individual"]
    columns = np.column_stack([np.ones(816), units[:, :-1] - units[:, -1:], X])
    beta = np.concatenate([found["estimate"][:-1], res.params[REGRESSORS]])
    dense = porting.lag_covariance(columns, M, res.params["lambda"], beta, res.sigma2)
    assert_allclose(found["std_error"][:-1], np.sqrt(dense.diagonal()[:48]), rtol=1e-5)
    assert_allclose(res.cov_params(), dense[48:, 48:], rtol=1e-5)


def test_impacts_are_splms():
    res = splm.spml(FORMULA, DATA, listw=W, lag=True, spatial_error="none")
    found = splm.impacts(res, listw=W, time=17).estimates  # against splm 1.6-5 with spatialreg
    assert_allclose(found["direct"], [-0.04750368, 0.19114153, 0.63745978, -0.004570274], rtol=1e-6)
    assert_allclose(found["total"], [-0.06422331, 0.25841666, 0.8618233, -0.00617885], rtol=1e-6)


def test_sphtest_keeps_the_sign_of_a_negative_statistic():
    with pytest.warns(sp.InferenceWarning, match="not positive definite"):
        test = splm.sphtest("log(gsp) ~ log(pc) + log(hwy)", DATA, None, W, "sarar", "GM")
    assert test.statistic == pytest.approx(-1811.121, rel=0.01)  # splm 1.6-5 reports +1811.121


def test_hess_inverts_the_hessian_of_the_dense_likelihood():
    res = splm.spml(FORMULA, DATA, listw=W, lag=True, Hess=True)
    y, x = (v - DUMMIES["individual"] @ (DUMMIES["individual"].T @ v) / 17 for v in (Y, X))
    at, steps = res.params.to_numpy(), 1e-3 * res.bse.to_numpy()
    found = porting.hessian(lambda p: porting.loglik(y, x, M, p[4], p[5], p[:4]), at, steps)
    scale = np.outer(res.bse, res.bse)
    assert_allclose(res.cov_params() / scale, np.linalg.inv(-found) / scale, atol=1e-3)
