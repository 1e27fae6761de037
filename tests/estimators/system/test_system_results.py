"""What the result of a system offers, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense import panels
from dense import system as dense

import spatialpanel as sp

INDEX = ("unit", "time")
W = panels.weights("row", 40)
DATA = dense.period_panel(W).sample(frac=1, random_state=0)
SEVERAL = dense.response_panel(W).sample(frac=1, random_state=0)
FORMULAS = ["a ~ W(a) + x1 + x2 | fe(unit)", "b ~ W(b) + x1 + w | fe(unit)"]


def fit(formula="y ~ W(y) + x1 + x2", data=DATA, method=None, **options):
    return sp.fit(formula, data, W, method=method or sp.SUR(), **{"index": INDEX, **options})


@pytest.fixture(scope="module")
def periods():
    return fit("y ~ W(y) + x1 + W(x1) + x2", method=sp.SUR(equal="x2"))


@pytest.fixture(scope="module")
def responses():
    return fit(FORMULAS, SEVERAL, "ml")


def multiplier(lam):
    return np.linalg.inv(np.eye(40) - lam * W)


def test_names_carry_the_equation_unless_they_are_shared(periods, responses):
    assert list(periods.params.index[:4]) == ["x2", "Intercept[0]", "x1[0]", "W(x1)[0]"]
    assert list(responses.params.index) == [
        "x1[a]",
        "x2[a]",
        "x1[b]",
        "w[b]",
        "lambda[a]",
        "lambda[b]",
    ]
    named = fit({"first": FORMULAS[0], "second one": FORMULAS[1]}, SEVERAL)
    assert named.wald_test("x1[first] = x1[second one]").statistic == pytest.approx(
        responses.equality_test().statistic
    )
    part = periods.equations()[1]
    assert part.params.to_dict() == {
        n: periods.params.get(f"{n}[1]", periods.params["x2"]) for n in part.params.index
    }
    assert (part.sigma2, part.nobs) == (periods.summary().sigma.loc[1, 1], 40)


def test_a_regressor_called_lambda_or_slopes_does_not_collide():
    data = SEVERAL.rename(columns={"w": "lambda", "x1": "slopes"})
    res = fit(
        ["a ~ W(a) + slopes + x2", "b ~ slopes + x2 + `lambda`"], data, sp.SUR(equal="slopes")
    )
    assert {"slopes", "x2[a]", "`lambda`[b]", "lambda[a]"} <= set(res.params.index)


def test_the_equality_test_is_the_wald_test_of_the_differences(periods):
    lams = periods.wald_test("lambda[0] = lambda[1] = lambda[2]")
    slopes = periods.wald_test("x1[0] = x1[1] = x1[2], W(x1)[0] = W(x1)[1] = W(x1)[2]")
    for found, expected in (
        (periods.equality_test("lambda"), lams),
        (periods.equality_test(), slopes),
        (periods.equality_test("slopes"), slopes),
        (periods.equality_test("all"), periods.equality_test(["Intercept", "slopes", "lambda"])),
    ):
        assert (found.statistic, found.df) == pytest.approx((expected.statistic, expected.df))
    for terms, message in (("x2", "only one coefficient"), ("x3", "No equation has"), ([], "Name")):
        with pytest.raises(sp.ModelError, match=message):
            periods.equality_test(terms)


def test_a_categorical_term_stands_for_all_its_columns():
    assert fit("y ~ x1 + C(region)").equality_test("C(region)").df == 6
    assert "C(region)[T.1]" in fit("y ~ x1 + C(region)", method=sp.SUR(equal="C(region)")).params


def test_impacts_are_those_of_each_equations_multiplier(periods):
    def impacts(p):
        S = [
            multiplier(p[f"lambda[{t}]"]) @ (p[f"x1[{t}]"] * np.eye(40) + p[f"W(x1)[{t}]"] * W)
            for t in range(3)
        ]
        return np.array([(np.trace(s), s.sum() - np.trace(s), s.sum()) for s in S]).ravel() / 40

    p, found = periods.params, periods.impacts()
    slopes = (
        np.array([impacts(p + step) - impacts(p - step) for step in 1e-6 * np.eye(len(p))]) / 2e-6
    )
    V = slopes.T @ periods.cov_params().to_numpy() @ slopes
    assert found.estimates.index.names == ["equation", "term"]
    assert found.estimates.xs("x1", level="term").to_numpy().ravel() == pytest.approx(impacts(p))
    assert found.bse.xs("x1", level="term").to_numpy().ravel() == pytest.approx(
        np.sqrt(V.diagonal()), rel=1e-5
    )
    drawn = periods.impacts("simulation", draws=4000)
    low, high = np.quantile(drawn.draws, [0.25, 0.75], axis=0)
    assert (high - low) / 1.349 == pytest.approx(found.bse.to_numpy(), rel=0.1)
    # x2 is shared, so its direct impacts in two equations move together, as in joint draws.
    names, omega = ["x2", "lambda[0]", "lambda[1]"], np.linalg.eigvals(W).real
    joint = np.random.default_rng(1).multivariate_normal(
        p[names], periods.cov_params().loc[names, names], 20_000
    )
    joint = joint[joint[:, 1:].max(axis=1) < 1]
    direct = joint[:, :1] * (1 / (1 - joint[:, 1:, None] * omega)).mean(axis=2)
    ours, theirs = (
        pd.DataFrame(d).corr("spearman").iloc[0, 1] for d in (drawn.draws[:, [1, 3], 0], direct)
    )
    assert ours == pytest.approx(theirs, abs=0.03)
    by_order = found.by_order(2).estimates.groupby(level=[0, 1], sort=False).sum()
    assert by_order.to_numpy() == pytest.approx(found.estimates.to_numpy())
    assert list(found.by_unit().tidy().columns[:3]) == ["equation", "term", "unit"]
    assert len(found.of_change(3).estimates) == 6 * 40


def test_averaged_derivatives_are_over_the_equations_own_period():
    res = fit("y ~ x1 + I(x1^2) + lag(x2)")
    for t in (1, 2):
        slope = (
            res.params[f"x1[{t}]"]
            + 2 * res.params[f"I(x1^2)[{t}]"] * DATA.query("time == @t")["x1"].mean()
        )
        assert res.impacts().estimates.loc[(t, "x1"), "total"] == pytest.approx(slope)


def test_impacts_leave_out_equations_without_the_variable(responses):
    assert list(responses.impacts(variables="w").estimates.index) == [("b", "w")]
    assert list(fit(["a ~ x1", "b ~ 1"], SEVERAL).impacts().estimates.index) == [("a", "x1")]
    with pytest.raises(sp.ModelError, match="neither a regressor"):
        responses.impacts(variables="east")


def test_predictions_use_each_periods_equation(periods):
    ordered, p = DATA.sort_index(), periods.params
    trend, reduced = [], []
    for t, rows in ordered.groupby("time"):
        x1 = rows["x1"].to_numpy()
        trend.append(
            p[f"Intercept[{t}]"]
            + p[f"x1[{t}]"] * x1
            + p[f"W(x1)[{t}]"] * W @ x1
            + p["x2"] * rows["x2"].to_numpy()
        )
        reduced.append(multiplier(p[f"lambda[{t}]"]) @ trend[-1])
    assert periods.predict().index.equals(DATA.index)
    assert periods.predict(kind="trend").sort_index().to_numpy() == pytest.approx(np.ravel(trend))
    assert periods.predict().sort_index().to_numpy() == pytest.approx(np.ravel(reduced))
    later = DATA[DATA["time"] > 0].drop(columns="y")
    pd.testing.assert_frame_equal(
        periods.predict(later, intervals=True), periods.predict(intervals=True).loc[later.index]
    )
    future = later.query("time == 2").assign(time=3)
    with pytest.raises(sp.DataError, match="none for time 3"):
        periods.predict(future)
    assert periods.equations()[2].predict(future).sort_index().to_numpy() == pytest.approx(
        reduced[2]
    )


def test_period_effects_enter_predictions_as_intercepts_do():
    res, plain = fit("y ~ x1 + x2 | fe(time)"), fit("y ~ x1 + x2")
    assert res.predict(DATA).to_numpy() == pytest.approx(plain.predict().to_numpy(), abs=1e-5)
    assert res.effects()["estimate"].to_numpy() == pytest.approx(
        plain.params.filter(like="Intercept").to_numpy(), abs=1e-5
    )


def test_several_responses_have_a_column_each(responses):
    assert (responses.resid + responses.fittedvalues).to_numpy() == pytest.approx(
        SEVERAL[["a", "b"]].to_numpy()
    )
    p, effects = responses.params, responses.effects()["estimate"].loc["b"].to_numpy()
    trend = p["x1[b]"] * SEVERAL["x1"] + p["w[b]"] * SEVERAL["w"] + effects[SEVERAL["unit"]]
    reduced = trend.sort_index().to_numpy().reshape(3, 40) @ multiplier(p["lambda[b]"]).T
    assert responses.predict(SEVERAL)["b"].sort_index().to_numpy() == pytest.approx(reduced.ravel())
    assert responses.predict(intervals=True)["b", "prediction"].equals(responses.predict()["b"])


def test_refit_is_a_fit_to_the_new_responses(periods, responses):
    changed = SEVERAL.assign(a=SEVERAL["a"] + SEVERAL["w"] ** 2)
    expected = fit(FORMULAS, changed).params
    for y in (changed.sort_index(), changed[["a", "b"]].to_numpy()):
        assert responses.refit(y).params.to_numpy() == pytest.approx(expected.to_numpy())
    again = fit(periods.formula, DATA.assign(y=DATA["y"] + DATA["w"]), sp.SUR(equal="x2"))
    assert periods.refit(DATA["y"] + DATA["w"]).llf == pytest.approx(again.llf)
    with pytest.raises(sp.DataError, match="each of the equations"):
        responses.refit(SEVERAL["a"])


def test_results_pickle(periods, responses):
    for res in (periods, responses):
        copy = pickle.loads(pickle.dumps(res))
        assert str(copy.summary()) == str(res.summary())
        assert copy.impacts().estimates.equals(res.impacts().estimates)


def test_the_summary_shows_each_equation_and_escapes_its_name(periods):
    text = str(periods.summary())
    assert all(part in text for part in ("Shared by", "Equation 2:", "correlations", "LR diagonal"))
    summary = fit({"<b>&": FORMULAS[0], "100%": FORMULAS[1]}, SEVERAL).summary()
    assert "<b>" not in summary.as_html()
    assert r"Equation 100\%" in summary.as_latex()
    assert periods.glance().loc[0, ["model", "nobs"]].tolist() == ["SUR-SDM", 120]


def test_likelihood_ratios_need_nested_fits():
    free, equal, plain = (
        fit(),
        fit(method=sp.SUR(equal="lambda")),
        fit("y ~ W(y) + x1", method="ml"),
    )
    assert (free.lr_test(equal).statistic, equal.lr_test(free).df) == (
        2 * (free.llf - equal.llf),
        2,
    )
    assert (plain.lr_test(free).statistic, free.lr_test(plain).df) == (
        2 * (free.llf - plain.llf),
        14,
    )
    assert equal.lr_test(fit("y ~ x1 + x2")).df == 1
    others = {
        "restricts 'lambda'": fit(method=sp.SUR(equal="slopes")),
        "only the smaller has 'w'": fit("y ~ x1 + w"),
        "different values": fit("y ~ x1", DATA.assign(x1=DATA["w"])),
        "different weights": sp.fit("y ~ W(y) + x1", DATA, W.T, index=INDEX),
        "same fixed effects": fit("y ~ x1 | fe(time)"),
        "share their rows": fit("w ~ x1"),
        "no system of periods": fit("y ~ x1 | fe(unit)", method="ml"),
        "by maximum likelihood": fit("y ~ x1", method=sp.SUR("gm")),
        "more general covariance": fit(
            "y ~ W(y) + x1 + x2 + w + east", method=sp.SUR(covariance="diagonal")
        ),
    }
    for message, other in others.items():
        with pytest.raises(sp.ModelError, match=message):
            equal.lr_test(other)


def test_tests_of_other_fits_are_taken_at_the_corrected_ml_fit(responses):
    expected = responses.diagnostics()
    for options in ({"method": "gm"}, {"correction": "none"}):
        found = fit(FORMULAS, SEVERAL, **options).diagnostics()
        for name in ("LM error", "LR diagonal covariance"):
            assert found[name].statistic == pytest.approx(expected[name].statistic)
    assert "pass W" in sp.fit(["a ~ x1", "b ~ x2"], SEVERAL).diagnostics().skipped["LM lag"]


def test_equations_use_the_same_rows_and_say_so():
    data, formulas = SEVERAL.copy(), ["a ~ W(a) + x1 + W(x2)", "b ~ W(b) + x1 + w"]
    data.loc[[3, 50], "x2"], data.loc[[50, 99], "b"] = np.nan, np.nan
    with pytest.warns(
        sp.DroppedWarning, match=r"Equation a: .*x2: 2.*b: 2.*2 rows from every"
    ) as seen:
        res = fit(formulas, data)
    assert (len(seen), res.nobs) == (1, 117)
    assert res.params.to_numpy() == pytest.approx(fit(formulas, data.dropna()).params.to_numpy())
    assert "from every equation" in " ".join(str(res.summary()).split())
    with pytest.raises(sp.DataError, match="missing values"):
        fit(formulas, data, missing="raise")


def test_a_time_lag_in_one_equation_costs_all_their_first_period():
    with pytest.warns(sp.DroppedWarning, match="40 rows from every equation"):
        res = fit(["a ~ lag(x1)", "b ~ x1"], SEVERAL)
    assert set(SEVERAL.loc[res.resid.index, "time"]) == {1, 2}


def test_few_rows_for_each_equation_warn_and_too_few_are_refused(produc):
    call = ("log(gsp) ~ log(pcap) + log(emp)", produc.data, produc.W)
    with pytest.raises(sp.ModelError, match="likelihood has no maximum"):
        sp.fit(*call, index=("state", "year"), method=sp.SUR())
    with pytest.warns(sp.InferenceWarning, match="17 equations rests on 48 rows"):
        res = sp.fit(*call, index=("state", "year"), method=sp.SUR(equal="slopes"))
    assert res.converged
    assert "correlations range from" in str(res.summary())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1 | fe(unit)", {}, "covariance is singular"),
        ("y ~ x1 | fe(region)", {}, r"fe\(region:time\)"),
        ("y ~ x1 | re(unit)", {}, "no random effects"),
        ("y ~ x1 | csa()", {}, "no common factors"),
        ("y ~ x1 + lag(y)", {}, "static models"),
        ("y ~ x1", {"error": "sma"}, "error='sar' or no"),
        ("y ~ x1", {"error": "ar1"}, "serial correlation"),
        ("y ~ x1", {"weights": "w"}, "observation weights"),
        ("y ~ x1", {"vcov": "qml"}, "no vcov='qml'"),
        ("y ~ x1", {"vcov": sp.Cluster("time")}, "changes within units"),
        ("y ~ W(y) + x1", {"vcov": "robust"}, "only under estimator='gm'"),
        ("y ~ x1", {"data": DATA[DATA.index != 5]}, "missing for unit 5"),
        ("y ~ x1", {"vcov": "driscoll-kraay"}, "each period is an equation"),
        ("y ~ x1", {"data": DATA[DATA["time"] == 0]}, "one period"),
        ("y ~ x1 + I(2 * x1)", {}, r"collinear: 'I\(2 ?\* ?x1\)\[0\]'"),
        ("y ~ x1 | x2 ~ w", {}, "takes no instruments"),
        ("y ~ W(y)", {"method": sp.SUR("gm")}, r"do not identify 'lambda\[0\]'"),
        ("y ~ x1", {"method": sp.SUR(equal="lambda")}, "No equation has the term 'lambda'"),
        ("y ~ x1", {"method": sp.SUR("gm", order=1)}, "there is none"),
        ("y ~ x1", {"method": sp.SUR("gm", instruments="all")}, "Leave instruments= out"),
        ("y ~ x1 | fe(time)", {"method": sp.SUR("gm"), "correction": "none"}, "belongs to the"),
        ("y ~ x1 | fe(region:time)", {"error": "sar"}, "transformed away"),
        (["y ~ x1"], {}, "two or more formulas"),
        (["y ~ x1", 3], {}, "two or more formulas"),
        (["y ~ x1", "y ~ x2"], {}, "Two equations are called 'y'"),
        ({"p": "y ~ x1", "q": "y ~ x2"}, {}, "is singular"),
        (["y ~ x1", "I(1 - y) ~ x1"], {"method": "gm"}, "is singular"),
        (["y ~ x1", "I(2 * x2) ~ w + x2"], {}, "x2"),
        (["y ~ x1", "w ~ W(y)"], {}, "another equation's response"),
        (["y ~ x1 | fe(unit)", "w ~ x1"], {}, "same fixed effects"),
        (["y ~ x1 + east | fe(unit)", "w ~ x1 | fe(unit)"], {}, r"absorb 'east\[y\]'"),
        (["y ~ x1 | fe(unit)", "east ~ x1 | fe(unit)"], {}, "equation east fit"),
        (["y ~ x1", "w ~ x2"], {"method": sp.SUR(equal="slopes")}, "restricts nothing"),
        (["y ~ x1", "w ~ x2"], {"method": "gmm"}, "Several formulas are fitted by"),
        (["y ~ x1", "w ~ x2"], {"method": sp.GM(weighting="full")}, "Several formulas"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_reason(formula, options, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        fit(formula, **options)


@pytest.mark.parametrize(
    "settings",
    [
        {"estimator": "iv"},
        {"covariance": "full"},
        {"equal": True},
        {"order": 1},
        {"estimator": "gm", "order": 0},
    ],
)
def test_settings_are_checked(settings):
    with pytest.raises(sp.ModelError):
        sp.SUR(**settings)


def test_what_needs_one_equation_is_refused(periods):
    for call in (lambda: periods.predict(kind="blup"), periods.stability, periods.random_effects):
        with pytest.raises(sp.ModelError, match="not available for a system"):
            call()
