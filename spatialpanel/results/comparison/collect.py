"""From fits to the numbers of a comparison."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

from spatialpanel.errors import ModelError, SpatialPanelError, listing
from spatialpanel.inference import HypothesisTest
from spatialpanel.results.comparison.table import Comparison, Entry, Section
from spatialpanel.results.impact_table import ImpactTable, row_names
from spatialpanel.results.results import Results
from spatialpanel.results.summary import effect_names, other_errors

Test = Callable[[Results], HypothesisTest]

_FACTS = {
    "method": "Method",
    "nobs": "Observations",
    "sigma2": "Error variance",
    "llf": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
}


def compare(
    fits: Sequence[Results] | Mapping[str, Results],
    *,
    impacts: bool | Sequence[ImpactTable | None] = True,
    horizon: Any = None,
    tests: bool | Sequence[Test] | Mapping[str, Test] = True,
    digits: int = 3,
    stars: bool = True,
) -> Comparison:
    """Set fits side by side, with their impacts and tests.

    Parameters
    ----------
    fits
        A list of results, which are numbered; or a mapping from column title to result.
    impacts
        True adds each fit's impacts, at ``horizon``, if any model has spillovers. To choose how
        they are computed, give a table or None for each fit.
    tests
        True adds the tests that came with each fit. Functions of a fit, such as
        ``sp.diagnostics.pesaran_cd``, add theirs too; a mapping gives their rows titles.
    digits
        Decimals. A number gets more if it would otherwise show fewer than two figures.
    """
    named = _named(fits)
    if not isinstance(digits, Integral) or not 0 <= int(digits) <= 15:
        raise ModelError(f"digits={digits!r} must be a whole number from 0 to 15.")
    notes = _covariances(named)
    sections = [
        _parameters(named),
        *_impacts(named, impacts, horizon, notes),
        _tests(named, tests, notes),
        _facts(named),
    ]
    notes += _cautions(named)
    filled = tuple(section for section in sections if section.rows)
    return Comparison(tuple(named), filled, tuple(notes), int(digits), bool(stars))


def _named(fits: Any) -> dict[str, Results]:
    if isinstance(fits, Mapping):
        named = {str(name): fit for name, fit in fits.items()}
        if len(named) < len(fits):
            raise ModelError("Two fits have titles that read the same. Rename one.")
    else:
        given = fits if isinstance(fits, Iterable) and not isinstance(fits, str) else [fits]
        named = {f"({j})": fit for j, fit in enumerate(given, start=1)}
    wrong = [name for name, fit in named.items() if not isinstance(fit, Results)]
    if wrong or not named:
        but = f", but {listing(wrong)} is not one" if wrong else ""
        raise ModelError(f"compare takes results of sp.fit, as in compare([res1, res2]){but}.")
    return named


def _section(title: str, cells: Iterable[tuple[str, str, Entry]]) -> Section:
    """From (row, column, entry), with rows in the order that they first appear."""
    rows: dict[str, dict[str, Entry]] = {}
    for row, column, entry in cells:
        rows.setdefault(row, {})[column] = entry
    return Section(title, rows)


def _parameters(named: dict[str, Results]) -> Section:
    """The regressors of all models, then the spatial lags, then the errors' parameters."""
    cells = []
    for name, fit in named.items():
        numbers = zip(fit.params, fit.bse, fit.pvalues, strict=True)
        for parameter, (value, error, p) in zip(fit._estimate.parameters, numbers, strict=True):
            # A z-test of a variance against zero, its boundary, has no normal distribution.
            irregular = parameter.role == "variance" or parameter.name in fit.boundary
            place = {"regressor": 0, "lag": 1}.get(parameter.role, 2)
            place -= parameter.name == "Intercept"
            cells.append(
                (place, parameter.name, name, Entry(value, error, None if irregular else p))
            )
    return _section("Coefficients", (cell[1:] for cell in sorted(cells, key=lambda c: c[0])))


def _impacts(
    named: dict[str, Results], asked: Any, horizon: Any, notes: list[str]
) -> list[Section]:
    if horizon is not None and asked is not True:
        raise ModelError("horizon= goes with impacts=True.")
    if asked is False:
        return []
    tables: dict[str, ImpactTable] = {}
    if asked is True:
        for name, fit in named.items():
            try:
                tables[name] = fit.impacts(horizon=horizon)
            except SpatialPanelError as error:
                notes.append(f"{name} has no impacts. {error}")
        spill = (t.estimates["indirect"].to_numpy().any() for t in tables.values())
        if horizon is None and not any(spill):
            return []
    else:
        given = list(asked) if isinstance(asked, Sequence) else []
        if len(given) != len(named) or not all(isinstance(t, ImpactTable | None) for t in given):
            raise ModelError("impacts must be True, False, or a table or None for each fit.")
        tables = {name: t for name, t in zip(named, given, strict=True) if t is not None}
    notes += _grouped((name, note) for name, table in tables.items() for note in table.notes)
    kinds = dict.fromkeys(kind for table in tables.values() for kind in table.estimates.columns)
    return [_section(f"{kind.capitalize()} impacts", _kind(tables, kind)) for kind in kinds]


