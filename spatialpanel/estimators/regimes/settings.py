"""``Regimes`` and ``Expansion``, and what they refuse."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from spatialpanel.errors import ModelError, check_flag, check_whole
from spatialpanel.estimators.dynamic import DynamicML
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.ml import MaximumLikelihood
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.moments import GM
from spatialpanel.estimators.regimes.bases import Drift, Groups
from spatialpanel.estimators.regimes.fit import fit_expanded
from spatialpanel.estimators.regimes.variation import Variation, VaryingFormula, expanded
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.estimators.settings import coordinate_names
from spatialpanel.estimators.unitwise.terms import term_names

_HIGHEST_DEGREE = 6


class _Varying(Method):
    terms: str | Sequence[str] | None
    method: str | Method

    def _plan(self, model: Model) -> Variation:
        raise NotImplementedError

    def _check_shared(self, none_will_do: bool = False) -> None:
        terms, method = self.terms, self.method
        if terms is not None:
            empty = none_will_do and isinstance(terms, list | tuple) and not terms
            object.__setattr__(self, "terms", () if empty else term_names(terms))
        if not (
            isinstance(method, GM | DynamicML) or (type(method) is str and method in ("ml", "gm"))
        ):
            raise ModelError(
                f"{type(self).__name__} takes method='ml' or 'gm', GM(...) or DynamicML(...), and "
                f"not {method!r}. For another, write the interactions in the formula, as x:C(g)."
            )

    def expand(self, model: Model) -> Model:
        """The model with a column for each coefficient."""
        if model.design.common is not None:
            raise ModelError(f"{type(self).__name__} cannot be combined with common factors.")
        if isinstance(model.design.recipe, VaryingFormula):  # as it is in a refit
            return model
        return expanded(model, self._plan(model))

    def estimate(self, model: Model, vcov: Vcov) -> Estimate:
        model, method = self.expand(model), self.method
        if isinstance(method, str):
            dynamic = any(column.dynamic for column in model.design.columns)
            method = GM() if method == "gm" else DynamicML() if dynamic else MaximumLikelihood()
        return fit_expanded(model, vcov, method)


@dataclass(frozen=True)
class Regimes(_Varying):
    """Coefficients that differ between the groups of a column, which may be the time column.

    They are named ``x[label]``. ``Results.equality_test`` is the spatial Chow test.

    Parameters
    ----------
    column
        The data column that gives each row's regime.
    terms
        The regressors whose coefficients differ, ``"Intercept"`` among them. By default all but
        the lags of the response. With ``lag`` or ``variance`` the list may be empty.
    lag
        Each regime has its own ``lambda``. The weights still link units of different regimes.
    variance
        Each regime has its own error variance.
    method
        The estimator: ``"ml"``, ``"gm"``, ``GM(...)`` or ``DynamicML(...)``. ``lag`` and
        ``variance`` need ``"ml"`` and a static model.
    """

    column: str
    terms: str | Sequence[str] | None = None
    _: KW_ONLY
    lag: bool = False
    variance: bool = False
    method: str | Method = "ml"

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise ModelError("Regimes takes the name of a data column, as in Regimes('region').")
        for name in ("lag", "variance"):
            check_flag(name, getattr(self, name))
        self._check_shared(self.lag or self.variance)
        if (self.lag or self.variance) and self.method != "ml":
            raise ModelError(
                "lag=True and variance=True need method='ml'. With 'gm', vcov='robust' allows for "
                "variances that differ."
            )

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    def _plan(self, model: Model) -> Variation:
        if self.lag and model.lag is None:
            raise ModelError(
                f"lag=True gives each regime its own lambda, but W({model.design.response}) is not "
                "in the formula. Add it, or leave the setting out."
            )
        if (self.lag or self.variance) and model.lag is not None and not model.lag.exact:
            raise ModelError("lag=True and variance=True need an exact log-determinant.")
        groups = Groups.of(model.design, self.column)
        return Variation.plan(model, groups, self.terms, bool(self.lag), bool(self.variance))


@dataclass(frozen=True)
class Expansion(_Varying):
    """Casetti's expansion method: coefficients that are polynomials in the units' coordinates.

    ``Results.unit_params`` has each unit's, and ``Results.equality_test`` tests for drift.

    Parameters
    ----------
    coordinates
        The data columns that locate each unit, or any others that are constant over time.
    degree
        Of the polynomial; 2 adds the squares and the cross-products.
    terms
        The regressors whose coefficients drift, ``"Intercept"`` among them. By default all but
        the lags of the response.
    method
        The estimator: ``"ml"``, ``"gm"``, ``GM(...)`` or ``DynamicML(...)``.
    """

    coordinates: tuple[str, ...]
    degree: int = 1
    terms: str | Sequence[str] | None = None
    _: KW_ONLY
    method: str | Method = "ml"

    def __post_init__(self) -> None:
        object.__setattr__(self, "coordinates", coordinate_names(self.coordinates))
        if len(set(self.coordinates)) < len(self.coordinates):
            raise ModelError("A column is named twice in coordinates.")
        check_whole("degree", self.degree, 1, _HIGHEST_DEGREE)
        self._check_shared()

    @property
    def columns(self) -> tuple[str, ...]:
        return self.coordinates

    def _plan(self, model: Model) -> Variation:
        drift = Drift.of(model.design, self.coordinates, int(self.degree))
        return Variation.plan(model, drift, self.terms)
