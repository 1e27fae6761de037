"""Specification tests from their definitions, on full NT × NT matrices."""

from itertools import combinations

import numpy as np
from dense.panels import dummies, over_rows, skeleton, weights
from scipy import linalg, optimize

RANGES = {"phi": (0, 50), "alpha": (-5, 5)}


def sample(n=14, periods=4, kind="row", missing=0.0, seed=0):
    """A panel with a little of every kind of dependence, and its weights."""
    data, W = skeleton(n, periods, missing, seed), weights(kind, n)
    rng, big = np.random.default_rng(seed + 1), over_rows(W, data)
    big = big / np.abs(big).sum(axis=1).max()
    noise = rng.normal(size=len(data))
    noise += 0.4 * big @ noise + 1.2 * rng.normal(size=n)[data["unit"]]
    data["y"] = 1 + data["x1"] - data["x2"] + 0.2 * big @ data["x1"] + noise
    return data, W


class Gaussian:
    """y = λWy + Xβ + Dα + u after D is transformed away. Parameters left out are zero.

    With a lag, W must map the span of D into itself. ``rho_mu`` is the effects' own parameter,
    or with ``tied`` its excess over ``rho``. The effects' variance is ``phi`` exp(``alpha`` z).
    """

    def __init__(self, data, W, fixed=(), weighted=False, tied=False, X=None):
        self.W, self.big, self.tied = W, over_rows(W, data), tied
        self.units, self.time = dummies(data, "unit"), data["time"].to_numpy()
        self.z = data.groupby("unit")["x1"].mean().to_numpy()
        self.scale = data["w"].to_numpy() ** -0.5 if weighted else np.ones(len(data))
        X = data[["x1", "x2"]].to_numpy() if X is None else X
        if fixed:
            self.F = linalg.null_space(np.hstack([dummies(data, name) for name in fixed]).T)
        else:
            self.F, X = np.eye(len(data)), np.column_stack([np.ones(len(data)), X])
        self.y, self.X = self.F.T @ data["y"].to_numpy(), self.F.T @ X

    def omega(self, p):
        rho, psi = p.get("rho", 0), p.get("psi", 0)
        B = np.linalg.inv(np.eye(len(self.big)) - rho * self.big) * self.scale
        V = self.units @ self.units.T * psi ** np.abs(self.time[:, None] - self.time) / (1 - psi**2)
        omega = B @ V @ B.T
        if "phi" in p:
            own = p.get("rho_mu", 0) + rho * self.tied
            A = self.units @ np.linalg.inv(np.eye(len(self.z)) - own * self.W)
            omega = omega + p["phi"] * A * np.exp(p.get("alpha", 0) * self.z) @ A.T
        return self.F.T @ omega @ self.F

    def filter(self, p):
        return np.eye(len(self.y)) - p.get("lambda", 0) * self.F.T @ self.big @ self.F

    def profile(self, p):
        """The log-likelihood, and the parameters with β and σ² added."""
        root, A, n = np.linalg.cholesky(self.omega(p)), self.filter(p), len(self.y)
        y, X = np.linalg.solve(root, A @ self.y), np.linalg.solve(root, self.X)
        beta = np.linalg.lstsq(X, y, rcond=None)[0]
        sigma2 = np.mean((y - X @ beta) ** 2)
        llf = -n / 2 * (np.log(2 * np.pi * sigma2) + 1) - np.log(root.diagonal()).sum()
        return llf + np.linalg.slogdet(A)[1], {**p, **dict(enumerate(beta)), "sigma2": sigma2}

    def fit(self, free):
        def at(values):
            return self.profile(dict(zip(free, values, strict=True)))

        if not free:
            return at([])
        bounds = [RANGES.get(name, (-0.97, 0.97)) for name in free]
        start = [1.0 if name == "phi" else 0.1 for name in free]
        options = {"ftol": 1e-14, "gtol": 1e-7}
        return at(optimize.minimize(lambda v: -at(v)[0], start, bounds=bounds, options=options).x)

    def moments(self, p):
        inverse = np.linalg.inv(self.filter(p))
        beta = [p[j] for j in range(self.X.shape[1])]
        return inverse @ self.X @ beta, p["sigma2"] * inverse @ self.omega(p) @ inverse.T

    def scores(self, p):
        """The gradient of the log-density of y and its expected information."""
        mean, covariance = self.moments(p)
        precision, slopes = np.linalg.inv(covariance), []
        for name, value in p.items():
            up, down = (self.moments({**p, name: value + step}) for step in (1e-5, -1e-5))
            slopes.append(((up[0] - down[0]) / 2e-5, precision @ (up[1] - down[1]) / 2e-5))
        e = self.y - mean
        r = precision @ e
        gradient = [m @ r + (e @ S @ r - np.trace(S)) / 2 for m, S in slopes]
        information = [
            [a @ precision @ b + np.sum(S * R.T) / 2 for b, R in slopes] for a, S in slopes
        ]
        return np.array(gradient), np.array(information)

    def lm(self, tested, free=()):
        """s′I⁻¹s at the estimates of the model in which only ``free`` are not zero."""
        gradient, information = self.scores({**self.fit(free)[1], **dict.fromkeys(tested, 0.0)})
        return gradient @ np.linalg.solve(information, gradient)

    def standardised(self, A):
        """e′Ae/e′e of least-squares residuals, less its mean, over its standard deviation."""
        M = linalg.null_space(self.X.T)
        roots, e = np.linalg.eigvalsh(M.T @ self.F.T @ (A + A.T) @ self.F @ M / 2), M @ M.T @ self.y
        ratio = e @ self.F.T @ A @ self.F @ e / (e @ e)
        return (ratio - roots.mean()) / np.sqrt(2 * roots.var() / (len(roots) + 2))


def pairs(data, values):
    """For each pair of units with a correlation: the two units, ρ and the shared periods."""
    table = data.assign(v=values).pivot(index="unit", columns="time", values="v").to_numpy()
    found = []
    for i, j in combinations(range(len(table)), 2):
        both = np.isfinite(table[i] + table[j])
        if both.sum() > 1 and np.ptp(table[i, both]) > 0 and np.ptp(table[j, both]) > 0:
            found.append((i, j, np.corrcoef(table[i, both], table[j, both])[0, 1], both.sum()))
    return tuple(map(np.array, zip(*found, strict=True)))
