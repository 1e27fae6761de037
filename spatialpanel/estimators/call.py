"""The arguments of ``fit``, checked, and the model that they describe."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from spatialpanel.errors import ModelError
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.estimators.settings import ErrorSpec
from spatialpanel.formula import build_design
from spatialpanel.formula.design import Design


@dataclass(frozen=True, eq=False)
class Call:
    """To build a variant, such as one equation of a system, ``replace`` a field."""

    formula: Any
    data: Any
    W: Any
    index: Any
    errors: ErrorSpec
    W_error: Any
    correction: str
    vcov: Vcov
    logdet: str
    seed: int
    W_named: Mapping[str, Any] | None
    weights: Any
    missing: str
    context: Mapping[str, Any]
    extras: tuple[str, ...]  #: the data columns that the method needs

    def design(self) -> Design:
        design = build_design(
            self.formula,
            self.data,
            self.W,
            index=self.index,
            W_error=self.W_error,
            W_named=self.W_named,
            weights=self.weights,
            missing=self.missing,
            extras=(*self.errors.columns, *self.vcov.columns, *self.extras),
            context=self.context,
        )
        own = any(effect.spatial == "own" for effect in design.random)
        if self.W_error is not None and not (own or isinstance(self.errors.spatial, str)):
            raise ModelError("W_error is given, but the errors are not spatial. Pass error='sar'.")
        return design

    def model(self, design: Design | None = None) -> Model:
        design = self.design() if design is None else design
        return Model.build(design, self.errors, self.correction, self.logdet, self.seed)
