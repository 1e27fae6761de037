import numpy as np
import pandas as pd
import pytest
from dense import explore as dense
from dense import panels
from numpy.testing import assert_allclose
from scipy import sparse

import spatialpanel as sp
from spatialpanel import explore
from spatialpanel.explore import eigenvectors

INDEX = ("state", "year")
MODEL = "log(gsp) ~ log(pcap) + log(emp) + unemp"


def test_getis_filter_is_the_value_times_expected_over_observed_g():
    data = panels.skeleton(20, 3, missing=0.1).sample(frac=1, random_state=0)
    W = {t: panels.weights("inverse", 20, seed=t) for t in range(3)}
    filtered = explore.getis_filter("w", data, W, index=("unit", "time"))
    assert filtered.index.equals(data.index)
    for _, rows in data.groupby("time"):
        block = panels.over_rows(W, rows)
        g = dense.local("getis_ord", rows[["w"]].to_numpy(), block[None])
        assert_allclose(filtered[rows.index], rows["w"] * block.sum(axis=1) / (len(rows) - 1) / g)


def test_getis_filter_keeps_a_constant_and_names_islands():
    data = dense.long(np.full((12, 1), 3.0))
    with pytest.warns(sp.SpatialPanelWarning, match="unfiltered at unit 0, time 0; unit 1"):
        assert_allclose(explore.getis_filter("x", data, panels.weights("islands", 12)), 3.0)


@pytest.mark.parametrize("negative", [False, True])
def test_eigenvectors_are_orthonormal_patterns_with_the_stated_moran(produc, negative):
    found, W = explore.moran_eigenvectors(produc.W, negative=negative), produc.W.sparse.toarray()
    values = dense.eigenvectors(W)[0][:: -1 if negative else 1]
    assert_allclose(found.moran, values[values / values[0] >= 0.25])
    assert found.vectors.index.equals(produc.W.ids)
    assert_allclose(found.vectors.T @ found.vectors, np.eye(len(found.moran)), atol=1e-12)
    measured = explore.moran("x", dense.long(found.vectors.to_numpy()), W)
    assert_allclose(measured["statistic"], found.moran)


@pytest.mark.parametrize("kind", ["lattice", "islands", "asymmetric"])
@pytest.mark.parametrize("flops", [1e6, 0])
@pytest.mark.parametrize("negative", [False, True])
def test_the_sparse_solvers_find_the_leading_vectors(monkeypatch, kind, flops, negative):
    """A square lattice has repeated eigenvalues, which Lanczos's method could miss."""
    W = (
        sp.weights.lattice(16, 16).sparse.toarray()
        if kind == "lattice"
        else panels.weights(kind, 256)
    )
    monkeypatch.setattr(eigenvectors, "DENSE_UNITS", 0)
    monkeypatch.setattr(eigenvectors, "_FLOPS_PER_UNIT", flops)
    monkeypatch.setattr(eigenvectors, "_dense", None)
    found = explore.moran_eigenvectors(sparse.csr_array(W), 12, negative=negative)
    values, vectors = dense.eigenvectors(W)[0][:: -1 if negative else 1][:12], found.vectors.values
    assert_allclose(found.moran, values * 256 / W.sum(), rtol=1e-9)
    image = (W + W.T) @ vectors / 2
    assert_allclose(image - image.mean(axis=0), vectors * values, atol=1e-9)
    assert_allclose(vectors.T @ vectors, np.eye(12), atol=1e-9)


def test_more_vectors_than_there_are_is_refused(produc):
    with pytest.raises(sp.ModelError, match="eigenvectors with positive"):
        explore.moran_eigenvectors(produc.W, 40)


