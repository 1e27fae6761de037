"""A system: equations on the same rows, whose innovations have the covariance Σ ⊗ I.

y_g = λ_g W y_g + X_g β_g + Dα_g + u_g,   u_g = ρ_g M u_g + ε_g,   E ε_g ε_h′ = σ_gh I
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.parameter import Parameter
from spatialpanel.estimators.parts import Parts

#: The forms of Σ, each a special case of the next.
COVARIANCES = ("scalar", "diagonal", "free")
SINGULAR = (
    "The covariance between the equations is singular: some combination of them has no error. "
    "If the responses add up to a known total, as shares do, leave one equation out. If the "
    "equations are many for the rows, use fewer, or SUR(covariance='diagonal')."
)


@dataclass(frozen=True, eq=False)
class System:
    """Each equation is a model in the standard form. They share their filters."""

    model: Model  #: the panel whose periods are the equations; or else the first equation
    models: tuple[Model, ...]
    parts: Parts
    covariance: str  #: one of ``COVARIANCES``
    by_period: bool

    @classmethod
    def build(
        cls,
        whole: Model | None,
        models: Sequence[Model],
        labels: pd.Index,
        equal: Sequence[str],
        covariance: str,
    ) -> System:
        terms = _terms(models)
        parts = Parts.build("equation", labels, terms)
        if equal:
            parts = Parts.build("equation", labels, terms, _shared(parts, models, equal))
        return cls(whole or models[0], tuple(models), parts, covariance, whole is not None)

    def with_models(self, model: Model, models: Sequence[Model]) -> System:
        """The same restrictions on other equations. Parameters that they add are not shared."""
        parts = Parts.build("equation", self.parts.labels, _terms(models), self.shared)
        return replace(self, model=model, models=tuple(models), parts=parts)

    @property
    def shared(self) -> list[str]:
        parts = self.parts
        return [
            p.name
            for own, places in zip(parts.terms, parts.places, strict=True)
            for p, j in zip(own, places, strict=True)
            if parts.parameters[j].name == p.name
        ]

    @property
    def size(self) -> int:
        """The number of equations."""
        return len(self.models)

    @property
    def n(self) -> int:
        """The rows that each equation's likelihood counts."""
        return self.models[0].n_effective

    @property
    def filtered(self) -> bool:
        """Whether the errors are spatial."""
        return self.models[0].errors.weights is not None

    @property
    def lagged(self) -> bool:
        return any(model.lag is not None for model in self.models)

    @property
    def instrumented(self) -> bool:
        """Whether some formula declares endogenous regressors."""
        return any(model.design.endogenous for model in self.models)

    @property
    def n_covariances(self) -> int:
        """The parameters of Σ."""
        return (1, self.size, self.size * (self.size + 1) // 2)[COVARIANCES.index(self.covariance)]

    def count(self, *roles: str) -> int:
        return sum(p.role in roles for p in self.parts.parameters)

    def unpack(self, values: Floats, g: int) -> tuple[Floats, float, float]:
        """β, λ and ρ of one equation."""
        model, own = self.models[g], values[self.parts.places[g]]
        k = len(model.design.columns)
        return (
            own[:k],
            float(own[k]) if model.lag else 0.0,
            float(own[-1]) if self.filtered else 0.0,
        )

    def sigma(self, innovations: Floats) -> Floats:
        """The estimate of Σ in its form, from a column of innovations for each equation."""
        found = innovations.T @ innovations / self.n
        if self.covariance == "scalar":
            return np.asarray(np.eye(self.size) * found.diagonal().mean())
        return np.asarray(found if self.covariance == "free" else np.diag(found.diagonal()))

    def residuals(self, values: Floats) -> Floats:
        """u, with a column for each equation."""
        out = np.empty((len(self.models[0].design.y), self.size), order="F")
        for g, model in enumerate(self.models):
            (beta, lam, rho), design = self.unpack(values, g), model.design
            rest = design.y - design.X @ beta
            if model.lag is not None:
                rest -= lam * model.lag.lag(design.y)
            if rho and "time" in model.fixed.roles:
                out[:, g] = model.errors.at([rho]).residual(rest)
            else:
                out[:, g] = model.fixed.demeaned(rest)
        return out

    def filter(self, values: Floats, g: int, columns: Floats) -> Floats:
        """(I − ρ_g M) columns."""
        M, rho = self.models[g].errors.weights, self.unpack(values, g)[2]
        return columns - rho * M.lag(columns) if rho and M is not None else columns


def precision_of(sigma: Floats) -> Floats:
    """Σ⁻¹, whatever the scales of the equations."""
    scales = np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal()))
    if scales.all():
        values, vectors = np.linalg.eigh(sigma / scales)
        if values[0] > 1e-11:
            return np.asarray((vectors / values) @ vectors.T / scales)
    raise ModelError(SINGULAR)


def _columns_of(models: Sequence[Model], term: object) -> list[str]:
    """The columns that a term such as ``C(g)`` makes, where it is not a column itself."""
    text, columns = "".join(str(term).split()), [c for m in models for c in m.design.columns]
    if any("".join(c.name.split()) == text for c in columns):
        return []
    return list(dict.fromkeys(c.name for c in columns if "".join(c.term.split()) == text))


def intercepts(models: Sequence[Model]) -> set[str]:
    return {c.name for model in models for c in model.design.columns if c.intercept}


def _terms(models: Sequence[Model]) -> list[list[Parameter]]:
    """A regressor that is named like another equation's λ gets backticks too."""
    taken = {p.name for model in models for p in model.parameters if p.role != "regressor"}
    return [
        [
            replace(p, name=f"`{p.name}`") if p.role == "regressor" and p.name in taken else p
            for p in model.parameters
        ]
        for model in models
    ]


def named_terms(parts: Parts, models: Sequence[Model], word: str) -> list[str]:
    """The terms that a word stands for. A regressor called ``slopes`` or ``all`` means itself."""
    roles = {p.name: p.role for own in parts.terms for p in own}
    groups = {
        "all": list(roles),
        "slopes": [n for n in roles if roles[n] == "regressor" and n not in intercepts(models)],
    }
    if isinstance(word, str) and word in groups and word not in roles:
        return groups[word]
    return _columns_of(models, word) or [parts.find(word)]


def _shared(free: Parts, models: Sequence[Model], equal: Sequence[str]) -> set[str]:
    """The terms that ``equal`` names."""
    shared: set[str] = set()
    for word in equal:
        names = named_terms(free, models, word)
        if not (several := [name for name in names if len(free.positions(name)) > 1]):
            raise ModelError(
                f"equal={word!r} restricts nothing: no two equations hold the same one of "
                f"{listing(names) or 'these terms'}. Terms are matched by their names."
            )
        shared.update(several)
    return shared
