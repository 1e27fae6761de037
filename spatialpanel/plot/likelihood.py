"""The profile likelihood of λ or ρ: at each value, the maximum over all other parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.diagnostics.refit import estimate_of
from spatialpanel.errors import ModelError, check_option
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.likelihood import Likelihood, Solution, maximise
from spatialpanel.inference import critical_value
from spatialpanel.plot.canvas import BLUE, GREY, RED, canvas, expect, legend, level, name_axes

_POINTS = 41


def profile(
    res: Any,
    parameter: str | None = None,
    *,
    values: Any = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """The profile log-likelihood of ``"lambda"`` or ``"rho"``; by default, the first there is.

    Every other parameter is estimated again at each of ``values``, which by default cover four
    standard errors on each side and any rival peak. The values above the dashed line form the
    likelihood-ratio confidence set.
    """
    expect(res, ("_estimate",), "the result of sp.fit()")
    estimate, drop = estimate_of(res), critical_value(alpha) ** 2 / 2
    places = {p.name: j for j, p in enumerate(estimate.parameters) if p.role != "regressor"}
    known = [name for name in ("lambda", "rho") if name in places]
    if not known:
        raise ModelError("The model has neither lambda nor rho. Add W(y) or a spatial error.")
    name = known[0] if parameter is None else parameter
    check_option("parameter", name, known)
    curve = Profile(_peak(estimate), name)
    found = float(estimate.values[places[name]])
    if values is None:
        grid = curve.grid(found, float(estimate.errors[places[name]]))
    else:
        grid = curve.checked(values)
    heights, top = [curve(value) for value in grid], curve.peak.llf
    ax = canvas(ax)
    handles = ax.plot(grid, heights, color=BLUE, label="Profile")
    handles += ax.plot([found], [top], "o", color=RED, label=f"Estimate, {found:.3g}")
    limit = f"{level(alpha)} likelihood-ratio limit"
    handles.append(ax.axhline(top - drop, color=GREY, linestyle="--", label=limit))
    ax.ticklabel_format(axis="y", useOffset=False)
    meaning = "spatial lag of the response" if name == "lambda" else "spatial error parameter"
    name_axes(ax, f"{name} ({meaning})", "Profile log-likelihood")
    legend(ax, handles)
    return ax


def _peak(estimate: Estimate) -> Solution:
    """The likelihood's peak, if that is what the fit reports."""
    if estimate.llf is not None and estimate.model.design.common is None:
        peak = maximise(estimate.model)
        if np.allclose([peak.llf, peak.lam], [estimate.llf, estimate.lam], rtol=0, atol=1e-5) and (
            np.allclose(peak.beta, estimate.beta, rtol=1e-4, atol=0)
        ):
            return peak
    raise ModelError(
        f"This fit ({estimate.method}) is not the peak of the likelihood that is profiled. Use "
        "method='ml' without common factors, or for a dynamic model DynamicML('uncorrected')."
    )


@dataclass(frozen=True)
class _Held:
    """An axis on which the parameter has one value, so that a search moves only the others."""

    at: float
    limits = (-1.0, 1.0)
    neutral = 0.0

    def value(self, x: float) -> float:
        return self.at

    def coordinate(self, value: float) -> float:
        return 0.0

    def slope(self, x: float) -> float:
        return 0.0

    def grid(self, density: int) -> Floats:
        return np.zeros(1)


class Profile:
    """max ℓ with one parameter held, on exact log-determinants."""

    def __init__(self, peak: Solution, name: str) -> None:
        self.peak, self.name, self.model = peak, name, peak.model
        whole = Likelihood(self.model, peak.sample, wide=True)
        self._jacobian, self._rho = whole.lag, self.model.errors.position("rho") or 0
        self._axis = whole.lag.axis if whole.lag and name == "lambda" else whole.axes[self._rho]
        self._ends = [self._axis.value(x) for x in self._axis.limits]

    def __call__(self, value: float) -> float:
        return self._at_lambda(value) if self.name == "lambda" else self._at_rho(value)

    def _at_lambda(self, lam: float) -> float:
        """Given λ, this is a model without a lag for y − λWy, plus the Jacobian."""
        model, design = self.model, self.model.design
        assert model.lag is not None and self._jacobian is not None
        filtered = replace(design, y=design.y - lam * model.lag.lag(design.y), spatial_lag=False)
        rest = maximise(replace(model, design=filtered, lag=None))
        return rest.llf + self._jacobian.height(lam, model.errors.at(rest.theta))

    def _at_rho(self, rho: float) -> float:
        likelihood = Likelihood(self.model, self.peak.sample, wide=True)
        likelihood.axes[self._rho] = _Held(rho)
        return likelihood.peaks()[0].llf

    def grid(self, found: float, error: float) -> Floats:
        rivals = self.peak.rivals
        peaks = [found, *(r[1] if self.name == "lambda" else r[2][self._rho] for r in rivals)]
        lower, upper = self._ends
        # At the poles the likelihood falls without limit, which would flatten all the rest.
        lower = max(min(peaks) - 4 * error, lower + 0.05 * (min(peaks) - lower))
        upper = min(max(peaks) + 4 * error, upper - 0.05 * (upper - max(peaks)))
        return np.unique([*np.linspace(lower, upper, _POINTS), *peaks])

    def checked(self, values: Any) -> Floats:
        try:
            grid = np.unique(np.asarray(values, dtype=float))
        except (TypeError, ValueError):
            grid = np.empty(0)
        if len(grid) < 2 or not self._ends[0] <= grid[0] <= grid[-1] <= self._ends[1]:
            raise ModelError(
                f"values must be two or more numbers within the range of {self.name}, from "
                f"{self._ends[0]:.5g} to {self._ends[1]:.5g}."
            )
        return grid
