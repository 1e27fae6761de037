"""formulaic's transforms that learn from the data, and its contrasts.

formulaic is imported when a formula first needs it, since that takes longer than a small fit.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.formula.limits import MAX_CELLS, MAX_COLUMNS
from spatialpanel.formula.values import Basis

STATEFUL = {"poly", "scale", "center", "standardize", "bs", "cr", "cs", "cc"}
CONTRASTS = {"contr", "Treatment", "Sum", "Helmert", "Diff", "Poly"}
_MAX_DEGREE = 50


def from_formulaic(name: str) -> Any:
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS[name]


def transform(
    function: Any, x: Floats, arguments: list[Any], keywords: dict[str, Any], state: dict[str, Any]
) -> Floats | Basis:
    """A stateful transform of the finite values of ``x``. An empty ``state`` is filled in."""
    finite = np.isfinite(x)
    if not finite.any():
        return np.full(len(x), np.nan)
    if isinstance(function, str):
        arguments, keywords = [], _settings(function, arguments, keywords, x[finite], not state)
        function = from_formulaic(function)
    result = function(x[finite], *arguments, **keywords, _state=state)
    result = getattr(result, "__wrapped__", result)
    suffixes = None
    if isinstance(result, Mapping):
        suffixes, result = tuple(map(str, result)), np.column_stack(list(result.values()))
    out = np.full((len(x), *np.shape(result)[1:]), np.nan)
    out[finite] = result
    if out.ndim == 1:
        return out
    return Basis(out, suffixes or tuple(str(k + 1) for k in range(out.shape[1])))


def _settings(
    name: str, arguments: list[Any], keywords: dict[str, Any], x: Floats, fitting: bool
) -> dict[str, Any]:
    """All arguments by keyword, with R's names and defaults, and checked for size."""
    import inspect

    keywords = dict(keywords)
    if name == "bs":
        keywords.setdefault("extrapolation", "extend")
        if "intercept" in keywords:
            keywords["include_intercept"] = keywords.pop("intercept")
        if "Boundary.knots" in keywords:
            keywords["lower_bound"], keywords["upper_bound"] = keywords.pop("Boundary.knots")
    given = inspect.signature(from_formulaic(name)).bind(x, *arguments, **keywords).arguments
    settings = dict(list(given.items())[1:])
    if any(key.startswith("_") for key in settings):
        raise TypeError("it has too many arguments")
    if settings.get("knots") is not None:
        settings["knots"] = np.sort(np.ravel(settings["knots"])).tolist()
    for key, most in (("degree", _MAX_DEGREE), ("df", MAX_COLUMNS)):
        size = settings.get(key)
        if size is not None:
            if np.ndim(size) or not (name == "poly") <= size <= most or size != int(size):
                raise ValueError(f"{key} must be a whole number from 1 to {most:,}")
            settings[key] = int(size)
    width = max(settings.get("degree") or 1, settings.get("df") or len(settings.get("knots") or ()))
    if width > MAX_COLUMNS or width * len(x) > MAX_CELLS:
        raise ValueError(f"{width:,} columns of {len(x):,} rows are above the limit")
    if fitting and name == "poly" and not settings.get("raw") and len(np.unique(x)) <= width:
        raise ValueError("the degree must be less than the number of distinct values")
    return settings


def coding_matrix(contrasts: Any, levels: list[Any], full: bool) -> tuple[Floats, list[str]]:
    """The levels × columns matrix of any of formulaic's contrasts, and each column's suffix."""
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    if isinstance(contrasts, type):
        contrasts = contrasts()
    if not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    matrix = contrasts.get_coding_matrix(levels, reduced_rank=not full)
    form = contrasts.get_factor_format(levels, reduced_rank=not full)
    suffixes = [form.format(name="", field=field) for field in matrix.columns]
    return matrix.to_numpy(dtype=np.float64), suffixes
