"""Quick Monte Carlo checks; benchmarks/static_study.py runs the long ones."""

import numpy as np
import pytest
from dense.experiments import Experiment

import spatialpanel as sp

DRAWS = 60
UNIT, BOTH = ("unit",), ("unit", "time")


def scores(experiment, names, **options):
    """(estimate − truth) / standard error, draws × names."""
    first = sp.fit(**experiment.draw(np.random.default_rng(0)), **options)
    results = [first.refit(experiment.response(np.random.default_rng(r))) for r in range(DRAWS)]
    truth = [experiment.truth[name] for name in names]
    return np.array([(r.params[names] - truth) / r.bse[names] for r in results])


def assert_standard_normal(z):
    assert np.abs(z.mean(axis=0)).max() < 3.5 / np.sqrt(DRAWS)
    assert np.abs(z.std(axis=0) - 1).max() < 3.5 / np.sqrt(2 * DRAWS)
    assert 0.88 < (np.abs(z) < 1.96).mean() < 0.995


@pytest.mark.parametrize(
    "design", [{}, {"kind": "binary"}, {"missing": 0.2}, {"kind": "varying"}], ids=str
)
def test_corrected_two_way_estimates_are_centred_and_their_errors_right(design):
    experiment = Experiment(50, 3, {"lag": True, "durbin": True, "fixed": BOTH}, **design)
    assert_standard_normal(scores(experiment, ["x1", "x2", "W(x1)", "lambda"]))


def test_the_correction_removes_the_bias_that_time_dummies_give_lambda():
    experiment = Experiment(12, 40, {"lag": True, "fixed": BOTH}, kind="binary")
    assert scores(experiment, ["lambda"], correction="none").mean() < -0.7
    assert abs(scores(experiment, ["lambda"]).mean()) < 3 / np.sqrt(DRAWS)


def test_random_effects_with_spatial_errors_are_centred_and_their_errors_right():
    experiment = Experiment(60, 4, {"error": "sar", "random": UNIT})
    assert_standard_normal(scores(experiment, ["x1", "x2", "rho"]))


def test_clustering_repairs_errors_that_serial_correlation_makes_too_small():
    experiment = Experiment(40, 8, {"lag": True, "fixed": UNIT}, noise="serial")
    classical, robust = (
        scores(experiment, ["x1", "x2", "lambda"], vcov=v) for v in ("classical", "cluster")
    )
    assert classical[:, 0].std() > 1.3
    assert_standard_normal(robust)
