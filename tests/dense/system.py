"""Systems of equations from their definitions, on dense matrices.

An equation is a dict of ``y``, ``X``, ``W`` (None without a lag), ``M`` (None without spatial
errors) and ``names``, the parameters of its β, λ and ρ. Equations share a parameter by its name.
"""

import numpy as np
from dense import panels
from scipy import linalg, optimize


def simulate(W, X, beta, lam, rho, sigma, rng, M=None):
    """Responses as equations × rows."""
    n, M = len(W), W if M is None else M
    errors = np.linalg.cholesky(sigma) @ rng.normal(size=(len(sigma), n))
    u = [np.linalg.solve(np.eye(n) - r * M, e) for r, e in zip(rho, errors, strict=True)]
    pieces = zip(lam, X, beta, u, strict=True)
    return np.array([np.linalg.solve(np.eye(n) - a * W, x @ b + e) for a, x, b, e in pieces])


def covariance(size):
    scale = np.linspace(1.0, 2.0, size)
    return 0.6 ** np.abs(np.subtract.outer(range(size), range(size))) * np.outer(scale, scale)


def period_panel(W, periods=3, lam=0.3, rho=0.3, seed=0):
    data, n = panels.skeleton(len(W), periods, seed=seed), len(W)
    X = np.column_stack([np.ones(len(data)), data["x1"], data["x2"]]).reshape(periods, n, 3)
    beta, same = [[1.0, 1.0 + t / 4, -1.0] for t in range(periods)], np.ones(periods)
    rng = np.random.default_rng([seed, 1])
    data["y"] = simulate(W, X, beta, lam * same, rho * same, covariance(periods), rng).ravel()
    return data


def response_panel(W, periods=3, missing=0.0, seed=0):
    """Two responses, ``a`` and ``b``."""
    data, rng = panels.skeleton(len(W), periods, missing, seed), np.random.default_rng([seed, 1])
    X = [data[["x1", "x2"]].to_numpy(), data[["x1", "w"]].to_numpy()]
    whole, beta = panels.over_rows(W, data), [[1.0, -1.0], [1.5, 3.0]]
    data["a"], data["b"] = simulate(whole, X, beta, [0.3, 0.1], [0.2, 0.4], covariance(2), rng)
    return data


class Likelihood:
    """Of F′y, where F spans what the dummies D leave. W and M must map the span of D into itself.

    The parameters are those of ``names``, then the distinct entries of Σ.
    """

    def __init__(self, equations, form="free", D=None):
        size, rows = len(equations), len(equations[0]["y"])
        self.F = np.eye(rows) if D is None else linalg.null_space(D.T)
        self.equations = equations
        self.names = list(dict.fromkeys(name for e in equations for name in e["names"]))
        self.y = np.concatenate([self.F.T @ e["y"] for e in equations])
        unit = np.eye(size)
        pairs = [(g, h) for g in range(size) for h in range(g + 1) if form == "free" or g == h]
        self.forms = [
            np.maximum(np.outer(unit[g], unit[h]), np.outer(unit[h], unit[g])) for g, h in pairs
        ]
        self.forms = [unit] if form == "scalar" else self.forms

    def point(self, params, sigma):
        entries = [sigma[form > 0][0] for form in self.forms]
        return np.array([*(params.get(name, 0.0) for name in self.names), *entries])

    def moments(self, x):
        named, F = dict(zip(self.names, x, strict=False)), self.F
        means, roots, identity = [], [], np.eye(len(F))
        for e in self.equations:
            own, k = [named[name] for name in e["names"]], e["X"].shape[1]
            A = identity if e["W"] is None else identity - own[k] * e["W"]
            B = identity if e["M"] is None else identity - own[-1] * e["M"]
            means.append(F.T @ np.linalg.solve(A, e["X"] @ own[:k]))
            roots.append(F.T @ np.linalg.inv(B @ A))
        sigma, root = np.tensordot(x[len(self.names) :], self.forms, 1), linalg.block_diag(*roots)
        return np.concatenate(means), root @ np.kron(sigma, identity) @ root.T

    def __call__(self, x):
        mean, V = self.moments(x)
        gap = self.y - mean
        return -(np.linalg.slogdet(2 * np.pi * V)[1] + gap @ np.linalg.solve(V, gap)) / 2

    def score_and_information(self, x, h=1e-5):
        mean, V = self.moments(x)
        inverse, means, spreads = np.linalg.inv(V), [], []
        for step in h * np.eye(len(x)):
            (m1, V1), (m0, V0) = self.moments(x + step), self.moments(x - step)
            means.append((m1 - m0) / (2 * h))
            spreads.append(inverse @ (V1 - V0) / (2 * h))
        means, spreads, gap = np.array(means), np.array(spreads), self.y - mean
        score = (
            means @ inverse @ gap
            + (spreads @ (inverse @ gap) @ gap - np.einsum("aii->a", spreads)) / 2
        )
        return score, means @ inverse @ means.T + np.einsum("aij,bji->ab", spreads, spreads) / 2

    def score_test(self, x, tested, others=()):
        """Bera and Yoon's form, with ``others`` the parameters that are zero but not tested."""
        score, information = self.score_and_information(x)
        added = [self.names.index(name) for name in [*tested, *others]]
        J = np.linalg.inv(np.linalg.inv(information)[np.ix_(added, added)])
        d, k = score[added], len(tested)
        pull = J[:k, k:] @ np.linalg.inv(J[k:, k:])
        d = d[:k] - pull @ d[k:]
        return d @ np.linalg.solve(J[:k, :k] - pull @ J[k:, :k], d)


