"""The one pass over the rows, and least squares on equations that are stacked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from spatialpanel._core.likelihood import triangle
from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import ModelError
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.parts import label_text
from spatialpanel.estimators.sample import TOLERANCE, check_rank, stack
from spatialpanel.estimators.system.equations import System


def norms(values: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ij,ij->j", values, values)))


def compress(
    blocks: Sequence[Sequence[Floats]], fixed: FixedEffects, with_basis: bool = False
) -> tuple[list[Floats], list[Floats], Floats | None]:
    """Blocks of columns, demeaned, as coordinates in one orthonormal basis of them all; their
    lengths before demeaning; and if asked, that basis."""
    values = stack([column for block in blocks for column in block])
    widths = [sum(column.size for column in block) // len(values) for block in blocks]
    before, basis, ends = norms(values), None, np.cumsum(widths)[:-1]
    fixed.demean(values)
    if with_basis:
        basis, values = linalg.qr(values, mode="economic", overwrite_a=True, check_finite=False)
    elif len(values) > values.shape[1]:
        values = triangle(values)
    # Of a column that the effects absorb, only rounding is left.
    values[:, norms(values) <= 1e-13 * before] = 0.0
    return np.split(values, ends, axis=1), np.split(before, ends), basis


class Stacked:
    """The regressors of all equations, Z = diag(Z_g) S, where S hands out the parameters.

    With Z_g = ``basis``_g R_g and the stacked R_g S = ``loadings`` T, normal equations are formed
    for Tθ. They are then no worse conditioned than the correlations between the equations.
    """

    def __init__(
        self,
        blocks: Sequence[Floats],
        places: Sequence[Integers],
        count: int,
        scale: Floats,
        ridge: Floats | None = None,
    ) -> None:
        """``ridge`` is a rough curvature for the last parameters, which keeps T regular."""
        factors = [np.linalg.qr(block) for block in blocks]
        self.equation = np.repeat(np.arange(len(blocks)), [len(r) for _, r in factors])
        self.basis = np.hstack([q for q, _ in factors]) * scale[self.equation]
        rows, ridge = len(self.equation), np.empty(0) if ridge is None else ridge
        tall, start = np.zeros((max(rows + len(ridge), count), count)), 0
        for (_, r), at, own in zip(factors, places, scale, strict=True):
            tall[start : start + len(r), at] = r / own
            start += len(r)
        tall[rows : rows + len(ridge), count - len(ridge) :] = np.diag(np.sqrt(ridge))
        q, self.triangle = np.linalg.qr(tall)
        self.loadings = q[:rows]

    @cached_property
    def inverse(self) -> Floats:
        """T⁻¹."""
        return np.asarray(
            linalg.lapack.dtrtri(self.triangle)[0] if self.triangle.size else np.eye(0)
        )

    def spread(self, matrix: Floats) -> Floats:
        """A matrix over the equations, repeated over the columns of ``basis``."""
        return matrix[self.equation][:, self.equation]

    def normal(self, precision: Floats) -> Floats:
        """T⁻ᵀ Z′(Σ⁻¹ ⊗ I)Z T⁻¹."""
        inner = self.spread(precision) * (self.basis.T @ self.basis)
        return np.asarray(self.loadings.T @ inner @ self.loadings)

    def linear(self, precision: Floats) -> Linear:
        """Generalised least squares."""
        gain = self.inverse @ np.linalg.solve(self.normal(precision), self.loadings.T)
        return Linear(self.basis, precision[:, self.equation], gain)


@dataclass(frozen=True, eq=False)
class Linear:
    """An estimator Σ_g F_g′y_g, where F_g = ``basis`` diag(``mix``_g) ``gain``′."""

    basis: Floats
    mix: Floats  #: equations × columns of ``basis``
    gain: Floats

    def __call__(self, responses: Floats) -> Floats:
        return np.asarray(self.gain @ (self.basis.T @ responses * self.mix.T).sum(axis=1))

    def influence(self, g: int) -> Floats:
        return np.asarray(self.basis @ (self.mix[g] * self.gain).T)

    def covariance(self, sigma: Floats) -> Floats:
        inner = (self.mix.T @ sigma @ self.mix) * (self.basis.T @ self.basis)
        return np.asarray(self.gain @ inner @ self.gain.T)


@dataclass(frozen=True, eq=False)
class Columns:
    """Each equation's demeaned columns, on as few rows as keep all their inner products."""

    plain: list[Floats]  #: [X, Wy, y]
    lagged: list[Floats]  #: M times those; without spatial errors, empty
    excluded: list[Floats]  #: further instruments
    basis: Floats | None  #: takes them back to the rows
    places: list[Integers]  #: of β and λ among the parameters
    scale: Floats  #: roughly, the equations' standard deviations

    @classmethod
    def reduce(
        cls, system: System, excluded: Sequence[Sequence[Floats]] = (), with_basis: bool = False
    ) -> Columns:
        plain, lagged, size = [], [], system.size
        for model in system.models:
            design, M = model.design, model.errors.weights
            own = [design.X, *([model.lag.lag(design.y)] if model.lag else []), design.y]
            plain.append(own)
            lagged.append([] if M is None else [M.lag(block) for block in own if block.size])
        found, before, basis = compress(
            [*plain, *lagged, *excluded], system.models[0].fixed, with_basis
        )
        places = [at[: len(at) - system.filtered] for at in system.parts.places]
        scale = _scale(system, found[:size], before[:size])
        _check_rank(system, found[:size], before[:size], places, scale)
        return cls(found[:size], found[size : 2 * size], found[2 * size :], basis, places, scale)

    def filtered(self, system: System, values: Floats) -> list[Floats]:
        """(I − ρ_g M)[X, Wy, y]."""
        if not system.filtered:
            return self.plain
        each = zip(self.plain, self.lagged, system.parts.places, strict=True)
        return [plain - values[at[-1]] * lagged for plain, lagged, at in each]

    def combine(self, blocks: Sequence[Floats], values: Floats) -> Floats:
        """y − λWy − Xβ from blocks that are laid out as ``plain``; a column for each equation."""
        pairs = zip(blocks, self.places, strict=True)
        return np.array([block[:, -1] - block[:, :-1] @ values[at] for block, at in pairs]).T


