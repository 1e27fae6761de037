import numpy as np
import pytest
from dense import dynamic as dense
from dense.panels import weights

import spatialpanel as sp

INDEX = ("unit", "time")


def fit(formula, data, W, name="unconditional", **options):
    return sp.fit(formula, data, W, index=INDEX, method=sp.DynamicML(name), **options)


def check_peak(result, data, W, by_time, held=()):
    """The estimates maximise the dense density, and the errors are from its curvature."""
    from scipy.optimize import minimize_scalar

    names = {"lag(y)": "tau", "W(lag(y))": "eta", "lambda": "delta", "rho": "rho"}
    point = {"tau": 0.0, "eta": 0.0, "delta": 0.0}
    point |= {names[n]: v for n, v in result.params.items() if n in names}
    free = [n for n in result.params.index if n in names and n not in held]

    def at(x):
        moved = dict(zip([*(names[n] for n in free), "xi"], x, strict=True))
        return dense.unconditional_llf(data, W, by_time, **(point | moved))

    def gradient(x):
        return dense.jacobian(lambda v: np.array([at(v)[0]]), x, 1e-4)[0]

    x = result.params[free].to_numpy()
    best = minimize_scalar(lambda xi: -at([*x, xi])[0], bounds=(0, 5), method="bounded")
    x = np.append(x, best.x)
    size = len(x) - (best.x < 1e-4)
    covariance = np.linalg.inv(-dense.jacobian(gradient, x, 1e-4)[:size, :size])
    np.testing.assert_allclose(covariance @ gradient(x)[:size], 0, atol=1e-4)
    assert result.params["x"] == pytest.approx(at(x)[1], abs=1e-5)
    if not held:
        errors = np.sqrt(covariance.diagonal())[: len(free)]
        np.testing.assert_allclose(result.bse[free], errors, rtol=1e-3)


@pytest.mark.parametrize(
    ("right", "kind", "by_time", "error"),
    [
        ("lag(y) + W(lag(y)) + W(y)", "row", False, None),
        ("lag(y) + W(lag(y)) + W(y)", "row", True, None),
        ("lag(y) + W(y)", "asymmetric", True, None),
        ("lag(y) + W(y)", "islands", False, "sar"),
        ("lag(y)", "row", True, "sar"),
        ("W(lag(y))", "row", False, None),
    ],
)
def test_the_unconditional_fit_maximises_the_density_of_the_differences(
    right, kind, by_time, error
):
    W = weights(kind, 24)
    data = dense.simulate(W, 4, rho=0.3 * bool(error))
    result = fit(f"y ~ {right} + x | fe(unit{', time' * by_time})", data, W, error=error)
    check_peak(result, data, W, by_time)


def test_the_mixed_estimator_keeps_the_corrected_lambda_and_maximises_the_rest():
    W = weights("row", 24)
    data, formula = dense.simulate(W, 4), f"{dense.GENERAL} | fe(unit)"
    mixed, corrected = fit(formula, data, W, "mixed"), fit(formula, data, W, "analytic")
    assert mixed.params["lambda"] == pytest.approx(corrected.params["lambda"])
    assert mixed.bse["lambda"] == pytest.approx(corrected.bse["lambda"])
    check_peak(mixed, data, W, False, held=("lambda",))


def test_a_regressor_unknown_in_the_initial_period_is_used_from_the_next():
    W = weights("row", 200)
    result = fit("y ~ lag(y) + x + lag(x) + W(y) | fe(unit)", dense.simulate(W, 4, eta=0), W)
    assert (np.abs(result.params - [0.4, 1, 0, 0.3]) < 3 * result.bse).all()


def test_an_explosive_process_is_refused():
    W = weights("row", 40)
    with pytest.raises(sp.ModelError, match="stationary"):
        fit("y ~ lag(y) + x | fe(unit)", dense.simulate(W, 5, 1.3, 0, 0, burn=3), W)
