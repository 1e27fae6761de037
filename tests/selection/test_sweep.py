import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from dense.fitting import fitted, truth
from dense.gaussian import Dense
from dense.panels import distances, locations, skeleton, standardised, weights
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spatialpanel as sp

INDEX, PLACES = ("unit", "time"), ("east", "north")
FORMULA = "y ~ W(y) + x1 + x2 + W(x1) | fe(unit)"
APART = distances(locations(30)) + np.diag(np.full(30, np.inf))


def nearest(k, apart=APART):
    return (apart.argsort(axis=1).argsort(axis=1) < k) / k


def panel(seed=0, periods=5):
    model = Dense(skeleton(30, periods), nearest(4), lag=True, durbin=True, fixed=("unit",))
    return model.simulate(truth(model), seed)


def sweep(data=None, formula=FORMULA, **options):
    if "W" not in options:
        options.setdefault("coordinates", PLACES)
    return sp.sweep_weights(formula, panel() if data is None else data, index=INDEX, **options)


@pytest.mark.parametrize(
    ("argument", "kind", "matrices"),
    [
        ("k", "k", {k: nearest(k) for k in (2, 6)}),
        ("cutoffs", "cutoff", {d: standardised(1.0 * (d >= APART)) for d in (0.12, 0.4)}),
    ],
)
def test_each_row_has_the_dense_likelihood_and_impacts_of_its_matrix(argument, kind, matrices):
    data = panel()
    found = sweep(data, alpha=0.1, **{argument: list(matrices)[::-1]})
    assert found.table.index.name == kind and list(found.table.index) == list(matrices)
    for label, W in matrices.items():
        row, res = found.table.loc[label], sp.fit(FORMULA, data, W, index=INDEX)
        p = fitted(res)
        llf = Dense(data, W, durbin=True, fixed=("unit",)).loglik(p, transformed=True)
        assert_allclose([row.llf, row.aic, row["lambda"]], [llf, 10 - 2 * llf, p["lambda"]])
        links = (W > 0).sum(axis=1)
        assert (row.neighbours, row.islands, row.nobs) == (links.mean(), (links == 0).sum(), 150)
        params, impacts = (
            table[table[kind] == label].drop(columns=kind).reset_index(drop=True)
            for table in (found.params, found.impacts)
        )
        pd.testing.assert_frame_equal(params, res.tidy(0.1), rtol=1e-6)
        pd.testing.assert_frame_equal(impacts, res.impacts().tidy(0.1), rtol=1e-6)
        S = np.linalg.solve(np.eye(30) - p["lambda"] * W, p["x1"] * np.eye(30) + p["W(x1)"] * W)
        assert_allclose(impacts.estimate[[0, 2]], [np.trace(S) / 30, S.sum() / 30], rtol=1e-6)


def test_the_likelihood_finds_the_number_of_neighbours_that_made_the_data():
    best = [sweep(panel(seed, 20), k=[2, 4, 7]).table.llf.idxmax() for seed in range(2)]
    assert best == [4, 4]


def test_named_matrices_are_used_as_given_and_a_failure_keeps_its_row():
    data, binary = panel(), weights("binary", 30)
    short = sp.Weights(nearest(3, APART[:29, :29]), ids=range(29))
    matrices = {"<b>": binary, "short": short, "by period": dict.fromkeys(range(5), nearest(4))}
    with pytest.warns(sp.ConvergenceWarning, match="1 of the 3 fits. W 'short': The fit failed"):
        found = sweep(data, W=matrices, error="sar")
    alone = sp.fit(FORMULA, data, binary, index=INDEX, error="sar")
    assert_allclose(found.table.loc["<b>", ["lambda", "rho"]].astype(float), alone.params[-2:])
    assert found.table.llf.isna().tolist() == [False, True, False]
    assert "not in W: 29" in found.table.problem["short"] and "not in W: 29" in str(found)
    assert found.params.W.unique().tolist() == ["<b>", "by period"]
    assert "&lt;b&gt;" in found.as_html()


def test_every_matrix_gets_the_same_rows_whatever_its_islands():
    data = panel()
    data.loc[[3, 40], "x1"] = np.nan
    with pytest.warns(sp.DroppedWarning):
        found = sweep(data, cutoffs=[0.1, 0.5])
    assert found.table.islands.iloc[0] > 0 and found.table.nobs.tolist() == [148, 148]
    assert found.notes[0].startswith("Dropped 2 rows") and "adjusted" in found.notes[1]


