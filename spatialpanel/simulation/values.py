"""The parameter values that the caller gives: their names, and their ranges."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing, suggestion
from spatialpanel.estimators.axes import Axis, Interval, Ratio
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.parameter import Parameter
from spatialpanel.estimators.structure import ErrorStructure

_ADVICE = {
    "sigma2": " The variance is the argument sigma2=.",
    "lambda": " For a spatial lag, add W(response) to the formula.",
    "rho": " For spatial errors, pass error='sar'.",
    "psi": " For serial correlation, pass error='ar1'.",
    "phi": " For random effects, add | re(unit) to the formula.",
}


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < np.inf


def read_values(
    params: Any,
    parameters: Sequence[Parameter],
    defaults: Floats | None = None,
    argument: str = "params",
) -> dict[str, float]:
    """In the order of ``parameters``. Without ``defaults``, each must be given."""
    names = [p.name for p in parameters]
    given = {} if params is None else params
    if not isinstance(given, Mapping | pd.Series):
        raise ModelError(
            f"{argument} must map names to values. The names are {listing(names, 30)}."
        )
    given = dict(given.items())
    for name, value in given.items():
        if name not in names:
            raise ModelError(
                f"The model has no parameter {name!r}."
                f"{_ADVICE.get(name) or suggestion(name, names)} It has {listing(names, 30)}."
            )
        if not is_number(value):
            raise ModelError(f"{argument}[{name!r}] = {value!r} must be a finite number.")
    if defaults is not None:
        given = dict(zip(names, defaults, strict=True)) | given
    if lacking := [name for name in names if name not in given]:
        raise ModelError(f"params needs a value for {listing(lacking, 30)}.")
    return {name: float(given[name]) for name in names}


def deviation(sigma2: Any, default: float = 1.0) -> float:
    if sigma2 is not None and not (is_number(sigma2) and sigma2 >= 0):
        raise ModelError(f"sigma2={sigma2!r} must be a number, 0 or more.")
    return float(np.sqrt(default if sigma2 is None else sigma2))


def check_lag(lag: SpatialLag | None, value: float, name: str = "lambda") -> None:
    if lag is not None and lag.room(value) <= 1e-10 * abs(value):
        raise _outside(name, value, *lag.bounds())


def check_theta(errors: ErrorStructure, theta: Floats, names: Sequence[str] = ()) -> None:
    if not len(theta) or all(map(_holds, errors.axes(wide=False), theta)):
        return
    names = names or [p.name for p in errors.parameters]
    for name, axis, value in zip(names, errors.axes(wide=True), theta, strict=True):
        if isinstance(axis, Interval) and not _holds(axis, value):
            raise _outside(name, value, axis.lower, axis.upper)
        if not _holds(axis, value):
            what = "a ratio of variances, 0 or more" if isinstance(axis, Ratio) else "above 0"
            raise ModelError(f"{name} = {value:.6g} must be {what}.")


def _holds(axis: Axis, value: float) -> bool:
    if isinstance(axis, Interval):
        # The ends come from eigenvalues, whose rounding must not let a pole such as 1 through.
        return axis.lower * (1 - 1e-10) < value < axis.upper * (1 - 1e-10)
    return value >= 0 if isinstance(axis, Ratio) else value > 0


def _outside(name: str, value: float, lower: float, upper: float) -> ModelError:
    return ModelError(
        f"{name} = {value:.6g} is outside its range ({lower:.6g}, {upper:.6g}), where the model "
        "is not stable. Choose a value inside it."
    )
