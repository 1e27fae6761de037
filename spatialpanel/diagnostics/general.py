"""Baltagi, Egger and Pfaffermayr's (2013) tests within the general random-effects model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar, cast

from spatialpanel.diagnostics.nested import likelihood_ratio, score_test, scores
from spatialpanel.diagnostics.refit import Fitted, Form, Relatives
from spatialpanel.errors import ModelError, check_option, listing
from spatialpanel.estimators.likelihood import maximise
from spatialpanel.estimators.ml import report
from spatialpanel.estimators.robust.settings import VcovArgument, parse_vcov
from spatialpanel.inference import HypothesisTest, check_alpha

R = TypeVar("R", bound=Fitted)

#: Each null's title, its words and the parameters that it restricts, in the pretest's order.
_NULLS = {
    "random": (
        "random effects without spatial correlation",
        "neither the unit effects nor the errors are spatially correlated (rho_mu = rho = 0)",
        ("rho", "rho_mu"),
    ),
    "kkp": (
        "Kapoor, Kelejian and Prucha's model",
        "the unit effects share the errors' spatial process (rho_mu = rho)",
        ("rho_mu",),
    ),
    "anselin": (
        "Anselin's model",
        "the unit effects are not spatially correlated (rho_mu = 0)",
        ("rho_mu",),
    ),
}


def baltagi_egger_pfaffermayr(
    res: Fitted, test: str = "random", *, method: str = "lm"
) -> HypothesisTest:
    """Test a special case of the model whose unit effects have their own spatial parameter.

    ``test`` names the null model: ``"random"``, ``"kkp"`` or ``"anselin"`` (their A, B and C).
    ``method`` is ``"lm"``, which fits only that model, or ``"lr"``.
    """
    check_option("test", test, _NULLS)
    check_option("method", method, ("lm", "lr"))
    name = f"Baltagi-Egger-Pfaffermayr {method.upper()} {test}"
    relatives = Relatives.of(res, name)
    _, null, tested = _NULLS[test]
    small, large = _form(relatives, test), _form(relatives, "general")
    if method == "lr":
        peaks = relatives.peak(small), relatives.peak(large)
        return likelihood_ratio(name, null, *peaks, len(tested), relatives.notes)
    found = scores(relatives, small, large)
    return score_test(name, null, found.tied("rho", "rho_mu") if test == "kkp" else found, *tested)


def pretest(
    res: R, *, alpha: float = 0.05, method: str = "lm", vcov: VcovArgument = "classical"
) -> R:
    """The ML fit of the first random-effects model that is not rejected at level ``alpha``.

    The order is: no spatial correlation, Kapoor–Kelejian–Prucha, Anselin, and last the general
    model. The tests that were run are in the result's ``tests``.
    """
    check_alpha(alpha)
    relatives, covariance = Relatives.of(res, "The pretest estimator"), parse_vcov(vcov)
    if not relatives.form.random:
        raise ModelError("The pretest estimator chooses among random effects: fit with re(unit).")
    if absent := [c for c in covariance.columns if c not in relatives.design.extras]:
        raise ModelError(f"vcov needs the columns {listing(absent)}: pass the same vcov to fit.")
    tests, chosen, title = [], "general", "the general model"
    for candidate, (words, *_) in _NULLS.items():
        tests.append(baltagi_egger_pfaffermayr(relatives, candidate, method=method))
        if tests[-1].pvalue > alpha:
            chosen, title = candidate, words
            break
    estimate = report(maximise(relatives.model(_form(relatives, chosen))), covariance)
    note = (
        f"Pretests at level {alpha:g} chose {title}, whatever the formula says of the effects. "
        "The standard errors do not allow for that choice."
    )
    estimate = replace(estimate, notes=(*estimate.notes, note), tests=tuple(tests))
    return cast(R, cast(Any, type(res))(estimate))


def _form(relatives: Relatives, which: str) -> Form:
    form = replace(relatives.form, spatial="sar", unit="own")
    if which == "kkp":
        # Where units come and go, "same" filters the effects by each period's W, so that only the
        # tied model is nested in the general one.
        return replace(form, unit="same" if relatives.design.panel.balanced else "tied")
    if which == "general":
        return form
    return replace(form, spatial="sar" if which == "anselin" else None, unit="plain")
