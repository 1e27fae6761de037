"""From formula text to a model specification, and on to design matrices."""

from spatialpanel.formula.build import build_design

__all__ = ["build_design"]
