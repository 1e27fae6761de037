"""Panels with many units, on which a bias of order 1/T is many standard errors."""

import numpy as np
import pytest
from dense import dynamic as dense
from dense.panels import weights

import spatialpanel as sp

INDEX = ("unit", "time")
W = weights("row", 250)


@pytest.mark.parametrize(
    ("error", "truth", "effects", "periods"),
    [
        (None, {}, "| fe(unit, time)", 10),
        ("sar", {"rho": 0.4}, "| fe(unit, time)", 10),
        ("ar1", {"psi": 0.6, "effects": 0.0}, "", 4),
        ("ar1", {"psi": 0.1}, "| fe(unit)", 8),
    ],
)
def test_the_correction_removes_most_of_the_bias(error, truth, effects, periods):
    misses = {"none": 0.0, "auto": 0.0}
    for seed in range(2):
        call = (f"{dense.GENERAL} {effects}", dense.simulate(W, periods, seed=seed, **truth), W)
        for how in misses:
            misses[how] += (
                sp.fit(*call, index=INDEX, error=error, correction=how).params["lag(y)"] - 0.4
            )
    assert abs(misses["auto"]) < abs(misses["none"]) / 3


@pytest.mark.filterwarnings("ignore::spatialpanel.DroppedWarning")
def test_recentring_is_consistent_in_a_short_panel_with_holes_and_any_start():
    data = dense.simulate(W, 6, burn=0)
    call = (f"{dense.GENERAL} | fe(unit, time)", data[data.time != 3][10:], W)
    plain, result = sp.fit(*call, correction="none"), sp.fit(*call)
    assert abs(result.params["lag(y)"] - 0.4) < 2.5 * result.bse["lag(y)"]
    assert abs(plain.params["lag(y)"] - 0.4) > 4 * plain.bse["lag(y)"]


@pytest.mark.parametrize(
    ("options", "choices"),
    [
        ({}, ["qml", "robust", "cluster"]),
        ({"error": "ar1"}, ["qml", "cluster"]),
        ({"method": sp.DynamicML("recentred", separable=True)}, ["robust", "cluster"]),
    ],
    ids=["analytic", "ar1", "recentred"],
)
def test_under_normal_errors_every_covariance_is_close_to_the_classical(options, choices):
    call = (f"{dense.GENERAL} | fe(unit)", dense.simulate(W, 7, eta=-0.12), W)
    classical = sp.fit(*call, index=INDEX, **options)
    for vcov in choices:
        other = sp.fit(*call, index=INDEX, vcov=vcov, **options)
        np.testing.assert_allclose(other.params, classical.params)
        np.testing.assert_allclose(other.bse, classical.bse, rtol=0.2)
        assert (other.bse != classical.bse).any()
