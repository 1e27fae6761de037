"""The wild bootstrap's errors: u* = F (s ∘ e), with random signs s.

FF′ = Ω, and e is F⁻¹û scaled up for what the fit has taken out of each row. So each row keeps its
own variance, and the draws have the fitted correlation in space and time, random effects included.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.factors.estimate import FactorEstimate
from spatialpanel.estimators.gmm import GMM
from spatialpanel.estimators.lags.estimate import LagsEstimate
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.whiten import Whitener
from spatialpanel.estimators.strata import Covariance
from spatialpanel.simulation.equation import Equation
from spatialpanel.simulation.first_stage import FirstStage
from spatialpanel.simulation.fitted import settings
from spatialpanel.simulation.redesign import Columns
from spatialpanel.simulation.shocks import Shocks


def for_bootstrap(equation: Equation, fit: Estimate, wild: bool) -> Equation:
    """The fitted equation, with errors as large as those that left the fit's residuals."""
    model, shocks = equation.model, equation.shocks
    lost = fit.n_incidental if isinstance(fit, FactorEstimate) else model.fixed.rank
    if wild and isinstance(fit, LagsEstimate) and (ratios := fit.family.variances):
        raise ModelError(
            "Random signs leave each regime's sum of squares as it is, so the wild bootstrap "
            f"gives no interval for {listing([p.name for p in ratios])}. Use kind='parametric'."
        )
    if wild:
        lost += sum(p.role in ("regressor", "lag") for p in fit.parameters)
        return replace(equation, resampled=Wild.of(equation, fit.residuals, lost))
    if fit.model.correction == "auto" or isinstance(settings(fit).get("method"), GMM):
        return equation
    # This σ² is a mean over all rows, of residuals that the effects have shrunk.
    sigma = shocks.sigma / np.sqrt(1.0 - lost / model.design.panel.n_rows)
    return replace(equation, shocks=replace(shocks, sigma=sigma))


@dataclass(frozen=True, eq=False)
class Wild:
    shocks: Shocks
    first_stage: FirstStage | None
    scale: Floats
    innovations: Floats  #: e

    @classmethod
    def of(cls, equation: Equation, residuals: Floats, lost: float) -> Wild:
        """``lost`` counts the degrees of freedom that the residuals lack."""
        kept, shocks = _kept(equation.model), equation.shocks
        free = max(len(kept) - lost, 1.0)
        scale = np.sqrt(kept.sum() / free / np.where(kept > 1e-9, kept, np.inf))
        return cls(shocks, equation.first_stage, scale, scale * Whitener(_omega(shocks))(residuals))

    def __call__(self, rng: np.random.Generator) -> tuple[Floats, Columns]:
        signs = self.signs(rng)
        return self.errors(signs), self.regressors(signs)

    def regressors(self, signs: Floats) -> Columns:
        """One sign for both errors of a row keeps them correlated."""
        if self.first_stage is None:
            return {}
        regression = self.first_stage.regression
        return regression.columns(regression.residuals * (signs * self.scale)[:, None])

    def signs(self, rng: np.random.Generator) -> Floats:
        return 2.0 * rng.integers(2, size=len(self.scale)) - 1.0

    def errors(self, signs: Floats) -> Floats:
        """F = ΩF⁻ᵀ."""
        covariance, whitener = self._operators
        return covariance.apply(whitener.transposed(signs * self.innovations))

    @cached_property
    def _operators(self) -> tuple[Covariance, Whitener]:
        covariance = _omega(self.shocks)
        return covariance, Whitener(covariance)


def _omega(shocks: Shocks) -> Covariance:
    return Covariance(replace(shocks.structure).layout, shocks.theta)


def _kept(model: Model) -> Floats:
    """One less each row's leverage in the fixed effects.

    It is exact for one grouping, with or without trends, and for two in a balanced panel.
    """
    shares: dict[str, Floats] = {}
    for d in model.fixed.dummies:
        own = d.gain[d.grouping.codes] * (1.0 if d.slope is None else d.slope**2)
        shares[d.grouping.name] = shares.get(d.grouping.name, 1.0) - model.weighted(own)
    return np.asarray(np.prod([np.ones(model.design.panel.n_rows), *shares.values()], axis=0))
