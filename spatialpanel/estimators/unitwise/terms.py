"""The columns that a user means by ``terms``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import pandas as pd

from spatialpanel.errors import ModelError, listing, suggestion
from spatialpanel.formula.design import Column


def term_names(terms: object) -> tuple[str, ...]:
    listed = isinstance(terms, list | tuple | pd.Index)
    names = tuple(cast(Sequence[str], terms if listed else [terms]))
    if not names or not all(isinstance(name, str) for name in names):
        raise ModelError("terms must name regressors as the formula does, as in ['x', 'W(x)'].")
    return names


def named_terms(terms: object, columns: Sequence[Column], names: Sequence[str]) -> list[int]:
    """Positions in ``names``, which begin with the columns'. A term such as ``C(g)`` stands for
    all its columns, and spacing does not matter."""
    found: set[int] = set()
    for term in term_names(terms):
        matches = (
            [j for j, name in enumerate(names) if name == term]
            or [j for j, name in enumerate(names) if _bare(name) == _bare(term)]
            or [j for j, column in enumerate(columns) if _bare(column.term) == _bare(term)]
        )
        if not matches:
            raise ModelError(
                f"{term!r} is not among the terms that can vary: {listing(names, 20)}."
                + suggestion(term, names)
            )
        found.update(matches)
    return sorted(found)


def _bare(text: str) -> str:
    return "".join(text.split())
