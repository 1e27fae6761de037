import numpy as np
import pytest
from dense.diagnostics import pairs, sample
from dense.panels import over_rows
from pytest import approx
from scipy import stats

import spatialpanel as sp
from spatialpanel import diagnostics as d
from spatialpanel.diagnostics import correlations, randomised
from spatialpanel.diagnostics.dependence import _skewness, frees_tail


def panel(shape):
    """Balanced, with a few patterns of missing rows, or with nearly one for each unit."""
    data, W = sample(64, 6, "asymmetric", missing=0.35 if shape == "ragged" else 0.0)
    if shape == "late":
        data = data[(data["unit"] % 3 > 0) | (data["time"] > 1)].reset_index(drop=True)
    return data, W


@pytest.mark.parametrize("order", [None, 1, 2])
@pytest.mark.parametrize("shape", ["balanced", "late", "ragged"])
def test_statistics_are_sums_over_pairs(fit, shape, order, monkeypatch):
    monkeypatch.setattr(correlations, "_BLOCK", 500)
    data, W = panel(shape)
    data.loc[data["unit"] == 5, "y"] = 0.1
    i, j, rho, T = pairs(data, data["y"])
    if order:
        near = np.linalg.matrix_power(np.eye(64) + W + W.T, order)[i, j] > 0
        rho, T = rho[near], T[near]
    res, options = fit(data, W), {"order": order, "of": "response"}
    cd, lm = d.pesaran_cd(res, **options), d.breusch_pagan(res, **options)
    assert cd.statistic == approx(np.sqrt(T - 1) @ rho / np.sqrt(len(T)))
    assert "left out" in cd.notes[-1]
    assert (lm.statistic, lm.df) == (approx((T - 1) @ rho**2), len(T))
    scaled = (lm.statistic - len(T)) / np.sqrt((2 * (T - 2) / (T + 1)).sum())
    assert d.scaled_lm(res, **options).statistic == approx(scaled)


@pytest.mark.parametrize("shape", ["balanced", "late", "ragged"])
def test_period_effects_give_the_weighted_cd(fit, shape):
    data, W = panel(shape)
    res = fit(data, W, " + C(time)")
    i, j, rho, T = pairs(data, res.resid)
    signs, test = np.random.default_rng(3).choice([-1, 1], 64), d.pesaran_cd(res, seed=3)
    assert test.name == "Weighted CD"
    assert test.statistic == approx(np.sqrt((T - 1) / len(T)) @ (signs[i] * signs[j] * rho))
    assert "not valid" in d.pesaran_cd(res, convention="plm").notes[-1]
    for refused in (d.friedman, d.breusch_pagan):
        with pytest.raises(sp.ModelError, match="period effects"):
            refused(res)


@pytest.mark.parametrize(("n", "T"), [(40, 4), (4, 30)])
def test_the_scaled_lm_test_knows_its_skewness(n, T):
    z = np.random.default_rng(0).normal(size=(20_000, n, T - 1))
    z /= np.linalg.norm(z, axis=2, keepdims=True)
    gram = z @ z.transpose(0, 2, 1) if n < T else z.transpose(0, 2, 1) @ z
    count = np.eye(T + 1)[T] * n * (n - 1) / 2
    skewness = _skewness(correlations.Sums(count, count, count), n)
    assert skewness == approx(stats.skew((gram**2).sum(axis=(1, 2))), rel=0.08)


def test_unit_trends_and_large_panels_leave_the_scaled_lm_test_centred(fit):
    data, _ = sample(400, 6)
    data["y"] = np.random.default_rng(7).normal(size=len(data))
    res = fit(data, None, " | trend(unit)")
    assert abs(d.scaled_lm(res).statistic) < 3
    assert d.scaled_lm(res, convention="plm").statistic > 50


def test_innovations_have_the_error_process_undone(fit):
    data, W = sample(periods=6)
    res = fit(data, W, " | fe(unit)", error="sar")
    innovations = res.resid - res.params["rho"] * over_rows(W, data) @ res.resid
    for of, values in (("innovations", innovations), ("residuals", res.resid)):
        rho = pairs(data, values)[2]
        assert d.pesaran_cd(res, of=of).statistic == approx(np.sqrt(5 / len(rho)) * rho.sum())


