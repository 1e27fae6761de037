"""Munnell's state panel against R: splm 1.6-5, plm, spdep and spatialreg."""

import pytest
from pytest import approx

import spatialpanel as sp
from spatialpanel import diagnostics as d


@pytest.mark.parametrize(
    ("test", "standardize", "statistic", "pvalue"),
    [
        ("effects", False, 64.3036603957, 0),
        ("error", False, 11.6572339751, 2.1077889365e-31),
        ("joint", False, 4270.851844238, 0),
        ("error|effects", False, 14.4364215557, 3.0528576135e-47),
        ("effects|error", False, 60.6992149215, 0),
        ("effects", True, 67.4810274759, 0),
        ("error", True, 12.2720819427, 1.2792118236e-34),
    ],
)
def test_bsktest_is_reproduced(produc, test, standardize, statistic, pvalue):
    found = d.baltagi_song_koh(produc(), test, standardize=standardize, convention="splm")
    assert found.statistic == approx(statistic, rel=1e-5)
    assert found.pvalue == approx(pvalue, rel=1e-2, abs=0)


@pytest.mark.parametrize(
    ("test", "statistic"),
    [("joint", 4290.42243), ("error", 0.26166065), ("serial", 445.670567), ("effects", 20.038258)],
)
def test_bsjktest_is_reproduced(produc, test, statistic):
    found = d.baltagi_song_jung_koh(produc(), test, convention="splm")
    assert found.statistic == approx(statistic, rel=1e-4)


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ("", [0.11666115673, 135.8911039509, 3.0181547702, 138.7925975644]),
        (" | fe(state)", [163.6953674619, 223.8684051358, 34.7494979013, 94.9225355752]),
        (" | fe(state, year)", [69.1662886185, 98.7246170635, 9.7174933582, 39.2758218032]),
    ],
)
def test_slmtest_is_reproduced(produc, more, expected):
    res, tests = produc(more), (d.lm_lag, d.lm_error)
    found = [t(res, robust=r, convention="splm").statistic for r in (False, True) for t in tests]
    assert found == approx(expected)


def test_sphtest_is_reproduced(produc):
    fixed = produc(" | fe(state)", error="sar", correction="none")
    random = produc(' | re(state, spatial="same")', error="sar")
    with pytest.warns(sp.InferenceWarning, match="not positive definite"):
        tests = d.hausman(fixed, random, convention="splm"), d.hausman(random, convention="splm")
    for test in tests:
        assert (test.statistic, test.df) == (approx(35.1559907143, rel=1e-4), 4)


@pytest.mark.parametrize(
    ("rows", "everyone", "neighbours", "separate", "F", "honda"),
    [
        (
            None,
            [30.368501309, 5079.2901654, 83.189665087],
            [17.552130804, 703.5582085, 40.779879598],
            40.19765648,
            75.820406214,
            64.303660396,
        ),
        (
            lambda data: (data["year"] + data["state"].str.len()) % 7 != 0,
            [23.999539818, 3895.8321028, 58.273378064],
            [14.30888519, 520.26442555, 28.250174545],
            27.558136968,
            64.831220443,
            55.09197239,
        ),
    ],
)
def test_plm_is_reproduced(produc, rows, everyone, neighbours, separate, F, honda):
    res, tests = produc(" | fe(state)", rows), (d.pesaran_cd, d.breusch_pagan, d.scaled_lm)
    assert [t(res, convention="plm").statistic for t in tests] == approx(everyone)
    assert [t(res, order=1, convention="plm").statistic for t in tests] == approx(neighbours)
    assert d.pesaran_cd(res, of="unit-regressions", convention="plm").statistic == approx(separate)
    assert d.fixed_effects(res).statistic == approx(F)
    assert d.baltagi_song_koh(res, "effects").statistic == approx(honda)


def test_friedman_is_that_of_r(produc):
    assert d.friedman(produc(" | fe(state)")).statistic == approx(152.80392157)


def test_a_cross_section_agrees_with_spdep_and_spatialreg(produc):
    res = produc(rows=lambda data: data["year"] == 1980)
    moran = d.moran(res)
    assert moran.statistic == approx(3.4096636703)
    assert moran.notes == ("I = 0.267146, against an expected -0.0489394.",)
    found = [t(res, robust=r).statistic for r in (False, True) for t in (d.lm_error, d.lm_lag)]
    assert found == approx([6.8669426599, 0.61983566802, 7.5153999054, 1.2682929135])
    assert d.lm_joint(res).statistic == approx(8.1352355735)
    assert d.common_factor(res).statistic == approx(5.4686316882, rel=1e-5)


def test_pace_lesage_agrees_with_spatialreg_where_w_is_symmetric():
    # For other W, spatialreg takes the errors' covariance to be B⁻¹B⁻¹ where it is B⁻¹B⁻ᵀ.
    bundle = sp.datasets.load("produc")
    data, W = bundle.data[bundle.data["year"] == 1980], (bundle.W.sparse != 0).astype(float)
    formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
    res = sp.fit(formula, data, sp.Weights(W, ids=bundle.W.ids), index="state", error="sar")
    assert d.pace_lesage(res).statistic == approx(3.8231337477, rel=1e-4)
