"""Each unit's coefficients, and the joint covariance of their errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._typing import Floats, Integers
from spatialpanel.estimators.unitwise.blocks import BlockMatrix, summed, transposed
from spatialpanel.inference import inference_frame, t_quantile
from spatialpanel.linalg import csr

#: For some of the terms, the derivatives of several quantities in each unit's coefficient, as a
#: dense or sparse matrix of quantities × units.
Gradients = Mapping[int, Any]


@dataclass(frozen=True, eq=False)
class UnitCoefficients:
    """The covariance of all errors is K H⁻¹ K′ + FF′, where K is block-diagonal.

    It is never formed: ``root`` is K, ``precision`` H and ``shared`` F.
    """

    values: Floats  #: units × terms
    levels: Floats  #: units × the intercept and trend of ``fe()`` and ``trend()``, if any
    variances: Floats  #: of each unit's innovations
    variance_errors: Floats
    dof: Integers
    root: Floats | None = None  #: units × terms × coordinates
    precision: BlockMatrix | None = None
    shared: Floats | None = None  #: units × terms × sources of error

    @cached_property
    def own(self) -> Floats:
        """The covariance of each unit's errors."""
        out = np.zeros((*self.values.shape, self.values.shape[1]))
        if self.root is not None and self.precision is not None:
            out += self.root @ self.precision.own_inverse @ transposed(self.root)
        if self.shared is not None:
            out += self.shared @ transposed(self.shared)
        return out

    @property
    def of_mean(self) -> Floats:
        """The covariance of the mean error over the units."""
        count, size = self.values.shape
        out = np.zeros((size, size))
        if self.root is not None and self.precision is not None:
            out += summed(transposed(self.root), self.precision.solve(transposed(self.root)))
        if self.shared is not None:
            total = self.shared.sum(axis=0)
            out += total @ total.T
        return out / count**2

    def variance(self, gradients: Gradients) -> Floats:
        """Of each of the quantities, by the delta method."""
        out = np.zeros(next(iter(gradients.values())).shape[0])
        if self.shared is not None:
            out += np.square(sum(g @ self.shared[:, j] for j, g in gradients.items())).sum(axis=1)
        if self.root is not None and self.precision is not None:
            measure = _apart if self.precision.links is None else _linked
            out += measure(self.root, self.precision, gradients)
        return np.maximum(out, 0.0)

    def table(self, units: pd.Index, names: Sequence[str], alpha: float) -> pd.DataFrame:
        """A unit has few periods, so its intervals are Student's and its variance's χ²."""
        from scipy.special import chdtri, stdtr

        errors = np.sqrt(self.own.diagonal(axis1=1, axis2=2))
        values = np.column_stack([self.values, self.variances])
        errors = np.column_stack([errors, self.variance_errors])
        frame = inference_frame(values.ravel(), errors.ravel(), alpha)
        dof = np.where(self.dof > 0, self.dof, np.nan)
        distinct, at = np.unique(dof, return_inverse=True)
        reach = t_quantile(distinct, 1 - alpha / 2)[at, None] * errors
        low, high = values - reach, values + reach
        # Satterthwaite's degrees of freedom. Few periods understate the kurtosis, hence the cap.
        matched = np.minimum(2 * (self.variances / self.variance_errors) ** 2, dof)
        low[:, -1] = self.variances * matched / chdtri(matched, alpha / 2)
        high[:, -1] = self.variances * matched / chdtri(matched, 1 - alpha / 2)
        t = frame["statistic"].to_numpy(copy=True).reshape(values.shape)
        t[:, -1] = np.nan  # A variance of zero is no hypothesis.
        p = 2 * stdtr(dof[:, None], -np.abs(t))
        for name, cells in {"statistic": t, "p_value": p, "conf_low": low}.items():
            frame[name] = cells.ravel()
        frame["conf_high"] = high.ravel()
        terms = [*("`sigma2`" if name == "sigma2" else name for name in names), "sigma2"]
        return frame.set_axis(unit_index(units, terms))


def unit_index(units: pd.Index, terms: Sequence[str]) -> pd.MultiIndex:
    codes = np.indices((len(units), len(terms))).reshape(2, -1)
    return pd.MultiIndex([units, pd.Index(terms)], codes, names=["unit", "term"])


def _apart(root: Floats, precision: BlockMatrix, gradients: Gradients) -> Floats:
    own = root @ precision.own_inverse @ transposed(root)
    pairs = ((a * b) @ own[:, j, k] for j, a in gradients.items() for k, b in gradients.items())
    return np.asarray(sum(pairs))


def _linked(root: Floats, precision: BlockMatrix, gradients: Gradients) -> Floats:
    matrices = {j: sparse.csr_array(g) for j, g in gradients.items()}
    out = np.zeros(next(iter(matrices.values())).shape[0])
    for batch in csr.column_blocks(max(len(out), len(root) * root.shape[2])):
        if batch.start >= len(out):
            break
        pieces = (root[:, j, :, None] * g[batch].toarray().T[:, None] for j, g in matrices.items())
        z = np.asarray(sum(pieces))
        out[batch] = (z * precision.solve(z)).sum(axis=(0, 1))
    return out
