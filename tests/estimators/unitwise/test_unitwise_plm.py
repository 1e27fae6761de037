"""Against ``pvcm`` and ``pmg`` of the R package plm 2.6.2, run on Produc."""

import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp

OUTPUT = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
FORMULAS = {
    "plain": OUTPUT,
    "unbalanced": OUTPUT,
    "trend": OUTPUT + " | fe(state) + trend(state)",
    "short": "log(gsp) ~ unemp",
    "dynamic": "log(gsp) ~ lag(log(gsp)) + unemp",
}
#: Coefficients and standard errors. Only in "short" is the unbiased Δ positive definite.
PLM = {
    ("swamy", "plain"): (
        [2.566061703676, -0.0786281042410, 0.2124358625636, 0.9245679304892, -0.00405490992909],
        [0.464607739712, 0.0890076185688, 0.0569554539302, 0.0837551728745, 0.00188919694735],
    ),
    ("swamy", "short"): ([10.388344968181, 0.01996771796830], [0.152532590663, 0.00525489810684]),
    ("swamy", "unbalanced"): (
        [2.812789929995, -0.116494544876, 0.1909090326819, 0.9741933897479, -0.00324573978296],
        [0.561755496138, 0.100367011149, 0.0604883463499, 0.0917954039012, 0.00206113366328],
    ),
    ("mean-group", "plain"): (
        [2.672239199467, -0.1048506954286, 0.2182539443902, 0.9334775601718, -0.00372157182053],
        [0.412651518626, 0.0799132143274, 0.0500861998063, 0.0750071692521, 0.00164272050574],
    ),
    ("mean-group", "unbalanced"): (
        [3.130452334823, -0.152176808410, 0.1865936038461, 0.9829217770967, -0.00272369635455],
        [0.497909557466, 0.089996077651, 0.0531180248631, 0.0819704549557, 0.00179912706655],
    ),
    ("mean-group", "trend"): (
        [0.190033212733, -0.0613999264256, 0.625958753058, -0.00898296186354],
        [0.105530181382, 0.0535890135285, 0.120712121619, 0.00227602504090],
    ),
    ("mean-group", "dynamic"): (
        [0.400968694000, 0.9695724479488, -0.009661568407361],
        [0.135318822074, 0.0124189472688, 0.000892542074426],
    ),
}


def fit(data, estimator, case):
    if case == "unbalanced":
        third = data["state"].astype("category").cat.codes % 3 == 2
        data = data[~(third & (data["year"] < 1973))]
    method, index = sp.RandomCoefficients(estimator), ("state", "year")
    return sp.fit(FORMULAS[case], data, index=index, method=method, correction="none")


@pytest.mark.parametrize(("estimator", "case"), PLM)
def test_means_and_errors_are_plms(produc, estimator, case):
    res = fit(produc.data, estimator, case)
    assert_allclose([res.params, res.bse], PLM[estimator, case], rtol=1e-6)


def test_a_units_own_regression_is_that_of_pvcm_within(produc):
    own = fit(produc.data, "mean-group", "plain").unit_params().loc["ALABAMA"].drop("sigma2")
    slopes = [8.4960383986, -1.44264399063, 0.279501016293, 1.83524979901, 0.00735450058932]
    errors = [3.53984566254, 0.705848365445, 0.29232091532, 0.431295046944, 0.00519594674331]
    assert_allclose(own[["estimate", "std_error"]].T, [slopes, errors], rtol=1e-7)


def test_the_spread_of_the_coefficients_is_that_of_pvcm(produc):
    delta = [[1.09838749235251, -0.007362183098432], [-0.007362183098432, 0.000896106260253]]
    assert_allclose(fit(produc.data, "swamy", "short")._estimate.dispersion, delta, rtol=1e-7)
