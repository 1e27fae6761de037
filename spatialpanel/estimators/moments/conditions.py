"""Quadratic moment conditions for ρ and the variances.

Each is E[e′PAPe] = tr(PAP Cov e) for a stratum P and A = I, M′M or M. With autoregressive errors
e = u − ρMu (Kelejian and Prucha 1999; Kapoor, Kelejian and Prucha 2007). With a moving average
e = u and ρ enters through Cov e (Fingleton 2008). Either way, both sides are quadratic in ρ, and
the right is linear in the variances, so the search is over ρ alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Sparse
from spatialpanel.estimators.moments.forms import Form
from spatialpanel.estimators.moments.rows import Rows
from spatialpanel.estimators.moments.strata import Stratum, apply, loadings


@dataclass(frozen=True, eq=False)
class Condition:
    """e′PAPe over the rank of P, for a symmetric A."""

    stratum: Stratum
    A: Form

    @cached_property
    def form(self) -> Form:
        return self.stratum.form @ self.A @ self.stratum.form

    @cached_property
    def scale(self) -> float:
        return 1.0 / self.stratum.rank

    def expected(self, covariance: Form) -> float:
        return self.scale * self.stratum.copies * self.form.trace(covariance)


def spatial_forms(M: Sparse, hollow: bool, square: Sparse | None = None) -> list[Form]:
    """``square``, by default M′M, and M, made symmetric.

    With ``hollow`` their diagonals are zero, and so is E[e′Ae] whatever the variances of
    independent errors are (Lin and Lee 2010; Kelejian and Prucha 2010).
    """
    transposed = sparse.csr_array(M.T)
    second = transposed @ M if square is None else (square + square.T) / 2
    if hollow:
        second = sparse.csr_array(second - sparse.diags_array(second.diagonal()))
        second.eliminate_zeros()
    return [Form.of(A) for A in (second, (M + transposed) / 2) if A.nnz]


def normal_variance(conditions: Sequence[Condition], covariances: Sequence[Form]) -> Floats:
    """Cov(e′Fe, e′Ge) = 2 tr(FΣGΣ) for normal e; ``covariances`` has each condition's Σ."""
    products = [c.form @ sigma for c, sigma in zip(conditions, covariances, strict=True)]
    out = np.zeros((len(conditions),) * 2)
    for i, a in enumerate(conditions):
        for j, b in enumerate(conditions[: i + 1]):
            if a.stratum.part == b.stratum.part:
                factors = (covariances[i], a.stratum.form, b.stratum.form)
                scalar = all(isinstance(factor.base, float) for factor in factors)
                trace = a.stratum.copies * products[i].trace(products[j], symmetric=scalar)
                out[i, j] = out[j, i] = 2 * a.scale * b.scale * trace
    return out


def robust_variance(conditions: Sequence[Condition], errors: Floats) -> Floats:
    """2 Σ A_ij B_ij e_i² e_j² for hollow forms on one stratum, which holds ``errors``."""
    squares, out = errors**2, np.zeros((len(conditions),) * 2)
    for i, a in enumerate(conditions):
        for j, b in enumerate(conditions[: i + 1]):
            both = Form(a.A.size, a.A.base * b.A.base)
            out[i, j] = out[j, i] = 2 * a.scale**3 * len(errors) * (squares @ apply(both, squares))
    return out


def inverse_root(variance: Floats) -> Floats:
    """R with R′R a generalised inverse, without rows for conditions that repeat others."""
    scale = np.sqrt(np.maximum(variance.diagonal(), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(variance / scale / scale[:, None])
    kept = values > 1e-10 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T / scale


@dataclass(frozen=True, eq=False)
class Conditions:
    """The conditions of one model. Variances are σ², then those of the random effects."""

    rows: Rows
    members: tuple[Condition, ...]
    filtered: bool  #: e is the filtered error, and not the error itself

    @cached_property
    def _components(self) -> list[list[Form]]:
        """For each variance, its part of Cov e, as the coefficients of 1, ρ and ρ²."""
        rows, random = self.rows, self.rows.model.design.random
        parts = [(Form(self.members[0].A.size), True)]
        parts += [
            (Form.outer(loadings(rows, e.grouping.codes)), e.spatial == "same") for e in random
        ]
        found = []
        for K, inside in parts:
            if rows.M is None or inside == self.filtered:
                found.append([K])
            else:
                M = Form.of(rows.matrix(rows.M))
                MK = M @ K
                found.append([K, (-1.0 if self.filtered else 1.0) * (MK + MK.T), MK @ M.T])
        return found

    def _present(self, condition: Condition) -> list[list[Form]]:
        return self._components[:1] if condition.stratum.part == "within" else self._components

    @cached_property
    def traces(self) -> Floats:
        """The expectations: conditions × variances × powers of ρ."""
        out = np.zeros((len(self.members), len(self._components), 3))
        for k, condition in enumerate(self.members):
            for c, powers in enumerate(self._present(condition)):
                out[k, c, : len(powers)] = [condition.expected(K) for K in powers]
        return out

    def observed(self, errors: dict[Stratum, Floats]) -> Floats:
        """The sample moments, conditions × powers of ρ, for e = errors[:, 0] − ρ errors[:, 1]."""
        out = np.zeros((len(self.members), 3))
        for k, condition in enumerate(self.members):
            e = errors[condition.stratum]
            gram = condition.scale * (e.T @ apply(condition.A, e))
            out[k] = (
                (gram[0, 0], -2 * gram[0, 1], gram[1, 1]) if len(gram) > 1 else (*gram[0], 0, 0)
            )
        return out

    def variance(self, rho: float, variances: Floats) -> Floats:
        """The covariance of the sample moments under normality."""
        found: dict[str, Form] = {}
        for condition in self.members:
            if condition.stratum.part not in found:
                terms = [
                    float(variance / variances[0] * rho**power) * K
                    for variance, powers in zip(variances, self._present(condition), strict=False)
                    for power, K in enumerate(powers)
                ]
                found[condition.stratum.part] = reduce(add, terms)
        covariances = [found[condition.stratum.part] for condition in self.members]
        return variances[0] ** 2 * normal_variance(self.members, covariances)
