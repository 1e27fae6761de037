"""Pictures, with the extra ``[plot]``. Each takes a matplotlib Axes as ``ax``, and returns it."""

from spatialpanel.plot.dependence import cluster_map, correlogram, moran_over_time, variogram
from spatialpanel.plot.graph import weights_graph
from spatialpanel.plot.intervals import coefficients, impacts
from spatialpanel.plot.likelihood import profile
from spatialpanel.plot.maps import unit_map
from spatialpanel.plot.paths import impacts_by_horizon, sweep
from spatialpanel.plot.scatter import moran_scatter, residuals

__all__ = [
    "cluster_map",
    "coefficients",
    "correlogram",
    "impacts",
    "impacts_by_horizon",
    "moran_over_time",
    "moran_scatter",
    "profile",
    "residuals",
    "sweep",
    "unit_map",
    "variogram",
    "weights_graph",
]
