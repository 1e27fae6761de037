"""Panel unit-root statistics from their definitions: a loop over units, and explicit matrices.

A panel is a list of series, or an array with a row for each unit.
"""

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

INDEX = ("unit", "time")


def walks(units, periods, seed=0, root=1.0, serial=0.0, loading=0.0):
    rng = np.random.default_rng(seed)
    y = rng.standard_normal((units, periods))
    y += loading * rng.uniform(0.5, 1.5, (units, 1)) * rng.standard_normal(periods)
    for coefficient in (serial, root):
        for t in range(1, periods):
            y[:, t] += coefficient * y[:, t - 1]
    return y


def frame(panel):
    return pd.DataFrame(
        {
            "unit": np.repeat(np.arange(len(panel)), [len(y) for y in panel]),
            "time": np.concatenate([np.arange(len(y)) for y in panel]),
            "y": np.concatenate(list(panel)),
        }
    )


def deterministic(times, trend):
    return np.vander(np.asarray(times, float), {"n": 0, "c": 1, "ct": 2}[trend], increasing=True)


def changes(y, times, lags):
    return np.array([[y[t - j] - y[t - j - 1] for j in lags] for t in times]).reshape(
        len(times), -1
    )


def maker(X):
    return np.eye(len(X)) - X @ np.linalg.pinv(X)


def adf(y, p, trend, first=None, mean=None):
    """The t-ratios (the level first, the last lag last), the RSS and the design's shape."""
    times = np.arange(p + 1 if first is None else first, len(y))
    columns = [y[times - 1], deterministic(times, trend)]
    if mean is not None:
        columns += [mean[times - 1], changes(mean, times, range(p + 1))]
    X, dy = np.column_stack([*columns, changes(y, times, range(1, p + 1))]), y[times] - y[times - 1]
    rss, inverse = dy @ maker(X) @ dy, np.linalg.inv(X.T @ X)
    t = inverse @ X.T @ dy / np.sqrt(np.diag(inverse) * rss / (len(X) - X.shape[1]))
    return t, rss, X.shape


def order(y, rule, most, trend, mean=None):
    fits = [adf(y, p, trend, most + 1, mean) for p in range(most + 1)]
    if rule == "t-stat":
        return max([0] + [p for p in range(1, most + 1) if abs(fits[p][0][-1]) >= 1.96])
    n = len(y) - most - 1
    penalty = {"aic": 2, "bic": np.log(n), "hqic": 2 * np.log(np.log(n))}[rule]
    return int(np.argmin([np.log(rss / n) + penalty * k / n for _, rss, (_, k) in fits]))


def levin_lin_chu(panel, p, trend, bandwidth, mu, sigma):
    e, v, ratios = [], [], []
    for y in panel:
        times = np.arange(p + 1, len(y))
        M = maker(np.hstack([deterministic(times, trend), changes(y, times, range(1, p + 1))]))
        change, level = M @ (y[times] - y[times - 1]), M @ y[times - 1]
        s = np.sqrt(change @ maker(level[:, None]) @ change / len(times))
        every = np.arange(1, len(y))
        dy = maker(deterministic(every, trend)) @ np.diff(y)
        kernel = np.maximum(1 - np.abs(every[:, None] - every) / (bandwidth + 1), 0)
        e.append(change / s), v.append(level / s)
        ratios.append(np.sqrt(dy @ kernel @ dy / len(dy)) / s)
    e, v = np.concatenate(e), np.concatenate(v)
    delta = v @ e / (v @ v)
    variance = np.mean((e - delta * v) ** 2)
    error = np.sqrt(variance / (v @ v))
    return (delta / error - len(e) * np.mean(ratios) / variance * error * mu) / sigma


