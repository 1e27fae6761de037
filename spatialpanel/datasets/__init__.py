"""Example panels, each with its spatial weights and its map."""

from spatialpanel.datasets.bundled import Dataset, load

__all__ = ["Dataset", "load"]
