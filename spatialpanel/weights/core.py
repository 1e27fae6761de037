"""The weights type."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from spatialpanel._typing import Sparse
from spatialpanel.errors import WeightsError
from spatialpanel.linalg.entries import check_entries
from spatialpanel.weights import convert, scaling
from spatialpanel.weights.labels import as_labels, label_key
from spatialpanel.weights.limits import check_dense
from spatialpanel.weights.matrices import is_row_standardized
from spatialpanel.weights.summary import WeightsSummary, summarize
from spatialpanel.weights.write import write


class Weights:
    """An immutable spatial weights matrix with the labels of its units.

    Entry (i, j) is the weight of unit j in the spatial lag of unit i.

    Parameters
    ----------
    matrix
        A square array or SciPy sparse matrix, a DataFrame (its columns are matched to its rows
        by label), a libpysal ``W`` or ``Graph``, or another ``Weights``. It is copied.
    ids
        A label for each row, in row order. They replace any labels that ``matrix`` has.
        Weights without labels follow the data's sorted unit labels.
    """

    __slots__ = ("_ids", "_matrix")

    _ids: pd.Index | None
    _matrix: Sparse

    def __init__(self, matrix: Any, ids: Any = None) -> None:
        if isinstance(matrix, Weights):
            self._matrix, self._ids = matrix._matrix, matrix._ids
        else:
            self._matrix, self._ids = convert.matrix_and_labels(matrix)
        if ids is not None:
            self._ids = _relabel(self._ids, as_labels(ids), self.n)
        check_entries(self._matrix, self.ids)

    @property
    def n(self) -> int:
        """The number of units."""
        return int(self._matrix.shape[0])

    @property
    def ids(self) -> pd.Index:
        """The label of each row and column; 0, ..., n − 1 if there are none."""
        return pd.RangeIndex(self.n) if self._ids is None else self._ids.view()

    @property
    def labelled(self) -> bool:
        """Whether the units have labels, by which they are matched to data."""
        return self._ids is not None

    @property
    def sparse(self) -> Sparse:
        """A copy of the matrix: a float64 ``csr_array`` with sorted indices and no zeros."""
        return self._matrix.copy()

    @property
    def row_standardized(self) -> bool:
        """Whether the weights of each unit with neighbours sum to 1, allowing for rounding."""
        return is_row_standardized(self._matrix)

    def standardize(self, method: str = "row") -> Weights:
        """Rescaled weights. Units without neighbours stay so.

        ``"row"`` divides each row by its sum. ``"spectral"`` divides W by its spectral radius.
        ``"minmax"`` divides W by the smaller of its largest absolute row sum and its largest
        absolute column sum (Kelejian and Prucha 2010).
        """
        scaled = Weights(scaling.standardize(self._matrix, self.ids, method))
        scaled._ids = self._ids
        return scaled

    def summary(self) -> WeightsSummary:
        """Links, islands, components, symmetry and the admissible range of λ."""
        return summarize(self.sparse, self.ids)

    def write(self, path: str | os.PathLike[str], *, format: str | None = None) -> None:
        """Write a ``.gal``, ``.gwt`` or ``.csv`` file in UTF-8, which `read_weights` reads back.

        ``format`` overrides the extension: ``"gal"``, ``"gwt"``, ``"matrix"`` (the usual CSV) or
        ``"edges"`` (a CSV list of links). GAL holds no weights, and warns if any is not 1.
        """
        write(self._matrix, self._ids, path, format)

    def to_frame(self) -> pd.DataFrame:
        """The full matrix, with the labels on both axes."""
        check_dense(self.n, "Use W.sparse.")
        return pd.DataFrame(self._matrix.toarray(), index=self.ids, columns=self.ids)

    def to_libpysal(self, *, graph: bool = False) -> Any:
        """A libpysal ``W``, or with ``graph=True`` a ``Graph``. Islands are kept."""
        return convert.to_libpysal(self._matrix, self.ids, graph)

    def __repr__(self) -> str:
        notes = [f"{self.n:,} units", f"{self._matrix.nnz:,} links"]
        notes += ["row-standardised"] * self.row_standardized + ["unlabelled"] * (not self.labelled)
        return f"<Weights: {', '.join(notes)}>"


def as_weights(source: Any) -> Weights:
    """``source`` as `Weights`, without a copy if it already is."""
    return source if isinstance(source, Weights) else Weights(source)


def _relabel(old: pd.Index | None, new: pd.Index, n: int) -> pd.Index:
    if len(new) != n:
        raise WeightsError(f"W has {n:,} units, but ids has {len(new):,} labels.")
    if old is None or old.equals(new) or old.equals(pd.RangeIndex(n)):
        return new
    before, after = list(map(label_key, old)), list(map(label_key, new))
    # Such a caller may well expect rows to move with their labels, and get wrong neighbours.
    if before != after and set(before) == set(after):
        raise WeightsError(
            "ids holds W's own labels in another order. ids renames rows and does not move them, "
            "and W is matched to data by label in any order, so leave ids out. To rename the "
            "rows all the same, use Weights(W.sparse, ids=ids)."
        )
    return new
