import sys

import numpy as np
import pandas as pd
import pytest
from dense.fitting import arguments, fitted, truth
from dense.gaussian import Dense
from dense.panels import skeleton, weights
from numpy.testing import assert_allclose
from scipy import optimize, stats

import spatialpanel as sp

INDEX = ("unit", "time")
#: Read as mathematics, this would not parse.
ODD = r"$\x_$"


def model(periods=4, kind="row", **form):
    made = Dense(skeleton(16, periods), weights(kind, 16), **{"lag": True, **form})
    made.simulate(truth(made))
    return made


def fit(right, periods=4, **options):
    made = model(periods)
    data = made.data.rename(columns={"x2": ODD})
    return sp.fit(f"y ~ {right}", data, made.W, index=INDEX, **options)


def spans(collection, axis=0):
    return np.array(collection.get_segments())[:, :, axis]


def band(collection):
    """The lower and upper edge at each x."""
    points = pd.DataFrame(np.vstack([path.vertices for path in collection.get_paths()]))
    return points.groupby(0)[1].agg(["min", "max"]).to_numpy()


def test_coefficients_are_drawn_with_their_intervals_and_names_as_text(ax):
    res = fit(f"W(y) + x1 + `{ODD}`")
    assert sp.plot.coefficients(res, alpha=0.1, ax=ax) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x1", ODD, "lambda"]
    assert_allclose(ax.lines[0].get_xdata(), res.params[1:])
    assert_allclose(spans(ax.collections[0]), res.conf_int(0.1)[1:])
    assert ax.get_xlabel() == "Estimate, with 90% interval" and ax.get_legend() is None


def test_several_fits_share_the_rows_of_their_terms(ax, legend_of):
    fits = {"_plain": fit("x1"), ODD: fit("W(y) + x1")}
    sp.plot.coefficients(fits, ["lambda", "x1"], ax=ax)
    assert legend_of(ax) == list(fits)
    assert_allclose(ax.lines[0].get_xdata(), [np.nan, fits["_plain"].params["x1"]])
    assert_allclose(ax.lines[1].get_xdata(), fits[ODD].params[["lambda", "x1"]])
    ax.figure.draw_without_rendering()
    assert ax.lines[0].get_marker() != ax.lines[1].get_marker()


def test_impacts_are_drawn_from_a_fit_or_from_its_table(ax):
    res = fit(f"W(y) + x1 + `{ODD}`")
    table = res.impacts("simulation", draws=50)
    sp.plot.impacts(table, ax=ax)
    ends = table.tidy().query("impact == 'indirect'")[["conf_low", "conf_high"]]
    assert_allclose(spans(ax.collections[1]), ends)
    ax.clear()
    assert_allclose(sp.plot.impacts(res, ax=ax).lines[2].get_xdata(), table.estimates.total)


def test_impacts_by_horizon_end_with_the_long_run_apart(ax):
    table = fit(f"W(y) + lag(y) + x1 + `{ODD}`", 8).impacts(horizon=[0, 1, 4, "long"])
    sp.plot.impacts_by_horizon(table, ODD, impact="total", ax=ax)
    rows = table.tidy().query("term == @ODD and impact == 'total'")
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([[0, 1, 4], rows.estimate[:3]]))
    assert_allclose(band(ax.collections[0]), rows[["conf_low", "conf_high"]][:3])
    assert_allclose(ax.lines[1].get_ydata(), rows.estimate[3:])
    assert ax.get_xticklabels()[-1].get_text() == "long run" and ODD in ax.get_ylabel()


def test_a_sweep_shows_its_band_its_best_matrix_and_its_failures(ax, legend_of):
    with pytest.warns(sp.ConvergenceWarning):
        found = sp.sweep_weights(
            "y ~ W(y) + x1",
            model().data,
            k=[2, 3, 5, 99],
            coordinates=("east", "north"),
            index=INDEX,
        )
    sp.plot.sweep(found, "x1", impact="indirect", ax=ax)
    rows = found.impacts.query("impact == 'indirect'")
    assert_allclose(ax.lines[0].get_ydata(), [*rows.estimate, np.nan])
    assert_allclose(band(ax.collections[0]), rows[["conf_low", "conf_high"]])
    assert legend_of(ax) == ["Lowest AIC", "Failed"]
    assert [line.get_xdata()[0] for line in ax.lines[1:3]] == [found.table.aic.idxmin(), 99]
    ax.clear()
    assert_allclose(sp.plot.sweep(found, ax=ax).lines[0].get_ydata(), found.table.aic)


def test_named_matrices_are_not_joined_by_a_line(ax):
    matrices = {ODD: weights("row", 16), 7: weights("asymmetric", 16)}
    found = sp.sweep_weights("y ~ W(y) + x1", model().data, matrices, index=INDEX)
    sp.plot.sweep(found, "lambda", ax=ax)
    rows = found.params.query("term == 'lambda'")
    assert [label.get_text() for label in ax.get_xticklabels()] == [ODD, "7"]
    assert_allclose(spans(ax.collections[0], 1), rows[["conf_low", "conf_high"]])
    assert ax.lines[0].get_linestyle() == "None"


