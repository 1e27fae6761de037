"""Models with common factors from their definitions, with dense matrices throughout.

Parameters are ordered as the regressors, then λ, then ρ. Rows go by period, then unit.
"""

from dataclasses import dataclass

import numpy as np
from dense.panels import dummies, over_rows, skeleton
from scipy.optimize import minimize, root


def simulate(W, periods, lam=0.0, rho=0.0, tau=0.0, factors=1, missing=0.0, seed=0):
    """y = λWy + τ lag(y) + x1 − x2/2 + unit effects + Γf + u, where x1 loads on f too."""
    n, rng, burn = len(W), np.random.default_rng(seed), 10
    f = rng.normal(size=(periods + burn, factors))
    x1, x2, e = rng.normal(size=(3, periods + burn, n))
    x1 += f @ rng.normal(1.0, 1.0, (factors, n))
    y = x1 - x2 / 2 + rng.normal(size=n) + f @ rng.normal(1.0, 1.5, (factors, n))
    y += e @ np.linalg.inv(np.eye(n) - rho * W).T
    inverse = np.linalg.inv(np.eye(n) - lam * W)
    for t in range(1, len(y)):
        y[t] = inverse @ (y[t] + tau * y[t - 1])
    data = skeleton(n, periods).assign(
        y=y[burn:].ravel(), x1=x1[burn:].ravel(), x2=x2[burn:].ravel()
    )
    return data[rng.random(len(data)) >= missing].reset_index(drop=True)


def with_lags(data, W):
    """A balanced panel from its second period on, with ``ly`` and ``Wly``."""
    data = data.assign(ly=data.groupby("unit")["y"].shift()).dropna().reset_index(drop=True)
    return data.assign(Wly=over_rows(W, data) @ data["ly"])


def projector(D):
    return D @ np.linalg.pinv(D, 1e-10)


def derivative(f, p, step=1e-5):
    return np.array([(f(p + h) - f(p - h)) / (2 * step) for h in step * np.eye(len(p))])


@dataclass
class Factored:
    data: object
    W: object
    X: tuple = ("x1", "x2")
    averages: tuple = ()
    r: int = 0
    lag: bool = True
    W_error: object = None
    time: bool = False

    def __post_init__(self):
        data = self.data
        self.n, self.periods = data["unit"].nunique(), data["time"].nunique()
        self.big = over_rows(self.W, data)
        self.big_error = 0 * self.big if self.W_error is None else over_rows(self.W_error, data)
        units, self.eye = dummies(data, "unit"), np.eye(len(data))
        means = [data.groupby("time")[[c]].transform("mean").to_numpy() for c in self.averages]
        self.own = np.hstack([units, *(units * mean for mean in means)])
        self.D = np.hstack([self.own, dummies(data, "time")]) if self.time else self.own

    def filters(self, p):
        lam = p[len(self.X)] if self.lag else 0.0
        return self.eye - lam * self.big, self.eye - p[-1] * self.big_error

    def before_factors(self, p):
        A, B = self.filters(p)
        v = B @ (A @ self.data["y"] - self.data[list(self.X)].to_numpy() @ p[: len(self.X)])
        return v - B @ self.D @ np.linalg.lstsq(B @ self.D, v, rcond=1e-10)[0]

    def components(self, p):
        F, sizes, C = np.linalg.svd(self.before_factors(p).reshape(self.periods, self.n))
        return F[:, : self.r], sizes[: self.r], C[: self.r].T

    def errors(self, p):
        if not self.r:
            return self.before_factors(p)
        F, sizes, C = self.components(p)
        return self.before_factors(p) - (F * sizes @ C.T).ravel()

    def logdet(self, p):
        return sum(np.linalg.slogdet(M)[1] for M in self.filters(p))

    def llf(self, p):
        """With every loading, factor and effect as a parameter."""
        e = self.errors(p)
        return -len(e) / 2 * (np.log(2 * np.pi * e @ e / len(e)) + 1) + self.logdet(p)

    def given_average(self, p):
        """log f(y) − log f(ȳ), on the periods that the averages leave."""
        e, (A, B) = self.errors(p), self.filters(p)
        left = self.periods - 1 - len(self.averages)
        a = np.linalg.solve((B @ A)[: self.n, : self.n].T, np.ones(self.n))
        jacobian = self.logdet(p) / self.periods + np.log(a @ a) / 2
        return left * (jacobian - (self.n - 1) / 2 * np.log(e @ e))

    def sizes(self, p):
        """The mean of ε′M(∂ε/∂p)/σ² and the degrees of freedom, for M with factors as at p."""
        A, B = self.filters(p)
        lost = [B @ self.D]
        if self.r:
            F, _, C = self.components(p)
            lost += [np.kron(F, np.eye(self.n)), np.kron(np.eye(self.periods), C)]
        M = self.eye - projector(np.hstack(lost))
        values, back = dict(zip(self.X, p, strict=False)), 0 * self.eye
        if "ly" in values:
            back = np.eye(len(M), k=-self.n)
        past = (values.get("ly", 0.0) * self.eye + values.get("Wly", 0.0) * self.big) @ back
        response = np.linalg.inv(B @ (A - past))
        made = {"ly": back, "Wly": self.big @ back}
        maps = [made.get(name, 0 * self.eye) for name in self.X] + [self.big] * self.lag
        means = [np.trace(M @ B @ L @ response) for L in maps]
        if self.W_error is not None:
            means.append(np.trace(M @ self.big_error @ np.linalg.inv(B)))
        return np.array(means), M

    def centred_score(self, p):
        means, M = self.sizes(p)
        slope = derivative(lambda q: np.log((self.errors(q) ** 2).sum()), p)
        return -np.trace(M) / 2 * slope - means

    def unequal_variances(self, p, Z):
        """Moon and Weidner's B2 + B3 for the regressor Z, periods × units, after unit effects."""
        F, sizes, C = self.components(p)
        squares = self.errors(p).reshape(Z.shape) ** 2
        M_C, M_F = np.eye(self.n) - C @ C.T, np.eye(len(Z)) - F @ F.T - 1 / len(Z)
        inverse = np.linalg.pinv(F * sizes @ C.T, 1e-10)
        by_unit = np.diag(squares.sum(axis=0) / M_C.diagonal())
        by_period = np.diag(squares.sum(axis=1) / M_F.diagonal())
        return np.trace(by_unit @ M_C @ Z.T @ inverse.T) + np.trace(by_period @ M_F @ Z @ inverse)


def peak(f, start):
    found = minimize(lambda p: -f(p), start, method="BFGS", options={"gtol": 1e-3}).x
    return root(lambda p: derivative(f, p), found, tol=1e-8).x


def inverse_hessian(f, p):
    return np.linalg.inv(-derivative(lambda q: derivative(f, q, 1e-4), p, 1e-4))


def unit_regressions(data, X, averages):
    """Each unit's slopes by least squares on X, a constant and the given columns of averages."""
    found = []
    for _, rows in data.groupby("unit"):
        columns = np.column_stack([rows[[*X, *averages]], np.ones(len(rows))])
        found.append(np.linalg.lstsq(columns, rows["y"], rcond=None)[0][: len(X)])
    return np.array(found)
