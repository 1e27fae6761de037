"""Independent dense fits of the Produc panel; the JSON file states their method."""

import json
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatialpanel as sp

REFERENCE = json.loads(Path(__file__).with_name("produc_reference.json").read_text())


def label(case):
    effects = case["formula"].partition("| ")[2] or "pooled"
    spatial = [name for name in case["coef"] if name in ("lambda", "W(unemp)")]
    return " ".join([case["group"], case["weights"], effects, *spatial, *case["args"].values()])


def refit(produc, case, **options):
    data, W = produc.data, produc.W
    if case["group"] == "unbalanced":
        data = data.set_index(["state", "year"]).drop(list(map(tuple, REFERENCE["drop"])))
    if case["weights"] == "binary":
        W = sp.Weights(W.sparse > 0, W.ids)
    return sp.fit(case["formula"], data, W, index=("state", "year"), **case["args"], **options)


def check(result, case):
    errors = pd.Series(case["se"])
    assert sorted(result.params.index) == sorted(case["coef"])
    assert ((result.params - pd.Series(case["coef"])) / errors).abs().max() < 1e-4
    assert (result.bse / errors - 1).abs().max() < 1e-4
    assert result.llf == pytest.approx(case["loglik"], abs=1e-5)
    assert result.sigma2 == pytest.approx(case["sigma2"], rel=1e-5)
    impacts = result.impacts()
    for name, expected in case.get("impacts", {}).items():
        assert np.allclose(impacts.estimates.loc[name], expected["estimate"], rtol=1e-4, atol=1e-9)
        assert np.allclose(impacts.bse.loc[name], expected["se"], rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=label)
def test_produc_matches_the_reference(produc, case):
    on_boundary = case["coef"].get("phi", 1.0) < 1e-3
    with pytest.warns(sp.BoundaryWarning, match="phi = 0") if on_boundary else nullcontext():
        result = refit(produc, case)
    assert result.boundary == ("phi",) * on_boundary
    check(result, case)


@pytest.mark.parametrize("logdet", ["eigen", "cholesky", "lu"])
@pytest.mark.parametrize("case", [REFERENCE["cases"][i] for i in (9, 23, 27, 29, 32)], ids=label)
def test_every_exact_determinant_gives_the_same_fit(produc, case, logdet):
    check(refit(produc, case, logdet=logdet), case)


@pytest.mark.parametrize("logdet", ["chebyshev", "mc"])
@pytest.mark.parametrize("case", [REFERENCE["cases"][i] for i in (9, 23, 29)], ids=label)
def test_an_approximate_determinant_is_close_and_reports_its_error(produc, case, logdet):
    result = refit(produc, case, logdet=logdet)
    assert ((result.params - pd.Series(case["coef"])) / result.bse).abs().max() < 0.1
    text = " ".join(str(result.summary()).split())
    reported = float(text.partition("is at most ")[2].split()[0].rstrip("."))
    assert abs(result.llf - case["loglik"]) <= reported + 1e-5
