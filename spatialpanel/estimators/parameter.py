"""A parameter's name and what it is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Parameter:
    name: str
    role: Literal["regressor", "lag", "error", "variance"]
    meaning: str = ""  #: in words, for the summary
