import pickle

import numpy as np
import pytest
from dense.diagnostics import sample
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import spatialpanel as sp
from spatialpanel import diagnostics as d
from spatialpanel.diagnostics.unit_roots import __all__ as unit_root_names

# The unit-root tests take data, and no fit.
OTHERS = {"Diagnostics", *unit_root_names}
FUNCTIONS = [getattr(d, name) for name in d.__all__ if name not in OTHERS]


@pytest.mark.parametrize(
    ("more", "error", "suited", "unsuited"),
    [
        ("", None, {"Robust LM lag", "Moran's I", "Baltagi-Song-Koh effects"}, "Hausman"),
        (" | fe(unit)", "sar", {"LM lag", "Common factor", "Pace-LeSage Hausman"}, "LM error"),
        (" + W(y) + W(x1) | fe(unit, time)", None, {"LM error", "Weighted CD"}, "LM lag"),
        (" | re(unit)", "sar", {"Hausman", "Mundlak", "Baltagi-Song-Jung-Koh serial"}, "Moran's I"),
    ],
)
def test_the_battery_suits_the_model(fit, more, error, suited, unsuited):
    found = fit(*sample(), more, error=error).diagnostics()
    assert suited <= set(found)
    assert unsuited not in found
    assert not found.skipped
    text = " ".join(str(found).split())
    assert all(test.null in text for test in found.values())
    assert pickle.loads(pickle.dumps(found)).tidy()["test"].tolist() == list(found)


def test_the_battery_says_what_it_skipped_and_why(fit):
    res = fit(sample()[0], None, " | fe(unit)")
    found = res.diagnostics()
    assert "pass W" in found.skipped["LM lag"]
    assert found["Pesaran CD"] == d.pesaran_cd(res)
    assert "Not run" in str(found)


@pytest.mark.parametrize(
    ("more", "reason"), [(" + lag(y) | fe(unit)", "static"), (" | fe(unit) + csa()", "csa")]
)
def test_dynamic_and_factor_models_get_the_dependence_tests(fit, more, reason):
    found = fit(*sample(20, 15), more).diagnostics()
    assert reason in found.skipped["LM error"]
    assert ("Randomised W (order 1)" if reason == "csa" else "Pesaran CD") in found
    assert ("Scaled LM" in found) == (reason == "static")


def test_a_cross_section_gets_only_the_spatial_tests(fit):
    found = fit(*sample(periods=1)).diagnostics()
    assert (len(found), found.skipped) == (6, {})


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([1e-5, 1e6]), st.sampled_from(["", " | re(unit)"]))
def test_order_labels_and_units_of_measurement_change_nothing(fit, seed, scale, more):
    data, W = sample()
    labels = np.random.default_rng(seed).permutation(14)
    moved = data.assign(unit=labels[data["unit"]], y=scale * data["y"], x1=data["x1"] / scale)
    places = np.ix_(labels.argsort(), labels.argsort())
    before = fit(data, W, more).diagnostics().tidy()
    after = fit(moved.sample(frac=1, random_state=seed), W[places], more).diagnostics().tidy()
    assert after["p_value"].tolist() == approx(before["p_value"].tolist(), rel=1e-3)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_anything_but_a_fit_is_refused(function):
    with pytest.raises(sp.ModelError, match=r"result of sp\.fit"):
        function("y ~ x")


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda res: d.baltagi_song_koh(res, "LM1"), "choose one of"),
        (lambda res: d.baltagi_song_koh(res, standardize=True), "marginal"),
        (lambda res: d.lm_lag(res, convention="plm"), "choose one of 'splm'"),
        (lambda res: d.lm_lag(res, convention="splm"), "least-squares"),
        (d.moran, "Use lm_error"),
        (d.pace_lesage, "random effects"),
        (lambda res: d.pesaran_cd(res, order=0), "whole number"),
        (lambda res: d.randomized_w(res, draws=0), "whole number"),
        (lambda res: d.pretest(res, alpha=5), "between 0 and 1"),
        (lambda res: d.pretest(res, vcov=sp.Cluster("region")), "same vcov"),
    ],
)
def test_what_does_not_apply_is_refused_with_the_reason(fit, call, reason):
    with pytest.raises(sp.ModelError, match=reason):
        call(fit(*sample(), " | re(unit)"))


def test_what_the_data_cannot_identify_is_refused(fit):
    data, W = sample(periods=2)
    with pytest.raises(sp.ModelError, match="at least 3 periods"):
        d.baltagi_song_jung_koh(fit(data, W))
    with pytest.raises(sp.ModelError, match="three periods"):
        d.pesaran_cd(fit(data, W))
    with pytest.raises(sp.ModelError, match="cannot tell 'lambda'"):
        d.lm_lag(sp.fit("y ~ 1", data, W, index=("unit", "time")), robust=True)
    everyone = fit(data, (1 - np.eye(14)) / 13, " | fe(time)")
    for test in (d.moran, d.lm_error):
        with pytest.raises(sp.ModelError, match="not identified"):
            test(everyone)
