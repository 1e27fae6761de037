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
from spatialpanel.estimators.moments.strata import Stratum, apply, each_period, loadings

IDENTITY, SQUARE, FIRST = range(3)


@dataclass(frozen=True, eq=False)
class Condition:
    """e′PAPe over the rank of P, for a symmetric A."""

    stratum: Stratum
    A: Form
    kind: int = IDENTITY  #: which of I, M′M and M it is; only ``Conditions`` reads this

    @cached_property
    def _left(self) -> Form:
        return self.stratum.form @ self.A

    @cached_property
    def _form(self) -> Form:
        return self._left @ self.stratum.form

    def form(self, covariance: Form) -> Form:
        """PAP; or PA, which is cheaper, and has the same traces on this stratum if Σ = I."""
        return self._left if covariance.is_identity else self._form

    @cached_property
    def scale(self) -> float:
        return 1.0 / self.stratum.rank

    def expected(self, covariance: Form) -> float:
        return self.scale * self.stratum.copies * self.form(covariance).trace(covariance)


def spatial_forms(M: Sparse, hollow: bool, square: Sparse | None = None) -> dict[int, Form]:
    """``square``, by default M′M, and M, made symmetric.

    With ``hollow`` their diagonals are zero, and so is E[e′Ae] whatever the variances of
    independent errors are (Lin and Lee 2010; Kelejian and Prucha 2010).
    """
    transposed = sparse.csr_array(M.T)
    second = transposed @ M if square is None else (square + square.T) / 2
    if hollow:
        second = sparse.csr_array(second - sparse.diags_array(second.diagonal()))
        second.eliminate_zeros()
    first = M + transposed
    first.data /= 2
    return {kind: Form.of(A) for kind, A in ((SQUARE, second), (FIRST, first)) if A.nnz}


def normal_variance(conditions: Sequence[Condition], covariances: Sequence[Form]) -> Floats:
    """Cov(e′Fe, e′Ge) = 2 tr(FΣGΣ) for normal e; ``covariances`` has each condition's Σ."""
    products = [c.form(sigma) @ sigma for c, sigma in zip(conditions, covariances, strict=True)]
    out = np.zeros((len(conditions),) * 2)
    for i, a in enumerate(conditions):
        for j, b in enumerate(conditions[: i + 1]):
            # Strata are orthogonal, so only a Σ other than I can link two of them.
            linked = a.stratum.part == b.stratum.part and not covariances[i].is_identity
            if a.stratum is b.stratum or linked:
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


def _gram(a: Floats, b: Floats) -> Floats:
    """a′b for one or two long columns, where dot products beat a matrix product."""
    return np.array([[x @ y for y in b.T] for x in a.T])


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
    hollow: bool  #: M′M is without its diagonal

    @cached_property
    def M(self) -> Form:
        assert self.rows.M is not None
        return Form.of(self.rows.matrix(self.rows.M))

    @cached_property
    def _diagonal(self) -> Form:
        """That of M′M."""
        squares = (self.M.base * self.M.base).sum(axis=0)
        return Form.of(sparse.csr_array(sparse.diags_array(squares)))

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
                MK = self.M @ K
                found.append([K, (-1.0 if self.filtered else 1.0) * (MK + MK.T), MK @ self.M.T])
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
        grams = {stratum: self._grams(stratum, e) for stratum, e in errors.items()}
        out = np.zeros((len(self.members), 3))
        for k, condition in enumerate(self.members):
            g = condition.scale * grams[condition.stratum][condition.kind]
            out[k] = (g[0, 0], -g[0, 1] - g[1, 0], g[1, 1]) if len(g) > 1 else (*g[0], 0, 0)
        return out

    def _grams(self, stratum: Stratum, e: Floats) -> list[Floats]:
        """e′Ae for each kind of A, up to symmetry. One product with M serves them all."""
        if not any(c.kind for c in self.members if c.stratum is stratum):
            return [_gram(e, e)]
        Me = apply(self.M, e)
        diagonal = _gram(e, apply(self._diagonal, e)) if self.hollow else 0.0
        return [_gram(e, e), _gram(Me, Me) - diagonal, _gram(e, Me)]

    def combined(self, stratum: Stratum, gains: Floats, e: Floats) -> Floats:
        """Ae, where A adds up the scaled matrices of a stratum's conditions with their gains."""
        pairs = zip(gains, self.members, strict=True)
        weights = {c.kind: gain * c.scale for gain, c in pairs if c.stratum is stratum}
        if len(weights) == 1:
            return weights[IDENTITY] * e
        square, half = weights.get(SQUARE, 0.0), weights.get(FIRST, 0.0) / 2
        transposed = self.M.T

        def product(x: Floats) -> Floats:
            Mx = self.M.apply(x)
            out = transposed.apply(square * Mx + half * x) + half * Mx + weights[IDENTITY] * x
            return out - square * self._diagonal.apply(x) if self.hollow else out

        return each_period(product, e, self.M.size)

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
