"""The caller's objects that a formula uses, held so that a fit can always be pickled."""

from __future__ import annotations

import contextlib
import copy
import importlib
import pickle
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.errors import FormulaError


class Barred(str):
    """The name of a method that came from a saved file, and might do more than compute."""


class Kept:
    """An object that is pickled apart from the rest, and fails only when it is next used."""

    def __init__(self, value: Any, name: str) -> None:
        mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series)
        self._held = [copy.copy(value) if mutable else value]
        self._name = name
        self._stored: bytes | str | None = None  # a pickle, or the name of a module

    @property
    def name(self) -> str:
        return self._name

    def get(self) -> Any:
        if not self._held:
            try:
                if isinstance(self._stored, str):
                    self._held = [importlib.import_module(self._stored)]
                else:
                    self._held = [pickle.loads(self._stored or b"")]
            except Exception:
                raise FormulaError(
                    f"The formula uses {self._name}, which could not be saved with the fit or "
                    "cannot be found now. Define it in a module that can be imported, or compute "
                    "the term as a column of the data, and fit again."
                ) from None
        return self._held[0]

    def __getstate__(self) -> dict[str, Any]:
        stored = self._stored
        if self._held and isinstance(self._held[0], ModuleType):
            stored = self._held[0].__name__
        elif self._held:
            with contextlib.suppress(Exception):
                stored = pickle.dumps(self._held[0])
        return {"_held": [], "_name": self._name, "_stored": stored}

    def __deepcopy__(self, memo: dict[int, Any]) -> Kept:
        return self
