"""Models that have no moment estimator here, refused with the reason."""

from __future__ import annotations

from itertools import pairwise

from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import QuasiML, Vcov
from spatialpanel.panel.codes import nested


def check_model(model: Model, vcov: Vcov) -> None:
    design, spec = model.design, model.errors.spec
    if dynamic := [column.name for column in design.columns if column.dynamic]:
        raise ModelError(
            f"method='gm' is for static models, and {listing(dynamic)} is made from the response's "
            "past. Use method='gmm' or method='ml'."
        )
    if spec.serial:
        raise ModelError(
            "method='gm' has no moments for error='ar1'. Use method='ml', or leave it out and "
            "pass vcov='cluster', which allows any serial correlation."
        )
    if spec.spatial not in (None, "sar", "sma"):
        raise ModelError(
            f"method='gm' has no moments for {model.errors.process.title} errors. Use "
            "error='sar' or 'sma', or method='ml'."
        )
    if isinstance(vcov, QuasiML) and model.errors.parameters:
        raise ModelError(
            "vcov='qml' belongs to the likelihood. With method='gm', vcov='robust' allows for "
            "errors that are not normal."
        )
    if design.random:
        _check_random(model, vcov)


def _check_random(model: Model, vcov: Vcov) -> None:
    random = model.design.random
    groupings = sorted((effect.grouping for effect in random), key=lambda g: -len(g.levels))
    chain = all(nested(fine.codes, coarse.codes) for fine, coarse in pairwise(groupings))
    if groupings[0].role != "unit" or not chain:
        names = listing([grouping.name for grouping in groupings])
        raise ModelError(
            f"method='gm' has no moments for random effects of {names}. It takes re(unit) and "
            "re(group/unit); make other effects fixed, or use method='ml'."
        )
    if any(effect.spatial == "own" for effect in random):
        raise ModelError(
            "method='gm' has no moments for re(..., spatial='own'). Use spatial='same', or "
            "method='ml'."
        )
    outside = any(effect.spatial == "none" for effect in random)
    if model.errors.spec.spatial == "sma" and outside and not vcov.model_based:
        raise ModelError(
            "With error='sma', robust moments need every random effect inside the moving average. "
            "Use spatial='same', fixed effects, or vcov='classical'."
        )


def check_estimator(model: Model, estimator: str) -> None:
    if estimator == "within" and "unit" not in model.fixed.roles:
        raise ModelError("GM(estimator='within') needs fe(unit) in the formula.")
    if estimator not in ("auto", "within") and not model.design.random:
        raise ModelError(f"GM(estimator={estimator!r}) needs re(unit) in the formula.")
    if estimator == "between" and model.fixed:
        raise ModelError(
            "GM(estimator='between') uses only the unit means, and takes no fixed effects. "
            "Remove fe(...) from the formula."
        )


def check_quadratic(model: Model) -> None:
    if model.lag is None:
        raise ModelError(
            f"GM(quadratic=True) adds moments for the spatial lag, but W({model.design.response}) "
            "is not in the formula. Add it, or leave the setting out."
        )
    if model.design.random:
        raise ModelError(
            "GM(quadratic=True) takes no random effects. Use fe(unit), or leave the setting out."
        )
    if model.errors.spec.spatial == "sma":
        raise ModelError(
            "GM(quadratic=True) has no moments for error='sma'. Use error='sar', or leave the "
            "setting out."
        )