def breitung(panel, p, trend):
    top = bottom = 0.0
    for y in panel:
        times = np.arange(p + 1, len(y))
        X, dy, n = changes(y, times, range(1, p + 1)), y[times] - y[times - 1], len(times)
        if trend == "ct":
            alpha = np.linalg.lstsq(np.column_stack([np.ones(n), X]), dy, rcond=None)[0][1:]
            du = dy - X @ alpha
            u = y[times - 1] - sum(a * y[times - 2 - j] for j, a in enumerate(alpha))
            variance, steps = du.var(ddof=1), range(n - 1)
            dy = [np.sqrt((n - s - 1) / (n - s)) * (du[s] - du[s + 1 :].mean()) for s in steps]
            level = np.array([u[s] - u[0] - s * du.mean() for s in steps])
        else:
            dy, level = maker(X) @ dy, maker(X) @ (y[times - 1] - (trend == "c") * y[p])
            variance = dy @ dy / (n - 1)
        top, bottom = top + level @ dy / variance, bottom + level @ level / variance
    return top / np.sqrt(bottom)


def choi_series(panel, trend):
    """Each series detrended by GLS, and then less the period's mean."""
    periods = panel.shape[1]
    root = 1 + {"c": -7.0, "ct": -13.5}[trend] / periods
    Q, Z = np.eye(periods) - root * np.eye(periods, k=-1), deterministic(range(periods), trend)
    left = np.array([y - Z @ np.linalg.lstsq(Q @ Z, Q @ y, rcond=None)[0] for y in panel])
    return left - left.mean(axis=0)


def chang(y, p, trend):
    """One unit's IV t-ratio, with the recursive trend refitted by least squares at each period."""
    times, drift = np.arange(p + 1, len(y)), (trend == "ct") * np.diff(y).mean()
    level = np.array([(maker(deterministic(range(t), trend)) @ y[:t])[-1] for t in times])
    current = level + y[times] - y[times - 1] - drift
    c = 3 / np.sqrt(np.sum((np.diff(y) - drift) ** 2))
    lags = changes(y, times, range(1, p + 1)) - drift
    X, Z = np.column_stack([level, lags]), np.column_stack([level * np.exp(-c * abs(level)), lags])
    inverse = np.linalg.inv(Z.T @ X)
    beta = inverse @ Z.T @ current
    covariance = np.mean((current - X @ beta) ** 2) * inverse @ Z.T @ Z @ inverse.T
    return (beta[0] - 1) / np.sqrt(covariance[0, 0])


def phillips_sul_series(panel, p, trend):
    """(δ⊥′Σδ⊥)^−½ δ⊥′y, with δ from a general optimiser; and the unit that is dropped."""
    times, shocks = np.arange(p + 1, panel.shape[1]), []
    for y in panel:
        drift = deterministic(times, "c" if trend == "ct" else "n")
        X = np.hstack([drift, changes(y, times, range(1, p + 1))])
        shocks.append(maker(X) @ (y[times] - y[times - 1]))
    moments = np.array(shocks) @ np.array(shocks).T
    scale, pairs = np.sqrt(np.diag(moments)), np.triu_indices(len(panel), 1)
    M = moments / np.outer(scale, scale)
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    fit = least_squares(lambda d: (M - np.outer(d, d))[pairs], np.full(len(M), 0.5), **tight)
    delta, sigma = fit.x * scale, (1 - fit.x**2) * scale**2
    d = delta / np.sqrt(sigma) / np.linalg.norm(delta / np.sqrt(sigma))
    pivot = int(np.abs(d).argmax())
    w = d + np.sign(d[pivot]) * np.eye(len(d))[pivot]
    basis = np.delete(np.eye(len(d)) - 2 * np.outer(w, w) / (w @ w), pivot, axis=1)
    perpendicular = basis / np.sqrt(sigma)[:, None]
    np.testing.assert_allclose(perpendicular.T @ delta, 0, atol=1e-10)
    values, vectors = np.linalg.eigh(perpendicular.T @ np.diag(sigma) @ perpendicular)
    return vectors / np.sqrt(values) @ vectors.T @ perpendicular.T @ panel, pivot
