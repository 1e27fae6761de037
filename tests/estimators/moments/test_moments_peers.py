"""Agreement with splm, spreg and linearmodels."""

import json
from pathlib import Path

import numpy as np
import pytest
from dense import moments, panels
from numpy.testing import assert_allclose

import spatialpanel as sp

SPGM = json.loads(Path(__file__).with_name("spgm_produc.json").read_text())["cases"]
REGRESSORS = "log(pcap) + log(pc) + log(emp) + unemp"


@pytest.fixture(scope="module")
def produc():
    return sp.datasets.load("produc")


def spgm(produc, args, **settings):
    error, within = "sar" if args["spatial.error"] else None, args["model"] == "within"
    formula = f"log(gsp) ~ {REGRESSORS}" + " + W(log(gsp))" * args["lag"]
    formula += " + W(log(pcap) + unemp)" * ("Durbin" in args)
    random = "re(state, spatial='same')" if error else "re(state)"
    formula += f" | {'fe(state)' if within else random}"
    formula += " | log(water) ~ log(hwy) + log(util)" * ("endog" in args)
    method = sp.GM(**settings)
    return sp.fit(
        formula, produc.data, produc.W, index=("state", "year"), error=error, method=method
    )


@pytest.mark.parametrize("case", SPGM, ids=lambda case: "-".join(map(str, case["args"].values())))
def test_every_recorded_fit_of_spgm_is_reproduced(produc, case):
    args = case["args"]
    estimator = {"w2sls": "within", "b2sls": "between"}.get(args.get("method"), args.get("method"))
    # For moments="weights" splm's search stops at its start here, which is the initial estimate.
    full = args.get("moments") == "fullweights" and args["model"] == "random"
    weighting = "full" if full else "initial"
    result = spgm(
        produc, args, estimator=estimator or "auto", weighting=weighting, count_effects=False
    )
    for name, value in case["coef"].items():
        ours = (
            f"W({name[4:]})"
            if name.startswith("lag_")
            else name.replace("(Intercept)", "Intercept")
        )
        assert result.params[ours] == pytest.approx(value, abs=1e-3 * case["se"][name])
        assert result.bse[ours] == pytest.approx(case["se"][name], rel=1e-4)
    phi = result.params.get("phi", 0.0)
    found = {
        "rho": result.params.get("rho"),
        "sigma^2_v": result.sigma2,
        "sigma^2_1": result.sigma2 * (1 + 17 * phi),
        "theta": 1 - (1 + 17 * phi) ** -0.5,
    }
    for name, value in case.get("gm", {}).items():
        assert found[name] == pytest.approx(value, rel=1e-4)


def test_partial_weights_reach_a_lower_criterion_than_splm(produc):
    args = {"model": "random", "lag": False, "spatial.error": True, "moments": "weights"}
    theirs = next(case["gm"] for case in SPGM if case["args"] == args)
    data = produc.data.sort_values(["year", "state"])
    X = np.column_stack([np.ones(816), np.log(data[["pcap", "pc", "emp"]]), data["unemp"]])
    u = np.log(data["gsp"].to_numpy())
    u = (u - X @ np.linalg.lstsq(X, u, rcond=None)[0]).reshape(17, 48)
    order = np.argsort(np.asarray(produc.W.ids))
    W = produc.W.sparse.toarray()[np.ix_(order, order)]

    def criterion(rho, within, between):
        e, total = u - rho * u @ W.T, 0.0
        means = np.tile(e.mean(axis=0), (17, 1))
        for part, count, variance, name in (
            (e - means, 16, within, "sigma^2_v"),
            (means, 1, between, "sigma^2_1"),
        ):
            found = np.array([(part @ A * part).sum() for A in (np.eye(48), W.T @ W, W)]) / count
            gaps = (found - variance * np.array([48, (W**2).sum(), 0])) / 48
            total += count * (gaps @ gaps) / theirs[name] ** 2
        return total

    ours = spgm(produc, args, weighting="partial")
    best = np.array([ours.params["rho"], ours.sigma2, ours.sigma2 * (1 + 17 * ours.params["phi"])])
    assert criterion(*best) < criterion(theirs["rho"], theirs["sigma^2_v"], theirs["sigma^2_1"])
    for step in np.vstack([np.eye(3), -np.eye(3)]):
        assert criterion(*best) < criterion(*best * (1 + 2e-4 * step))


