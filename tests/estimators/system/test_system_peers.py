"""Agreement with spreg's SUR classes, on three years of the cigarette data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import spatialpanel as sp

spreg, libpysal = pytest.importorskip("spreg"), pytest.importorskip("libpysal")

CIGAR = sp.datasets.load("cigar")
DATA = CIGAR.data[CIGAR.data["year"].isin([70, 80, 90])]


def ours(terms="", data=DATA, error=None, **settings):
    options = {"index": ("state", "year"), "error": error, "method": sp.SUR(**settings)}
    return sp.fit("sales ~ price + ndi" + terms, data, CIGAR.W, **options)


def theirs(name, **options):
    w = libpysal.weights.WSP(sparse.csr_matrix(CIGAR.W.sparse)).to_W(silence_warnings=True)
    years = [
        rows.set_index("state").loc[CIGAR.W.ids.astype(int)].assign(one=1.0)
        for _, rows in DATA.groupby("year")
    ]
    y, X = (
        {t: rows[names].to_numpy(float) for t, rows in enumerate(years)}
        for names in (["sales"], ["one", "price", "ndi"])
    )
    return getattr(spreg, name)(y, X, w=w, **options)


@pytest.mark.parametrize(
    ("name", "options", "arguments"),
    [
        ("SUR", {}, {"estimator": "gm"}),
        ("SUR", {"iter": True, "epsilon": 1e-12, "maxiter": 500}, {}),
        ("SURerrorML", {}, {"error": "sar"}),
        ("SURerrorGM", {}, {"estimator": "gm", "error": "sar"}),
        (
            "SURlagIV",
            {"w_lags": 2},
            {"terms": " + W(sales)", "estimator": "gm", "instruments": "spreg"},
        ),
    ],
)
def test_estimates_agree_with_spreg_to_a_hundredth_of_a_standard_error(name, options, arguments):
    peer, parts = theirs(name, **options), ours(**arguments).equations().values()
    values = np.hstack(list((peer.b3SLS if name == "SURlagIV" else peer.bSUR).values())).T
    errors = np.sqrt(peer.varb.diagonal()).reshape(values.shape)
    if "error" in arguments:
        values = np.column_stack([values, np.ravel(peer.lamsur)])
    params, bse = (np.array([getattr(part, a) for part in parts]) for a in ("params", "bse"))
    assert np.abs((params - values) / bse).max() < 0.01
    assert_allclose(bse[:, : errors.shape[1]], errors, rtol=1e-3)


def test_the_tests_without_spatial_terms_agree_with_spreg():
    peer, res = theirs("SUR", iter=True, epsilon=1e-12, maxiter=500, spat_diag=True), ours()
    found = res.diagnostics()
    pairs = [
        (found["LM diagonal covariance"], peer.lmtest),
        (found["LR diagonal covariance"], peer.lrtest),
        (found["LM error"], peer.lmEtest),
        *zip(map(res.equality_test, ["Intercept", "price", "ndi"]), peer.surchow, strict=True),
    ]
    assert res.llf == pytest.approx(peer.llik)
    for test, expected in pairs:
        assert (test.statistic, test.df) == pytest.approx(expected[:2], rel=1e-5)


def test_the_tests_with_spatial_errors_agree_with_spreg():
    peer, res = theirs("SURerrorML", vm=True, spat_diag=True), ours(error="sar")
    assert res.llf == pytest.approx(peer.surerrllik)
    for test, expected in (
        (res.tests["LR diagonal covariance"], peer.lrtest),
        (res.equality_test("rho"), peer.lamtest),
        (res.lr_test(ours()), peer.likrlambda),
    ):
        assert (test.statistic, test.df) == pytest.approx(expected[:2], rel=1e-3)


def test_the_lm_lag_test_ignores_the_units_of_one_equation():
    """spreg 1.9's does not: its score is the column sums of Σ⁻¹E′WY, and not the diagonal."""
    scaled = DATA.assign(sales=DATA["sales"] * np.where(DATA["year"] == 80, 100.0, 1.0))
    one, other = (ours(data=data).diagnostics()["LM lag"].statistic for data in (DATA, scaled))
    assert one == pytest.approx(other, rel=1e-5)
