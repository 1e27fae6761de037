import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from dense import impacts as dense
from dense.fitting import fitted
from dense.panels import over_rows, skeleton, weights
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.linalg.factorised import FactorisedSystem
from spatialpanel.results import diagonals, multipliers

INDEX = ("unit", "time")
CHANGE = {3: 2.0, 7: -0.5}


class Panel:
    def __init__(self, kind="row", missing=0.0, n=16, periods=4):
        data, rng = skeleton(n, periods, missing), np.random.default_rng(5)
        varying = {t: weights("row", n, t // 2) for t in range(periods)}
        self.W = varying if kind == "varying" else weights(kind, n)
        self.trade = weights("asymmetric", n, 9)
        self.big, self.eye = over_rows(self.W, data), np.eye(len(data))
        lam = 0.4 / np.abs(self.big).sum(axis=1).max()
        signal = data["x1"] + self.big @ data["x1"] - data["x2"] + rng.normal(size=len(data))
        self.data = data.assign(
            y=np.linalg.solve(self.eye - lam * self.big, signal),
            g=rng.choice(list("abc"), len(data)),
        )

    def fit(self, right, **options):
        named = {"trade": self.trade}
        return sp.fit(f"y ~ {right}", self.data, self.W, index=INDEX, W_named=named, **options)

    def check(self, result, impacts, row, steps):
        """All four tables of one row, against the parts of ∂Xβ/∂x′ that ``steps(p)`` lists."""

        @cache
        def at(items):
            return dense.multiplier(dict(items), self.big, lambda q: sum(steps(q)))

        def S(p):
            return at(tuple(p.items()))

        for table, function in [
            (impacts, lambda p: dense.averages(S(p))),
            (impacts.by_unit(), lambda p: dense.by_unit(S(p), self.data)),
            (impacts.by_order(3), lambda p: dense.by_order(p, self.big, steps, 3)),
            (
                impacts.of_change(CHANGE),
                lambda p: dense.of_change(S(p), self.data, CHANGE)[:, None],
            ),
        ]:
            values, errors = dense.delta(function, fitted(result), result.cov_params())
            assert_allclose(table.estimates.loc[row], values, rtol=1e-6, atol=1e-8)
            assert_allclose(table.bse.loc[row], errors, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "missing", "lag"),
    [
        *((kind, 0.0, " + W(y)") for kind in ("row", "binary", "inverse", "islands")),
        *((kind, 0.2, " + W(y)") for kind in ("asymmetric", "varying")),
        ("binary", 0.2, ""),
    ],
)
def test_impacts_equal_those_of_the_dense_multiplier(kind, missing, lag):
    panel = Panel(kind, missing)
    result = panel.fit(f"x1 + x2 + W(x1) + W(W(x1)) + W(x1, trade) + W(W(x1), trade){lag}")
    W, trade = panel.big, over_rows(panel.trade, panel.data)

    def steps(p):
        first = p["W(x1)"] * W + p["W(x1, trade)"] * trade
        return [
            p["x1"] * panel.eye,
            first,
            p["W(W(x1))"] * W @ W + p["W(W(x1), trade)"] * trade @ W,
        ]

    impacts = result.impacts()
    assert impacts.estimates.index.tolist() == ["x1", "x2"]
    panel.check(result, impacts, "x1", steps)
    panel.check(result, impacts, "x2", lambda p: [p["x2"] * panel.eye])


@pytest.mark.parametrize("kind", ["row", "asymmetric"])
@pytest.mark.parametrize("logdet", ["cholesky", "lu"])
def test_sparse_factors_give_the_same_tables(kind, logdet, monkeypatch):
    monkeypatch.setattr(multipliers, "_POWER_ENTRIES", 2000)
    panel = Panel(kind, n=210, periods=1)
    result = panel.fit("W(y) + x1 + W(W(x1))", logdet=logdet)
    square = panel.big @ panel.big
    panel.check(
        result,
        result.impacts(),
        "x1",
        lambda p: [p["x1"] * panel.eye, 0 * square, p["W(W(x1))"] * square],
    )


def test_without_a_factorisation_units_impacts_come_from_probes(monkeypatch):
    monkeypatch.setattr(diagonals, "_EXACT", 20_000)
    panel = Panel(n=300, periods=1)
    result = panel.fit("W(y) + x1 + W(x1)", logdet="chebyshev")
    p = fitted(result)
    S = dense.multiplier(p, panel.big, lambda q: q["x1"] * panel.eye + q["W(x1)"] * panel.big)
    assert_allclose(result.impacts().by_unit().estimates, dense.by_unit(S, panel.data), atol=0.01)


@pytest.mark.parametrize(("kind", "missing"), [("row", 0.0), ("binary", 0.2)])
def test_polynomials_interactions_and_categories_give_averaged_derivatives(kind, missing):
    panel = Panel(kind, missing)
    result = panel.fit("W(y) + x1*x2 + I(x1^2) + W(I(x1^2)) + g + g:x2 + W(g)")
    impacts, W = result.impacts(), panel.big
    x1, x2, g = (panel.data[name].to_numpy() for name in ("x1", "x2", "g"))
    b, c = g == "b", g == "c"
    assert impacts.estimates.index.tolist() == ["x1", "x2", "g[T.b]", "g[T.c]"]
    assert "averaged over the rows" in impacts.as_text()
    rows = {
        "x1": lambda p: [
            np.diag(p["x1"] + p["x1:x2"] * x2 + 2 * p["I(x1^2)"] * x1),
            W @ np.diag(2 * p["W(I(x1^2))"] * x1),
        ],
        "x2": lambda p: [
            np.diag(p["x2"] + p["x1:x2"] * x1 + p["g[T.b]:x2"] * b + p["g[T.c]:x2"] * c)
        ],
        "g[T.c]": lambda p: [np.diag(p["g[T.c]"] + p["g[T.c]:x2"] * x2), p["W(g[T.c])"] * W],
    }
    for row, steps in rows.items():
        panel.check(result, impacts, row, steps)


def test_a_translog_gives_elasticities_and_a_column_can_be_asked_for():
    panel = Panel()
    result = panel.fit("W(y) + log(w) + I(log(w)^2) + log(w):x2 + x1")
    w, x2 = panel.data[["w", "x2"]].to_numpy().T

    def elasticity(p):
        return p["log(w)"] + 2 * p["I(log(w)^2)"] * np.log(w) + p["log(w):x2"] * x2

    panel.check(result, result.impacts(), "log(w)", lambda p: [np.diag(elasticity(p))])
    chosen = result.impacts(variables=["w", "log(w)"])
    panel.check(result, chosen, "w", lambda p: [np.diag(elasticity(p) / w)])
    assert chosen.estimates.loc["log(w)"].equals(result.impacts().estimates.loc["log(w)"])


def test_two_spellings_of_one_model_have_the_same_impacts():
    panel = Panel()
    for first, second in [
        ("poly(x1, 2)", "x1 + I(x1^2)"),
        ("C(g, contr.sum)*x1", "g*x1"),
        ("x1 + diff(x1)", "x1 + lag(x1)"),
    ]:
        a, b = (panel.fit(f"W(y) + {r}").impacts(variables="x1") for r in (first, second))
        assert a.estimates.index.equals(b.estimates.index)
        assert_allclose(
            a.tidy()[["estimate", "std_error"]], b.tidy()[["estimate", "std_error"]], 1e-5
        )


@pytest.mark.parametrize(
    ("right", "rows", "note"),
    [
        ("log(w) + W(log(w)) + x1", ["log(w)", "x1"], ""),
        ("g + W(g)", ["g[T.b]", "g[T.c]"], ""),
        ("x1 + lag(x1)", ["x1", "lag(x1)"], ""),
        ("x1:x2", ["x1:x2"], ""),
        ("W(x1)", ["x1"], ""),
        ("I(x1/w) + I(x2/w)", ["I(x1/w)", "I(x2/w)"], "variables='w'"),
        ("x1 + between(x1)", ["x1"], "held fixed"),
        ("x2 + bs(x1, df=4) + w", ["x2", "x1", "w"], "averaged"),
        ("w + I(w > 1)", ["w"], "do not count"),
        ("x1 + x1:x2", ["x1", "x2"], "averaged"),
        ("x1 + x2 + I(x1*x2)", ["x1", "x2"], "averaged"),
        ("x1 + W(I(x1^2))", ["x1"], "averaged"),
        ("lag(x1) + I(lag(x1)^2)", ["lag(x1)"], "averaged"),
        ("I(x1/w) + I((x1/w)^2) + I(x2/w)", ["I(x1/w)", "I(x2/w)"], "averaged"),
    ],
)
def test_rows_are_terms_unless_these_cannot_change_separately(right, rows, note):
    impacts = Panel().fit(f"W(y) + {right}").impacts()
    assert impacts.estimates.index.tolist() == rows
    assert note in " ".join(impacts.notes) and bool(note) == bool(impacts.notes)


@pytest.mark.parametrize("right", ["w + W(w):x2", "log(W(w)) + x2", "x2*I(w > 1)"])
def test_a_variable_without_a_derivative_has_no_row_and_that_is_announced(right):
    result = Panel().fit(f"W(y) + {right}")
    with pytest.warns(sp.DroppedWarning, match="no row for 'w'"):
        impacts = result.impacts()
    assert impacts.estimates.index.tolist() == ["x2"]
    assert "no row for 'w'" in impacts.as_text()
    with pytest.raises(sp.ModelError, match="'w' enters"):
        result.impacts(variables="w")


def test_produc_matches_the_dense_reference_fit():
    # From the full 816 × 816 Gaussian likelihood, with delta-method errors.
    produc = sp.datasets.load("produc")
    right = "log(pcap) + log(pc) + log(emp) + unemp + W(log(pcap)) + W(unemp)"
    formula = f"log(gsp) ~ W(log(gsp)) + {right}"
    impacts = sp.fit(formula, produc.data, produc.W, index=("state", "year")).impacts()
    assert_allclose(impacts.estimates.loc["log(pcap)"], [0.1760942, -0.1400852, 0.036009], 1e-4)
    assert_allclose(impacts.bse.loc["log(pcap)"], [0.01812406, 0.03144441, 0.03364854], 1e-4)


@pytest.mark.parametrize("right", ["W(y) + x1 + W(x1)", "W(y) + x1*x2 + W(W(x1))", "x1 + W(x1)"])
@pytest.mark.parametrize("kind", ["row", "binary"])
def test_simulated_errors_are_near_the_delta_methods(kind, right):
    result = Panel(kind, n=60, periods=8).fit(right)
    delta, drawn = result.impacts(), result.impacts("simulation", draws=4000)
    assert drawn.estimates.equals(delta.estimates)
    assert_allclose(drawn.bse, delta.bse, rtol=0.06, atol=1e-12)
    assert_allclose(drawn.by_order(1).bse, delta.by_order(1).bse, rtol=0.08, atol=1e-12)
    assert_allclose(drawn.tidy()["conf_low"], np.quantile(drawn.draws, 0.025, axis=0).ravel())


def test_the_seed_fixes_the_draws():
    result = Panel(n=60).fit("W(y) + x1")
    first, again, other = (result.impacts("simulation", seed=seed).bse for seed in (0, 0, 1))
    assert first.equals(again) and not first.equals(other)


def test_each_simulated_draw_is_the_dense_impact_of_its_parameters():
    panel = Panel("binary", 0.2)
    result = panel.fit("W(y) + x1 + W(W(x1))")
    impacts = result.impacts("simulation", draws=20)
    for values, found in zip(impacts._analysis.sample, impacts.draws, strict=True):
        p = dict(zip(result.params.index, values, strict=True))
        S = dense.multiplier(
            p, panel.big, lambda q: q["x1"] * panel.eye + q["W(W(x1))"] * panel.big @ panel.big
        )
        assert_allclose(found[0], dense.averages(S), rtol=1e-4, atol=1e-6)


def test_plain_impacts_need_no_further_factorisation(monkeypatch):
    result = Panel(n=450, periods=2).fit("W(y) + x1 + W(x1) | fe(unit, time)")
    for name in ("_factorise", "precise_logdet", "_products"):
        monkeypatch.setattr(FactorisedSystem, name, None)
    p = result.params
    assert_allclose(result.impacts().estimates["total"], (p["x1"] + p["W(x1)"]) / (1 - p["lambda"]))


def test_an_island_has_no_spillovers_and_no_significant_noise():
    table = Panel("islands").fit("W(y) + x1 + W(x1)").impacts().by_unit()
    assert (table.estimates.loc["x1"].loc[[0, 1], ["received", "emitted"]] == 0).all(axis=None)
    assert (table.pvalues.loc["x1"].loc[[0, 1], ["received", "emitted"]] == 1).all(axis=None)


@settings(max_examples=5)
@given(st.integers(0, 1000), st.floats(0.01, 100))
def test_row_order_labels_and_scale_change_no_conclusion(seed, scale):
    panel, formula = Panel("asymmetric", 0.1), "y ~ W(y) + x1 + I(x1^2) + W(x1)"
    expected = sp.fit(formula, panel.data, panel.W, index=INDEX).impacts().by_unit()
    labels = np.array([f"u{k}" for k in np.random.default_rng(seed).permutation(16)])
    data = panel.data.assign(unit=labels[panel.data["unit"]], x1=scale * panel.data["x1"])
    W = sp.Weights(panel.W, ids=labels)
    found = sp.fit(formula, data.sample(frac=1, random_state=seed), W, index=INDEX).impacts()
    assert_allclose(found.by_unit().tvalues.loc["x1"].loc[labels], expected.tvalues, 1e-4, 1e-6)


def test_colliding_and_hostile_names_stay_text():
    panel, hostile = Panel(), "<b>$a_1&%"
    data = panel.data.rename(columns={"x1": "rho", "x2": hostile, "w": "lambda"})
    options = {"index": INDEX, "error": "sar"}
    found = sp.fit(f"y ~ W(y) + rho + lambda + `{hostile}`", data, panel.W, **options).impacts()
    expected = sp.fit("y ~ W(y) + x1 + w + x2", panel.data, panel.W, **options).impacts()
    assert found.estimates.index[:2].tolist() == ["rho", "lambda"]
    assert_allclose(found.bse, expected.bse)
    for table in (found, found.by_unit()):
        assert "<b>" not in table.as_html() and "&lt;b&gt;" in table.as_html()
        assert r"\$a\_1\&\%" in table.as_latex()


def test_tables_pickle_tidy_and_print_at_a_bounded_length():
    result = Panel(n=40).fit("W(y) + x1*x2")
    impacts = result.impacts("simulation")
    table = impacts.by_unit()
    assert pickle.loads(pickle.dumps(impacts)).by_unit().bse.equals(table.bse)
    assert pickle.loads(pickle.dumps(result)).impacts().estimates.equals(impacts.estimates)
    tidy = table.tidy().set_index(["term", "unit", "impact"])
    assert tidy.loc[("x2", 7, "emitted"), "estimate"] == table.estimates.loc[("x2", 7), "emitted"]
    assert "first 60 of 80 rows" in table.as_text() and "delta" in table.method
    assert impacts.by_order(1).tidy()["order"].unique().tolist() == [0, 1, "higher"]


def test_a_change_is_a_label_a_list_or_sizes():
    impacts = Panel().fit("W(y) + x1").impacts()
    expected = impacts.of_change({3: 1.0}).estimates
    for units in (3, "3", [3], np.array([3]), pd.Series({3: 1, 4: 0})):
        assert impacts.of_change(units).estimates.equals(expected)


def test_bad_requests_are_refused_with_the_reason():
    panel = Panel()
    result = panel.fit("W(y) + x1")
    impacts = result.impacts()
    for call, message in [
        (lambda: result.impacts("bootstrap"), "choose one of"),
        (lambda: result.impacts("simulation", draws=1), "draws=1"),
        (lambda: result.impacts(variables="X1"), "Did you mean 'x1'"),
        (lambda: result.impacts(variables=3), "must name data columns"),
        (lambda: impacts.by_order(-1), "orders=-1"),
        (lambda: impacts.of_change([99]), "no unit 99"),
        (lambda: impacts.of_change([]), "Name the units"),
        (lambda: impacts.of_change([1, 1]), "twice"),
        (lambda: impacts.of_change({1: "a"}), "must be numbers"),
        (lambda: impacts.of_change({1: np.nan}), "missing or infinite"),
        (panel.fit("W(y)").impacts, "no regressors"),
    ]:
        with pytest.raises(sp.SpatialPanelError, match=message):
            call()


def test_a_lambda_beyond_its_range_has_no_impacts_or_predictions():
    panel = Panel()
    panel.data["y"] = np.linalg.solve(
        panel.eye - 1.3 * panel.big, panel.data["x1"] + 0.01 * panel.data["x2"]
    )
    with pytest.warns(sp.BoundaryWarning):
        result = panel.fit("W(y) + x1", method="gm")
    for call in (result.impacts, result.predict):
        with pytest.raises(sp.ModelError, match="no stable solution"):
            call()


def test_the_plot_shows_each_estimate():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    impacts = Panel().fit("W(y) + x1 + x2").impacts()
    ax = impacts.plot(figure.subplots())
    for line, kind in zip(ax.lines, impacts.estimates, strict=False):
        assert line.get_label() == kind
        assert_allclose(line.get_xdata(), impacts.estimates[kind])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x1", "x2"]
