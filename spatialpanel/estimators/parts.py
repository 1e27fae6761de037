"""Parameters that differ between the parts of a model, such as its equations or regimes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import ModelError, listing, suggestion
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.parameter import Parameter

_ROLES = ("regressor", "lag", "error", "variance")


def label_text(label: object) -> str:
    """A part's label, as names and summaries show it."""
    return str(label).removesuffix(" 00:00:00")


@dataclass(frozen=True, eq=False)
class Parts:
    """Where each part finds its parameters in one vector of values.

    A term that varies is named ``x[label]``, and one that is shared keeps its name. The vector
    holds the regressors, then λ, then the errors' parameters; within each, the shared first.
    """

    noun: str  #: what a part is: ``equation``, ``regime``
    labels: pd.Index
    terms: tuple[tuple[Parameter, ...], ...]  #: of each part, as a fit of it alone names them
    places: tuple[Integers, ...]  #: the positions of those in the vector
    parameters: tuple[Parameter, ...]  #: of the vector

    @classmethod
    def build(
        cls,
        noun: str,
        labels: pd.Index,
        terms: Sequence[Sequence[Parameter]],
        shared: Collection[str] = (),
    ) -> Parts:
        """A term in ``shared`` has one coefficient for all the parts that hold it."""
        keys = [
            [(_ROLES.index(p.role), -1 if p.name in shared else g, p.name) for p in own]
            for g, own in enumerate(terms)
        ]
        found = {
            key: p if key[1] < 0 else replace(p, name=f"{p.name}[{label_text(label)}]")
            for label, own, listed in zip(labels, terms, keys, strict=True)
            for key, p in zip(listed, own, strict=True)
        }
        position = {key: j for j, key in enumerate(sorted(found, key=lambda key: key[:2]))}
        parameters = tuple(found[key] for key in position)
        # Restrictions are parsed without regard to spaces.
        counts = Counter("".join(p.name.split()) for p in parameters)
        if twice := [name for name, count in counts.items() if count > 1]:
            raise ModelError(f"Two parameters would be named {listing(twice)}. Rename a {noun}.")
        places = tuple(np.array([position[key] for key in own], dtype=np.int64) for own in keys)
        return cls(noun, labels, tuple(map(tuple, terms)), places, parameters)

    def positions(self, term: str) -> list[int]:
        """Those of a term's distinct coefficients."""
        found = (
            int(j)
            for own, places in zip(self.terms, self.places, strict=True)
            for p, j in zip(own, places, strict=True)
            if p.name == term
        )
        return list(dict.fromkeys(found))

    def find(self, term: object) -> str:
        """The name of the term that a user wrote, whatever its spacing."""
        names = list(dict.fromkeys(p.name for own in self.terms for p in own))
        near = [name for name in names if "".join(name.split()) == "".join(str(term).split())]
        if not isinstance(term, str) or not near:
            raise ModelError(
                f"No {self.noun} has the term {term!r}; they have {listing(names, 20)}."
                + suggestion(term, names)
            )
        return term if term in near else near[0]

    def extract(
        self, whole: Estimate, g: int, model: Model, sigma2: float, residuals: Floats, **more: Any
    ) -> Estimate:
        """Part ``g`` in the standard form, with its block of the joint covariance."""
        at = self.places[g]
        pairs = zip(self.terms[g], at, strict=True)
        return Estimate(
            model=model,
            method=whole.method,
            values=whole.values[at],
            covariance=whole.covariance[np.ix_(at, at)],
            covariance_name=whole.covariance_name,
            sigma2=sigma2,
            residuals=residuals,
            converged=whole.converged,
            boundary=tuple(p.name for p, j in pairs if self.parameters[j].name in whole.boundary),
            **more,
        )
