"""The scores of a larger model at the estimates of a smaller one, and the tests made of them.

With Ω_j the derivative of the covariance of y in parameter j, and r = Πu,

    s_j = r′Ω_j r / 2σ² − ½ tr(ΠΩ_j),      Cov(s_i, s_j) = ½ tr(ΠΩ_i ΠΩ_j),

and λ has r′Wy/σ² for its first term. Π is Ω⁻¹ with the fixed effects projected out, so the
scores are centred however few the periods are (Lee and Yu 2010; Debarsy and Ertur 2010).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.diagnostics.refit import Peak
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.axes import Axis, Interval
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.traces import (
    Map,
    Traces,
    covariance_derivatives,
)

SCALE = "log sigma2"
#: At phi = 0 the score of rho_mu and its variance both vanish. Their ratio has a limit, which is
#: taken at this value of T·phi.
_SMALLEST_EFFECTS = 1e-5


@dataclass(frozen=True, eq=False)
class Scores:
    """Scores with β concentrated out."""

    names: tuple[str, ...]
    values: Floats
    variance: Floats
    hessian: Floats  #: minus the scores' expected slopes; the variance, if of a true likelihood
    notes: tuple[str, ...] = ()

    def efficient(self, tested: Sequence[str]) -> tuple[Floats, Floats]:
        """The tested scores, standardised and freed of all the others, and their correlation.

        This is Neyman's C(α). It is the LM test where the other scores are zero, and Bera and
        Yoon's (1993) locally robust test where they were not estimated.
        """
        own = [self.names.index(name) for name in tested]
        sizes = np.sqrt(self.variance.diagonal().clip(min=0.0))
        others = [j for j in np.flatnonzero(sizes) if j not in own]
        scale = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        H = self.hessian * np.outer(scale, scale)
        A = np.eye(len(sizes))[own]
        A[:, others] = -H[own][:, others] @ np.linalg.pinv(H[others][:, others], 1e-10)
        A *= scale
        V = A @ self.variance @ A.T
        if np.linalg.eigvalsh(V)[0] < 1e-9:
            raise ModelError(
                f"The data cannot tell {listing(tested)} from the model's other parameters, so "
                "there is no test. A lag and an error differ only through regressors that vary "
                "in space; unit effects and serial correlation, only over three periods or more."
            )
        spread = np.sqrt(V.diagonal())
        return A @ self.values / spread, V / np.outer(spread, spread)

    def z(self, tested: str) -> float:
        return float(self.efficient([tested])[0][0])

    def chi_squared(self, tested: Sequence[str]) -> float:
        z, correlation = self.efficient(tested)
        return float(z @ np.linalg.solve(correlation, z))

    def tied(self, common: str, other: str) -> Scores:
        """In the parameters ``common``, which moves both, and ``other`` − ``common``."""
        A = np.eye(len(self.names))
        A[self.names.index(common), self.names.index(other)] = 1.0
        variance, hessian = A @ self.variance @ A.T, A @ self.hessian @ A.T
        return replace(self, values=A @ self.values, variance=variance, hessian=hessian)


class Expansion:
    """The larger ``model`` at the point where it is the fitted ``null``."""

    def __init__(self, null: Peak, model: Model) -> None:
        self.null, self.model = null, model
        named, errors = null.named, model.errors
        placed = {effect.spatial for effect in null.model.design.random}
        if "same" in placed or null.model.errors.tied:
            named["rho_mu"] = named["rho"]
        if errors.position("rho_mu") is not None:
            named["phi"] = max(named["phi"], _SMALLEST_EFFECTS / model.design.panel.n_periods)
        self.theta = np.array([named.get(p.name, 0.0) for p in errors.parameters])
        self.covariance = errors.at(self.theta)
        self.weighted = self.covariance.project(null.residuals)

    @cached_property
    def axes(self) -> list[Axis]:
        axes = self.model.errors.axes(wide=False)
        pairs = zip(axes, self.theta, strict=True)
        inside = all(a.lower < v < a.upper for a, v in pairs if isinstance(a, Interval))
        return axes if inside else self.model.errors.axes(wide=True)

    @cached_property
    def derivatives(self) -> list[Map]:
        """Ω_j on all rows, for λ, θ and log σ²."""
        at = self.null.lam, self.theta, self.axes, self.covariance
        return [*covariance_derivatives(self.model, *at), self.covariance.apply]

    def scores(self) -> Scores:
        model, null, r = self.model, self.null, self.weighted
        traces = Traces(model, null.lam, self.theta, self.axes, self.covariance)
        variance, hessian = traces.compute()
        first = int(model.lag is not None)
        observed = [r @ derivative(r) / 2 for derivative in self.derivatives[first:]]
        mean = np.zeros_like(variance)
        if model.lag is not None:
            lagged = model.lag.lag(model.design.y)
            observed.insert(0, r @ lagged)
            instrument = lagged - model.lag.multiply(null.lam, null.residuals)
            mean[0, 0] = self._unexplained(instrument) / null.sigma2
        # ΠΩΠ = Π, so the covariance with the score of log σ² is the ½ tr(ΠΩ_j) that centres s_j.
        values = np.array(observed) / null.sigma2 - variance[:, -1]
        names = (*(p.name for p in model.parameters if p.role != "regressor"), SCALE)
        return Scores(names, values, variance + mean, hessian + mean, null.notes)

    def _unexplained(self, vector: Floats) -> float:
        """The generalised sum of squares that the regressors and fixed effects leave."""
        vector, X = self.model.fixed.demeaned(vector), self.model.design.X
        if X.shape[1]:
            basis = np.linalg.qr(self.model.fixed.demeaned(X))[0]
            projected = self.covariance.project(basis)
            vector = vector - basis @ np.linalg.solve(basis.T @ projected, projected.T @ vector)
        return float(vector @ self.covariance.project(vector))