def _kind(tables: dict[str, ImpactTable], kind: str) -> Iterable[tuple[str, str, Entry]]:
    for name, table in tables.items():
        if kind in table.estimates:
            columns = (frame[kind] for frame in (table.estimates, table.bse, table.pvalues))
            for row, value, error, p in zip(
                row_names(table.estimates.index), *columns, strict=True
            ):
                # An impact that the model rules out is a known zero, and no estimate.
                yield row, name, Entry(value, error, p) if value or error else Entry(0)


def _tests(named: dict[str, Results], asked: Any, notes: list[str]) -> Section:
    functions: list[tuple[str | None, Any]] = []
    if isinstance(asked, Mapping):
        functions = [(str(title), function) for title, function in asked.items()]
    elif not isinstance(asked, bool):
        functions = [(None, f) for f in (asked if isinstance(asked, list | tuple) else [asked])]
    cells = []
    for name, fit in named.items():
        found = [] if asked is False else list(fit.tests.items())
        for title, function in functions:
            if (test := _run(function, title, name, fit, notes)) is not None:
                found.append((title or test.name, test))
        cells += [(row, name, Entry(test.statistic, None, test.pvalue)) for row, test in found]
    return _section("Tests", cells)


def _run(
    function: Any, title: str | None, name: str, fit: Results, notes: list[str]
) -> HypothesisTest | None:
    try:
        test = function(fit) if callable(function) else None
    except SpatialPanelError as error:
        title = title or getattr(function, "__name__", "A test")
        notes.append(f"{title} does not apply to {name}. {error}")
        return None
    if not isinstance(test, HypothesisTest):
        raise ModelError(
            "tests must be functions that take a fit and return a test, as in "
            "tests=[sp.diagnostics.pesaran_cd]."
        )
    return test


def _facts(named: dict[str, Results]) -> Section:
    glances = {name: fit.glance().to_dict("records")[0] for name, fit in named.items()}
    described = {name: _description(fit) for name, fit in named.items()}
    cells = [
        (title, name, Entry(texts[title]))
        for title in next(iter(described.values()))
        for name, texts in described.items()
        if texts[title]
    ]
    for key, title in _FACTS.items():
        known = {name: row[key] for name, row in glances.items() if row[key] is not None}
        cells += [(title, name, Entry(v)) for name, v in known.items() if v == v]
    return _section("Fit", cells)


def _description(fit: Results) -> dict[str, str]:
    model = fit._estimate.model
    fixed, random = effect_names(model.design)
    return {
        "Response": fit._reading.response,
        "Model": fit._reading.family,
        "Other errors": " and ".join(other_errors(model)),
        "Fixed effects": ", ".join(fixed),
        "Random effects": ", ".join(random),
        "Common factors": model.design.common.text if model.design.common else "",
    }


def _grouped(pairs: Iterable[tuple[str, str]]) -> list[str]:
    """Each distinct text once, after the columns that it is about."""
    columns: dict[str, list[str]] = {}
    for name, text in pairs:
        columns.setdefault(text, []).append(name)
    return [f"{', '.join(names)}: {text}" for text, names in columns.items()]


def _covariances(named: dict[str, Results]) -> list[str]:
    kinds = [(name, fit._estimate.covariance_name) for name, fit in named.items()]
    if len({kind for _, kind in kinds}) == 1:
        return [f"Standard errors in parentheses: {kinds[0][1]}."]
    return [f"Standard errors in parentheses. {'; '.join(_grouped(kinds))}."]


def _cautions(named: dict[str, Results]) -> list[str]:
    pairs = [(name, "the fit did not converge.") for name, f in named.items() if not f.converged]
    for name, fit in named.items():
        pairs += [(name, f"{term} is on the boundary of its range.") for term in fit.boundary]
    samples = {
        (fit._reading.response, fit.nobs, fit._estimate.model.n_effective)
        for fit in named.values()
        if fit.llf is not None
    }
    unlike = (
        "The likelihoods, AIC and BIC do not all compare: the fits differ in their response, their "
        "rows, or the fixed effects that were transformed away."
    )
    return _grouped(pairs) + [unlike] * (len(samples) > 1)
