"""Arguments that describe a ``Dense`` model to the library, and true values to draw it from."""

import numpy as np
from scipy.sparse import csr_array

VALUES = {"Intercept": 1.0, "x1": 1.0, "x2": -0.5, "W(x1)": 0.5}


def truth(model):
    radius = np.abs(np.linalg.eigvals(model.big_W)).max()
    p = {name: VALUES[name] for name in model.X}
    if model.lag:
        p["lambda"] = 0.35 / radius
    p |= {"phi" if name == "unit" else f"phi_{name}": 1.0 for name in model.random}
    rho = 5.0 if "sec" in model.error else 0.15 if "decay" in model.error else 0.4 / radius
    if model.error not in ("", "ar1"):
        p["rho"] = rho
    if model.spatial == "own":
        p["rho_mu"] = 1.2 * rho
    if "ar1" in model.error:
        p["psi"] = 0.4
    return p


def arguments(model, decay=None):
    """Keywords for ``fit``; ``decay`` is the library's settings class for distance decay."""
    error = model.error or None
    if "decay" in model.error:
        error = decay(("east", "north"))
        error = error + "ar1" if "ar1" in model.error else error
    return {
        "formula": model.formula,
        "data": model.data,
        "W": model.W,
        "index": ("unit", "time"),
        "error": error,
        "W_error": None if model.W_error is None else csr_array(model.W_error),
        "weights": "w" if model.weighted else None,
    }


def fitted(result):
    """A result's parameters, as ``Dense`` takes them."""
    return {**result.params.to_dict(), "sigma2": result.sigma2}
