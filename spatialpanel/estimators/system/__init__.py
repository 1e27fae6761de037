"""Systems of equations with correlated errors: spatial seemingly unrelated regressions."""

from spatialpanel.estimators.system.settings import SUR, fit_system

__all__ = ["SUR", "fit_system"]
