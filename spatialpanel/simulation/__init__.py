"""Drawing panels from a model, Monte Carlo studies, and the bootstrap."""

from spatialpanel.simulation.draw import simulate
from spatialpanel.simulation.intervals import Bootstrap, Resampled
from spatialpanel.simulation.performance import MonteCarlo
from spatialpanel.simulation.resample import bootstrap
from spatialpanel.simulation.study import monte_carlo

__all__ = ["Bootstrap", "MonteCarlo", "Resampled", "bootstrap", "monte_carlo", "simulate"]
