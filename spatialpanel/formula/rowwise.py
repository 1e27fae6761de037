"""Finding out whether the caller's functions treat each row on its own."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from spatialpanel.errors import ModelError, SpatialPanelError
from spatialpanel.formula.evaluate import Evaluator, Learned, Sample
from spatialpanel.formula.expr import PYTHON, Expr
from spatialpanel.formula.kept import Kept
from spatialpanel.formula.values import Labels, gather, holes, is_rows, to_array


def require_rowwise(factors: Iterable[Expr], sample: Sample, learned: Learned, use: str) -> None:
    """Refuse a function whose result on half the rows differs from its result on all.

    A rank or a private z-score has no stored state, so it would silently mean something else on
    other rows, and a small change of all rows at once would not give its derivative.
    """
    pieces = [piece for factor in factors for piece in factor.pieces()]
    suspects = [p for p in pieces if any(expr.op in PYTHON for expr in p.walk())]
    if not suspects or sample.panel.n_rows < 4:
        return
    keep = np.random.default_rng(0).permutation(sample.panel.n_rows) % 2 == 0
    panel = sample.panel.subset(keep)
    by_caller = np.argsort(panel.rows)
    panel = replace(
        panel, rows=np.argsort(by_caller), row_index=panel.row_index[panel.rows[by_caller]]
    )
    half = Sample(panel, {name: values[keep] for name, values in sample.columns.items()})
    for piece in suspects:
        for expr in piece.walk():
            if isinstance(expr.value, Kept):
                expr.value.get()  # If it was lost in pickling, say that.
        whole = Evaluator(sample, learned).value(piece)
        if not is_rows(whole, len(keep)):
            continue
        try:
            same = _agree(
                gather(whole, np.flatnonzero(keep)), Evaluator(half, learned).value(piece)
            )
        except SpatialPanelError:
            same = False
        if not same:
            raise ModelError(
                f"The value of {piece.text} on a row depends on the other rows, so it cannot be "
                f"worked out {use}. Use scale(), center(), poly(), bs() or between(), or make it "
                "a column of the data."
            )


def _agree(expected: Any, found: Any) -> bool:
    if type(found) is not type(expected) or to_array(found).shape != to_array(expected).shape:
        return False
    known = ~(holes(expected) | holes(found))  # Lags lose their source in half the rows.
    a, b = (np.asarray(to_array(value))[known] for value in (expected, found))
    return bool((a == b).all() if isinstance(expected, Labels) else np.allclose(a, b, 1e-10, 0))
