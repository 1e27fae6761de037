"""A `Reading` for each family of estimates beyond the standard form."""

from __future__ import annotations

from importlib import import_module

from spatialpanel.estimators.estimate import Estimate
from spatialpanel.results.reading import Reading


def reading(estimate: Estimate) -> Reading:
    """The module that ``estimate.reader`` names has a function ``read`` for it."""
    if estimate.reader is None:
        return Reading(estimate)
    found: Reading = import_module(f"{__name__}.{estimate.reader}").read(estimate)
    return found