def test_counting_the_effects_only_widens_splms_errors(produc):
    args = {"model": "within", "lag": True, "spatial.error": False}
    ours, theirs = spgm(produc, args), spgm(produc, args, count_effects=False)
    assert_allclose(ours.params, theirs.params)
    assert_allclose(ours.bse / theirs.bse, np.sqrt((816 - 5) / (816 - 48 - 5)))


@pytest.mark.parametrize("vcov", ["classical", "robust", "cluster"])
def test_2sls_and_its_tests_equal_linearmodels(draw, vcov):
    iv = pytest.importorskip("linearmodels.iv")
    drawn = draw(lag=False, endogenous=True)
    m, ours = drawn.dense, drawn.fit(vcov=vcov)
    options = {
        "classical": {"cov_type": "unadjusted", "debiased": True},
        "robust": {"cov_type": "robust"},
        "cluster": {"cov_type": "clustered", "clusters": drawn.arguments["data"]["unit"]},
    }[vcov]
    theirs = iv.IV2SLS(m.y, m.X, m.Y, m.H).fit(**options)
    assert_allclose(ours.params[drawn.names], theirs.params)
    assert_allclose(ours.bse[drawn.names], theirs.std_errors)
    test = ours.tests["Over-identification"].statistic
    if vcov == "classical":
        assert test == pytest.approx(theirs.sargan.stat)
    if vcov == "robust":
        assert test == pytest.approx(iv.IVGMM(m.y, m.X, m.Y, m.H).fit().j_stat.stat)
        wald = theirs.first_stage.diagnostics["f.stat"].iloc[0]
        assert ours.tests["First-stage F, x2"].statistic == pytest.approx(wald / 2)


def test_cross_sections_agree_with_spreg(draw):
    spreg, libpysal = pytest.importorskip("spreg"), pytest.importorskip("libpysal")
    drawn = draw(error="sar", n=400, periods=1, uneven=True)
    m, w = drawn.dense, libpysal.weights.full2W(panels.weights("row", 400))
    y, X = m.y[:, None], m.X[:, 1:]
    lag = spreg.GM_Lag(y, X, w=w, w_lags=2, robust="white", spat_diag=False, spat_impacts=None)
    ours = drawn.fit(error=None, vcov="robust")
    assert_allclose(ours.params, lag.betas.ravel())
    assert_allclose(ours.bse, lag.std_err)
    errors = drawn.fit(formula="y ~ x1 + x2")
    assert_allclose(errors.params, spreg.GM_Error(y, X, w=w).betas.ravel(), atol=1e-4)
    # spreg's robust class estimates rho once more from the last residuals. Its first estimate
    # must equal ours; the last is another estimator, and the coefficients agree to first order.
    conditions = spreg.utils._moments2eqs(spreg.utils.get_A1_het(w.sparse), w.sparse, lag.u)
    initial = drawn.fit(method=sp.GM(weighting="initial"), vcov="robust").params["rho"]
    assert initial == pytest.approx(np.ravel(spreg.utils.optim_moments(conditions))[0], abs=1e-4)
    het, ours = spreg.GM_Combo_Het(y, X, w=w, w_lags=2, step1c=True), drawn.fit(vcov="robust")
    assert_allclose(((ours.params - het.betas.ravel()) / ours.bse).drop("rho"), 0, atol=0.05)
    assert_allclose(ours.bse.drop("rho"), het.std_err[:-1], rtol=0.1)


def test_ec2sls_keeps_regressors_that_are_constant_in_time_among_its_instruments(draw):
    drawn = draw(random=[("unit", "none")], endogenous=True)
    m, data = drawn.dense, drawn.arguments["data"]
    result = drawn.fit(formula="y ~ x1 + east + W(y) | re(unit) | x2 ~ z1 + z2")
    east, P = data["east"].to_numpy(), moments.onto(m.random[0][0])
    H = np.column_stack([m.X, m.H, east, m.W @ east, m.W @ m.W @ east])
    whiten = np.eye(len(P)) - (1 - (1 + 4 * result.params["phi"]) ** -0.5) * P
    gain = moments.two_stage(whiten @ np.column_stack([m.X, east, m.Y]), P @ H, H - P @ H)
    names = ["Intercept", "x1", "east", "x2", "lambda"]
    assert_allclose(result.params[names], gain @ whiten @ m.y)