def test_rank_tests_use_spearman_correlations(fit):
    data, W = sample(periods=6)
    res = fit(data, W)
    table = res.resid.to_numpy().reshape(6, -1)
    ranks = stats.spearmanr(table).statistic[np.triu_indices(14, 1)]
    assert d.frees(res).statistic == approx(14 * (np.mean(ranks**2) - 1 / 5))
    assert d.friedman(res).pvalue == approx(stats.friedmanchisquare(*table).pvalue)
    with pytest.raises(sp.ModelError, match="Frees's test needs a balanced panel"):
        d.frees(fit(data[1:], W))


@pytest.mark.parametrize("T", [3, 4, 12])
def test_the_frees_distribution_is_that_of_independent_ranks(T):
    ranks = np.random.default_rng(0).random((3000, 100, T)).argsort(axis=2) - (T - 1) / 2
    ranks /= np.linalg.norm(ranks, axis=2, keepdims=True)
    squares = ((ranks.transpose(0, 2, 1) @ ranks) ** 2).sum(axis=(1, 2))
    drawn = 100 * ((squares - 100) / (100 * 99) - 1 / (T - 1))
    for tail in (0.05, 0.3):
        error = 4 * np.sqrt(tail * (1 - tail) / 3000)
        assert frees_tail(np.quantile(drawn, 1 - tail), T) == approx(tail, abs=error)


@pytest.mark.parametrize("alpha", [0.5, 0.8, 1.0])
def test_the_exponent_counts_the_units_that_load_on_a_factor(fit, alpha):
    data, _ = sample(40, 30)
    rng, loaded = np.random.default_rng(0), data["unit"] < 40**alpha * (alpha > 0.5)
    data["y"] = 4 * loaded * rng.normal(size=30)[data["time"]] + rng.normal(size=len(data))
    found = d.cd_exponent(fit(data, None), of="response")
    rho = pairs(data, data["y"])[2]
    kept = rho[np.sqrt(30) * np.abs(rho) > stats.norm.isf(0.025 / np.sqrt(len(rho)))]
    assert found == approx(np.log(40 + 2 * max(kept.sum(), 0)) / np.log(40**2))
    assert found == approx(alpha, abs=0.03)


def test_a_visit_to_every_pair_has_a_size_limit(fit, monkeypatch):
    monkeypatch.setattr(correlations, "MAX_UNITS", 50)
    assert d.pesaran_cd(fit(*panel("late"))).pvalue > 0
    with pytest.raises(sp.ModelError, match="limited to 50 units"):
        d.pesaran_cd(fit(*panel("ragged")))


def test_the_exponent_refuses_too_few_periods(fit):
    with pytest.raises(sp.ModelError, match="no correlation can be significant"):
        d.cd_exponent(fit(*sample()))


def test_randomised_w_tells_neighbours_from_a_common_factor(fit, monkeypatch):
    data, W = sample(40, 12)
    rng = np.random.default_rng(0)
    noise, factor = rng.normal(size=len(data)), rng.normal(size=12)[data["time"]]
    common = fit(data.assign(y=factor + noise), W)
    local = fit(data.assign(y=factor + noise + over_rows(W, data) @ noise), W)
    assert d.pesaran_cd(common, order=1).pvalue < 1e-6
    for convention in (None, "splm"):
        options = {"draws": 99, "convention": convention}
        assert d.randomized_w(common, **options).pvalue > 0.05
        assert d.randomized_w(local, **options).pvalue == 0.02
        assert d.randomized_w(local, alternative="greater", **options).pvalue == 0.01
    for statistic, test in (("cd", d.pesaran_cd), ("scaled-lm", d.scaled_lm)):
        found = d.randomized_w(local, statistic=statistic, draws=1).statistic
        assert found == approx(test(local, order=1, convention="plm").statistic)
    looked_up = d.randomized_w(common, draws=99)
    monkeypatch.setattr(randomised, "_TABLE_UNITS", 0)
    assert d.randomized_w(common, draws=99).pvalue == looked_up.pvalue


@pytest.mark.parametrize("n", [6, 7])
def test_unrelated_pairs_cover_every_pair_once(n):
    i, j = randomised._any_pairs(np.random.default_rng(0), n, n * (n - 1) // 2)
    expected = set(zip(*np.triu_indices(n, 1), strict=True))
    assert set(zip(np.minimum(i, j), np.maximum(i, j), strict=True)) == expected
