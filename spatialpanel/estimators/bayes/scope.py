"""The models that the sampler covers, and the reason for each that it does not."""

from __future__ import annotations

from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.dynamic.choice import lasts
from spatialpanel.estimators.model import Model

#: The kernel interpolates over at most so many parameters of the errors.
_MOST_PARAMETERS = 3


def has_nickell_bias(model: Model) -> bool:
    return model.design.dynamic and any(lasts(model, e.grouping) for e in model.design.fixed)


def has_initial_condition(model: Model) -> bool:
    return model.design.dynamic and any(lasts(model, e.grouping) for e in model.design.random)


def check_model(model: Model, student: bool) -> None:
    design, errors = model.design, model.errors
    if design.endogenous:
        raise ModelError("A Bayesian fit takes no instruments. Pass method='gm' or 'gmm'.")
    if design.common is not None:
        raise ModelError(f"A Bayesian fit does not cover {design.common.text}. Use method='ml'.")
    if student:
        _check_student(model)
    elif len(errors.parameters) > _MOST_PARAMETERS:
        raise ModelError(
            f"A Bayesian fit covers at most {_MOST_PARAMETERS} parameters of the errors, and this "
            f"model has {listing([p.name for p in errors.parameters])}. Use method='ml'."
        )
    if model.design.dynamic and errors.spec.serial:
        raise ModelError(
            "With AR(1) errors a lag of the response is endogenous, which a Bayesian fit does not "
            "allow for. Use method='ml', or a second lag in place of 'ar1'."
        )
    if has_initial_condition(model):
        _check_initial(model)


def _check_student(model: Model) -> None:
    spec = model.errors.spec
    if spec.serial or spec.spatial not in (None, "sar") or model.errors.effects_process:
        raise ModelError(
            "Student's errors go with error=None or 'sar', and not with re(spatial='own'). "
            "Use innovations='normal' for this model."
        )
    if model.fixed and not model.restricted:
        raise ModelError(
            "With Student's errors the fixed effects are drawn, so they cannot be concentrated "
            "out as correction='none' asks. Leave that out, or use innovations='normal'."
        )


def _check_initial(model: Model) -> None:
    lasting = [e for e in model.design.random if lasts(model, e.grouping)]
    plain = all(e.grouping.role == "unit" and e.spatial == "none" for e in lasting)
    if not plain or has_nickell_bias(model):
        unit = model.design.panel.units.name
        raise ModelError(
            "With a lag of the response, the first observations hold the random effects too. A "
            f"Bayesian fit allows for that only in plain re({unit}), beside effects of periods. "
            f"Use that or fe({unit})."
        )