def test_neighbours_are_sought_among_the_units_of_the_data_and_in_kilometres(produc):
    data, formula = (
        produc.data.query("region < 6"),
        "log(gsp) ~ W(log(gsp)) + unemp | fe(state, year)",
    )
    found = sp.sweep_weights(formula, data, k=[5], coordinates=produc.coordinates[::-1])
    assert found.table.neighbours[5] == 5 and found.metric == "great-circle"
    pytest.importorskip("geopandas")
    mapped = sp.sweep_weights(formula, data, k=[5], coordinates=produc.polygons)
    pd.testing.assert_frame_equal(found.table, mapped.table)


def test_a_method_without_a_likelihood_and_a_horizon_are_passed_on():
    data = panel(periods=8)
    found = sweep(data, k=[4], method="gm")
    alone = sp.fit(FORMULA, data, nearest(4), index=INDEX, method="gm")
    assert_allclose(found.params.estimate, alone.params)
    assert found.table.aic.isna().all() and "AIC" not in str(found)
    formula = "y ~ W(y) + lag(y) + x1 | fe(unit)"
    long = sp.fit(formula, data, nearest(4), index=INDEX).impacts(horizon="long")
    found = sweep(data, formula, k=[4], horizon="long")
    assert_allclose(found.impacts.estimate, long.estimates.loc["x1"], rtol=1e-7)


@pytest.mark.filterwarnings("ignore::spatialpanel.errors.InferenceWarning")
def test_a_fit_without_impacts_keeps_its_estimates_and_says_why():
    data = panel(periods=8).assign(y=lambda d: d.y + (1 + d.unit) * 1.5**d.time)
    with pytest.warns(sp.ConvergenceWarning, match="It has no impacts"):
        found = sweep(data, "y ~ lag(y) + x1 + W(x1)", k=[4], horizon="long")
    assert found.impacts.empty and len(found.params) == 4 and found.table.llf.notna().all()


def test_other_processes_get_the_callers_variables_and_give_the_same_numbers():
    power, unpicklable = 2, (x for x in ())  # noqa: F841
    formula, options = "y ~ W(y) + I(np.abs(x1)^power)", {"k": [2, 4], "coordinates": PLACES}
    here = sp.sweep_weights(formula, panel(), index=INDEX, **options)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        there = sp.sweep_weights(formula, panel(), index=INDEX, executor=executor, **options)
    pd.testing.assert_frame_equal(here.impacts, there.impacts, check_exact=True)


@settings(max_examples=4)
@given(st.integers(0, 1000), st.floats(0.01, 100))
def test_shuffling_relabelling_and_the_unit_of_distance_change_nothing(seed, scale):
    data, labels = panel(), np.random.default_rng(seed).permutation(30) + 100
    other = data.sample(frac=1, random_state=seed).assign(unit=lambda d: labels[d.unit])
    places = pd.DataFrame(scale * locations(30), labels)
    found = sweep(other, cutoffs=[0.3 * scale], coordinates=places)
    assert_allclose(found.impacts.estimate, sweep(data, cutoffs=[0.3]).impacts.estimate, 1e-6)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, sp.WeightsError, "Give one of"),
        ({"k": [2], "cutoffs": [1]}, sp.WeightsError, "Give one of"),
        ({"k": 3}, sp.WeightsError, "must list"),
        ({"k": [2.5]}, sp.WeightsError, "whole number"),
        ({"cutoffs": [np.nan]}, sp.WeightsError, "finite positive"),
        ({"W": nearest(2)}, sp.WeightsError, "must map names"),
        ({"W": {"a": nearest(2)}, "metric": "euclidean"}, sp.WeightsError, "go with cutoffs"),
        ({"k": [2], "coordinates": None}, sp.DataError, "need coordinates"),
        ({"k": [2], "coordinates": ("x1", "east")}, sp.DataError, "change over time"),
        ({"k": [2], "coordinates": pd.DataFrame(locations(29))}, sp.DataError, "no row for 29"),
        ({"k": [2], "eror": "sar"}, sp.ModelError, "Did you mean 'error'"),
        ({"k": [2], "horizon": range(3)}, sp.ModelError, "one horizon"),
        ({"k": [2], "formula": "y ~ x1"}, sp.ModelError, "does not use W"),
        ({"k": [2, 3], "formula": "y ~ W(x3)"}, sp.FormulaError, "no column 'x3'"),
    ],
)
def test_a_fault_in_the_call_is_an_error_of_its_own_kind(options, error, message):
    with pytest.raises(error, match=message):
        sweep(**options)
