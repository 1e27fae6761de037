"""The Gaussian model y = λWy + Xβ + Dα + u on full matrices, straight from its definition."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from dense.panels import distances, dummies, over_rows
from numpy.linalg import inv, slogdet
from scipy.linalg import null_space, orth

_NESTED = ("region", "same")


@dataclass
class Dense:
    """Parameters are a mapping with the library's names. ``fixed`` and ``random`` list columns;
    a fixed effect may also be ``"a:b"`` or ``"trend"``."""

    data: pd.DataFrame
    W: object
    lag: bool = False
    durbin: bool = False
    error: str = ""
    fixed: tuple = ()
    random: tuple = ()
    spatial: str = "none"
    weighted: bool = False
    W_error: object = None

    def __post_init__(self):
        data = self.data
        self.n = len(data)
        self.eye = np.eye(self.n)
        self.big_W = over_rows(self.W, data)
        self.M = self.W if self.W_error is None else self.W_error
        self.big_M = over_rows(self.M, data)
        self.X = data[["x1", "x2"]].copy()
        if self.durbin:
            self.X["W(x1)"] = self.big_W @ data["x1"]
        if not self.fixed:
            self.X.insert(0, "Intercept", 1.0)
        parts = [
            dummies(data, "unit") * data[["time"]].to_numpy()
            if name == "trend"
            else dummies(data, *name.split(":"))
            for name in self.fixed
        ]
        self.D = orth(np.hstack(parts)) if parts else np.zeros((self.n, 0))

    @property
    def formula(self):
        effects = ["trend(unit)" if name == "trend" else f"fe({name})" for name in self.fixed]
        for name in self.random:
            own = self.spatial != "none" and (name == "unit" or (name, self.spatial) == _NESTED)
            effects.append(f"re({name}, spatial='{self.spatial}')" if own else f"re({name})")
        right = "x1 + x2" + " + W(x1)" * self.durbin + " + W(y)" * self.lag
        return f"y ~ {right}" + (" | " + " + ".join(effects) if effects else "")

    def spread(self, inner, M, rho, units):
        """The covariance of a spatial process whose draws have covariance ``inner``."""
        eye = np.eye(len(M))
        if "sma" in self.error:
            return (eye + rho * M) @ inner @ (eye + rho * M).T
        if "sec" in self.error:
            return inner + rho * M @ inner @ M.T
        if "decay" in self.error:
            points = self.data.groupby("unit")[["east", "north"]].first().to_numpy()
            root = np.linalg.cholesky(np.exp(-distances(points) / rho))
            return (root @ root.T)[np.ix_(units, units)] * inner
        return inv(eye - rho * M) @ inner @ inv(eye - rho * M).T

    def omega(self, p):
        unit, time = self.data["unit"].to_numpy(), self.data["time"].to_numpy()
        psi, decay = p.get("psi", 0.0), "decay" in self.error
        same = np.ones((self.n, self.n)) if decay else unit[:, None] == unit
        inner = same * psi ** np.abs(time[:, None] - time) / (1 - psi**2)
        if self.weighted:
            inner = inner / np.sqrt(np.outer(self.data["w"], self.data["w"]))
        outer = np.zeros_like(inner)
        for name in self.random:
            phi, Z = p["phi" if name == "unit" else f"phi_{name}"], dummies(self.data, name)
            if name == "unit" and self.spatial == "same":
                inner = inner + phi * same
            elif (name, self.spatial) == _NESTED:
                inner = inner + phi * Z @ Z.T
            elif name == "unit" and self.spatial == "own":
                size = Z.shape[1]
                draws = np.ones((size, size)) if decay else np.eye(size)
                outer += phi * Z @ self.spread(draws, self.M, p["rho_mu"], np.arange(size)) @ Z.T
            else:
                outer += phi * Z @ Z.T
        return outer + (self.spread(inner, self.big_M, p["rho"], unit) if "rho" in p else inner)

    def A(self, p):
        return self.eye - p.get("lambda", 0.0) * self.big_W

    def trend(self, p):
        return self.X.to_numpy() @ np.array([p[name] for name in self.X])

    def simulate(self, p, seed=0):
        """Draw y with σ² = 1 into ``data``."""
        rng = np.random.default_rng([seed, 1])  # not the stream that drew the regressors
        u = np.linalg.cholesky(self.omega(p)) @ rng.normal(size=self.n)
        effects = self.D @ (self.D.T @ (2 * rng.normal(size=self.n) + self.data["x1"]))
        self.data["y"] = np.linalg.solve(self.A(p), self.trend(p) + effects + u)
        return self.data

    def projector(self, p):
        """Π = F(F′ΩF)⁻¹F′, where F spans what D does not."""
        F = null_space(self.D.T) if self.fixed else self.eye
        return F @ inv(F.T @ self.omega(p) @ F) @ F.T

    def residuals(self, p):
        return self.omega(p) @ self.projector(p) @ (self.A(p) @ self.data["y"] - self.trend(p))

    def loglik(self, p, transformed=False):
        """With dummies, or of Lee and Yu's transformed model F′y."""
        F = null_space(self.D.T) if transformed else self.eye
        u, S = F.T @ self.residuals(p), p["sigma2"] * F.T @ self.omega(p) @ F
        jacobian = slogdet(F.T @ self.A(p) @ F)[1]
        return jacobian - (slogdet(2 * np.pi * S)[1] + u @ inv(S) @ u) / 2

    def covariance(self, p, transformed=False):
        """The inverse of the expected information of y ~ N(m, S), dummies included."""
        F = null_space(self.D.T) if transformed else self.eye
        effects = self.A(p) @ self.data["y"] - self.trend(p) - self.residuals(p)

        def moments(q):
            reach = inv(F.T @ self.A(q) @ F)
            S = q["sigma2"] * reach @ F.T @ self.omega(q) @ F @ reach.T
            return reach @ F.T @ (self.trend(q) + effects), S

        precision = inv(moments(p)[1])
        means = np.column_stack([slope(lambda q: moments(q)[0], p, name) for name in p])
        if not transformed:
            means = np.hstack([means, inv(self.A(p)) @ self.D])
        information = means.T @ precision @ means
        spreads = np.array([precision @ slope(lambda q: moments(q)[1], p, name) for name in p])
        information[: len(p), : len(p)] += np.einsum("iab,jba->ij", spreads, spreads) / 2
        return pd.DataFrame(inv(information)[: len(p), : len(p)], list(p), list(p))

    def score_forms(self, p):
        """Each score, with α concentrated out, as a′r + r′Mr in r = Ay − Xβ − Dα."""
        P, G = self.projector(p) / p["sigma2"], self.big_W @ inv(self.A(p))
        forms = {name: (P @ self.X[name], 0 * P) for name in self.X}
        mean = self.A(p) @ self.data["y"] - self.residuals(p)
        for name in [name for name in p if name not in forms]:
            change = slope(lambda q: q["sigma2"] * self.omega(q), p, name)
            forms[name] = (
                (P @ G @ mean, G.T @ P) if name == "lambda" else (0 * mean, P @ change @ P / 2)
            )
        return {name: forms[name] for name in p}

    def centred_scores(self, p):
        """The concentrated scores less their expectations."""
        u, S = self.residuals(p), p["sigma2"] * self.omega(p)
        return np.array(
            [a @ u + u @ M @ u - np.trace(M @ S) for a, M in self.score_forms(p).values()]
        )


def slope(function, p, name):
    step = 1e-5 * max(abs(p[name]), 0.1)
    return (function({**p, name: p[name] + step}) - function({**p, name: p[name] - step})) / (
        2 * step
    )
