"""Baltagi, Song and Kwon's (2009) tests: unit effects with variance σ²_μ h(z_i′α)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import linalg

from spatialpanel._typing import Floats
from spatialpanel.diagnostics.lagrange import NO_ERROR
from spatialpanel.diagnostics.nested import score_test
from spatialpanel.diagnostics.refit import Fitted, Peak, Relatives, unit_means
from spatialpanel.diagnostics.scores import Expansion, Scores
from spatialpanel.errors import (
    ConvergenceWarning,
    DataError,
    ModelError,
    check_option,
    listing,
    suggestion,
    warn,
)
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.probes import is_exact, probe_count, signed_probes
from spatialpanel.estimators.probing import unit_colours
from spatialpanel.estimators.sample import estimable
from spatialpanel.formula.design import Design
from spatialpanel.inference import HypothesisTest, chi_squared_test

Variables: TypeAlias = str | Sequence[str] | pd.Series | pd.DataFrame | None

_EQUAL = "the unit effects have equal variances"
_NULLS = {
    "joint": f"{_EQUAL} and there is {NO_ERROR}",
    "heteroskedasticity": _EQUAL,
    "heteroskedasticity|error": f"{_EQUAL}, allowing for spatially correlated errors",
    "error|heteroskedasticity": f"{NO_ERROR}, allowing for unit effects with unequal variances",
}


def baltagi_song_kwon(
    res: Fitted, test: str = "joint", *, variables: Variables = None
) -> HypothesisTest:
    """Tests for heteroskedastic random unit effects and spatial errors.

    ``test`` is ``"joint"``, ``"heteroskedasticity"``, ``"heteroskedasticity|error"`` or
    ``"error|heteroskedasticity"``. The variance may depend on ``variables``: names of regressors,
    whose unit means are used, or a Series or DataFrame indexed by unit. By default, all regressors.
    """
    check_option("test", test, _NULLS)
    name, spatial = f"Baltagi-Song-Kwon {test}", test != "heteroskedasticity"
    relatives = Relatives.of(res, name, spatial)
    plain = replace(relatives.form, spatial=None, unit="plain")
    large = replace(plain, spatial="sar") if spatial else plain
    model = relatives.model(large)
    z, names = _variables(model.design, variables)
    notes = (f"The variance may depend on {listing(names)}.", *relatives.notes)
    null = relatives.peak(large if test == "heteroskedasticity|error" else plain)
    if test == "error|heteroskedasticity":
        return chi_squared_test(name, _NULLS[test], _error_statistic(null, z), 1, notes=notes)
    found = _with_variances(Expansion(null, model), z)
    tested = (*found.names[-z.shape[1] :], *(["rho"] if test == "joint" else []))
    return score_test(name, _NULLS[test], replace(found, notes=found.notes + notes), *tested)


def _variables(design: Design, variables: Variables) -> tuple[Floats, list[str]]:
    """A centred orthogonal basis of the variables over the units, and the names of those used."""
    panel = design.panel
    if isinstance(variables, pd.Series | pd.DataFrame):
        values, names = _by_unit(pd.DataFrame(variables), panel.units)
    else:
        known = [column.name for column in design.columns]
        chosen = known if variables is None else variables
        names = [chosen] if isinstance(chosen, str) else list(np.atleast_1d(chosen))
        for name in names:
            if name not in known:
                raise ModelError(
                    f"{str(name)!r} is not a regressor; pass other variables as a DataFrame "
                    f"indexed by unit.{suggestion(name, known)}"
                )
        values = unit_means(design.X[:, [known.index(name) for name in names]], panel)
    values = np.column_stack([np.ones(panel.n_units), values])
    kept = estimable(values, FixedEffects((), panel))
    if len(kept) < 2:
        raise ModelError("The effects' variance needs a variable that differs between units.")
    basis = np.linalg.qr(values[:, kept])[0][:, 1:] * np.sqrt(panel.n_units)
    return basis, [str(names[j - 1]) for j in kept[1:]]


def _by_unit(frame: pd.DataFrame, units: pd.Index) -> tuple[Floats, list[str]]:
    if frame.index.nlevels > 1 or not frame.index.is_unique:
        raise DataError("variables must have one row for each unit, with the units as its index.")
    try:
        values = frame.reindex(units).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise DataError("variables must hold numbers; turn categories into dummies.") from None
    lacking = ~np.isfinite(values).all(axis=1)
    if lacking.any():
        raise DataError(f"variables has no finite value for the units {listing(units[lacking])}.")
    return values, [str(name) for name in frame.columns]


def _with_variances(at: Expansion, z: Floats) -> Scores:
    """Add the scores of α, for which Ω_j = D diag(z_j) D′ whatever h is (Holly and Gardiol 2000).

    With K = D′ΠD, every trace is one over the units.
    """
    model, found = at.model, at.scores()
    panel = model.design.panel
    exact = is_exact(panel.n_units, panel.n_rows)
    colours = np.arange(panel.n_units) if exact else unit_colours(model, probe_count(panel.n_rows))
    probes, counts = signed_probes(colours, model.seed), np.bincount(panel.unit)

    def summed(values: Floats) -> Floats:
        return unit_means(values, panel) * counts[:, None]

    spread = at.covariance.project(probes[panel.unit])
    scaled = [at.covariance.project((column[:, None] * probes)[panel.unit]) for column in z.T]
    images = (derivative(spread) for derivative in at.derivatives)
    cross = np.array([[np.vdot(s, image) for s in scaled] for image in images]) / 2
    K = summed(spread)
    own = np.array([z.T @ (K * summed(s)).sum(axis=1) for s in scaled]) / 2
    own = (own + own.T) / 2
    values = z.T @ summed(at.weighted[:, None])[:, 0] ** 2 / (2 * at.null.sigma2) - cross[-1]
    return Scores(
        (*found.names, *(f"alpha_{j + 1}" for j in range(z.shape[1]))),
        np.concatenate([found.values, values]),
        np.block([[found.variance, cross], [cross.T, own]]),
        np.block([[found.hessian, cross], [cross.T, own]]),
        found.notes,
    )


def _error_statistic(null: Peak, z: Floats) -> float:
    """The LM statistic for ρ at the fit with h = exp.

    With S = W + W′ and a_i = 1/(1 + Tφ_i), the score is r′(I ⊗ S)r/2σ² for r = Ω⁻¹u. It is
    uncorrelated with the others, and its variance is ½ Σ S_ij² (T − 1 + a_i a_j).
    """
    model = null.model
    design, periods = model.design, model.design.panel.n_periods
    if model.lag or model.fixed or len(null.theta) > 1 or not model.errors.separable:
        raise ModelError(
            "Baltagi-Song-Kwon error|heteroskedasticity needs a balanced, unweighted panel with "
            "one W, and a model without W(y), AR(1) or effects other than the units'."
        )
    a, sigma2, u = _heteroskedastic_fit(design, z, float(null.theta[0]))
    r = u - (1 - a) * u.mean(axis=0)
    assert design.error_weights is not None
    S = design.error_weights.blocks[0] + design.error_weights.blocks[0].T
    score = np.vdot(r.T, S @ r.T) / (2 * sigma2)
    return float(2 * score**2 / ((periods - 1) * (S * S).sum() + a @ ((S * S) @ a)))


def _heteroskedastic_fit(design: Design, z: Floats, phi: float) -> tuple[Floats, float, Floats]:
    """a, σ² and the residuals by period, at the ML estimates of φ_i = exp(α₀ + z_i′α)."""
    from scipy.optimize import minimize
    from scipy.special import expit, log_expit

    panel, k = design.panel, design.X.shape[1]
    periods, Z = panel.n_periods, np.column_stack([np.ones(len(z)), z])
    data = np.linalg.qr(np.column_stack([design.X, design.y]))[0]
    means = unit_means(data, panel)
    within = np.linalg.qr(data - means[panel.unit], mode="r")

    def fit(alpha: Floats) -> tuple[Floats, float, Floats]:
        a = expit(-Z @ alpha)
        R = np.linalg.qr(np.vstack([within, np.sqrt(periods * a)[:, None] * means]))[1]
        beta = linalg.solve_triangular(R[:k, :k], R[:k, k]) if k else np.empty(0)
        return a, float(R[k, k] ** 2 / panel.n_rows), np.append(-beta, 1.0)

    def loss(alpha: Floats) -> tuple[float, Floats]:
        a, sigma2, combination = fit(alpha)
        value = panel.n_rows * np.log(sigma2) - log_expit(-Z @ alpha).sum()
        slope = (1 - a) * (1 - periods * a * (means @ combination) ** 2 / sigma2)
        return value / len(a), Z.T @ slope / len(a)

    start = np.append(np.log(max(periods * phi, 0.05)), np.zeros(z.shape[1]))
    found = minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-7})
    if np.abs(found.jac).max() > 1e-4:
        warn("The fit with heteroskedastic effects did not converge.", ConvergenceWarning)
    a, sigma2, combination = fit(found.x)
    return a, sigma2, (data @ combination).reshape(periods, -1)
