"""Predictors on full matrices. ``model`` is a ``Dense`` over the fitted and new rows together."""

import numpy as np
from dense.gaussian import slope
from dense.panels import dummies
from numpy.linalg import inv, pinv


def weights_on_residuals(model, p, old, kind):
    """P, with a row for every row and a column for each fitted one."""
    omega, D = model.omega(p), model.D
    precision = inv(omega[np.ix_(old, old)])
    gls = pinv(D[old].T @ precision @ D[old], 1e-10) @ D[old].T @ precision
    P = D @ gls
    if kind == "blup":
        P = P + omega[:, old] @ precision @ (np.eye(old.sum()) - D[old] @ gls)
    return P


def predict(model, p, old, kind):
    """On every row. The new rows must be whole periods, or the model free of a lag."""
    rest = (model.A(p) @ model.data["y"].to_numpy() - model.trend(p))[old]
    level = model.trend(p) + weights_on_residuals(model, p, old, kind) @ rest
    return level if kind == "trend" else inv(model.A(p)) @ level


def spread_of(function, p, covariance):
    """g′Vg over the parameters in the labelled ``covariance``."""
    g = np.column_stack([slope(function, p, name) for name in covariance.index])
    return (g @ covariance.to_numpy() * g).sum(axis=1)


def forecast_variance(model, p, old, kind):
    """Of the error of prediction at known parameters."""
    R = np.eye(model.n)
    R[:, old] -= weights_on_residuals(model, p, old, kind)
    R = R if kind == "trend" else inv(model.A(p)) @ R
    return p["sigma2"] * (R @ model.omega(p) @ R.T).diagonal()


def leave_one_out(model, p):
    """Universal kriging of each row from all others: the predictions and their variances."""
    reach = inv(model.A(p))
    S, F, mean = reach @ model.omega(p) @ reach.T, reach @ model.D, reach @ model.trend(p)
    y, found = model.data["y"].to_numpy(), []
    for i in range(model.n):
        rest = np.arange(model.n) != i
        system = np.block([[S[np.ix_(rest, rest)], F[rest]], [F[rest].T, 0 * F.T @ F]])
        right = np.concatenate([S[rest, i], F[i]])
        solved = np.linalg.solve(system, right)
        value = mean[i] + solved[: model.n - 1] @ (y - mean)[rest]
        found.append((value, p["sigma2"] * (S[i, i] - solved @ right)))
    return np.array(found).T


def random_effects(model, p, name):
    """An effect's mean on each of its levels, predicted; and the variance at known parameters."""
    phi = "phi" if name == "unit" else f"phi_{name}"
    own, Z = model.omega(p) - model.omega({**p, phi: 0.0}), dummies(model.data, name)
    mean, projector = (Z / Z.sum(axis=0)).T, model.projector(p)
    values = mean @ own @ projector @ (model.A(p) @ model.data["y"].to_numpy() - model.trend(p))
    return values, p["sigma2"] * (mean @ (own - own @ projector @ own) @ mean.T).diagonal()


def with_dummies(model, p, D):
    """α̂ for the columns of D, and the inverse information of the parameters and then α."""
    precision = inv(model.omega(p))
    rest = model.A(p) @ model.data["y"].to_numpy() - model.trend(p)
    alpha = np.linalg.solve(D.T @ precision @ D, D.T @ precision @ rest)

    def mean(q):
        return inv(model.A(q)) @ (model.trend(q) + D @ alpha)

    def covariance(q):
        return q["sigma2"] * inv(model.A(q)) @ model.omega(q) @ inv(model.A(q)).T

    precision = inv(covariance(p))
    means = np.column_stack([*(slope(mean, p, name) for name in p), inv(model.A(p)) @ D])
    information = means.T @ precision @ means
    spreads = np.array([precision @ slope(covariance, p, name) for name in p])
    information[: len(p), : len(p)] += np.einsum("iab,jba->ij", spreads, spreads) / 2
    return alpha, inv(information), means
