import numpy as np
import pytest
from dense import unit_roots as dense
from scipy.stats import norm

import spatialpanel as sp

tests = sp.diagnostics
PANEL = dense.walks(7, 30, seed=3, serial=0.4, loading=1.0) + np.arange(7)[:, None]
RAGGED = [y[: 30 - 2 * i] for i, y in enumerate(PANEL)]
trends = pytest.mark.parametrize("trend", ["n", "c", "ct"])
orders = pytest.mark.parametrize("lags", [0, 2])


def run(function, panel, **options):
    return function("y", dense.frame(panel), index=dense.INDEX, inference="tables", **options)


@pytest.mark.parametrize(
    ("trend", "mu", "sigma"), [("n", 0.003, 1.035), ("c", -0.546, 0.889), ("ct", -0.674, 0.949)]
)
@pytest.mark.parametrize("bandwidth", [0, 4, 50])
def test_levin_lin_chu_follows_the_papers_three_steps(trend, mu, sigma, bandwidth):
    test = run(tests.levin_lin_chu, PANEL, trend=trend, lags=2, bandwidth=bandwidth)
    expected = dense.levin_lin_chu(PANEL, 2, trend, bandwidth, mu, sigma)
    assert test.statistic == pytest.approx(expected, rel=1e-9)


@trends
@orders
def test_breitung_follows_its_definition_on_an_unbalanced_panel(trend, lags):
    test = run(tests.breitung, RAGGED, trend=trend, lags=lags)
    assert test.statistic == pytest.approx(dense.breitung(RAGGED, lags, trend), rel=1e-9)
    assert test.pvalue == pytest.approx(norm.cdf(test.statistic))


@trends
@pytest.mark.parametrize("rule", ["aic", "bic", "hqic", "t-stat"])
@pytest.mark.parametrize("name", ["maddala_wu", "pesaran_cips"])
def test_each_unit_gets_the_order_and_t_ratio_of_its_own_regressions(name, rule, trend):
    panel, mean = (PANEL, PANEL.mean(axis=0)) if name == "pesaran_cips" else (RAGGED, None)
    units = run(getattr(tests, name), panel, trend=trend, lags=rule, max_lags=3).units
    chosen = [dense.order(y, rule, 3, trend, mean) for y in panel]
    t = [dense.adf(y, p, trend, mean=mean)[0][0] for y, p in zip(panel, chosen, strict=True)]
    assert units["lags"].tolist() == chosen
    assert units["periods"].tolist() == [len(y) for y in panel]
    np.testing.assert_allclose(units["statistic"], t, rtol=1e-8)


@pytest.mark.parametrize("trend", ["c", "ct"])
def test_choi_2002_combines_gls_regressions_of_demeaned_series(trend):
    test = run(tests.choi_2002, PANEL, trend=trend, lags="aic", max_lags=2)
    series = dense.choi_series(PANEL, trend)
    t = [dense.adf(z, dense.order(z, "aic", 2, "n"), "n")[0][0] for z in series]
    np.testing.assert_allclose(test.units["statistic"], t, rtol=1e-8)
    assert test.statistic == pytest.approx(norm.ppf(test.units["pvalue"]).sum() / np.sqrt(7))


@trends
@orders
def test_chang_sums_instrumental_variable_t_ratios(trend, lags):
    test = run(tests.chang, RAGGED, trend=trend, lags=lags)
    expected = sum(dense.chang(y, lags, trend) for y in RAGGED) / np.sqrt(7)
    assert test.statistic == pytest.approx(expected, rel=1e-8)


@trends
@orders
def test_phillips_sul_tests_the_series_orthogonal_to_the_factor(trend, lags):
    test = run(tests.phillips_sul, PANEL, trend=trend, lags=lags, combination="fisher")
    series, dropped = dense.phillips_sul_series(PANEL, lags, trend)
    t = [dense.adf(z, lags, trend)[0][0] for z in series]
    assert test.units.index.tolist() == [i for i in range(7) if i != dropped]
    np.testing.assert_allclose(test.units["statistic"], t, atol=1e-6)
    assert test.statistic == pytest.approx(-2 * np.log(test.units["pvalue"]).sum())
    assert test.df == 12


def test_demean_subtracts_each_periods_mean():
    test = run(tests.im_pesaran_shin, PANEL, demean=True)
    expected = run(tests.im_pesaran_shin, PANEL - PANEL.mean(axis=0))
    assert test.statistic == pytest.approx(expected.statistic)


def test_truncation_bounds_a_units_t_ratio():
    panel = np.vstack([PANEL, np.diff(dense.walks(1, 31, root=-0.9))])
    plain, truncated = (run(tests.pesaran_cips, panel, lags=0, truncated=t) for t in (False, True))
    assert plain.units["statistic"].min() < -6.19
    assert truncated.statistic == pytest.approx(plain.units["statistic"].clip(-6.19, 2.61).mean())
