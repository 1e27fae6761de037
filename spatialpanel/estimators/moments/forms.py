"""Matrices that are sparse plus low rank, for exact traces in linear time.

A projection off fixed effects, or the covariance of random ones, is dense but has this shape,
and so have its products with spatial weights.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

#: A dense or sparse array, or a number that stands for that multiple of the identity.
Block: TypeAlias = Any
Pair: TypeAlias = tuple[Block, Block]

#: Up to this order a form is one dense array, which saves the overhead of sparse calls.
_SMALL = 150
#: Factors with so few columns are held dense.
_NARROW = 32


@dataclass(frozen=True, eq=False)
class Form:
    """``base`` + X₀Y₀′ + X₁Y₁′, where the first pair of factors is sparse and the second dense."""

    size: int
    base: Block = 1.0
    pairs: tuple[Pair | None, ...] = (None, None)

    @classmethod
    def of(cls, matrix: Block) -> Form:
        size = matrix.shape[0]
        return cls(size, matrix.toarray() if size <= _SMALL and sparse.issparse(matrix) else matrix)

    @classmethod
    def outer(cls, factor: Block) -> Form:
        """``factor`` times its transpose."""
        size, rank = factor.shape
        if size <= _SMALL or rank == size:
            return cls.of(factor @ factor.T)
        if sparse.issparse(factor) and rank > _NARROW:
            return cls(size, 0.0, ((factor, factor), None))
        dense = factor.toarray() if sparse.issparse(factor) else factor
        return cls(size, 0.0, (None, (dense, dense)))

    @property
    def is_identity(self) -> bool:
        return isinstance(self.base, float) and self.base == 1.0 and not any(self.pairs)

    @property
    def T(self) -> Form:
        base = self.base if isinstance(self.base, float) else self.base.T
        return Form(self.size, base, tuple(pair and pair[::-1] for pair in self.pairs))

    def apply(self, values: Block, levels: int = 2) -> Block:
        """The product with an array, using only the first ``levels`` pairs."""
        out = _product(self.base, values)
        for left, right in filter(None, self.pairs[:levels]):
            out = out + left.dot(right.T @ values)
        return out

    def __rmul__(self, scale: float) -> Form:
        pairs = tuple(pair and (pair[0] * scale, pair[1]) for pair in self.pairs)
        return Form(self.size, _product(float(scale), self.base), pairs)

    def __add__(self, other: Form) -> Form:
        number, rest = sorted((self.base, other.base), key=lambda b: not isinstance(b, float))
        if isinstance(number, float) and not isinstance(rest, float):
            eye = sparse.eye_array(self.size) if sparse.issparse(rest) else np.eye(self.size)
            number = number * eye
        both = zip(self.pairs, other.pairs, strict=True)
        return Form(self.size, number + rest, tuple(_join(list(filter(None, p))) for p in both))

    def __sub__(self, other: Form) -> Form:
        return self + -1.0 * other

    def __matmul__(self, other: Form) -> Form:
        pairs = tuple(_join(self._cross(other, level)) for level in range(2))
        return Form(self.size, _product(self.base, other.base), pairs)

    def trace(self, other: Form, symmetric: bool = False) -> float:
        """tr(self · other), without forming it; quicker if both bases are ``symmetric``."""
        a, b = sorted((self.base, other.base), key=lambda block: not isinstance(block, float))
        if isinstance(a, float):
            total = a * (b * self.size if isinstance(b, float) else b.diagonal().sum())
        elif symmetric:
            total = a.data @ a.data if a is b and sparse.issparse(a) else (a * b).sum()
        else:
            total = (a * b.T).sum()
        crossed = (pair for level in range(2) for pair in self._cross(other, level))
        return float(total + sum(_inner(left, right) for left, right in crossed))

    def _cross(self, other: Form, level: int) -> list[Pair]:
        """(F + XY′)(G + UV′) − FG = (FU)V′ + X((G + UV′)′Y)′, as pairs of factors."""
        mine, theirs, found = self.pairs[level], other.pairs[level], []
        if theirs:
            found.append((self.apply(theirs[0], level), theirs[1]))
        if mine:
            found.append((mine[0], other.T.apply(mine[1], level + 1)))
        return found


def _inner(a: Block, b: Block) -> float:
    dense = isinstance(a, np.ndarray) and isinstance(b, np.ndarray)
    return float(np.einsum("ij,ij->", a, b) if dense else (a * b).sum())


def _product(a: Block, b: Block) -> Block:
    if isinstance(b, float):
        a, b = b, a
    if isinstance(a, float):
        if a == 0.0 and sparse.issparse(b):
            return sparse.csr_array(b.shape)
        return b if a == 1.0 else a * b
    return a @ b


def _join(pairs: list[Pair]) -> Pair | None:
    if len(pairs) < 2:
        return pairs[0] if pairs else None
    lefts, rights = zip(*pairs, strict=True)
    if sparse.issparse(lefts[0]):
        return sparse.csr_array(sparse.hstack(lefts)), sparse.csr_array(sparse.hstack(rights))
    return np.hstack(lefts), np.hstack(rights)
