"""The one results type."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.dynamic.stability import Stability
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.factors import Factors, common_factors
from spatialpanel.inference import HypothesisTest, inference_frame, p_values, z_values
from spatialpanel.results.adjustment import Convergence
from spatialpanel.results.families import reading
from spatialpanel.results.impact_table import ImpactTable
from spatialpanel.results.impacts import ImpactRequest, Impacts
from spatialpanel.results.prediction import NewData
from spatialpanel.results.reading import Reading
from spatialpanel.results.summary import Summary
from spatialpanel.results.testing import wald_test
from spatialpanel.weights import Weights

if TYPE_CHECKING:
    from spatialpanel.diagnostics.battery import Diagnostics
    from spatialpanel.results.families.bayes import Posterior


@lru_cache(maxsize=16)
def _index(names: tuple[str, ...]) -> pd.Index:
    """Making an index of text takes a sixth of the time of a small ``refit``."""
    return pd.Index(names)


class Results:
    """A fitted model, as ``spatialpanel.fit`` returns it. Names follow statsmodels.

    Inference is asymptotic: ``tvalues`` are compared with the normal distribution, as in splm.
    """

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate

    @property
    def formula(self) -> str:
        return self._reading.formula

    @property
    def params(self) -> pd.Series:
        """The regressors' coefficients, then ``lambda``, then the parameters of the errors."""
        return self._labelled(self._estimate.values)

    @property
    def bse(self) -> pd.Series:
        return self._labelled(self._estimate.errors)

    @property
    def tvalues(self) -> pd.Series:
        return self._labelled(z_values(self._estimate.values, self._estimate.errors))

    @property
    def pvalues(self) -> pd.Series:
        return self._labelled(p_values(self.tvalues.to_numpy()))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals, in the columns ``lower`` and ``upper``.

        They are normal; those of variance ratios and ranges, on a log scale.
        """
        ends = np.column_stack(self._estimate.intervals(alpha))
        return pd.DataFrame(ends, self._names, ["lower", "upper"])

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._estimate.covariance, self._names, self._names, copy=True)

    @property
    def sigma2(self) -> float:
        """The variance of the innovations."""
        return self._estimate.sigma2

    @property
    def llf(self) -> float | None:
        """The log-likelihood with all its constants; None for a method that has none."""
        return self._estimate.llf

    @property
    def aic(self) -> float | None:
        return self._estimate.aic

    @property
    def bic(self) -> float | None:
        return self._estimate.bic

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._reading.nobs

    @property
    def converged(self) -> bool:
        return self._estimate.converged

    @property
    def boundary(self) -> tuple[str, ...]:
        """The parameters whose estimates lie at an end of their range."""
        return self._estimate.boundary

    @property
    def tests(self) -> dict[str, HypothesisTest]:
        """The tests that come with the method, by name; they also show in the summary."""
        return {test.name: test for test in self._estimate.tests}

    @property
    def resid(self) -> pd.Series:
        """u = y − λWy − Xβ − fixed effects, for the rows used, in the caller's order."""
        return self._reading.resid()

    @property
    def fittedvalues(self) -> pd.Series:
        """The response less ``resid``."""
        return self._reading.fitted()

    def summary(self) -> Summary:
        return self._reading.summary()

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each parameter, as R's broom gives it."""
        frame = inference_frame(self._estimate.values, self._estimate.errors, alpha)
        frame["conf_low"], frame["conf_high"] = self._estimate.intervals(alpha)
        frame.insert(0, "term", self._names)
        return frame

    def glance(self) -> pd.DataFrame:
        """One row that describes the fit as a whole."""
        estimate, model = self._estimate, self._estimate.model
        facts = {
            "model": self._reading.family,
            "effects": self._reading.effects_text,
            "method": estimate.method,
            "nobs": self.nobs,
            "n_units": model.design.panel.n_units,
            "n_periods": model.design.panel.n_periods,
            "sigma2": self.sigma2,
            "llf": self.llf,
            "aic": self.aic,
            "bic": self.bic,
            "converged": self.converged,
        }
        return pd.DataFrame([facts])

    def effects(self, centered: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """The fixed effects with their standard errors, indexed by effect and level.

        The first grouping carries the overall level and any other sums to zero. With
        ``centered``, all sum to zero beside an intercept, as in splm.
        """
        return self._reading.effects(centered, alpha)

    def random_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predicted random effects, indexed by effect and level.

        Standard errors are those of prediction, and include the parameters' uncertainty.
        """
        return self._reading.random_effects(alpha)

    def impacts(
        self,
        method: str = "delta",
        *,
        horizon: str | int | Iterable[str | int] | None = None,
        cumulative: bool = True,
        variables: str | Sequence[str] | None = None,
        draws: int = 1000,
        seed: int = 0,
    ) -> Impacts:
        """Direct, indirect and total impacts, with errors by ``"delta"`` or ``"simulation"``.

        There is a row for each term. Terms that cannot change separately, as in ``x + I(x^2)``
        or ``x*z``, give way to derivatives averaged over the rows. ``variables`` asks for those
        of particular data columns. The result has ``by_unit``, ``by_order`` and ``of_change``.

        ``horizon`` is ``"short"``, ``"long"``, a number of periods after the change, or a list of
        these; 0 is the short run. With it, a regressor's time lags join its row. The change
        lasts, so that later horizons approach the long run; unless ``cumulative`` is False, when
        it is undone after one period.
        """
        request = ImpactRequest(method, draws, seed, variables, horizon, cumulative)
        return self._reading.impacts(request)

    def impulse_response(
        self, units: Any, periods: int = 10, *, cumulative: bool = False
    ) -> ImpactTable:
        """The ``effect`` on every unit, from horizon 0 to ``periods``, of a shock to some.

        The shock is added to the equation once, or with ``cumulative`` in every period. ``units``
        is a label or a list of them, for shocks of 1; or a mapping from label to size.
        """
        return self._reading.impulse_response(units, periods, cumulative)

    def convergence(self, alpha: float = 0.05) -> Convergence:
        """A dynamic model's convergence ``effects``, and the ``half_life`` of a shock."""
        return self._reading.convergence(alpha)

    def stability(self) -> Stability:
        """Whether a dynamic model is stable, spatially cointegrated or explosive."""
        return self._reading.stability()

    def common_factors(self) -> Factors:
        """The ``factors`` and ``loadings`` of a model with ``csa()`` or ``factors()``."""
        return common_factors(self._estimate)

    def equations(self) -> dict[Any, Results]:
        """The equations of a system, or the regimes, each as a fit of its own."""
        return {label: Results(part) for label, part in self._reading.equations().items()}

    def equality_test(self, terms: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test that coefficients are equal in all equations, regimes or units.

        ``terms`` are regressors, ``"lambda"`` or ``"rho"``; by default, all the slopes that vary.
        """
        return self._reading.equality_test(terms)

    def unit_params(self, alpha: float = 0.05) -> pd.DataFrame:
        """Coefficients that differ between units, with their errors, by unit and term."""
        return self._reading.unit_params(alpha)

    def fitted_weights(self) -> dict[str, Weights]:
        """The estimated weights matrices, by the name of their decay parameter."""
        return self._reading.fitted_weights()

    def posterior(self) -> Posterior:
        """A Bayesian fit's draws, with their convergence diagnostics."""
        return self._reading.posterior()

    def predict(
        self,
        data: Any = None,
        W: Any = None,
        *,
        kind: str = "reduced",
        intervals: bool | str = False,
        alpha: float = 0.05,
        one_step: bool = False,
        W_error: Any = None,
        W_named: Mapping[str, Any] | None = None,
        weights: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict the response, as the formula writes it, on the caller's row index.

        Parameters
        ----------
        data
            Rows with the index and the regressors' columns; by default, the fitted rows. Their
            response is not used. A row that lacks a regressor gets NaN.
        kind
            ``"trend"`` is Xβ plus the fixed effects. ``"reduced"`` is the mean of the response:
            the trend times (I − λW)⁻¹. ``"blup"`` adds what the fitted responses tell of the
            errors; on a fitted row, it uses all rows but that one.
        intervals
            True or ``"prediction"`` for an outcome, ``"confidence"`` for the mean. The result is
            then a DataFrame of ``prediction``, ``std_error``, ``lower`` and ``upper``.
        one_step
            A dynamic model predicts fitted periods from the observed past, and later ones from
            its own forecasts. With True, later ones too use the past response, from ``data``.
        W, W_error, W_named, weights
            As in ``fit``, for the new rows. Matrices that are left out are the fitted ones.
        """
        new = NewData(data, W, W_error, W_named, weights)
        return self._reading.predict(new, kind, intervals, alpha, one_step)

    def refit(self, y: Any) -> Results:
        """The same model fitted to a new response, for simulation and the bootstrap.

        ``y`` is a vector over the caller's rows, or a Series. The design and the factorisations
        of W are reused.
        """
        return Results(self._reading.refit(y))

    def diagnostics(self) -> Diagnostics:
        """The specification tests that suit this model."""
        return self._reading.diagnostics()

    def wald_test(self, restrictions: str | Sequence[str]) -> HypothesisTest:
        """Test linear restrictions such as ``"x1 = x2"`` or ``"W(x1) = 0, W(x2) = 0"``."""
        return wald_test(self._estimate, restrictions)

    def lr_test(self, other: Results) -> HypothesisTest:
        """Test the smaller of this fit and a nested one against the larger."""
        if not isinstance(other, Results):
            raise ModelError("lr_test takes another fit, as in large.lr_test(small).")
        # A family's own rule decides, whichever of the two fits belongs to it.
        first, second = (other, self) if type(self._reading) is Reading else (self, other)
        return first._reading.lr_test(second._estimate)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that ``spatialpanel.load`` reads, in this and later versions.

        The file holds the data columns in use and the weights, and no code. An existing file is
        replaced only once the new one is complete.
        """
        from spatialpanel.storage import save

        save(self, path)

    def __repr__(self) -> str:
        return f"<Results: {self._estimate.method} {self.formula}; {self.nobs:,} rows>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _reading(self) -> Reading:
        return reading(self._estimate)

    @property
    def _names(self) -> pd.Index:
        return _index(tuple(p.name for p in self._estimate.parameters)).view()

    def _labelled(self, values: Floats) -> pd.Series:
        return pd.Series(values, self._names, copy=True)
