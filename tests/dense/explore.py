"""Autocorrelation statistics from their definitions. x is units × periods; W has one per period."""

from itertools import permutations

import numpy as np
import pandas as pd


def long(x):
    """The table of x, indexed by unit and time, without its missing values."""
    return pd.DataFrame(x).rename_axis(index="unit", columns="time").stack().dropna().to_frame("x")


def pair_terms(kind, x):
    """Periods × units × units, what a link adds; and the global statistic's divisor, less S₀."""
    z, (n, periods) = (x - x.mean(axis=0)).T, x.shape
    if kind == "moran":
        return z[:, :, None] * z[:, None], (z**2).mean()
    if kind == "geary":
        return (z[:, :, None] - z[:, None]) ** 2, 2 * (z**2).sum() / (periods * (n - 1))
    products = x.T[:, :, None] * x.T[:, None] * (1 - np.eye(n))
    return products, products.sum()


def overall(kind, x, W):
    terms, divisor = pair_terms(kind, x)
    return (W * terms).sum() / divisor / (1 if kind == "getis_ord" else W.sum())


def local(kind, x, W):
    if kind == "getis_ord":
        return np.einsum("tij,jt->i", W, x) / (x.sum() - x.sum(axis=1))
    if kind == "star":
        return np.einsum("tij,jt->i", W, x) / x.sum()
    return (W * pair_terms(kind, x)[0]).sum(axis=2).mean(axis=0) / x.var(axis=0).mean()


def with_self(W):
    """Row-standardised weights for G*."""
    star = W + W.max(axis=2)[:, :, None] * np.eye(W.shape[1])
    return star / star.sum(axis=2, keepdims=True)


def every_order(n):
    return np.array(list(permutations(range(n))))


def tails(draws, observed):
    """The shares of draws at least and at most as large, ties included."""
    return (draws >= observed - 1e-12).mean(), (draws <= observed + 1e-12).mean()


def semivariance(x, apart, low, high, lag):
    """Half the mean squared difference, the mean distance and the count, over pairs of rows."""
    found = [
        ((x[i, t] - x[j, t + lag]) ** 2 / 2, apart[i, j])
        for t in range(x.shape[1] - lag)
        for i in range(len(x))
        for j in range(len(x) if lag else i)
        if low < apart[i, j] <= high and not np.isnan(x[i, t] + x[j, t + lag])
    ]
    return *np.mean(found, axis=0), len(found)


def residual_moran(y, X, W):
    """I of the least-squares residuals, its mean and variance (Formánek, 4.2 to 4.4), and e′e."""
    M = np.eye(len(y)) - X @ np.linalg.pinv(X, rcond=1e-10)
    W, e, m = W * len(y) / W.sum(), M @ y, round(np.trace(M))
    MW = M @ W
    mean = np.trace(MW) / m
    square = np.trace(MW @ M @ W.T) + np.trace(MW @ MW) + np.trace(MW) ** 2
    return e @ W @ e / (e @ e), mean, square / (m * (m + 2)) - mean**2, e @ e


def eigenvectors(W):
    """All eigenvalues and vectors of the doubly centred weights, the largest first."""
    M = np.eye(len(W)) - 1 / len(W)
    values, vectors = np.linalg.eigh(M @ (W + W.T) @ M / 2)
    return values[::-1], vectors[:, ::-1]
