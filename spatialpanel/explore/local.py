"""Local indicators of spatial association, and the clusters that they mark."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Booleans, Floats
from spatialpanel.api import caller_variables
from spatialpanel.errors import InferenceWarning, check_flag, check_option, listing, warn
from spatialpanel.explore.conditional import FIRST_DRAWS, conditional_tails
from spatialpanel.explore.linear import Linear, geary_form, getis_ord_form, moran_form
from spatialpanel.explore.screening import explain, report, screen
from spatialpanel.explore.significance import Inference, false_discovery
from spatialpanel.explore.stacks import Stack, make_stacks
from spatialpanel.explore.variable import Variable, read_variable
from spatialpanel.inference import check_alpha
from spatialpanel.panel.layout import Panel


@dataclass(frozen=True)
class _Kind:
    title: str
    form: Callable[[Stack], Linear]
    clusters: tuple[str, ...]
    #: the position in ``clusters``, from the value, its lag and whether the statistic is large
    classify: Callable[[Floats, Floats, Booleans], Any]
    shares: bool = False


def _moran_cluster(value: Floats, lag: Floats, large: Booleans) -> Any:
    return np.where(large, 0, 2) + (value < 0)


def _geary_cluster(value: Floats, lag: Floats, large: Booleans) -> Any:
    return np.select([large, (value > 0) & (lag > 0), (value < 0) & (lag < 0)], [3, 0, 1], 2)


def _getis_ord_cluster(value: Floats, lag: Floats, large: Booleans) -> Any:
    return np.where(large, 0, 1)


_ALIKE = ("high-high", "low-low")
_MORAN = _Kind("Local Moran's I", moran_form, (*_ALIKE, "high-low", "low-high"), _moran_cluster)
_GEARY = _Kind(
    "Local Geary's c", geary_form, (*_ALIKE, "other positive", "negative"), _geary_cluster
)


def local_moran(
    variable: Any,
    data: Any,
    W: Any,
    *,
    index: Any = None,
    pooled: bool = False,
    alternative: str = "two-sided",
    permutations: int | str = "auto",
    alpha: float = 0.05,
    fdr: bool = True,
    seed: int = 0,
    executor: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """I_i = z_i Σ_j w_ij z_j, where z has mean 0 and mean square 1 in each period (Anselin 1995).

    Parameters
    ----------
    pooled
        One row for each unit: the mean over its periods, which share one scale.
    permutations
        The number of times that each unit's neighbours are redrawn from the other units.
        ``"auto"`` is 999, and up to 99,999 for units with a small p-value, as false-discovery
        control needs. With 0, ``pvalue`` comes from ``zscore``.
    alpha, fdr
        A unit is in a cluster if ``pvalue_fdr``, or without ``fdr`` its ``pvalue``, is at most
        ``alpha``.

    The other arguments are those of `moran`.

    Returns
    -------
    A table indexed by unit and period; by unit alone if pooled, or for a cross-section. The
    columns are ``statistic``, ``expected``, ``variance``, ``zscore``, ``pvalue``, ``pvalue_fdr``
    (adjusted for false discoveries among the period's units), ``cluster``, and the axes of the
    Moran scatter plot: ``value`` (z) and ``lag`` (Wz). ``cluster`` is a categorical of
    ``high-high``, ``low-low``, ``high-low``, ``low-high``, ``not significant`` and ``island``.
    A statistic that cannot vary, as an island's, has ``zscore`` 0 and ``pvalue`` 1. ``attrs``
    has the names of the ``"statistic"`` and the ``"variable"``.
    """
    inference = _inference(pooled, alternative, permutations, seed, executor)
    context = caller_variables() if context is None else context
    found = read_variable(variable, data, W, index=index, context=context, missing=missing)
    return _table(found, _MORAN, inference, alpha, fdr, missing)


def local_geary(
    variable: Any,
    data: Any,
    W: Any,
    *,
    index: Any = None,
    pooled: bool = False,
    alternative: str = "two-sided",
    permutations: int | str = "auto",
    alpha: float = 0.05,
    fdr: bool = True,
    seed: int = 0,
    executor: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """c_i = Σ_j w_ij (z_i − z_j)²; arguments and table as for `local_moran`.

    The clusters are ``high-high``, ``low-low`` and ``other positive`` where c_i is small, and
    ``negative`` where it is large.
    """
    inference = _inference(pooled, alternative, permutations, seed, executor)
    context = caller_variables() if context is None else context
    found = read_variable(variable, data, W, index=index, context=context, missing=missing)
    return _table(found, _GEARY, inference, alpha, fdr, missing)


def local_getis_ord(
    variable: Any,
    data: Any,
    W: Any,
    *,
    index: Any = None,
    star: bool = False,
    pooled: bool = False,
    alternative: str = "two-sided",
    permutations: int | str = "auto",
    alpha: float = 0.05,
    fdr: bool = True,
    seed: int = 0,
    executor: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """G_i = Σ_j w_ij x_j / Σ_j x_j over j ≠ i, for x ≥ 0; arguments and table as for `local_moran`.

    ``star`` gives G_i*, where unit i is in both sums, with the weight of its weightiest
    neighbour; rows that summed to 1 are standardised again. The clusters are ``hot spot`` and
    ``cold spot``.
    """
    check_flag("star", star)
    inference = _inference(pooled, alternative, permutations, seed, executor)
    context = caller_variables() if context is None else context
    found = read_variable(variable, data, W, index=index, context=context, missing=missing)
    title, form = "Local Getis–Ord G" + "*" * bool(star), partial(getis_ord_form, star=star)
    kind = _Kind(title, form, ("hot spot", "cold spot"), _getis_ord_cluster, shares=True)
    return _table(found, kind, inference, alpha, fdr, missing)


def _inference(
    pooled: bool, alternative: str, permutations: int | str, seed: int, executor: Any
) -> Inference:
    if isinstance(permutations, str):
        check_option("permutations", permutations, ("auto",))
        return Inference(pooled, alternative, FIRST_DRAWS, seed, executor, refine=True)
    return Inference(pooled, alternative, permutations, seed, executor)


def _table(
    variable: Variable, kind: _Kind, inference: Inference, alpha: float, fdr: bool, missing: str
) -> pd.DataFrame:
    check_alpha(alpha)
    check_flag("fdr", fdr)
    panel, weights = variable.panel, variable.weights
    usable, omitted = screen(variable, weights, kind.shares)
    report(explain(variable, omitted), bool(usable), missing)
    stacks = make_stacks(variable.values, panel, weights, usable, inference.pooled)
    inference.check(stacks)
    forms = [kind.form(stack) for stack in stacks]
    tails = conditional_tails(forms, inference) if inference.permutations else [None] * len(forms)
    parts = [_columns(*each, kind, inference) for each in zip(stacks, forms, tails, strict=True)]
    if fdr and inference.permutations and not inference.refine:
        _warn_if_coarse(panel, stacks, parts, inference, alpha)
    order, labels = _rows(stacks, panel, inference.pooled)
    columns: dict[str, Any] = {
        name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]
    }
    codes, others = columns["cluster"], len(kind.clusters)
    codes[(columns["pvalue_fdr" if fdr else "pvalue"] > alpha) & (codes < others)] = others
    categories = [*kind.clusters, "not significant", "island"]
    columns["cluster"] = pd.Categorical.from_codes(codes, categories)
    table = pd.DataFrame(columns, labels)
    table.attrs.update(statistic=kind.title, variable=variable.name)
    return table


def _warn_if_coarse(
    panel: Panel,
    stacks: list[Stack],
    parts: list[dict[str, Any]],
    inference: Inference,
    alpha: float,
) -> None:
    """Far more units than chance allows are beyond every draw, and yet they are no clusters."""
    least, coarse = inference.least_pvalue, []
    for stack, part in zip(stacks, parts, strict=True):
        hidden = (part["pvalue"] <= least) & (part["pvalue_fdr"] > alpha)
        if hidden.sum() >= 5 + 3 * least * len(hidden):
            coarse.append(stack.periods[0])
    if coarse:
        named = not inference.pooled and panel.periods.name is not None
        when = f" in {panel.periods.name} {listing(panel.periods[coarse])}" if named else ""
        warn(
            f"{inference.permutations:,} permutations give no p-value below {least:.2g}, which is "
            f"too coarse for false-discovery control to find any cluster{when}. Pass "
            "permutations='auto' or a larger number, or fdr=False.",
            InferenceWarning,
        )


def _columns(
    stack: Stack, form: Linear, tails: Floats | None, kind: _Kind, inference: Inference
) -> dict[str, Any]:
    """One stack's part of the table. ``cluster`` is as if every test were significant."""
    islands, mean = stack.links.linked == 0, form.mean
    tested = (form.variance > 0) & ~islands
    zscores = np.divide(form.sums - mean, np.sqrt(form.variance), np.zeros(len(mean)), where=tested)
    pvalues = np.where(tested, inference.pvalues(zscores, tails), 1.0)
    adjusted = np.ones(len(mean))
    adjusted[tested] = false_discovery(pvalues[tested])
    periods = stack.present.sum(axis=1)
    value = stack.z.sum(axis=1) / periods
    lag = stack.links.lag(stack.z, stack.block_of).sum(axis=1) / periods
    large = zscores > 0 if tails is None else tails[0] < tails[1]
    return {
        "statistic": form.statistic,
        "expected": form.factor * (form.offset + mean),
        "variance": form.factor**2 * form.variance,
        "zscore": zscores,
        "pvalue": pvalues,
        "pvalue_fdr": adjusted,
        "cluster": np.where(islands, len(kind.clusters) + 1, kind.classify(value, lag, large)),
        "value": value,
        "lag": lag,
    }


def _rows(stacks: list[Stack], panel: Panel, pooled: bool) -> tuple[Any, pd.Index]:
    """The order that sorts the stacks' rows by unit and then period, and their labels."""
    if pooled or panel.periods.name is None:
        return slice(None), panel.units[stacks[0].units]
    unit = np.concatenate([stack.units for stack in stacks])
    period = np.concatenate([stack.periods.repeat(len(stack.units)) for stack in stacks])
    order = np.argsort(unit, kind="stable")
    labels = pd.MultiIndex(
        [panel.units, panel.periods],
        [unit[order], period[order]],
        names=[panel.units.name, panel.periods.name],
        verify_integrity=False,
    )
    return order, labels.remove_unused_levels()
