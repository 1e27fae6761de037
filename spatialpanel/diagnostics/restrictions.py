"""Likelihood-ratio tests of a fit's form: common factors, and fixed effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpanel.diagnostics.laws import f_test
from spatialpanel.diagnostics.nested import is_least_squares, likelihood_ratio
from spatialpanel.diagnostics.refit import Fitted, Relatives, peak, with_columns
from spatialpanel.errors import ModelError, check_option
from spatialpanel.estimators.jacobian import transforms_exactly
from spatialpanel.formula.design import MAIN, Design
from spatialpanel.inference import HypothesisTest


def common_factor(res: Fitted) -> HypothesisTest:
    """The spatial error model against the Durbin model that nests it (Burridge 1981).

    Filtering y = Xβ + u, u = ρWu + ε gives y = ρWy + Xβ + WXθ + ε with θ = −ρβ. This is the
    likelihood-ratio test of that restriction. Pass either model; the other is fitted.
    """
    name = "Common factor"
    relatives = Relatives.of(res, name)
    form, design = relatives.form, relatives.design
    if form.spatial not in (None, "sar") or (form.lag and form.spatial):
        raise ModelError(f"{name} is for a model with W(y) or with error='sar', but not both.")
    if design.error_weights is not design.weights.get(MAIN):
        raise ModelError(f"{name} needs the same weights for the errors as for the lag.")
    if len(design.random) > form.random:
        raise ModelError(f"{name} allows no random effects but those of the units.")
    # Filtered effects are independent again only if they share the errors' process.
    error = replace(form, lag=False, spatial="sar", unit="same" if form.random else form.unit)
    durbin = replace(error.without_error(), lag=True)
    designs = [relatives.model(each).design for each in (error, durbin)]
    if form.lag:
        designs = [_without_durbin_terms(each) for each in designs]
    small = relatives.build(designs[0], error)
    large = relatives.build(_with_durbin_terms(designs[1]), durbin)
    if large.fixed and not transforms_exactly(large):
        raise ModelError(
            f"{name}: the error model is nested in the Durbin model only if W maps the fixed "
            "effects onto themselves. That needs unit or period effects on a balanced, unweighted "
            "panel with one W, and for period effects a row-standardised W."
        )
    df = len(large.design.columns) - len(small.design.columns)
    if not df:
        raise ModelError(f"{name} needs a regressor that varies in space.")
    null = "the Durbin model is a spatial error model (W(x) coefficients = -lambda x coefficients)"
    return likelihood_ratio(name, null, peak(small), peak(large), df, relatives.notes)


def fixed_effects(res: Fitted, effects: str = "unit", *, method: str = "f") -> HypothesisTest:
    """Test the fixed ``"unit"`` or ``"time"`` effects, or ``"both"``, keeping the fit's others.

    Both models are fitted with dummy variables. ``method="lr"`` refers their likelihood ratio to
    χ², which rejects too often when many effects are tested. ``"f"`` refers (exp(LR/n) − 1)·d₂/d₁
    to F(d₁, d₂), which for least squares is the exact F test.
    """
    check_option("effects", effects, ("unit", "time", "both"))
    check_option("method", method, ("f", "lr"))
    words = {"unit": "unit", "time": "period", "both": "unit and period"}[effects]
    name = f"{method.upper()} test for {words} effects"
    relatives = Relatives.of(res, name, spatial=False)
    small = large = replace(relatives.form, correction="none")
    if effects != "time":
        small, large = replace(small, unit="absent"), replace(large, unit="fixed")
    if effects != "unit":
        small, large = replace(small, time=False), replace(large, time=True)
        if any(e.grouping.role == "time" for e in relatives.design.random):
            raise ModelError(f"{name} is for a model without re(time); use lr_test for that.")
    if large.serial and large.unit == "fixed":
        raise ModelError(f"{name} is not valid with AR(1) errors, which unit dummies bias.")
    without, within = relatives.peak(small), relatives.peak(large)
    used = [p.model.fixed.rank + len(p.model.design.columns) for p in (without, within)]
    df, rows = used[1] - used[0], relatives.design.panel.n_rows
    if df < 1:
        raise ModelError(f"{name}: the model's other terms already span these effects.")
    test = likelihood_ratio(name, f"no {words} effects", without, within, df, relatives.notes)
    if method == "lr":
        return test
    left = rows - used[1] - len(within.theta) - large.lag
    if left < 1:
        raise ModelError(f"{name} leaves no degrees of freedom. Use fewer terms or more data.")
    notes = test.notes
    if not is_least_squares(within):
        notes = (f"It is approximate, from a likelihood ratio of {test.statistic:.6g}.", *notes)
    return f_test(name, test.null, np.expm1(test.statistic / rows) * left / df, (df, left), notes)


def _without_durbin_terms(design: Design) -> Design:
    present, kept = {(c.base, c.spatial): j for j, c in enumerate(design.columns)}, []
    for j, c in enumerate(design.columns):
        if c.spatial[-1:] != (MAIN,) or (inner := present.get((c.base, c.spatial[:-1]))) is None:
            kept.append(j)
            continue
        gap = design.X[:, j] - design.weights[MAIN].lag(design.X[:, inner])
        if np.linalg.norm(gap) > 1e-8 * np.linalg.norm(design.X[:, j]):
            raise ModelError(
                f"{c.name!r} is not the spatial lag of {design.columns[inner].name!r}, so this "
                "Durbin model does not nest an error model. Test the fit with error='sar'."
            )
    return replace(design, X=design.X[:, kept], columns=tuple(design.columns[j] for j in kept))


def _with_durbin_terms(design: Design) -> Design:
    if not design.columns:
        return design
    lagged = [
        replace(c, name=f"W({c.name})", spatial=(*c.spatial, MAIN), intercept=False)
        for c in design.columns
    ]
    return with_columns(design, lagged, design.weights[MAIN].lag(design.X))
