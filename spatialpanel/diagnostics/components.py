"""Baltagi and his coauthors' tests for random effects beside spatial and serial correlation.

Each family sets the parts of the model that it names. Whatever else the fit has (a spatial
lag, period effects, AR(1)) stays in the null model and is estimated again.
"""

from __future__ import annotations

import numpy as np

from spatialpanel.diagnostics.conventions import conditional_scores, follows
from spatialpanel.diagnostics.lagrange import NO_ERROR, NO_LAG
from spatialpanel.diagnostics.laws import normal_test
from spatialpanel.diagnostics.nested import is_least_squares, score_test, scores
from spatialpanel.diagnostics.ordinary import LeastSquares
from spatialpanel.diagnostics.refit import Fitted, Form, Relatives
from spatialpanel.diagnostics.scores import Scores
from spatialpanel.errors import ModelError, check_option
from spatialpanel.inference import HypothesisTest, chi_squared_test

#: Each part's parameter, the null that it is absent, and its name as a maintained hypothesis.
_PARTS = {
    "lag": ("lambda", NO_LAG, "a spatial lag"),
    "effects": ("phi", "no random unit effects (phi = 0)", "random unit effects"),
    "error": ("rho", NO_ERROR, "spatially correlated errors"),
    "serial": ("psi", "no serial correlation (psi = 0)", "serial correlation"),
}


def baltagi_song_koh(
    res: Fitted, test: str = "joint", *, standardize: bool = False, convention: str | None = None
) -> HypothesisTest:
    """Tests for random unit effects and spatial errors (Baltagi, Song and Koh 2003).

    ``test`` is ``"joint"`` (against positive φ or ρ), ``"joint-two-sided"``, the marginal
    ``"effects"`` or ``"error"``, or the conditional ``"effects|error"`` or ``"error|effects"``.
    The last four are signed and normal, and one-sided for the effects. ``standardize`` gives a
    marginal test its exact mean and variance; ``convention="splm"`` then takes the variance as if
    W were symmetric.
    """
    known = ("joint", "joint-two-sided", "effects", "error", "effects|error", "error|effects")
    check_option("test", test, known)
    splm = follows(convention, "splm")
    name = f"Baltagi-Song-Koh {'standardised ' * standardize}{test}"
    relatives = Relatives.of(res, name, spatial="error" in test or "joint" in test)
    family = ("effects", "error")
    tested, given = _split(test, family)
    small, large = _forms(relatives.form, family, tested, given)
    null, parameter = _null(tested, given), _PARTS[tested[0]][0]
    if standardize:
        if test not in family:
            raise ModelError("standardize applies to the marginal tests, 'effects' and 'error'.")
        z, notes = _standardised(relatives, small, large, parameter, splm)
        return normal_test(name, null, z, notes, one_sided=parameter == "phi")
    found = scores(relatives, small, large)
    if test == "joint":
        return _one_sided_joint(name, null, found)
    if test == "joint-two-sided":
        return score_test(name, null, found, "phi", "rho")
    return normal_test(name, null, found.z(parameter), found.notes, one_sided=parameter == "phi")


def baltagi_song_jung_koh(
    res: Fitted, test: str = "joint", *, convention: str | None = None
) -> HypothesisTest:
    """Tests for random effects, spatial errors and AR(1) (Baltagi, Song, Jung and Koh 2007).

    ``test`` is ``"joint"``, or one of ``"error"`` (their C.1), ``"serial"`` (C.2) and ``"effects"``
    (C.3), each allowing for the other two. ``convention="splm"`` gives splm's conditional
    statistics, which do not have a χ² distribution.
    """
    family = ("effects", "error", "serial")
    check_option("test", test, ("joint", *family))
    splm, name = follows(convention, "splm"), f"Baltagi-Song-Jung-Koh {test}"
    relatives = Relatives.of(res, name)
    tested = family if test == "joint" else (test,)
    given = tuple(part for part in family if part not in tested)
    small, large = _forms(relatives.form, family, tested, given)
    parameters = [_PARTS[part][0] for part in tested]
    if splm and given:
        found = conditional_scores(relatives, small, large, parameters[0])
        # Its information matrix need not be positive definite, which ``Scores`` would refuse.
        statistic = float(found.values @ np.linalg.solve(found.variance, found.values))
        return chi_squared_test(name, _null(tested, given), statistic, 1, notes=found.notes)
    return score_test(name, _null(tested, given), scores(relatives, small, large), *parameters)


