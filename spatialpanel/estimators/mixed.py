"""Any error structure as a mixed model, solved through Henderson's equations.

    u = Dα + L⁻¹(ξ + E a),   Cov ξ = S,   Cov a = P⁻¹,   Ω = L⁻¹(S + E P⁻¹E′)L⁻ᵀ

The fixed effects α enter as further columns LD of E with no prior precision. Only sparse
matrices are ever factorised, although Ω and its inverse are both dense.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Literal

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.algebra import (
    Combination,
    Factored,
    Factoriser,
    Matrix,
    along_diagonal,
    bordered,
    diagonal,
    identity,
    side_by_side,
)
from spatialpanel.estimators.processes import Autoregressive, Process
from spatialpanel.estimators.space import Space, Theta


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """A random effect on a layer's rows."""

    slot: int  #: its place in ``Theta.phi``
    dummies: Matrix
    role: Literal["unit", "time", "other"]
    spatial: Literal["none", "same", "own"] = "none"
    #: For ``"own"``: the process of the effects, and the units that it acts on.
    process: Process = field(default_factory=Process)
    units: Space | None = None


@dataclass(frozen=True, eq=False)
class Layer:
    """Rows with their error process and effects: all of Ω that does not depend on θ."""

    space: Space
    process: Process
    random: tuple[RandomTerm, ...]
    D: Matrix | None
    #: Analysed patterns, by the matrix that they are for.
    definite: defaultdict[str, Factoriser] = field(default_factory=lambda: defaultdict(Factoriser))
    indefinite: defaultdict[str, Factoriser] = field(
        default_factory=lambda: defaultdict(partial(Factoriser, False))
    )
    combinations: dict[str, Combination] = field(default_factory=dict)

    @property
    def filtered(self) -> bool:
        return isinstance(self.process, Autoregressive)

    def spread(self, effects: Floats) -> Floats:
        """D effects."""
        assert self.D is not None
        return self.D @ effects

    @cached_property
    def dummy_logdet(self) -> float:
        """log|D′D|."""
        return 0.0 if self.D is None else Factoriser()(self.D.T @ self.D).logdet


@dataclass(frozen=True, eq=False)
class _Loading:
    """One random effect's columns of E, and the filter whose square is its block of P."""

    term: RandomTerm
    E: Matrix
    filter: Matrix | None


@dataclass(frozen=True, eq=False)
class Source:
    """Independent draws e with unit variance, which add F e to u."""

    model: Mixed
    size: int
    load: Callable[[Floats, bool], Floats]

    def forward(self, draws: Floats) -> Floats:
        """F draws."""
        return self.model.unfilter(self.load(draws, False))

    def backward(self, values: Floats) -> Floats:
        """F′ values."""
        return self.load(self.model.unfilter(values, transpose=True), True)


class _Equations:
    """The equations K a = E′S⁻¹v + extra, with K = P + E′S⁻¹E."""

    def __init__(self, model: Mixed, E: Matrix | None, P: Matrix, name: str) -> None:
        layer, S = model.layer, model.folded
        self.E, self.size, self._root = E, layer.space.size, model.root
        self.bordered = S is not None
        self.factor: Factored | None = None
        if S is None:
            self.logdet = layer.space.logdet(model.theta.psi)
            if E is not None:
                whitened = E if self._root is None else self._root @ E
                self.factor = layer.definite[name](P + whitened.T @ whitened)
        elif E is None:
            self.logdet, self.factor = 0.0, layer.definite["S"](S)
        else:
            # S⁻¹ is dense here, but K is minus a Schur complement of [[S, E], [E′, −P]]. Fixed
            # effects put zeros on that diagonal. Substituting x − γEa for x makes the corner
            # negative definite, after which any order of elimination is safe (Vanderbei 1995).
            self._shift = 0.0 if layer.space.dense else 1.0 / float(abs(S).sum(axis=1).max())
            border, corner = E, -P
            if self._shift:
                border = E - self._shift * (S @ E)
                corner = corner - self._shift * (E.T @ (E + border))
            self.logdet, self.factor = 0.0, layer.indefinite[name](bordered(S, border, corner))
        self.logdet += 0.0 if self.factor is None else self.factor.logdet

    def solve(self, values: Floats, extra: Floats | None = None) -> tuple[Floats, Floats]:
        """S⁻¹(v − E a) and a. ``extra`` covers the last columns of E."""
        right = np.zeros((0 if self.E is None else self.E.shape[1], *values.shape[1:]))
        if extra is not None:
            right[-len(extra) :] = extra
        if self.factor is None:
            return self._precision(values), right
        if self.E is None:
            return self.factor.solve(values), right
        if self.bordered:
            right += self._shift * (self.E.T @ values)
            x, a = np.split(self.factor.solve(np.concatenate([values, -right])), [self.size])
            return x - self._shift * (self.E @ a), a
        a = self.factor.solve(self.E.T @ self._precision(values) + right)
        return self._precision(values - self.E @ a), a

    def _precision(self, values: Floats) -> Floats:
        return values if self._root is None else self._root.T @ (self._root @ values)


