"""A model's two-stage regressions, before and after the transformation."""

from __future__ import annotations

from collections.abc import Callable

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.moments.instruments import by_stratum
from spatialpanel.estimators.moments.iv import Regression
from spatialpanel.estimators.moments.rows import Rows
from spatialpanel.estimators.moments.transform import Transform
from spatialpanel.estimators.sample import reduce_rows, stack


def regress(
    rows: Rows, excluded: Floats, project: Callable[[Floats], None], dummies: bool = False
) -> Regression:
    """2SLS on projected but untransformed data."""
    exogenous = [rows.dummies, rows.exogenous] if dummies else [rows.exogenous]
    fit = Regression.run(exogenous, excluded, rows.endogenous, rows.y, project)
    _check_rank(rows, fit)
    return fit


def _check_rank(rows: Rows, fit: Regression) -> None:
    """Name redundant columns, if it is the model and not just this projection that has them."""
    if not fit.complete:
        columns = [rows.scaled(block, -1) for block in (rows.exogenous, rows.endogenous, rows.y)]
        reduce_rows(columns, [*rows.names, rows.model.design.response], rows.model.fixed)


def unit_means(rows: Rows) -> Callable[[Floats], None]:
    def project(values: Floats) -> None:
        values[:] = rows.means(values, rows.model.design.panel.unit)

    return project


def generalised(transform: Transform, excluded: Floats, estimator: str) -> Regression:
    """2SLS on the whitened model; the dummies of unabsorbed effects come first.

    G2SLS whitens the instruments too (Balestra and Varadharajan-Krishnakumar 1987). The others
    leave them as they are (Kelejian and Prucha 1998), and EC2SLS splits them by stratum.
    """
    rows = transform.rows
    if rows.endogenous.size and estimator == "g2sls":
        excluded = transform.whiten(excluded)
    elif rows.endogenous.size:
        if _needs_untransformed(rows):
            excluded = stack([rows.exogenous, excluded])
        if estimator == "ec2sls":
            excluded = by_stratum(rows, excluded)
    fit = Regression.run(
        [transform.whiten(rows.dummies), transform.whiten(rows.exogenous)],
        excluded,
        transform.whiten(rows.endogenous),
        transform.whiten(rows.y),
        unit_means(rows) if estimator == "between" else rows.projector(rows.absorbed),
        transform.redundant,
    )
    _check_rank(rows, fit)
    own = fit.candidates[rows.dummies.shape[1] :]
    if lost := [name for name, j in zip(rows.names, own, strict=True) if j not in fit.regressors]:
        where = "unit means" if estimator == "between" else "transformed data"
        raise ModelError(
            f"In the {where}, {listing(lost)} cannot be told from the other regressors. Remove "
            "them, or choose another estimator."
        )
    check_identified(rows, fit)
    return fit


def _needs_untransformed(rows: Rows) -> bool:
    """Whether X is an instrument beside its transform: as in splm, and unless it adds nothing."""
    model = rows.model
    if rows.M is None:
        return bool(model.design.random)
    spanned = model.errors.spec.spatial == "sar" and not model.design.random  # by X − ρMX and MX
    return model.lag is not None and not spanned


def check_identified(rows: Rows, fit: Regression) -> None:
    if fit.identified:
        return
    count = len(fit.instruments) - fit.n_exogenous
    names = rows.names[rows.exogenous.shape[1] :]
    advice = "Add instruments, as in '| x ~ z1 + z2'."
    if rows.model.lag is not None:
        advice = (
            "Add exogenous regressors or instruments, or pass method=GM(quadratic=True), which "
            "needs none for the spatial lag."
        )
    raise ModelError(
        f"The instruments do not identify {listing(names)}: once redundant ones are set aside, "
        f"the excluded instruments number {count}. {advice}"
    )
