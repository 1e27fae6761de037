"""The printed summary of a fit, in the layout of R's splm."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialpanel.display import Printable, Table, Text, numbers
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.jacobian import transforms_exactly
from spatialpanel.estimators.model import Model
from spatialpanel.formula.design import MAIN, Design
from spatialpanel.inference import SIGNIFICANCE, coefficient_table, test_table

#: By whether the model has W(y), Durbin terms and autoregressive errors.
_FAMILIES = {
    (False, False, False): ("OLS", "linear model"),
    (False, True, False): ("SLX", "model with spatially lagged regressors"),
    (True, False, False): ("SAR", "spatial lag model"),
    (True, True, False): ("SDM", "spatial Durbin model"),
    (False, False, True): ("SEM", "spatial error model"),
    (False, True, True): ("SDEM", "spatial Durbin error model"),
    (True, False, True): ("SAC", "spatial lag and error model"),
    (True, True, True): ("GNS", "general nesting spatial model"),
}


def family(model: Model) -> tuple[str, str]:
    """The model's abbreviation and name."""
    design, spec = model.design, model.errors.spec
    durbin = any((c.spatial or c.inner_spatial) and not c.dynamic for c in design.columns)
    short, name = _FAMILIES[design.spatial_lag, durbin, spec.spatial == "sar"]
    if short == "OLS" and model.errors.parameters:
        short = "GLS"
    others = other_errors(model)
    name = f"dynamic {name}" if design.dynamic else name
    return short, f"{name} ({short})" + (f", {' and '.join(others)} errors" if others else "")


def other_errors(model: Model) -> list[str]:
    """The error processes that the model's abbreviation does not tell of."""
    spec = model.errors.spec
    others = [model.errors.process.title] if spec.spatial not in (None, "sar") else []
    return others + ["AR(1)"] * spec.serial


def effect_names(design: Design) -> tuple[list[str], list[str]]:
    """The fixed effects and the random ones."""
    fixed = [e.grouping.name + ("" if e.slope is None else " trends") for e in design.fixed]
    spatial = {"none": "", "same": " in the errors' process", "own": " with their own process"}
    return fixed, [e.grouping.name + spatial[e.spatial] for e in design.random]


def effects_text(model: Model) -> str:
    design = model.design
    fixed, random = effect_names(design)
    parts = [
        f"{kind} effects ({', '.join(names)})"
        for kind, names in (("fixed", fixed), ("random", random))
        if names
    ]
    parts += [f"common factors ({design.common.text})"] if design.common else []
    return ", ".join(parts) or ("pooled" if design.panel.n_periods > 1 else "cross-section")


class Summary(Printable):
    """Prints as text and shows as HTML in a notebook; see also ``as_latex()``."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate

    def _blocks(self) -> Iterator[Text | Table]:
        estimate, model = self._estimate, self._estimate.model
        yield Text(f"{estimate.method} {family(model)[1]}, {effects_text(model)}")
        yield Text("Call:", (model.design.formula,))
        quartiles = np.percentile(estimate.residuals, [0, 25, 50, 75, 100])
        header = ("Min.", "1st Qu.", "Median", "3rd Qu.", "Max.")
        yield Table("Residuals:", header, (tuple(numbers(quartiles.round(14), 3)),))
        only_rho = [p.name for p in model.errors.parameters] == ["rho"]
        heading = "Spatial error parameter:" if only_rho else "Error variance parameters:"
        yield from self._table(heading, "error", "variance")
        yield from self._table("Spatial autoregressive coefficient:", "lag")
        yield from self._table("Coefficients:", "regressor")
        yield Text("", (SIGNIFICANCE, *self._fit(), *self._sample()))
        if estimate.tests:
            yield test_table("Tests:", estimate.tests)
        if notes := (*model.design.notes, *estimate.notes):
            yield Text("Notes:", notes)

    def _table(self, heading: str, *roles: str) -> Iterator[Table]:
        estimate, parameters = self._estimate, self._estimate.parameters
        at = [j for j, p in enumerate(parameters) if p.role in roles]
        if at:
            names = [parameters[j].name for j in at]
            meanings = [f"{p.name}: {p.meaning}" for p in (parameters[j] for j in at) if p.meaning]
            errors = np.sqrt(estimate.covariance.diagonal()[at])
            yield coefficient_table(heading, names, estimate.values[at], errors, tuple(meanings))

    def _fit(self) -> Iterator[str]:
        estimate, model = self._estimate, self._estimate.model
        line = f"Error variance: {estimate.sigma2:.6g}"
        if estimate.llf is not None:
            line += f", log-likelihood: {estimate.llf:.3f}"
            line += f", AIC: {estimate.aic:.2f}, BIC: {estimate.bic:.2f}"
        yield line
        yield f"Standard errors: {estimate.covariance_name}"
        static = not (model.design.common or model.design.dynamic)
        if model.fixed and estimate.llf is not None and static:
            yield f"Fixed effects: {correction_text(model)}"

    def _sample(self) -> Iterator[str]:
        design = self._estimate.model.design
        panel = design.panel
        if panel.n_periods == 1:
            yield f"Sample: {panel.n_rows:,} units"
        else:
            shape = "balanced" if panel.balanced else "unbalanced"
            size = f"{panel.n_units:,} units, {panel.n_periods:,} periods"
            yield f"Sample: {panel.n_rows:,} rows, {size} ({shape})"
        matrices = dict(design.weights)
        if design.error_weights not in (None, matrices.get(MAIN)) and design.error_weights:
            matrices["W_error"] = design.error_weights
        for name, weights in matrices.items():
            facts = ["varies by period"] if weights.whole is None else []
            if weights.components > 1:
                facts.append(f"{_count(weights.islands, 'island')} (units without neighbours)")
                facts.append(_count(weights.components, "component"))
                if len(weights.blocks) > 1:
                    facts[-1] += " (at most, in any one period)"
            if facts:
                yield f"Weights {name}: {', '.join(facts)}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def correction_text(model: Model) -> str:
    if not model.restricted:
        return f"{model.fixed.rank:,} dummies, with no bias correction"
    how = "transformed away (Lee and Yu)" if transforms_exactly(model) else "bias-corrected scores"
    return f"{how}, leaving {model.n_effective:,} degrees of freedom"
