"""``GMM``: the choices that a fit depends on, checked once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from spatialpanel.errors import ModelError, check_flag, check_option, check_whole
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import Vcov

#: Each kind of equation, and its name in the summary's title.
KINDS = {"difference": "difference", "system": "system", "orthogonal": "orthogonal-deviations"}
MAX_ORDER = 4


@dataclass(frozen=True)
class GMM(Method):
    """GMM for dynamic panels with unit effects, for many units and few periods.

    Parameters
    ----------
    kind
        ``"difference"`` (Arellano and Bond 1991), ``"system"`` (Blundell and Bond 1998) or
        ``"orthogonal"`` (forward orthogonal deviations; Arellano and Bover 1995).
    steps
        1, or 2 for efficient weights, with Windmeijer's (2005) standard errors.
    lags
        The first and last lag of the response and of endogenous regressors that instrument a
        differenced equation; ``(2, None)`` takes all. Predetermined regressors use one lag less.
    collapse
        One instrument for each lag, not one for each lag and period.
    spatial_order
        In a spatial model, the highest power of W that is applied to the instruments.
    quadratic
        Add quadratic moments for ``lambda``. With ``"orthogonal"`` this is Lee and Yu (2014).
    endogenous, predetermined
        Regressors or data columns that are correlated with the current and past errors, or with
        the past errors only. Their own lags instrument them.
    uncorrelated
        For ``"system"``: the exogenous regressors are uncorrelated with the unit effects, so
        their levels, not their differences, instrument the level equations.
    """

    kind: str = "difference"
    steps: int = 2
    lags: tuple[int, int | None] = (2, 4)
    collapse: bool = True
    spatial_order: int = 2
    quadratic: bool = False
    endogenous: Sequence[str] = ()
    predetermined: Sequence[str] = ()
    uncorrelated: bool = False

    def __post_init__(self) -> None:
        check_option("kind", self.kind, KINDS)
        if not _whole(self.steps, 1, 2):
            raise ModelError(f"steps={self.steps!r} must be 1 or 2.")
        check_whole("spatial_order", self.spatial_order, 0, MAX_ORDER)
        for name in ("collapse", "quadratic", "uncorrelated"):
            check_flag(name, getattr(self, name))
        for name in ("endogenous", "predetermined"):
            object.__setattr__(self, name, _names(name, getattr(self, name)))
        object.__setattr__(self, "lags", _lag_range(self.lags))
        for name in set(self.endogenous) & set(self.predetermined):
            raise ModelError(f"{name!r} is both endogenous and predetermined. Choose one.")
        if self.uncorrelated and self.kind != "system":
            raise ModelError("uncorrelated=True concerns the level equations of kind='system'.")
        if self.quadratic and self.kind == "system":
            raise ModelError(
                "quadratic=True is not available with kind='system': the level moments are "
                "correlated with the quadratic ones. Use kind='orthogonal' or 'difference'."
            )

    def estimate(self, model: Model, vcov: Vcov) -> Estimate:
        from spatialpanel.estimators.gmm.method import fit_gmm

        return fit_gmm(model, self, vcov)


def _whole(value: object, least: int, most: float = np.inf) -> bool:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    return whole and least <= int(value) <= most  # type: ignore[call-overload]


def _names(argument: str, given: object) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, tuple | list) or not all(isinstance(name, str) for name in names):
        raise ModelError(f"{argument} must name regressors or data columns, as in ('x1', 'x2').")
    return tuple(names)


def _lag_range(lags: object) -> tuple[int, int | None]:
    if isinstance(lags, tuple | list) and len(lags) == 2:
        first, last = lags
        if _whole(first, 2) and (last is None or _whole(last, first)):
            return int(first), None if last is None else int(last)
    raise ModelError(
        f"lags={lags!r} must be the first and last lag of the response that are instruments, as "
        "in (2, 4), or (2, None) for all. The first is at least 2, because lag 1 is correlated "
        "with the differenced error."
    )
