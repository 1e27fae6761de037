"""Three-stage least squares, with generalised moments for spatial errors.

1. Two-stage least squares gives consistent residuals.
2. They give each ρ, and after filtering, Σ.
3. The filtered equations are fitted together under Σ (Anselin, Le Gallo and Jayet 2008, 18.38).

With nothing to instrument, the first step is least squares and the last is feasible GLS.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import InferenceWarning, ModelError, listing
from spatialpanel.estimators.algebra import independent
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.moments.iv import REDUNDANT
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.estimators.sample import TOLERANCE
from spatialpanel.estimators.system.columns import Columns, Linear, Stacked, norms
from spatialpanel.estimators.system.equations import System, precision_of
from spatialpanel.estimators.system.estimate import Found, sandwich
from spatialpanel.estimators.system.hypotheses import breusch_pagan
from spatialpanel.estimators.system.moments import Moments
from spatialpanel.inference import HypothesisTest, chi_squared_test

_SPREG = (
    "instruments='spreg' is not consistent in general, and its standard errors can be too small. "
    "It is for comparison with that package."
)


def three_stages(system: System, order: int, instruments: str, vcov: Vcov) -> Found:
    endogenous = system.lagged or system.instrumented
    needs_rows = not vcov.model_based or (endogenous and system.filtered)
    columns = Columns.reduce(system, [_excluded(m, order) for m in system.models], needs_rows)
    values, count = np.zeros(len(system.parts.parameters)), system.count("regressor", "lag")
    stage = _Stage.at(system, columns, values, instruments)
    first = stage.projected(np.diag(columns.scale**-2.0))
    values[:count] = first(stage.responses)
    moments = None
    if system.filtered:
        moments = Moments(system, values.copy(), columns.scale)
        values[count:] = moments.rhos
        stage = _Stage.at(system, columns, values, instruments)
    innovations = columns.combine(stage.blocks, values)
    sigma = system.sigma(innovations)
    precision = precision_of(sigma)
    last = (
        stage.weighted(sigma) if endogenous and instruments == "own" else stage.projected(precision)
    )
    values[:count] = last(stage.responses)
    left = columns.combine(stage.blocks, values)
    covariance, name = last.covariance(sigma), "classical"
    if not vcov.model_based:
        covariance, name = sandwich(system, columns, last, left, vcov)
    if moments is not None:
        covariance = moments.covariance(covariance, sigma, first, last, columns.basis)
    # A formula's endogenous regressor may go with another equation's error even if Σ is diagonal.
    tests = [] if system.instrumented else [breusch_pagan(system, innovations)]
    alerts = stage.alerts()
    if instruments == "spreg":
        alerts.append((_SPREG, None))
    elif endogenous:
        tests += stage.sargan(left, sigma, instruments)
    return Found(
        method={(False, False): "FGLS", (False, True): "GM", (True, False): "3SLS"}.get(
            (endogenous, system.filtered), "GM 3SLS"
        ),
        values=values,
        covariance=(covariance + covariance.T) / 2,
        covariance_name=name,
        sigma=sigma,
        boundary=(*_unstable(system, values), *(moments.boundary if moments else ())),
        tests=tuple(tests),
        alerts=tuple(alerts),
    )


def _excluded(model: Model, order: int) -> list[Floats]:
    """The formula's instruments, and for Wy those of ``method="gm"``: WX, ..., W^order X, and if
    the errors have their own matrix, its lags of X and of these."""
    design, M = model.design, model.errors.weights
    kept = [j for j, c in enumerate(design.columns) if not (c.intercept or j in design.endogenous)]
    if model.lag is None or not kept:
        return [design.Z]
    powers = [design.X[:, kept]]
    for _ in range(order):
        powers.append(model.lag.lag(powers[-1]))
    others = [] if M is None or M is model.lag else [M.lag(block) for block in powers]
    return [design.Z, *powers[1:], *others]


def _unstable(system: System, values: Floats) -> list[str]:
    """Instruments do not keep λ inside its range."""
    found = []
    for g, model in enumerate(system.models):
        beta, lam, _ = system.unpack(values, g)
        if model.lag is not None and model.lag.room(lam) <= 0:
            found.append(system.parts.parameters[system.parts.places[g][len(beta)]].name)
    return list(dict.fromkeys(found))


def _span(values: Floats) -> Floats:
    kept = independent(values, range(values.shape[1]), REDUNDANT * norms(values))
    return np.asarray(np.linalg.qr(values[:, kept])[0])


@dataclass(frozen=True, eq=False)
class _Stage:
    """The equations at given ρ."""

    system: System
    columns: Columns
    blocks: list[Floats]  #: the filtered [X, Wy, y]
    spans: list[Floats]  #: an orthonormal basis of each equation's instruments

    @classmethod
    def at(cls, system: System, columns: Columns, values: Floats, instruments: str) -> _Stage:
        blocks, own = columns.filtered(system, values), []
        for model, block, excluded in zip(system.models, blocks, columns.excluded, strict=True):
            design = model.design
            exogenous = [j for j in range(len(design.columns)) if j not in design.endogenous]
            own.append(np.hstack([block[:, exogenous], excluded]))
        spans = (
            [_span(np.hstack(own))] * len(own) if instruments == "all" else list(map(_span, own))
        )
        return cls(system, columns, blocks, spans)

    @property
    def responses(self) -> Floats:
        return np.array([block[:, -1] for block in self.blocks]).T

    def projected(self, precision: Floats) -> Linear:
        """GLS on the regressors' fitted values. It is 3SLS if Σ is diagonal or the equations
        have the same instruments."""
        columns, count = self.columns, self.system.count("regressor", "lag")
        fitted = [U @ (U.T @ Z[:, :-1]) for U, Z in zip(self.spans, self.blocks, strict=True)]
        stacked, squares = Stacked(fitted, columns.places, count, columns.scale), np.zeros(count)
        for block, at, scale in zip(self.blocks, columns.places, columns.scale, strict=True):
            squares[at] += (norms(block)[:-1] / scale) ** 2
        kept = independent(stacked.triangle, range(count), TOLERANCE * np.sqrt(squares))
        if lost := [
            p.name for j, p in enumerate(self.system.parts.parameters[:count]) if j not in kept
        ]:
            raise ModelError(
                f"The instruments do not identify {listing(lost)}. Each endogenous regressor needs "
                "an instrument of its own, and the spatial lag a regressor that varies in space. "
                "Add some, or use estimator='ml'."
            )
        return stacked.linear(precision)

    def weighted(self, sigma: Floats) -> Linear:
        """[Z′H V⁻¹H′Z]⁻¹Z′H V⁻¹H′y, with H = diag(H_g) and V = H′(Σ ⊗ I)H."""
        basis, equation, root = self._moments(sigma)
        moved = np.zeros((len(equation), self.system.count("regressor", "lag")))
        for g, (U, Z, at) in enumerate(
            zip(self.spans, self.blocks, self.columns.places, strict=True)
        ):
            moved[np.ix_(equation == g, at)] = U.T @ Z[:, :-1]
        q, r = np.linalg.qr(root @ moved)
        return Linear(
            basis, np.eye(len(sigma))[:, equation], linalg.solve_triangular(r, q.T @ root)
        )

    def _moments(self, sigma: Floats) -> tuple[Floats, Integers, Floats]:
        """All instruments, the equation of each, and R with R′R = V⁻¹."""
        basis = np.hstack(self.spans)
        equation = np.repeat(np.arange(len(sigma)), [U.shape[1] for U in self.spans])
        lower = np.linalg.cholesky(sigma[equation][:, equation] * (basis.T @ basis))
        return basis, equation, linalg.solve_triangular(lower, np.eye(len(lower)), lower=True)

    def sargan(self, left: Floats, sigma: Floats, instruments: str) -> list[HypothesisTest]:
        """ε′H V⁻¹H′ε, if there are more moments than coefficients."""
        moments = [U.T @ e for U, e in zip(self.spans, left.T, strict=True)]
        df = sum(map(len, moments)) - self.system.count("regressor", "lag")
        if instruments == "all":
            statistic = np.vdot(moments, precision_of(sigma) @ np.array(moments))
        else:
            statistic = np.square(self._moments(sigma)[2] @ np.concatenate(moments)).sum()
        null = "the instruments are valid" + " and the equalities hold" * bool(self.system.shared)
        return [chi_squared_test("Sargan", null, float(statistic), df)] if df > 0 else []

    def alerts(self) -> list[tuple[str, type[InferenceWarning] | None]]:
        system, most = self.system, max(U.shape[1] for U in self.spans)
        if not (system.lagged or system.instrumented) or 4 * most <= system.n:
            return []
        message = (
            f"An equation has {most:,} instruments for {system.n:,} rows, which biases it towards "
            "least squares. Use fewer, as with order=1 and instruments='own'."
        )
        if most >= system.n:
            raise ModelError(message)
        return [(message, InferenceWarning)]