def _scale(system: System, blocks: list[Floats], before: list[Floats]) -> Floats:
    """From each equation's own least squares, so that its units of measure do not matter."""
    if system.covariance == "scalar":
        return np.full(
            system.size, max(norms(block)[-1] for block in blocks) / system.n**0.5 or 1.0
        )
    found = []
    for label, block, raw in zip(system.parts.labels, blocks, before, strict=True):
        lengths, y = norms(block), block[:, -1]
        Z = block[:, :-1] / np.where(lengths > 0, lengths, 1.0)[:-1]
        left = np.linalg.norm(y - Z @ np.linalg.lstsq(Z, y, rcond=1e-13)[0] if Z.size else y)
        if left <= max(TOLERANCE * lengths[-1], 1e-13 * raw[-1]):
            raise ModelError(
                f"The terms and effects of equation {label_text(label)} fit its {system.n:,} "
                "rows exactly, so it has no error to model. Use fewer terms, and check that the "
                "response varies and was not computed from them."
            )
        found.append(left / system.n**0.5)
    return np.array(found)


def _check_rank(
    system: System,
    blocks: list[Floats],
    before: list[Floats],
    places: list[Integers],
    scale: Floats,
) -> None:
    """On the stacked equations: a shared coefficient need not be identified in each."""
    count = system.count("regressor", "lag")
    places, squares = [np.append(at, count) for at in places], np.zeros(count + 1)
    for at, raw, own in zip(places, before, scale, strict=True):
        squares[at] += (raw / own) ** 2
    names = [*(p.name for p in system.parts.parameters[:count]), system.model.design.response]
    r = Stacked(blocks, places, count + 1, scale).triangle
    check_rank(r, np.sqrt(squares), names, system.models[0].fixed)
