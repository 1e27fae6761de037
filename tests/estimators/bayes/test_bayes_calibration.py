"""Simulation-based calibration (Talts and others 2018). `benchmarks/bayes.py` runs it longer."""

import pytest
from dense.bayes import Calibration, uniformity

import spatialpanel as sp

pytestmark = pytest.mark.filterwarnings("ignore::spatialpanel.errors.SpatialPanelWarning")


def pvalues(design, replications, **changed):
    innovations = "student" if design.student else "normal"
    method = sp.Bayes(
        draws=195, burn_in=50, chains=1, innovations=innovations, prior=design.prior | changed
    )
    ranks = design.ranks(
        lambda arguments: sp.fit(**arguments, method=method).posterior().draws[::5], replications
    )
    return uniformity(ranks, 5)


@pytest.mark.parametrize(
    "design",
    [
        Calibration(lag=True, effects="re"),
        Calibration(lag=True, dynamic=True),
        Calibration(error=True, effects="two-way", student=True),
    ],
    ids=["random lag", "dynamic", "Student's error"],
)
def test_the_truth_has_a_uniform_rank_among_the_draws(design):
    assert pvalues(design, 60).min() > 0.001


def test_calibration_fails_under_a_prior_that_the_truth_was_not_drawn_from():
    assert pvalues(Calibration(lag=True), 20, x1=(1.5, 0.1))["x1"] < 0.001