class Mixed:
    """Ω on one layer at given θ. Π is Ω⁻¹ less its part in the span of D; K is D′Ω⁻¹D.

    ``loading`` multiplies the variance of every effect that is constant in time: it is T in
    the layer of unit means.
    """

    def __init__(self, layer: Layer, theta: Theta, loading: float = 1.0) -> None:
        self.layer, self.theta, self.loading = layer, theta, loading

    def apply(self, values: Floats) -> Floats:
        """Ω values."""
        return self.unfilter(self.inner(self.unfilter(values, transpose=True)))

    def solve(self, values: Floats) -> Floats:
        """Ω⁻¹ values."""
        return self._back(self.solve_inner(self.filter(values)))

    def solve_inner(self, values: Floats) -> Floats:
        """(LΩL′)⁻¹ values."""
        return self._plain.solve(values)[0]

    def project(self, values: Floats) -> Floats:
        """Π values."""
        return self._back(self._joint.solve(self.filter(values))[0])

    def residual(self, values: Floats) -> Floats:
        """``values`` less their generalised least-squares fit on D."""
        return values if self.layer.D is None else values - self.layer.spread(self.effects(values))

    def effects(self, values: Floats) -> Floats:
        """K⁻¹D′Ω⁻¹ values."""
        return self._joint.solve(self.filter(values))[1][-self._n_fixed :]

    def through_effects(self, values: Floats) -> tuple[Floats, Floats]:
        """Ω⁻¹D K⁻¹ values and K⁻¹ values, for ``values`` with a row for each column of D."""
        x, a = self._joint.solve(np.zeros((self.layer.space.size, *values.shape[1:])), values)
        return -self._back(x), a[-self._n_fixed :]

    def effect_variances(self) -> Floats:
        """The diagonal of K⁻¹."""
        assert self._joint.factor is not None
        return np.abs(self._joint.factor.inverse_diagonal()[-self._n_fixed :])

    def logdet(self, restricted: bool) -> float:
        """log|LΩL′|; if ``restricted``, plus log|K| − log|D′D|, which makes it log|F′ΩF|
        (but for L) on an orthonormal basis F of the rows' space outside D."""
        equations = self._joint if restricted else self._plain
        total = equations.logdet - (self.layer.dummy_logdet if restricted else 0.0)
        for part in self._loadings:
            if part.filter is not None and part.term.units is not None:
                total -= 2.0 * part.term.units.lag.logdet(self.theta.rho_mu)
        return total

    def deviation(self, term: RandomTerm) -> float:
        """An effect's standard deviation. It scales E rather than P, so that zero is no pole."""
        return (self.theta.phi[term.slot] * self._times(term)) ** 0.5

    def variance_slope(self, slot: int, values: Floats) -> Floats:
        """∂Ω/∂φ values, for effects outside the spatial process."""
        out = np.zeros_like(values)
        for term in self.layer.random:
            if term.slot == slot:
                out += self._times(term) * (term.dummies @ (term.dummies.T @ values))
        return out

    def _times(self, term: RandomTerm) -> float:
        return 1.0 if term.role == "time" else self.loading

    def filter(self, values: Floats, transpose: bool = False) -> Floats:
        """L values, or L′ values."""
        return values if self._L is None else (self._L.T if transpose else self._L) @ values

    def unfilter(self, values: Floats, transpose: bool = False) -> Floats:
        """L⁻¹ values, or L⁻ᵀ values."""
        if not self.layer.filtered:
            return values
        return self.layer.space.lag.solve(self.theta.rho, values, transpose)

    def inner(self, values: Floats) -> Floats:
        """(S + E P⁻¹E′) values."""
        if self._S is not None:
            out = self._S @ values
        else:
            out = values if self.root is None else self._precision.solve(values)
        for part in self._loadings:
            out = out + self._load(part, self._load(part, values, transpose=True))
        return out

    def unmix(self, values: Floats, transpose: bool = False) -> Floats:
        """The map from ξ to its innovations, as far as the process has one; or its transpose."""
        undo = partial(self.layer.process.unmix, self.layer.space, self.theta.rho)
        if self.root is None:
            return undo(values, transpose)
        return undo(self.root.T @ values, True) if transpose else self.root @ undo(values, False)

    def innovations(self, values: Floats, transpose: bool = False) -> Floats:
        """The same from u."""
        return (
            self._back(self.unmix(values, True)) if transpose else self.unmix(self.filter(values))
        )

    def sources(self) -> list[Source]:
        """The independent draws that make up u: the remainder's, then each random effect's."""
        space = self.layer.space
        mixes = self.layer.process.mixes(space, self.theta.rho) or [space.eye]
        maps = [(space.size, partial(self._remainder, mix)) for mix in mixes]
        maps += [(part.E.shape[1], partial(self._load, part)) for part in self._loadings]
        return [Source(self, size, load) for size, load in maps]

    def _remainder(self, mix: Matrix, values: Floats, transpose: bool = False) -> Floats:
        if self.root is None:
            return (mix.T if transpose else mix) @ values
        if transpose:
            return self.root @ self._precision.solve(mix.T @ values)
        return mix @ self._precision.solve(self.root.T @ values)

    def _load(self, part: _Loading, values: Floats, transpose: bool = False) -> Floats:
        """The map from an effect's independent draws to its part of Lu; or its transpose."""
        if transpose:
            values = part.E.T @ values
        if part.filter is not None and part.term.units is not None:
            values = part.term.units.lag.solve(self.theta.rho_mu, values, transpose)
        return values if transpose else part.E @ values

    @cached_property
    def root(self) -> Matrix | None:
        """C with C′C = V⁻¹; None for the identity."""
        return None if self.layer.space.white else self.layer.space.root(self.theta.psi)

    @cached_property
    def folded(self) -> Matrix | None:
        """S with the effects added that cost less there than as unknowns; None if S is V."""
        if self._S is None:
            return None
        return sum((p.E @ p.E.T for p in self._loadings if self._folds(p)), self._S)

    def _folds(self, part: _Loading) -> bool:
        wide = self.layer.space.dense or part.E.shape[1] >= part.E.shape[0]
        return self._S is not None and part.filter is None and wide

    def _back(self, values: Floats) -> Floats:
        return self.filter(values, transpose=True)

    @property
    def _n_fixed(self) -> int:
        assert self.layer.D is not None
        return self.layer.D.shape[1]

    @cached_property
    def _L(self) -> Matrix | None:
        return self.layer.process.filter(self.layer.space, self.theta.rho)

    @cached_property
    def _S(self) -> Matrix | None:
        return self.layer.process.covariance(self.layer.space, self.theta.rho, self.theta.psi)

    @cached_property
    def _precision(self) -> Factored:
        assert self.root is not None
        return self.layer.definite["V"](self.root.T @ self.root)

    @cached_property
    def _loadings(self) -> list[_Loading]:
        layer, theta, parts = self.layer, self.theta, []
        for term in layer.random:
            own = None
            if term.spatial == "same":
                E = layer.process.carry(layer.space, theta.rho, term.dummies)
            elif term.units is not None:
                own = term.process.filter(term.units, theta.rho_mu)
                carried = term.process.carry(term.units, theta.rho_mu, term.units.eye)
                E = self.filter(term.dummies @ carried)
            else:
                E = self.filter(term.dummies)
            parts.append(_Loading(term, self.deviation(term) * E, own))
        return parts

    def _equations(self, D: Matrix | None, name: str) -> _Equations:
        dense = self.layer.space.dense
        parts = [part for part in self._loadings if not self._folds(part)]
        E = [part.E for part in parts]
        P = [
            identity(p.E.shape[1], dense) if p.filter is None else p.filter.T @ p.filter
            for p in parts
        ]
        if D is not None:
            E.append(self.filter(D))
            P.append(diagonal(np.zeros(D.shape[1]), dense))
        if not E:
            return _Equations(self, None, None, name)
        return _Equations(self, side_by_side(E), along_diagonal(P), name)

    @cached_property
    def _plain(self) -> _Equations:
        return self._equations(None, "plain")

    @cached_property
    def _joint(self) -> _Equations:
        return self._plain if self.layer.D is None else self._equations(self.layer.D, "joint")
