"""Impacts from the full matrix S = ∂y/∂x′ over all rows."""

import numpy as np
from dense.gaussian import slope
from numpy.linalg import inv


def multiplier(p, W, response):
    """``response(p)`` is the derivative of Xβ in the regressor, a matrix."""
    return inv(np.eye(len(W)) - p.get("lambda", 0.0) * W) @ response(p)


def averages(S):
    direct, total = np.trace(S) / len(S), S.sum() / len(S)
    return np.array([direct, total - direct, total])


def unit_means(data):
    unit = data["unit"].to_numpy()
    Z = unit[:, None] == np.unique(unit)
    return (Z / Z.sum(axis=0)).T


def by_unit(S, data):
    own = S.diagonal()
    return unit_means(data) @ np.column_stack([own, S.sum(axis=1) - own, S.sum(axis=0) - own])


def of_change(S, data, change):
    return unit_means(data) @ S @ [change.get(unit, 0.0) for unit in data["unit"].tolist()]


def by_order(p, W, steps, orders):
    """``steps(p)`` lists the parts of the response that have taken 0, 1, ... steps."""
    lam, parts = p.get("lambda", 0.0), steps(p)
    rows, reached = [], 0 * W
    for q in range(orders + 1):
        reached = lam * W @ reached + (parts[q] if q < len(parts) else 0.0)
        rows.append(averages(reached))
    return np.array([*rows, averages(multiplier(p, W, lambda _: sum(parts))) - sum(rows)])


def delta(function, p, covariance):
    """A function of the parameters and its standard errors. ``covariance`` is labelled."""
    gradient = np.stack([slope(function, p, name) for name in covariance.index], axis=-1)
    return function(p), np.sqrt((gradient @ covariance.to_numpy() * gradient).sum(axis=-1))