def test_selection_equals_spatialreg(produc):
    """spatialreg 1.2-6: SpatialFiltering(unemp ~ 1, style="B", ExactEV=TRUE) for 1986."""
    data, binary = produc.data.query("year == 1986"), sp.weights.higher_order(produc.W, 1)
    found = explore.eigenvector_filter("unemp ~ 1", data, binary, index="state")
    assert found.terms == ("ev2", "ev7", "ev4", "ev3")
    theirs = [4.2875205477, 3.8493015670, 3.0780032363, 1.9665942882, 1.4592554138]
    assert_allclose(found.steps["zscore"], theirs, rtol=1e-9)


def correlated(missing, varying, rho=0.7):
    data = panels.skeleton(40, 3, missing)
    W = {t: panels.weights("row", 40, seed=t * varying) for t in range(3)}
    stacked = panels.over_rows(W, data)
    noise = np.random.default_rng(2).normal(size=len(data))
    data["y"] = data["x1"] + np.linalg.solve(np.eye(len(data)) - rho * stacked, noise)
    return data, W, stacked


@pytest.mark.filterwarnings("ignore:After .* terms no other")
@pytest.mark.parametrize("criterion", ["moran", "aic"])
@pytest.mark.parametrize(
    ("effects", "missing", "varying"),
    [((), 0, False), (("unit",), 0.1, False), (("unit", "time"), 0, True), (("time",), 0.1, True)],
)
def test_each_step_is_the_best_of_all_refits(effects, missing, varying, criterion):
    data, W, stacked = correlated(missing, varying)
    formula = "y ~ x1" + (f" | fe({', '.join(effects)})" if effects else "")
    options = {"index": ("unit", "time"), "criterion": criterion, "coefficients": "period"}
    found = explore.eigenvector_filter(formula, data, W, count=6, alpha=0.01, **options)
    columns = {}
    for t, rows in data.groupby("time"):
        vectors = dense.eigenvectors(panels.over_rows(W, rows) if varying else W[0])[1]
        for k in range(6):
            column = columns[f"ev{k + 1}_{t}"] = np.zeros(len(data))
            column[rows.index] = vectors[:, k] if varying else vectors[rows["unit"], k]
    X = np.column_stack(
        [np.ones(len(data)), data["x1"], *(panels.dummies(data, e) for e in effects)]
    )
    assert len(found.terms) >= 2
    for step in found.steps[1:4].itertuples():
        tried = {
            name: dense.residual_moran(data["y"].to_numpy(), np.c_[X, column], stacked)
            for name, column in columns.items()
        }
        loss = {k: abs(v[0] - v[1]) if criterion == "moran" else v[3] for k, v in tried.items()}
        assert loss[step.term] <= min(loss.values()) + 1e-10
        i, mean, variance, rss = tried[step.term]
        expected = [i, mean, (i - mean) / variance**0.5, rss]
        assert_allclose([step.statistic, step.expected, step.zscore, step.rss], expected)
        X = np.c_[X, columns.pop(step.term)]


@pytest.mark.parametrize("effects", ["", " | fe(year)", " | fe(state, year)"])
def test_the_filtered_model_fits_and_has_clean_residuals(produc, effects):
    data = produc.data.sample(frac=1, random_state=0).assign(ev1=0.0, ev5=0.0)
    before = data.copy()
    found = explore.eigenvector_filter(MODEL + effects, data, produc.W, index=INDEX)
    test = sp.diagnostics.moran(sp.fit(found.formula, found.data, produc.W, index=INDEX))
    assert_allclose(test.statistic, found.steps["zscore"].iloc[-1], rtol=1e-8)
    assert test.pvalue > 0.05 >= found.steps["pvalue"].iloc[:-1].max()
    assert all(("_19" in term) == ("state" in effects) for term in found.terms)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_selection_stops_where_the_fits_own_criterion_is_least(criterion):
    data, W, _ = correlated(0, False)
    found = explore.eigenvector_filter("y ~ x1 | fe(unit, time)", data, W, criterion=criterion)
    formulas = [
        " + ".join(["y ~ x1", *found.terms[:k]]) + " | fe(unit, time)"
        for k in range(len(found.terms) + 1)
    ]
    values = [getattr(sp.fit(formula, found.data), criterion) for formula in formulas]
    penalty = 2 if criterion == "aic" else np.log(39 * 2)
    assert_allclose(np.diff(values), 78 * np.diff(np.log(found.steps["rss"])) + penalty)
    assert len(values) > 1 and (np.diff(values) < 0).all()


