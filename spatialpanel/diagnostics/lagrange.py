"""Lagrange multiplier tests for a spatial lag and a spatial error, and Moran's I."""

from __future__ import annotations

from dataclasses import replace

from spatialpanel.diagnostics.conventions import demeaned_as_pooled, follows
from spatialpanel.diagnostics.laws import normal_test
from spatialpanel.diagnostics.nested import is_least_squares, score_test, scores
from spatialpanel.diagnostics.ordinary import LeastSquares
from spatialpanel.diagnostics.refit import Fitted, Relatives
from spatialpanel.diagnostics.scores import Scores
from spatialpanel.errors import ModelError
from spatialpanel.inference import HypothesisTest

NO_LAG = "no spatial lag of the response (lambda = 0)"
NO_ERROR = "no spatial correlation of the errors (rho = 0)"


def lm_lag(res: Fitted, *, robust: bool = False, convention: str | None = None) -> HypothesisTest:
    """Test for a spatial lag of the response, keeping the fit's effects and error structure.

    At a pooled least-squares fit it is (e′Wy/σ²)²/(‖MWXβ‖²/σ² + T tr(W² + W′W)) (Anselin, Le Gallo
    and Jayet 2008). ``robust`` estimates neither λ nor ρ and is insensitive to a small ρ (Anselin,
    Bera, Florax and Yoon 1996). ``convention="splm"`` treats demeaned data as if they were pooled.
    """
    name = "Robust LM lag" if robust else "LM lag"
    found = _scores(res, name, convention, lag=True, error=robust)
    return score_test(name, NO_LAG + ", allowing for a small rho" * robust, found, "lambda")


def lm_error(res: Fitted, *, robust: bool = False, convention: str | None = None) -> HypothesisTest:
    """Test for spatially correlated errors, keeping the fit's effects, lag and AR(1).

    At a pooled least-squares fit it is (e′We/σ²)²/(T tr(W² + W′W)). The options are `lm_lag`'s.
    """
    name = "Robust LM error" if robust else "LM error"
    found = _scores(res, name, convention, lag=robust, error=True)
    return score_test(name, NO_ERROR + ", allowing for a small lambda" * robust, found, "rho")


def lm_joint(res: Fitted, *, convention: str | None = None) -> HypothesisTest:
    """Test for a spatial lag and a spatial error at once."""
    name, null = "LM lag and error", "no spatial lag and no spatial error (lambda = rho = 0)"
    found = _scores(res, name, convention, lag=True, error=True)
    return score_test(name, null, found, "lambda", "rho")


def moran(res: Fitted) -> HypothesisTest:
    """Moran's I = (n/S₀) e′We/e′e of the least-squares residuals, pooled or with fixed effects.

    The statistic is I standardised by its exact mean and variance under normal errors, given the
    regressors and effects (Cliff and Ord 1972). The fit's spatial terms are left out.
    """
    name = "Moran's I"
    relatives = Relatives.of(res, name)
    small = replace(relatives.form.without_error(), lag=False)
    relatives.model(replace(small, spatial="sar"))  # Refuses weights without links.
    null = relatives.peak(small)
    if not is_least_squares(null):
        raise ModelError(
            f"{name} needs least-squares residuals, but the model has random effects or AR(1) "
            "errors. Use lm_error, which allows for them."
        )
    fit, weights = LeastSquares(null), relatives.design.error_weights
    value, mean, spread = fit.ratio(fit.derivative("rho"))
    assert weights is not None
    total = sum(float(weights.blocks[b].sum()) for b in weights.block_of)
    scale = len(null.residuals) / (2 * total) if total else float("nan")
    note = f"I = {scale * value:.6g}, against an expected {scale * mean:.6g}."
    return normal_test(name, NO_ERROR, (value - mean) / spread, (note, *relatives.notes))


def _scores(res: Fitted, name: str, convention: str | None, lag: bool, error: bool) -> Scores:
    """The scores with the named parts added, at the fit without them."""
    relatives = Relatives.of(res, name)
    small = large = relatives.form
    if lag:
        small, large = replace(small, lag=False), replace(large, lag=True)
    if error:
        small, large = small.without_error(), replace(large, spatial="sar")
    if not follows(convention, "splm"):
        return scores(relatives, small, large)
    names = [p.name for p in relatives.model(large).parameters if p.role != "regressor"]
    return demeaned_as_pooled(relatives, small, names)