def dense_profile(made, start, held):
    """β and σ² by generalised least squares, and the other parameters by a search."""
    free = [name for name in start if name not in (*made.X, "sigma2", *held)]

    def minus(values):
        p = {**start, **held, **dict(zip(free, values, strict=True))}
        P, X, z = made.projector(p), made.X.to_numpy(), made.A(p) @ made.data["y"]
        beta = np.linalg.solve(X.T @ P @ X, X.T @ P @ z)
        sigma2 = (z - X @ beta) @ P @ (z - X @ beta) / (made.n - made.D.shape[1])
        p |= dict(zip(made.X, beta, strict=True)) | {"sigma2": sigma2}
        return -made.loglik(p, transformed=bool(made.fixed))

    if not free:
        return -minus([])
    bounds = (0.0, 20.0) if free == ["phi"] else (-0.99, 0.99)
    return -optimize.minimize_scalar(lambda v: minus([v]), bounds=bounds).fun


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("lambda", {}),
        ("lambda", {"error": "sar", "fixed": ("unit", "time")}),
        ("lambda", {"random": ("unit",)}),
        ("rho", {"error": "sar", "fixed": ("unit", "time")}),
        ("rho", {"lag": False, "error": "sma", "random": ("unit",)}),
    ],
)
def test_the_profile_is_the_dense_likelihood_maximised_over_all_else(name, form, ax):
    made = model(**form)
    res = sp.fit(**arguments(made))
    sp.plot.profile(res, name, values=[-0.2, 0.6], ax=ax)
    expected = [dense_profile(made, fitted(res), {name: value}) for value in (-0.2, 0.6)]
    assert_allclose(ax.lines[0].get_ydata(), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("form", [{}, {"kind": "binary", "fixed": ("time",)}])
def test_the_profile_peaks_at_the_estimate_above_the_likelihood_ratio_limit(form, ax):
    res = sp.fit(**arguments(model(**form)))
    curve, point, limit = sp.plot.profile(res, ax=ax).lines
    top = curve.get_xydata()[np.argmax(curve.get_ydata())]
    assert_allclose([top, point.get_xydata()[0]], [[res.params["lambda"], res.llf]] * 2, 1e-9)
    assert_allclose(limit.get_ydata(), res.llf - stats.chi2.ppf(0.95, 1) / 2)


def test_the_profile_reaches_a_rival_peak(produc, ax):
    formula = "log(gsp) ~ W(log(gsp)) + log(emp) + unemp + W(log(emp) + unemp) | fe(state, year)"
    res = sp.fit(formula, produc.data, produc.W, error="sar")
    slopes = np.sign(np.diff(sp.plot.profile(res, ax=ax).lines[0].get_ydata()))
    assert (np.diff(slopes) < 0).sum() == 2


@pytest.mark.parametrize("kind", ["fitted", "normal", "time", "serial", "space"])
def test_residual_checks_draw_the_innovations(kind, ax):
    made = model(error="sar")
    res = sp.fit(**arguments(made))
    e = res.resid.to_numpy() - res.params["rho"] * made.big_W @ res.resid
    e /= np.sqrt(np.mean(e**2))
    expected = {
        "fitted": (res.fittedvalues, e),
        "normal": (stats.norm.ppf((np.arange(64) + 0.5) / 64), np.sort(e)),
        "time": (range(4), np.median(e.reshape(4, 16), axis=1)),
        "serial": (e[:-16], e[16:]),
        "space": (e, made.big_W @ e),
    }
    sp.plot.residuals(res, kind, ax=ax)
    assert_allclose(ax.lines[0].get_xydata().T, expected[kind], atol=1e-9)
    assert ax.get_xlabel() and ax.get_ylabel()


@pytest.mark.parametrize(
    "periods",
    [
        pd.period_range("2001Q1", periods=4, freq="Q"),
        pd.date_range("2001", periods=4, freq="YS"),
        pd.Index([f"{ODD}{t}" for t in range(4)]),
    ],
)
def test_periods_may_be_dates_or_text(periods, ax):
    data = model().data.assign(time=lambda d: periods[d.time])
    sp.plot.residuals(sp.fit("y ~ x1", data, index=INDEX), "time", ax=ax)
    assert (np.diff(ax.lines[0].get_xydata()[:, 0]) > 0).tolist() == [True] * 3


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: sp.plot.coefficients(fit("x1").params), "takes the result of sp.fit"),
        (lambda: sp.plot.coefficients(fit("x1"), "x"), "Did you mean 'x1'"),
        (lambda: sp.plot.coefficients(fit("x1"), ax=[1]), "one matplotlib Axes"),
        (lambda: sp.plot.impacts_by_horizon(fit("x1").impacts()), "several horizons"),
        (lambda: sp.plot.impacts_by_horizon(fit("x1 + w").impacts(horizon=[0, 1])), "which term"),
        (lambda: sp.plot.sweep(fit("x1")), "sweep_weights"),
        (lambda: sp.plot.profile(fit("x1")), "neither lambda nor rho"),
        (lambda: sp.plot.profile(fit("W(y) + x1"), "rho"), "choose one of 'lambda'"),
        (lambda: sp.plot.profile(fit("W(y) + x1"), values=[0, 1.5]), "range of lambda"),
        (lambda: sp.plot.profile(fit("W(y) + x1", method="gm")), "not the peak"),
        (lambda: sp.plot.profile(fit("W(y) + lag(y) + x1 | fe(unit)", 8)), "not the peak"),
        (lambda: sp.plot.residuals(fit("x1", 1), "serial"), "consecutive"),
        (lambda: sp.plot.residuals(fit("x1"), "qq"), "not known"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_the_reason(draw, message):
    with pytest.raises(sp.SpatialPanelError, match=message):
        draw()


def test_without_axes_a_figure_is_made_and_without_matplotlib_the_extra_is_named(monkeypatch):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    figure = sp.plot.coefficients(fit("x1")).figure
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(sp.MissingExtraError, match=r"\[plot\]"):
        sp.plot.coefficients(fit("x1"))
