"""What a Bayesian fit reports, against its own draws and dense matrices."""

import pickle

import numpy as np
import pytest
from dense import dynamic
from dense.fitting import truth
from dense.gaussian import Dense
from dense.panels import skeleton, weights

import spatialpanel as sp

W, INDEX = weights("row", 20), ("unit", "time")
MODEL = Dense(skeleton(20, 6), W, lag=True, durbin=True, fixed=("unit",))
DATA = MODEL.simulate(truth(MODEL))
DURBIN = "y ~ x1 + W(x1) + x2 + W(y) | fe(unit)"
SHORT = sp.Bayes(draws=1000, burn_in=100)


@pytest.fixture(scope="module")
def res():
    return sp.fit(DURBIN, DATA, W, index=INDEX, method=SHORT)


def dense_impacts(own, spatial, beta, theta=0.0):
    """Direct, indirect and total, of (own·I − spatial·W)⁻¹(βI + θW) in each draw."""
    own, spatial, beta, theta = (np.reshape(v, (-1, 1, 1)) for v in (own, spatial, beta, theta))
    S = np.linalg.solve(own * np.eye(20) - spatial * W, beta * np.eye(20) + theta * W)
    direct, total = np.einsum("dii->d", S) / 20, S.sum(axis=(1, 2)) / 20
    return np.column_stack([direct, total - direct, total])


def long_run(res):
    d = res.posterior().draws
    return dense_impacts(1 - d["lag(y)"], d["lambda"] + d["W(lag(y))"], d["x"])


def test_estimates_errors_and_intervals_are_those_of_the_draws(res):
    draws = res.posterior().draws
    assert res.sigma2 == pytest.approx(draws.pop("sigma2").mean())
    np.testing.assert_allclose(res.params, draws.mean())
    np.testing.assert_allclose(res.cov_params(), draws.cov())
    ends = draws.quantile([0.05, 0.95]).T
    np.testing.assert_allclose(res.conf_int(0.1), ends)
    np.testing.assert_allclose(res.tidy(0.1)[["conf_low", "conf_high"]], ends)
    assert (res.llf, res.aic, res.converged) == (None, None, True)


