"""Several spatial lags of the response, weights with an estimated decay, variances by group.

    y = Σ_j λ_j W_j y + Xβ + Dα + u

``dispatch`` serves ``fit``. Other estimators call ``engine.fit_lags``, which is not imported here
so that ``import spatialpanel`` stays small:

    fit_lags(model, vcov, lags, groups=None, variances=()) -> LagsEstimate

``model``
    A standard ``Model``, for its X, y, effects, errors and correction. Its own lag is ignored.
``lags``
    A mapping from ``Parameter`` to ``PanelWeights``, which may be empty. Any matrices will do:
    rows may be zero, row sums may differ, and a period in which a matrix has no entries costs
    that matrix nothing, so the determinant of a λ for each period separates.
``groups``, ``variances``
    Each row's group, 0 to G − 1, and a ``Parameter`` for each group but the first. It is the
    ratio of that group's remainder variance to the first's, which is ``sigma2``.

``values`` are β, the λ_j, θ and the ratios; ``split()`` parts them. ``results.families.lags`` reads
the estimate, and its ``LagsReading`` may be subclassed. Impacts for other rows than the usual ones
come from ``lag_impacts.analyse(estimate, rows, asked)`` beside it. To predict new data, give the
design a recipe whose ``apply`` also puts each lag's matrix in ``weights``, under its parameter's
name, and the groups in ``extras[family.GROUPS]``; without those, new data are refused.
"""

from spatialpanel.estimators.lags.settings import EstimatedWeights

__all__ = ["EstimatedWeights"]
