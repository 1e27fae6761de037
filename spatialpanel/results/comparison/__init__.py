"""Several fits side by side, as a paper prints them."""

from spatialpanel.results.comparison.collect import compare
from spatialpanel.results.comparison.table import Comparison

__all__ = ["Comparison", "compare"]
