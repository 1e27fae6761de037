"""The initial condition of a dynamic model with random unit effects.

The first observations hold the same effects as the later ones, so they are not exogenous. As in
Wooldridge (2005), the effects are modelled given them: μ = Hπ + ξ, where H holds each unit's
first lagged response with two spatial lags of it, and its regressors' means and first values.

The effects stay uncorrelated with the regressors K that are constant in time. So H is made
orthogonal to K, and afterwards Hπ is counted as part of the effects again: it adds to their
variance, and its chance correlation with K adds to the uncertainty of K's coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import ModelError
from spatialpanel.estimators.algebra import indicators
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.sample import stack
from spatialpanel.formula.design import MAIN, Column, Design

#: The degrees of freedom between units that must remain for the effects' variance.
_SPARE = 5


@dataclass(frozen=True, eq=False)
class Initial:
    model: Model  #: with an orthonormal basis of H after its own regressors
    added: Integers  #: the positions of those columns
    constant: Integers  #: and of K
    root: Floats  #: of (K′K)⁻¹
    df: int  #: the units less the rank of K

    @classmethod
    def of(cls, model: Model) -> Initial:
        design, panel = model.design, model.design.panel
        first = np.unique(panel.unit, return_index=True)[1]
        change = np.abs(design.X - design.X[first][panel.unit]).max(axis=0)
        steady = change <= 1e-12 * np.abs(design.X).max(axis=0)
        K, ones = design.X[first][:, steady], np.ones((panel.n_units, 1))
        if not np.allclose(K @ np.linalg.lstsq(K, ones, rcond=None)[0], ones):
            K = np.hstack([K, ones])
        Q, R = np.linalg.qr(K)
        H = _predictors(design, first, steady)
        H = H / np.maximum(np.linalg.norm(H, axis=0), 1e-300)
        H, R_H, _ = linalg.qr(H - Q @ (Q.T @ H), mode="economic", pivoting=True)
        H, df = H[:, np.abs(R_H.diagonal()) > 1e-9], panel.n_units - K.shape[1]
        if df - H.shape[1] < _SPARE:
            raise ModelError(
                f"With a lag of the response, random effects are modelled given the first "
                f"observations, and {panel.n_units} units are too few for that with these "
                f"regressors. Use fe({panel.units.name})."
            )
        names = [f"initial condition {j + 1}" for j in range(H.shape[1])]
        columns = (*design.columns, *(Column(name, name, name) for name in names))
        wider = replace(design, X=stack([design.X, H[panel.unit]]), columns=columns)
        added, constant = np.arange(len(design.columns), len(columns)), np.flatnonzero(steady)
        root = np.linalg.inv(R)[: len(constant)]
        return cls(replace(model, design=wider), added, constant, root, df)

    def restore(self, draws: Floats, generator: np.random.Generator) -> Floats:
        """From draws of the wider model's parameters and σ², to those of the model as written."""
        shape, out = draws.shape[:-1], draws.copy()
        variance = (draws[..., self.added] ** 2).sum(axis=-1) / generator.chisquare(self.df, shape)
        noise = generator.standard_normal((*shape, self.root.shape[1])) @ self.root.T
        out[..., self.constant] += np.sqrt(variance)[..., None] * noise
        names = [p.name for p in self.model.parameters]
        out[..., names.index("phi")] += variance / draws[..., len(names)]
        return np.delete(out, self.added, axis=-1)


def _predictors(design: Design, first: Integers, steady: np.ndarray) -> Floats:
    unit, dynamic = design.panel.unit, np.array([c.dynamic for c in design.columns])
    past = [design.X[:, dynamic]]
    for _ in range(2 if MAIN in design.weights else 0):
        past.append(design.weights[MAIN].lag(past[-1]))
    varying = design.X[:, ~dynamic & ~steady]
    average = indicators(unit, len(first), 1.0 / np.bincount(unit)[unit]).T
    return np.hstack([*(block[first] for block in past), average @ varying, varying[first]])
