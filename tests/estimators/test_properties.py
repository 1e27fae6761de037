"""Changes to the input that must change no conclusion."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from dense.fitting import arguments, truth
from dense.gaussian import Dense
from dense.panels import skeleton, weights
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialpanel as sp

N = 14
MODELS = [
    (0, {"lag": True, "durbin": True, "fixed": ("unit", "time")}, "classical"),
    (0, {"lag": True, "error": "sar", "fixed": ("unit",)}, "robust"),
    (0, {"error": "sar+ar1", "random": ("unit",)}, "qml"),
    (0.2, {"lag": True, "durbin": True, "fixed": ("unit", "time")}, "cluster"),
]
models = st.integers(0, len(MODELS) - 1)
few = settings(max_examples=10)


@cache
def baseline(which):
    missing, model, vcov = MODELS[which]
    dense = Dense(skeleton(N, 6, missing), weights("asymmetric", N), **model)
    dense.simulate(truth(dense), seed=2)
    call = arguments(dense) | {"vcov": vcov, "W": sp.Weights(dense.W, range(N))}
    return call, sp.fit(**call)


def assert_same_conclusions(result, expected, llf_shift=0.0):
    assert np.allclose(result.tvalues, expected.tvalues, rtol=1e-4, atol=1e-4)
    assert np.allclose(result.impacts().tvalues, expected.impacts().tvalues, rtol=1e-4, atol=1e-4)
    assert result.llf + llf_shift == pytest.approx(expected.llf, abs=1e-5)


@few
@given(models, st.integers(0, 1000))
def test_shuffling_rows_changes_nothing(which, seed):
    call, expected = baseline(which)
    data = call["data"].sample(frac=1, random_state=seed)
    result = sp.fit(**call | {"data": data})
    assert result.params.equals(expected.params)
    assert result.resid.index.equals(data.index)
    assert result.resid.sort_index().equals(expected.resid)


@few
@given(models, st.permutations(range(N)), st.permutations(range(N)))
def test_relabelling_units_and_permuting_w_with_its_labels_changes_nothing(which, names, order):
    call, expected = baseline(which)
    labels = np.array([f"unit {name}" for name in names])
    W = pd.DataFrame(call["W"].sparse.toarray(), labels, labels).iloc[order, order]
    data = call["data"].assign(unit=labels[call["data"]["unit"]])
    assert_same_conclusions(sp.fit(**call | {"data": data, "W": W}), expected)


@few
@given(models, st.floats(-8, 8), st.floats(-8, 8))
def test_rescaling_a_regressor_and_the_response_changes_no_conclusion(which, a, b):
    call, expected = baseline(which)
    data = call["data"].assign(x1=lambda d: d["x1"] * 10**a, y=lambda d: d["y"] * 10**b)
    shift = expected._estimate.model.n_effective * b * np.log(10)
    assert_same_conclusions(sp.fit(**call | {"data": data}), expected, shift)


@few
@given(st.floats(-3, 3))
def test_rescaling_binary_weights_changes_no_conclusion(power):
    call, _ = baseline(1)
    W = weights("binary", N)
    assert_same_conclusions(sp.fit(**call | {"W": W * 10**power}), sp.fit(**call | {"W": W}))


def test_a_huge_level_in_the_data_costs_no_accuracy():
    call, expected = baseline(0)
    data = call["data"].assign(x2=lambda d: d["x2"] + 1e8, y=lambda d: d["y"] + 1e7)
    assert_same_conclusions(sp.fit(**call | {"data": data}), expected)


def test_the_callers_data_and_weights_stay_as_they_were():
    call, _ = baseline(3)
    data, W = call["data"].sample(frac=1, random_state=0), weights("binary", N)
    before = data.copy(deep=True), W.copy()
    sp.fit(**call | {"data": data, "W": W}).impacts()
    pd.testing.assert_frame_equal(data, before[0])
    assert np.array_equal(W, before[1])
