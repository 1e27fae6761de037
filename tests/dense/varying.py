"""Models whose coefficients vary, on full matrices and straight from their definitions."""

from dataclasses import dataclass

import numpy as np
from dense.panels import dummies, over_rows, skeleton, weights
from numpy.linalg import inv, slogdet
from scipy.linalg import orth


def sample(n=10, periods=24, kind="row", missing=0.0, lam=0.0, rho=0.0, seed=0):
    """Data and W, with slopes, variances and (if ``lam``) a λ that differ by unit."""
    data, W = skeleton(n, periods, missing, seed), weights(kind, n)
    rng, unit = np.random.default_rng([seed, 1]), data["unit"].to_numpy()
    big, eye = over_rows(W, data), np.eye(len(data))
    radius = np.abs(np.linalg.eigvals(big)).max()
    b = np.array([0, 2, -1]) + rng.normal(size=(n, 3)) * [1, 0.7, 0.7]
    u = np.linalg.solve(eye - rho / radius * big, rng.normal(size=len(data)) * (1 + unit % 3) / 2)
    mean = b[unit, 0] + b[unit, 1] * data["x1"] + b[unit, 2] * data["x2"]
    lams = lam / radius * rng.uniform(0.2, 1.4, n)
    data["y"] = np.linalg.solve(eye - lams[unit, None] * big, mean + u)
    return data, W


def gradient(function, x, step=1e-5):
    """The last axis runs over x."""
    moves = step * np.eye(len(x))
    return np.stack([(function(x + d) - function(x - d)) / (2 * step) for d in moves], axis=-1)


@dataclass
class Units:
    """y = ΛWy + Zb + u, where Z has an intercept, x1, x2 and perhaps W(x1) for each unit."""

    data: object
    W: object
    weighted: bool = False
    durbin: bool = False

    def __post_init__(self):
        data = self.data
        self.y, self.D = data["y"].to_numpy(), dummies(data, "unit")
        self.big, self.eye, self.n = over_rows(self.W, data), np.eye(len(data)), self.D.shape[1]
        columns = [np.ones(len(data)), data["x1"], data["x2"]]
        self.X = np.column_stack(columns + [self.big @ data["x1"]] * self.durbin)
        self.Z = (self.D[:, :, None] * self.X[:, None]).reshape(len(data), -1)
        self.periods = dummies(data, "time")
        self.w = data["w"].to_numpy() if self.weighted else np.ones(len(data))

    def precision(self, variances, rho):
        B = self.eye - rho * self.big
        return B.T * (self.w / (self.D @ variances)) @ B

    def gls(self, variances, rho):
        """All units' coefficients, and their covariance."""
        P = self.precision(variances, rho)
        V = inv(self.Z.T @ P @ self.Z)
        return (V @ self.Z.T @ P @ self.y).reshape(self.n, -1), V

    def restricted_loglik(self, variances, rho):
        P, (b, V) = self.precision(variances, rho), self.gls(variances, rho)
        u = self.y - self.Z @ b.ravel()
        return (slogdet(P)[1] + slogdet(V)[1] - u @ P @ u) / 2

    def dispersion(self, variances, rho, random):
        """The sample covariance of the ``random`` coefficients, and its unbiased version."""
        b, V = self.gls(variances, rho)
        V = V.reshape(self.n, b.shape[1], self.n, -1)[:, random][..., random]
        centring = (np.eye(self.n) - 1 / self.n) / (self.n - 1)
        S = np.cov(b[:, random].T)
        return S, S - np.einsum("ij,iajb->ab", centring, V), V.sum(axis=(0, 2)) / self.n**2

    def swamy(self, variances, rho, random):
        """GLS on all rows: the mean, its covariance, and the predicted coefficients with their
        errors' covariance. Columns that are not ``random`` are fixed effects."""
        S, unbiased, _ = self.dispersion(variances, rho, random)
        delta = unbiased if np.linalg.eigvalsh(unbiased)[0] > 0 else S
        kept = np.tile(np.isin(np.arange(self.X.shape[1]), random), self.n)
        Z, G, k = self.Z[:, kept], np.kron(np.eye(self.n), delta), len(random)
        F = np.hstack([self.X[:, random], self.Z[:, ~kept]])
        P = inv(Z @ G @ Z.T + inv(self.precision(variances, rho)))
        C = inv(F.T @ P @ F)
        beta = C @ F.T @ P @ self.y
        pick = np.tile(np.eye(k, len(C)), (self.n, 1))
        gap = pick - G @ Z.T @ P @ F
        own = pick @ beta + G @ Z.T @ P @ (self.y - F @ beta)
        return beta[:k], C[:k, :k], own, G - G @ Z.T @ P @ Z @ G + gap @ C @ gap.T

    def pooled(self, variances, rho, tested):
        """The rise in the weighted sum of squares if ``tested`` are common; each unit's sum."""
        free = ~np.tile(np.isin(np.arange(self.X.shape[1]), tested), self.n)
        F, P = np.hstack([self.X[:, tested], self.Z[:, free]]), self.precision(variances, rho)
        small = self.y - F @ np.linalg.solve(F.T @ P @ F, F.T @ P @ self.y)
        large = self.y - self.Z @ self.gls(variances, rho)[0].ravel()
        squares = self.D.T @ (self.w * (small - rho * self.big @ small) ** 2)
        return small @ P @ small - large @ P @ large, squares

    def period_logliks(self, theta):
        """With a λ for each unit; a unit's row of θ is its coefficients, λ and σ²."""
        theta, periods = theta.reshape(self.n, -1), self.periods
        A, v = (
            self.eye - (self.D @ theta[:, -2])[:, None] * self.big,
            self.D @ theta[:, -1] / self.w,
        )
        e = A @ self.y - self.Z @ theta[:, :-2].ravel()
        logdets = [slogdet(A[np.ix_(rows, rows)])[1] for rows in periods.T > 0]
        return logdets - periods.T @ (np.log(2 * np.pi * v) + e**2 / v) / 2

    def period_scores(self, theta):
        theta, periods = theta.reshape(self.n, -1), self.periods
        A, v = self.eye - (self.D @ theta[:, -2])[:, None] * self.big, self.D @ theta[:, -1]
        e, G = A @ self.y - self.Z @ theta[:, :-2].ravel(), self.big @ inv(A)
        z = e * self.w / v
        rows = [*(self.X.T * z), self.big @ self.y * z - G.diagonal(), (e * z - 1) / (2 * v)]
        return periods.T @ (self.D[:, :, None] * np.transpose(rows)[:, None]).reshape(len(e), -1)

    def impacts(self, b, lams):
        """Of x1: each unit's direct, received and emitted impact, and the matrix on the rows."""
        S = np.diag(self.D @ b[:, 1])
        S = S + (self.D @ b[:, 3])[:, None] * self.big if self.durbin else S
        S = np.linalg.solve(self.eye - (self.D @ lams)[:, None] * self.big, S)
        d, means = S.diagonal(), self.D.T / self.D.sum(axis=0)[:, None]
        return means @ np.column_stack([d, S.sum(axis=1) - d, S.sum(axis=0) - d]), S