def kelejian_prucha(u, M, Q):
    """ρ from the three moments, by nonlinear least squares."""
    forms = [Q, Q @ M.T @ M @ Q, Q @ M @ Q]

    def moments(x):
        e = u - x[0] * M @ u
        return [(e @ A @ e - x[1] * np.trace(A)) / np.trace(Q) for A in forms]

    return optimize.least_squares(
        moments, [0.0, u @ u / len(u)], xtol=1e-14, ftol=1e-14, gtol=1e-14
    ).x[0]


def three_stages(equations, instruments="own", D=None):
    """Estimates of β and λ by name with their covariance, each ρ, and Sargan's statistic.

    An equation also has ``exogenous``, the positions in X of those, and ``H``, further instruments.
    """
    size, n = len(equations), len(equations[0]["y"])
    Q = np.eye(n) if D is None else np.eye(n) - D @ np.linalg.pinv(D, 1e-10)
    own = [e["names"][: e["X"].shape[1] + (e["W"] is not None)] for e in equations]
    names = list(dict.fromkeys(name for listed in own for name in listed))
    S = np.eye(len(names))[[names.index(name) for listed in own for name in listed]]
    regressors = [
        e["X"] if e["W"] is None else np.column_stack([e["X"], e["W"] @ e["y"]]) for e in equations
    ]
    Z, y = linalg.block_diag(*regressors) @ S, np.concatenate([e["y"] for e in equations])

    def fit(filters, sigma):
        H = [
            Q @ np.hstack([B @ e["X"][:, e["exogenous"]], e["H"]])
            for B, e in zip(filters, equations, strict=True)
        ]
        H = linalg.block_diag(
            *map(linalg.orth, [np.hstack(H)] * size if instruments == "all" else H)
        )
        middle = H @ np.linalg.inv(H.T @ np.kron(sigma, np.eye(n)) @ H) @ H.T
        middle = linalg.block_diag(*filters).T @ middle @ linalg.block_diag(*filters)
        V = np.linalg.inv(Z.T @ middle @ Z)
        delta = V @ Z.T @ middle @ y
        return delta, V, (y - Z @ delta) @ middle @ (y - Z @ delta)

    filters, rhos = [np.eye(n)] * size, []
    pairs = zip(regressors, equations, strict=True)
    squares = [np.linalg.lstsq(Q @ z, Q @ e["y"], rcond=None)[1][0] for z, e in pairs]
    u = (y - Z @ fit(filters, np.diag(squares))[0]).reshape(size, n)
    if equations[0]["M"] is not None:
        rhos = [kelejian_prucha(row, e["M"], Q) for row, e in zip(u, equations, strict=True)]
        filters = [np.eye(n) - rho * e["M"] for rho, e in zip(rhos, equations, strict=True)]
    E = np.array([Q @ B @ row for B, row in zip(filters, u, strict=True)])
    delta, V, sargan = fit(filters, E @ E.T / np.trace(Q))
    return dict(zip(names, delta, strict=True)), V, rhos, sargan


def equation(rows, response, terms, label, W=None, M=None, shared=(), order=2):
    """``terms`` are columns of ``rows``, or ``Intercept``."""
    X = rows.assign(Intercept=1.0)[list(terms)].to_numpy()
    names = [*terms, *["lambda"] * (W is not None), *["rho"] * (M is not None)]
    varying = X[:, [term != "Intercept" for term in terms]]
    lags = [np.linalg.matrix_power(W, p) @ varying for p in range(1, order + 1) if W is not None]
    if lags and M is not None and M is not W:
        lags += [M @ block for block in (varying, *lags)]
    return {
        "y": rows[response].to_numpy(),
        "X": X,
        "W": W,
        "M": M,
        "names": [name if name in shared else f"{name}[{label}]" for name in names],
        "exogenous": list(range(len(terms))),
        "H": np.hstack([X[:, :0], *lags]),
    }


def period_equations(data, W=None, M=None, shared=(), terms=("Intercept", "x1", "x2")):
    """W and M may be by period."""

    def at(matrix, t):
        return matrix[t] if isinstance(matrix, dict) else matrix

    return [
        equation(rows, "y", terms, t, at(W, t), at(M, t), shared)
        for t, rows in data.groupby("time")
    ]


def response_equations(data, W=None, M=None, shared=(), intercept=False):
    """W and M are over all the rows."""
    terms = {"a": ("x1", "x2"), "b": ("x1", "w")}
    return [
        equation(data, y, ("Intercept",) * intercept + terms[y], y, W, M, shared) for y in terms
    ]
