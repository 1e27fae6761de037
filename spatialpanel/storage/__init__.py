"""Saving a fit as data alone, and loading it. docs/saving.md describes the format."""

from spatialpanel.storage.archive import load, save

__all__ = ["load", "save"]
