"""Without spatial terms GMM is pgmm of R's plm 2.6-2. pgmm.R wrote the values in pgmm.json."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense import gmm as dense
from numpy.testing import assert_allclose

import spatialpanel as sp

REFERENCE = json.loads(Path(__file__).with_name("pgmm.json").read_text())
DEMAND = "log(sales) ~ lag(log(sales)) + log(price) + log(ndi)"
OUTPUT = "log(gsp) ~ lag(log(gsp)) + log(emp)"
MODELS = {
    "demand": (DEMAND, "", {}),
    "all_lags": (DEMAND, "", {"lags": (2, None)}),
    "external": (DEMAND, "| log(price) ~ log(pimin)", {}),
    "two_lags": ("log(gsp) ~ lag(log(gsp), 1:2) + log(emp) + unemp", "", {"lags": (2, 3)}),
    "endogenous": (f"{OUTPUT} + lag(log(emp)) + unemp", "", {"endogenous": "log(emp)"}),
    "predetermined": (f"{OUTPUT} + unemp", "", {"predetermined": "unemp"}),
}


def panel(name):
    source, _, part = name.partition("_")
    data = sp.datasets.load(source).data
    if part != "all":
        data = data[data.year > data.year.max() - 8].copy()
    if part != "cut":
        return data
    i, t = pd.factorize(data.state)[0] + 1, data.year - data.year.min()
    data.loc[(i % 11 == 5) & (t == 3), "price" if source == "cigar" else "unemp"] = np.nan
    return data[~((i % 5 == 0) & (t < 2) | (i % 7 == 1) & (t == 7) | (i % 9 == 2) & (t == 4))]


@pytest.mark.filterwarnings("ignore::spatialpanel.errors.DroppedWarning")
@pytest.mark.parametrize("plm", REFERENCE, ids=lambda plm: "-".join(map(str, plm["case"])))
def test_estimates_errors_and_tests_are_those_of_pgmm(plm):
    data, model, transformation, collapse, effect, steps = plm["case"]
    formula, instruments, settings = MODELS[model]
    system = transformation == "ld"
    kind = "system" if system else "difference"
    method = sp.GMM(kind, steps, collapse=collapse, uncorrelated=system, **settings)
    effects = "- 1 | fe(state)" if effect == "individual" else "| fe(state, year)"
    res = sp.fit(
        f"{formula} {effects} {instruments}", panel(data), index=("state", "year"), method=method
    )
    assert_allclose(res.params, plm["coef"], rtol=1e-5, atol=1e-7)
    assert_allclose(res.bse, plm["se"], rtol=1e-5)
    hansen = res.tests["Hansen"]
    # pgmm evaluates the criterion at the one-step estimates, which the test's note gives.
    statistic = hansen.statistic if steps == 2 else float(hansen.notes[0].split()[-1][:-1])
    assert_allclose([statistic, hansen.df], plm["sargan"], rtol=1e-5)
    if not system:
        assert_allclose(serial(res), plm["ar"], 1e-5, 1e-6)


@pytest.mark.filterwarnings("ignore::spatialpanel.errors.DroppedWarning")
@pytest.mark.parametrize(
    "plm", [plm for plm in REFERENCE if plm["case"][:4] == ["cigar_cut", "demand", "ld", True]]
)
def test_system_ar_tests_differ_from_pgmm_only_by_the_level_residuals(plm):
    data, *_, effect, steps = plm["case"]
    raw, periods = panel(data), effect == "twoways"
    data = np.log(raw[["sales", "price", "ndi"]]).set_axis(["y", "x", "z"], axis=1)
    data = data.assign(unit=raw.state, time=raw.year)
    twin = dense.fit(data, None, "system", steps, periods, uncorrelated=True, constant=False)
    assert_allclose(twin.serial_without_levels, plm["ar"], 1e-5, 1e-6)
    formula = f"y ~ lag(y) + x + z - 1 | fe(unit{', time' * periods})"
    method = sp.GMM("system", steps, uncorrelated=True)
    res = sp.fit(formula, data, index=("unit", "time"), method=method)
    assert_allclose(serial(res), twin.serial, 1e-5)


def serial(res):
    return [res.tests[f"AR({k})"].statistic for k in (1, 2)]
