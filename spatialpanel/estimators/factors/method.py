"""The estimator of models with ``csa()`` or ``factors()``."""

from __future__ import annotations

from dataclasses import dataclass

from spatialpanel.estimators.method import Method


@dataclass(frozen=True)
class CommonFactors(Method):
    slopes: str = "common"
    criterion: str = "ic2"
    max_factors: int | None = None