def baltagi_liu(res: Fitted, test: str = "joint") -> HypothesisTest:
    """Tests for a spatial lag and random unit effects (Baltagi and Liu 2008).

    ``test`` is ``"joint"``, ``"lag|effects"`` or ``"effects|lag"``.
    """
    check_option("test", test, ("joint", "lag|effects", "effects|lag"))
    name, family = f"Baltagi-Liu {test}", ("lag", "effects")
    relatives = Relatives.of(res, name)
    tested, given = _split(test, family)
    found = scores(relatives, *_forms(relatives.form, family, tested, given))
    return score_test(name, _null(tested, given), found, *(_PARTS[part][0] for part in tested))


def _split(test: str, family: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    if test.startswith("joint"):
        return family, ()
    first, *given = test.split("|")
    return (first,), tuple(given)


def _forms(
    form: Form, family: tuple[str, ...], tested: tuple[str, ...], given: tuple[str, ...]
) -> tuple[Form, Form]:
    """The null and the alternative: of the family's parts, ``given`` alone and with ``tested``."""

    def having(parts: tuple[str, ...]) -> Form:
        return Form(
            lag="lag" in parts if "lag" in family else form.lag,
            spatial=("sar" if "error" in parts else None) if "error" in family else form.spatial,
            serial="serial" in parts if "serial" in family else form.serial,
            unit="plain" if "effects" in parts else "absent",
            time=form.time,
        )

    return having(given), having(given + tested)


def _null(tested: tuple[str, ...], given: tuple[str, ...]) -> str:
    null = " and ".join(_PARTS[part][1] for part in tested)
    return null + ", allowing for " * bool(given) + " and ".join(_PARTS[p][2] for p in given)


def _standardised(
    relatives: Relatives, small: Form, large: Form, parameter: str, splm: bool
) -> tuple[float, tuple[str, ...]]:
    relatives.model(large)
    null, notes = relatives.peak(small), relatives.notes
    if not is_least_squares(null):
        raise ModelError(
            "standardize needs least-squares residuals, but the model has W(y), AR(1) errors or "
            "other random effects. Leave out those, or standardize."
        )
    fit = LeastSquares(null)
    matrix = fit.derivative(parameter)
    if splm and parameter == "rho":
        matrix = fit.weights(parameter)
        notes += ("As in splm, the variance is too small unless W is symmetric.",)
    value, mean, spread = fit.ratio(matrix)
    return (value - mean) / spread, notes


def _one_sided_joint(name: str, null: str, found: Scores) -> HypothesisTest:
    """The score's squared length in the positive quadrant (Gouriéroux, Holly and Monfort 1982).

    For uncorrelated scores, as in a pooled model, it sums the squares of the positive ones, and
    χ²(0), χ²(1) and χ²(2) have the weights ¼, ½ and ¼.
    """
    from scipy.special import chdtrc

    z, correlation = found.efficient(["phi", "rho"])
    step = np.linalg.solve(correlation, z)
    statistic = float(z @ step if step.min() > 0 else max(z.max(), 0.0) ** 2)
    both = np.arccos(correlation[0, 1]) / (2 * np.pi)
    pvalue = chdtrc(1, statistic) / 2 + both * chdtrc(2, statistic) if statistic > 0 else 1.0
    law = "mixture of chi2(0) to chi2(2)"
    return HypothesisTest(name, null, statistic, 2, float(pvalue), law, found.notes)
