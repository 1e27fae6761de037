"""Several spatial lags by ``method="gm"``: each W_j y is an endogenous regressor.

The instruments are the exogenous columns lagged by every product of up to ``order`` of the W_j,
which are the first terms of E W_j y (Lee and Liu 2010).
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import BoundaryWarning, ModelError, listing, warn
from spatialpanel.estimators.lags.engine import with_response
from spatialpanel.estimators.lags.estimate import LagsEstimate
from spatialpanel.estimators.lags.family import Family
from spatialpanel.estimators.lags.filter import Filter
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.moments import GM
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.estimators.sample import stack
from spatialpanel.formula.design import Column

_MOST_PRODUCTS = 100
_INSTRUMENT = Column("instrument", "instrument", "instrument")


@dataclass(frozen=True, eq=False)
class LagsGM(Method):
    family: Family
    settings: GM

    def estimate(self, model: Model, vcov: Vcov) -> LagsEstimate:
        if self.settings.quadratic:
            raise ModelError("GM(quadratic=True) is for one spatial lag. Leave the setting out.")
        family = with_response(self.family, model)
        design, k, m = family.source, len(family.source.columns), len(family.lags)
        matrices, Z = family.matrices(design), self._instruments(family)
        widened = replace(
            design,
            X=stack([design.X, *(w.lag(design.y) for w in matrices)]),
            columns=(*design.columns, *(Column(a.text, a.text, a.text) for a in family.lags)),
            endogenous=(*design.endogenous, *range(k, k + m)),
            Z=Z,
            instruments=(_INSTRUMENT,) * Z.shape[1],
        )
        base = replace(family.base, design=widened, errors=replace(model.errors, design=widened))
        found = replace(self.settings, lag_instruments=False).estimate(base, vcov)
        if not Filter(matrices).admissible(found.values[k : k + m]):
            names = tuple(lag.parameter.name for lag in family.lags)
            note = (
                f"The estimates of {listing(names)} are outside their region, where the model has "
                "no stable solution and no impacts. Check the instruments, or use method='ml'."
            )
            warn(note, BoundaryWarning)
            found = replace(found, boundary=names + found.boundary, notes=(note, *found.notes))
        parts = {field.name: getattr(found, field.name) for field in fields(found)}
        parts["model"] = replace(model, correction=found.model.correction)
        return LagsEstimate(**parts, labels=family.parameters, family=family)

    def _instruments(self, family: Family) -> Floats:
        design, matrices = family.source, family.matrices(family.source)
        if len(matrices) ** self.settings.order > _MOST_PRODUCTS:
            raise ModelError(
                f"{len(matrices)} spatial lags with GM(order={self.settings.order}) make too many "
                "instruments. Choose a lower order."
            )
        exogenous = np.delete(design.X, design.endogenous, axis=1)
        if not exogenous.size and not design.Z.size:
            raise ModelError("method='gm' needs a regressor whose lags can serve as instruments.")
        layers = [stack([exogenous, design.Z]) if self.settings.lag_instruments else exogenous]
        for _ in range(self.settings.order * bool(layers[0].size)):
            layers.append(stack([w.lag(layers[-1]) for w in matrices]))
        blocks, second = [design.Z, *layers[1:]], family.base.errors.weights
        if second is not None and second.weights not in matrices:
            blocks += [second.lag(layer) for layer in layers if layer.size]
        return stack(blocks)
