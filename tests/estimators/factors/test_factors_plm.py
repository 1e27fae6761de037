"""CCE against ``pcce`` of the R package plm 2.6.2, run on the bundled data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.estimators.factors import CommonFactors

OUTPUT = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp | csa()"
FORMULAS = {
    "plain": OUTPUT,
    "trend": OUTPUT + " + trend(state)",
    "unbalanced": OUTPUT,
    "dynamic": "log(sales) ~ lag(log(sales)) + log(price/cpi) | csa(lags=0)",
}
#: Coefficients and standard errors.
PCCE = {
    ("pooled", "plain"): (
        [0.04323761357, 0.03639219108, 0.820963181, -0.002092543364],
        [0.1041125097, 0.03684318646, 0.1390201698, 0.001497290003],
    ),
    ("pooled", "trend"): (
        [0.04887714027, 0.04362108226, 0.8376982368, -0.002054502138],
        [0.1054583445, 0.03934422523, 0.1415854415, 0.001578255588],
    ),
    ("pooled", "unbalanced"): (
        [-0.002868080946, 0.0677240487, 0.8145281156, -0.00164425659],
        [0.09457029586, 0.04757720072, 0.1063460662, 0.001642235292],
    ),
    ("pooled", "dynamic"): ([0.7906245003, -0.3600296248], [0.0960302177, 0.06487690159]),
    ("mean-group", "plain"): (
        [0.08998504911, 0.03357839838, 0.6258658898, -0.003117793874],
        [0.1176039176, 0.04233618417, 0.1071719119, 0.001438881176],
    ),
    ("mean-group", "trend"): (
        [0.01586177779, 0.01428061435, 0.6437497543, -0.002634325834],
        [0.1630185409, 0.05014614705, 0.1028653096, 0.001626534934],
    ),
    ("mean-group", "unbalanced"): (
        [0.07507908999, 0.08719447538, 0.7035017004, -0.002345958623],
        [0.1192809302, 0.04979716019, 0.09216432012, 0.001572157503],
    ),
    ("mean-group", "dynamic"): ([0.5488302466, -0.4234428163], [0.04875153889, 0.04419761041]),
}


@pytest.mark.parametrize(("slopes", "case"), PCCE)
def test_cce_reproduces_pcce(slopes, case):
    data = sp.datasets.load("cigar" if case == "dynamic" else "produc").data
    coefficients, errors = map(np.array, PCCE[slopes, case])
    if case == "unbalanced":
        state, year = data["state"], data["year"]
        data = data[~(((state < "D") & (year < 1973)) | ((state > "T") & (year == 1980)))]
        if slopes == "pooled":
            # pcce's errors are larger by the ratio of the mean to the shortest series' length.
            lengths = data.groupby("state").size()
            errors *= lengths.min() / lengths.mean()
    correction = "none" if case == "dynamic" else "auto"
    options = {"index": ("state", "year"), "correction": correction}
    res = sp.fit(FORMULAS[case], data, method=CommonFactors(slopes), **options)
    assert_allclose(res.params, coefficients, atol=2e-7)
    assert_allclose(res.bse, errors, rtol=2e-6)


def test_common_slopes_without_spatial_terms_are_pooled_cce():
    data = sp.datasets.load("produc").data
    res = sp.fit(OUTPUT, data, index=("state", "year"), method=CommonFactors())
    assert_allclose(res.params, PCCE["pooled", "plain"][0], atol=2e-7)
