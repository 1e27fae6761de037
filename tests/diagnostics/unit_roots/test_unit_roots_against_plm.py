"""Reference values from R's plm 2.6.2, without urca, on the bundled data.

``purtest`` had pmax = 2 on log(gsp) of produc and pmax = 4 on log(sales) of cigar. "ragged" is
cigar less the first k mod 5 and the last k mod 3 years of the k-th state.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import spatialpanel as sp

tests = sp.diagnostics
PURTEST = {
    "ips": tests.im_pesaran_shin,
    "madwu": tests.maddala_wu,
    "Pm": partial(tests.choi_2001, combination="modified"),
    "invnormal": tests.choi_2001,
    "logit": partial(tests.choi_2001, combination="logit"),
}

#: data, trend, lags, statistic, p-value
LEVINLIN = [
    ("produc", "n", 0, 22.6929449541, 1),
    ("cigar", "n", 0, -6.17822741472, 3.24126466832e-10),
    ("produc", "n", 2, 12.5097690618, 1),
    ("cigar", "n", 2, -4.53075021698, 2.93872984535e-06),
    ("produc", "n", "bic", 19.5217738008, 1),
    ("cigar", "n", "bic", -5.52551087418, 1.64264113812e-08),
    ("produc", "n", "aic", 19.2416942335, 1),
    ("cigar", "n", "aic", -5.68734324377, 6.45154746705e-09),
    ("produc", "n", "t-stat", 20.0481734476, 1),
    ("cigar", "n", "t-stat", -5.77365742292, 3.87845332974e-09),
    ("produc", "c", 0, -2.28673946829, 0.0111055172588),
    ("cigar", "c", 0, 9.17831262156, 1),
    ("produc", "c", 2, -0.0427834467169, 0.482937079757),
    ("cigar", "c", 2, 5.29834526092, 0.999999941572),
    ("produc", "c", "bic", -1.93089543974, 0.0267479921293),
    ("cigar", "c", "bic", 7.42472605373, 1),
    ("produc", "c", "aic", -1.82243135051, 0.0341947806448),
    ("cigar", "c", "aic", 5.64725006776, 0.999999991848),
    ("produc", "c", "t-stat", -1.77766733774, 0.0377292535614),
    ("cigar", "c", "t-stat", 5.78187467692, 0.999999996306),
    ("produc", "ct", 0, -1.01128428973, 0.155940191539),
    ("cigar", "ct", 0, 5.9674710818, 0.999999998795),
    ("produc", "ct", 2, 0.694728767584, 0.756387351937),
    ("cigar", "ct", 2, 3.27455830804, 0.999470863516),
    ("produc", "ct", "bic", -5.47525594511, 2.18439848242e-08),
    ("cigar", "ct", "bic", 4.73144627679, 0.999998885371),
    ("produc", "ct", "aic", -5.34159541701, 4.60660496936e-08),
    ("cigar", "ct", "aic", 4.47365554084, 0.999996155321),
    ("produc", "ct", "t-stat", -5.85697225971, 2.35690912838e-09),
    ("cigar", "ct", "t-stat", 4.42044789974, 0.999995075173),
]
#: test, data, trend, lags, dfcor, statistic, p-value
AVERAGED = [
    ("ips", "cigar", "c", 1, True, 9.45350394634, 1),
    ("ips", "cigar", "c", 1, False, 9.35133237019, 1),
    ("ips", "cigar", "c", "bic", True, 8.06494998429, 1),
    ("ips", "cigar", "c", "bic", False, 7.77305791424, 1),
    ("ips", "cigar", "c", "t-stat", True, 6.41040933677, 0.999999999927),
    ("ips", "cigar", "c", "t-stat", False, 5.0282830284, 0.999999752554),
    ("ips", "cigar", "ct", 1, True, 10.8030399997, 1),
    ("ips", "cigar", "ct", 1, False, 10.3035071976, 1),
    ("ips", "cigar", "ct", "bic", True, 10.044506684, 1),
    ("ips", "cigar", "ct", "bic", False, 9.45034773137, 1),
    ("ips", "cigar", "ct", "t-stat", True, 9.31597763682, 1),
    ("ips", "cigar", "ct", "t-stat", False, 7.81808192648, 1),
    ("ips", "produc", "ct", 1, True, -2.22410107825, 0.0130708221877),
    ("ips", "produc", "c", "aic", False, 4.94102461116, 0.999999611435),
    ("ips", "ragged", "c", "bic", True, 6.91448261108, 0.999999999998),
    ("madwu", "produc", "ct", 1, True, 180.317486716, 4.23886488666e-07),
    ("madwu", "produc", "c", "aic", False, 69.3710183251, 0.981507093406),
    ("madwu", "cigar", "n", 2, True, 111.226914321, 0.084166311616),
    ("Pm", "produc", "ct", 1, True, 6.0850904566, 5.82127798342e-10),
    ("Pm", "produc", "c", "aic", False, -1.92178121728, 0.972683353651),
    ("Pm", "cigar", "n", 2, True, 1.41742692913, 0.0781790720206),
    ("invnormal", "produc", "ct", 1, True, -2.73881411077, 0.00308306132125),
    ("invnormal", "produc", "c", "aic", False, 4.82438262397, 0.999999297812),
    ("invnormal", "cigar", "n", 2, True, -2.26190512794, 0.0118516327434),
    ("logit", "produc", "ct", 1, True, -3.2909231797, 0.000573108015948),
    ("logit", "produc", "c", "aic", False, 5.59788572481, 0.999999970887),
    ("logit", "cigar", "n", 2, True, -2.17550203035, 0.0152970233103),
]
#: data, trend, lags, truncated, statistic, p-value
CIPSTEST = [
    ("produc", "n", 1, False, -0.818610448105, 0.1),
    ("produc", "n", 2, True, -0.606717342018, 0.1),
    ("produc", "c", 1, False, -0.928876399574, 0.1),
    ("produc", "c", 2, True, -0.714760187353, 0.1),
    ("produc", "ct", 1, False, -0.774720881619, 0.1),
    ("produc", "ct", 2, True, -0.619411062612, 0.1),
    ("cigar", "n", 1, False, -1.55221951606, 0.0502572021528),
    ("cigar", "n", 2, True, -1.50342716127, 0.0764448423592),
    ("cigar", "c", 1, False, -1.65863817539, 0.1),
    ("cigar", "c", 2, True, -1.5162875982, 0.1),
    ("cigar", "ct", 1, False, -2.33329284468, 0.1),
    ("cigar", "ct", 2, True, -2.1505981789, 0.1),
]


@cache
def table(name):
    data = sp.datasets.load("produc" if name == "produc" else "cigar").data
    k, t = pd.factorize(data["state"], sort=True)[0] + 1, data["year"] - data["year"].min()
    return data[(t >= k % 5) & (t < 30 - k % 3)] if name == "ragged" else data


def run(function, name, trend, lags, **options):
    variable, most = ("log(gsp)", 2) if name == "produc" else ("log(sales)", 4)
    options |= {"trend": trend, "lags": lags, "max_lags": most if isinstance(lags, str) else None}
    return function(variable, table(name), index=("state", "year"), inference="tables", **options)


@pytest.mark.parametrize(("name", "trend", "lags", "statistic", "pvalue"), LEVINLIN)
def test_levin_lin_chu_equals_purtest(name, trend, lags, statistic, pvalue):
    test = run(tests.levin_lin_chu, name, trend, lags)
    assert (test.statistic, test.pvalue) == pytest.approx((statistic, pvalue), rel=1e-8)


@pytest.mark.parametrize(("kind", "name", "trend", "lags", "dfcor", "value", "pvalue"), AVERAGED)
def test_averaged_tests_equal_purtest(kind, name, trend, lags, dfcor, value, pvalue):
    test = run(PURTEST[kind], name, trend, lags, df_correction=dfcor)
    assert (test.statistic, test.pvalue) == pytest.approx((value, pvalue), rel=1e-8)


@pytest.mark.parametrize(("name", "trend", "lags", "truncated", "statistic", "pvalue"), CIPSTEST)
def test_cips_equals_cipstest(name, trend, lags, truncated, statistic, pvalue):
    test = run(tests.pesaran_cips, name, trend, lags, truncated=truncated)
    assert test.statistic == pytest.approx(statistic, rel=1e-8)
    # Both interpolate between critical values printed to two decimals, in different ways.
    assert test.pvalue == pytest.approx(pvalue, abs=0.002)


def test_plm_differs_only_by_following_mackinnons_cubic_past_its_peak():
    units = run(tests.choi_2001, "ragged", "c", "bic").units
    explosive = units["statistic"] > 2.74
    cubic = np.polyval([-0.010368, -0.12745, 0.93202, 1.7339], units["statistic"])
    plm = np.where(explosive, cubic, norm.ppf(units["pvalue"])).sum() / np.sqrt(len(units))
    assert plm == pytest.approx(6.31901759076, rel=1e-8)
    assert explosive.any()
    assert (units["pvalue"][explosive] == units["pvalue"].max()).all()