def test_impacts_are_those_of_each_draw(res):
    d, found = res.posterior().draws, res.impacts()
    expected = dense_impacts(1.0, d["lambda"], d["x1"], d["W(x1)"])
    np.testing.assert_allclose(found.draws[:, 0], expected, atol=1e-6)
    np.testing.assert_allclose(found.estimates.loc["x1"], expected.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(found.bse.loc["x1"], expected.std(axis=0, ddof=1), rtol=1e-6)
    ends = found.tidy()[["conf_low", "conf_high"]][:3].T
    np.testing.assert_allclose(ends, np.quantile(expected, [0.025, 0.975], axis=0), rtol=1e-6)
    assert len(res.impacts("simulation", draws=50).draws) == 50
    with pytest.raises(sp.ModelError, match="posterior's 4,000"):
        res.impacts("simulation", draws=5000)


def test_long_run_impacts_are_those_of_each_draw():
    data = dynamic.simulate(W, 12)
    res = sp.fit(f"{dynamic.GENERAL} | fe(unit)", data, W, index=INDEX, method=SHORT)
    found = res.impacts(horizon="long")
    np.testing.assert_allclose(found.draws[:, 0], long_run(res), rtol=1e-5)
    np.testing.assert_allclose(found.estimates.loc["x"], long_run(res).mean(axis=0), rtol=1e-5)


def test_near_a_unit_root_impacts_are_medians_since_they_have_no_mean():
    data = dynamic.simulate(W, 4, 0.5, 0.0, 0.2, effects=0.0)
    res = sp.fit(dynamic.GENERAL, data, W, index=INDEX, method=SHORT)
    with pytest.warns(sp.InferenceWarning, match="posterior medians"):
        found = res.impacts(horizon="long")
    below, median, above = np.quantile(long_run(res), [0.158655, 0.5, 0.841345], axis=0)
    np.testing.assert_allclose(found.estimates.loc["x"], median, rtol=1e-4)
    np.testing.assert_allclose(found.bse.loc["x"], (above - below) / 2, rtol=1e-4)
    assert "posterior medians" in " ".join(found.notes)


@pytest.mark.parametrize("effects", ["fe(unit)", "re(unit)"])
def test_residuals_are_at_the_means_and_predictions_and_effects_near_those_of_ml(effects):
    formula = f"y ~ x1 + x2 + W(x1) | {effects}"
    ml, res = (sp.fit(formula, DATA, W, index=INDEX, error="sar", method=m) for m in ("ml", SHORT))
    X = MODEL.X.assign(Intercept=1.0)
    u = DATA["y"] - X[res.params.index.intersection(X.columns)].mul(res.params).sum(axis=1)
    u -= u.groupby(DATA["unit"]).transform("mean") * ("fe" in effects)
    np.testing.assert_allclose(res.resid, u, atol=1e-10)
    ours, theirs = (r.predict(intervals="confidence") for r in (res, ml))
    assert ((ours - theirs)["prediction"].abs() < theirs["std_error"] / 4).all()
    ours, theirs = (r.effects() if "fe" in effects else r.random_effects() for r in (res, ml))
    assert ((ours - theirs)["estimate"].abs() < theirs["std_error"] / 4).all()


def test_a_wald_test_uses_the_posterior_covariance(res):
    gap = res.posterior().draws.eval("x1 + x2")
    assert res.wald_test("x1 + x2 = 0").statistic == pytest.approx(gap.mean() ** 2 / gap.var())


def test_the_summary_has_intervals_diagnostics_and_priors():
    method = sp.Bayes(draws=1500, innovations="student", prior={"x1": (1, 2)})
    res = sp.fit("y ~ x1 + W(y) | re(unit)", DATA, W, index=INDEX, method=method)
    text = " ".join(res.summary().as_text().split())
    for part in ("97.5% R-hat ESS", "nu: degrees", "4 chains of 1,500", "x1 has mean 1 and s.d. 2"):
        assert part in text
    assert "uniform for lambda over its range; uniform for the shrinkage that phi gives" in text
    assert "Signif" not in text
    assert "R-hat" in res.summary().as_html()
    assert "R-hat" in res.summary().as_latex()
    with pytest.raises(sp.ModelError, match="intervals='confidence'"):
        res.predict(intervals=True)


def test_a_fit_pickles_and_sits_in_a_table_beside_ml(res):
    assert pickle.loads(pickle.dumps(res)).posterior().draws.equals(res.posterior().draws)
    ml = sp.fit(DURBIN, DATA, W, index=INDEX)
    assert "posterior standard deviations" in " ".join(str(sp.compare([ml, res])).split())
    for one, other in ((res, ml), (ml, res)):
        with pytest.raises(sp.ModelError, match="model_probabilities"):
            one.lr_test(other)
    with pytest.raises(sp.ModelError, match="method='bayes'"):
        ml.posterior()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gets_every_draw_whatever_the_names():
    arviz = pytest.importorskip("arviz")
    data = DATA.rename(columns={"x2": "sigma2", "east": "chain"})
    res = sp.fit("y ~ I(x1/w) + sigma2 + chain + W(y)", data, W, index=INDEX, method=SHORT)
    found = res.posterior()
    exported = found.to_arviz()
    names = list(exported.posterior.data_vars)
    assert len(names) == found.draws.shape[1] == 6
    for name, (own, column) in zip(names, found.draws.items(), strict=True):
        np.testing.assert_array_equal(exported.posterior[name], column.unstack())
        r_hat = float(arviz.rhat(exported, var_names=[name])[name])
        assert r_hat == pytest.approx(found.diagnostics.loc[own, "r_hat"])
