"""Example panels, each with its spatial weights."""

from spatialpanel.datasets.bundled import Dataset, load

__all__ = ["Dataset", "load"]