def test_all_vectors_in_all_periods_are_least_squares_on_their_span(produc):
    data, formula = produc.data.query("year > 1982"), "log(gsp) ~ log(emp) | fe(state, year)"
    found = explore.eigenvector_filter(formula, data, produc.W, criterion="all", count=5)
    assert len(found.terms) == 5 * (4 - 1)  # Unit effects absorb one period of each vector.
    vectors = dense.eigenvectors(produc.W.sparse.toarray())[1][:, :5]
    M = np.eye(48) - 1 / 48 - vectors @ vectors.T
    wide = np.log(data.set_index(["state", "year"])[["gsp", "emp"]]).unstack().loc[produc.W.ids]
    y, x = (M @ wide[name].to_numpy() @ (np.eye(4) - 1 / 4) for name in ("gsp", "emp"))
    slope = sp.fit(found.formula, found.data).params["log(emp)"]
    assert slope == pytest.approx((x * y).sum() / (x * x).sum(), rel=1e-9)
    assert "too small" not in repr(found)
    assert "too small" in repr(explore.eigenvector_filter(formula, data, produc.W))


def test_all_vectors_are_refused_if_the_model_has_no_room(produc, monkeypatch):
    monkeypatch.setattr("spatialpanel.explore.filtering.MAX_COLUMNS", 50)
    with pytest.raises(sp.ModelError, match="would add 85 terms"):
        formula = "log(gsp) ~ log(emp) | fe(state, year)"
        explore.eigenvector_filter(formula, produc.data, produc.W, criterion="all", count=5)


def test_negative_autocorrelation_is_filtered_with_negative_vectors():
    data, W, _ = correlated(0, False, rho=-0.9)
    options = {"index": ("unit", "time"), "coefficients": "period"}
    steps = explore.eigenvector_filter("y ~ x1", data, W, **options).steps
    assert steps["zscore"].iloc[0] < -3 and steps["pvalue"].iloc[-1] > 0.05


def test_clean_residuals_need_no_terms():
    data, W, _ = correlated(0, False, rho=0)
    found = explore.eigenvector_filter("y ~ x1 | fe(unit, time)", data, W)
    assert (found.terms, found.formula) == ((), "y ~ x1 | fe(unit, time)")


def test_too_few_vectors_warn(produc):
    with pytest.warns(sp.InferenceWarning, match="Raise count"):
        explore.eigenvector_filter(MODEL, produc.data, produc.W, index=INDEX, count=1)


def test_lags_and_polars_tables_carry_through_to_the_fit(produc):
    table = pytest.importorskip("polars").from_pandas(produc.data)
    found = explore.eigenvector_filter("unemp ~ lag(emp) | fe(state, year)", table, produc.W)
    resid = sp.fit(found.formula, found.data).resid
    assert_allclose(resid @ resid, found.steps["rss"].iloc[-1])


@pytest.mark.parametrize(
    ("rest", "options", "message"),
    [
        (" | fe(state)", {"coefficients": "common"}, "Unit effects absorb"),
        (" | re(state)", {}, "random effects"),
        (" + W(log(gsp))", {}, "whose place"),
        (" | unemp ~ hwy", {}, "instruments"),
        (" + I(2 * unemp)", {}, "collinear"),
        ("", {"count": 0}, "whole number"),
    ],
)
def test_models_that_least_squares_cannot_filter_are_refused(produc, rest, options, message):
    with pytest.raises(sp.ModelError, match=message):
        explore.eigenvector_filter(MODEL + rest, produc.data, produc.W, index=INDEX, **options)
