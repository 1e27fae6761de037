"""Impacts from the full matrix S = ∂y/∂x′ over all rows."""

import numpy as np
from dense.gaussian import slope
from dense.panels import dummies
from numpy.linalg import inv, matrix_power


def multiplier(p, W, response):
    """``response(p)`` is the derivative of Xβ in the regressor, a matrix."""
    return inv(np.eye(len(W)) - p.get("lambda", 0.0) * W) @ response(p)


def averages(S):
    direct, total = np.trace(S) / len(S), S.sum() / len(S)
    return np.array([direct, total - direct, total])


def unit_means(data):
    Z = dummies(data, "unit")
    return (Z / Z.sum(axis=0)).T


def by_unit(S, data):
    own = S.diagonal()
    return unit_means(data) @ np.column_stack([own, S.sum(axis=1) - own, S.sum(axis=0) - own])


def of_change(S, data, change):
    return unit_means(data) @ S @ data["unit"].map(change).fillna(0.0).to_numpy()


def by_order(p, W, steps, orders):
    """``steps(p)`` lists the parts of the response that have taken 0, 1, ... steps."""
    lam, parts = p.get("lambda", 0.0), steps(p)
    rows = [
        averages(sum(matrix_power(lam * W, q - s) @ part for s, part in enumerate(parts[: q + 1])))
        for q in range(orders + 1)
    ]
    return np.array([*rows, averages(multiplier(p, W, lambda _: sum(parts))) - sum(rows)])


def delta(function, p, covariance):
    """A function of the parameters and its standard errors. ``covariance`` is labelled."""
    gradient = np.stack([slope(function, p, name) for name in covariance.index], axis=-1)
    return function(p), np.sqrt((gradient @ covariance.to_numpy() * gradient).sum(axis=-1))