@dataclass
class ByRegime:
    """y = Σ_r D_r(λ_r Wy + β_r x1 + θ_r W x1) + γ x2 + unit dummies + u, with variances by regime.

    Parameters are a mapping with the library's names; a name without a regime serves all.
    """

    data: object
    W: object
    column: str

    def __post_init__(self):
        self.big, self.eye = over_rows(self.W, self.data), np.eye(len(self.data))
        self.regime = self.data[self.column].to_numpy()

    def by_row(self, p, name, default=0.0):
        return np.array([p.get(f"{name}[{r}]", p.get(name, default)) for r in self.regime])

    def A(self, p):
        return self.eye - self.by_row(p, "lambda")[:, None] * self.big

    def S(self, p):
        slopes = np.diag(self.by_row(p, "x1")) + self.by_row(p, "W(x1)")[:, None] * self.big
        return np.linalg.solve(self.A(p), slopes)

    def loglik(self, p):
        data, root = self.data, (p["sigma2"] * self.by_row(p, "variance_ratio", 1.0)) ** -0.5
        mean = self.by_row(p, "Intercept") + self.by_row(p, "x2") * data["x2"].to_numpy()
        e = root * (self.A(p) @ (data["y"].to_numpy() - self.S(p) @ data["x1"].to_numpy()) - mean)
        D = orth(root[:, None] * dummies(data, "unit"))
        e -= D @ (D.T @ e)
        return slogdet(self.A(p))[1] + np.log(root / (2 * np.pi) ** 0.5).sum() - e @ e / 2

    def impacts(self, p):
        """Of x1: direct, indirect and total for a change in each regime, and then in all rows."""
        S, masks = self.S(p), [self.regime == r for r in np.unique(self.regime)]
        d, total = S.diagonal(), S.sum(axis=0)
        table = np.column_stack([d, total - d, total])
        return np.array([*(table[rows].mean(axis=0) for rows in masks), table.mean(axis=0)])
