"""Moment estimators from their definitions, with every matrix dense and every dummy explicit."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag, orth
from scipy.optimize import least_squares

TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "jac": "3-point"}


def onto(*blocks):
    columns = np.column_stack(blocks)
    columns = columns[:, np.linalg.norm(columns, axis=0) > 1e-9]
    if not columns.size:
        return np.zeros((len(columns),) * 2)
    basis = orth(columns / np.linalg.norm(columns, axis=0), 1e-9)
    return basis @ basis.T


def two_stage(Z, *instruments):
    """The matrix that takes y to the 2SLS estimate."""
    return np.linalg.pinv(onto(*instruments) @ Z, 1e-11)


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def hollow(A):
    A = (A + A.T) / 2
    return A - np.diag(A.diagonal())


def jacobian(function, x):
    steps = 1e-5 * np.eye(len(x))
    return np.column_stack([(function(x + h) - function(x - h)) / 2e-5 for h in steps])


@dataclass
class Panel:
    """y = Xβ + Yγ + Dα + u. Y is endogenous, with Wy last, and H has the excluded instruments."""

    y: np.ndarray
    X: np.ndarray
    Y: np.ndarray
    H: np.ndarray
    D: np.ndarray
    W: np.ndarray | None = None  #: None without a spatial lag
    M: np.ndarray | None = None
    error: str | None = None
    #: The dummies of each random effect, the units' last, and whether it is inside the process.
    random: list = field(default_factory=list)
    regular: bool = True

    def process(self, rho):
        eye = np.eye(len(self.y))
        if self.error is None:
            return eye
        return np.linalg.inv(eye - rho * self.M) if self.error == "sar" else eye + rho * self.M

    def covariance(self, rho, variances):
        C = self.process(rho)
        parts = [C, *(C @ Z if inside else Z for Z, inside in self.random)]
        return sum(v * L @ L.T for v, L in zip(variances, parts, strict=True))

    def within(self):
        lagged = self.D if self.M is None else self.M @ self.D
        return np.eye(len(self.y)) - onto(self.D, lagged, *(Z for Z, _ in self.random))


def _first_steps(m):
    """Each stratum's projection, and the matrix that takes y to its first-step residuals."""
    eye, Z, H = np.eye(len(m.y)), np.column_stack([m.D, m.X, m.Y]), (m.D, m.X, m.H)
    means = [onto(dummies) for dummies, _ in m.random]
    strata = [m.within(), *(means[:1] if len(means) < 2 else [means[1] - means[0], means[0]])]
    if not (m.random and m.regular and m.Y.size):
        return strata, [eye - Z @ two_stage(Z, *H)] * len(strata)
    return strata, [
        eye - Z @ two_stage(P @ Z, P @ np.column_stack(H))
        for P in (eye - means[-1], *[means[-1]] * len(means))
    ]


def stepwise(m, weighting="initial", robust=False):
    """(β, γ, φ, ρ), their covariance under normality, and σ², for a model with spatial errors."""
    eye = np.eye(len(m.y))
    strata, makers = _first_steps(m)
    spatial = [m.M.T @ m.M, (m.M + m.M.T) / 2]
    spatial = [hollow(A) for A in spatial] if robust else spatial
    pairs = [(s, eye) for s in range(len(strata))] + [(0, A) for A in spatial]
    if weighting == "full" and m.random:
        pairs += [(1, A) for A in spatial]
    forms = [(s, strata[s] @ A @ strata[s] / np.trace(strata[s])) for s, A in pairs]
    residuals = [maker @ m.y for maker in makers]

    def filtering(rho):
        if m.error == "sar":
            return eye - rho * m.M
        return np.linalg.inv(m.process(rho)) if robust else eye

    def spread(x):
        return filtering(x[-1]) @ m.covariance(x[-1], x[:-1]) @ filtering(x[-1]).T

    def moments(x):
        e, S = [filtering(x[-1]) @ u for u in residuals], spread(x)
        return np.array([e[s] @ F @ e[s] - (F * S).sum() for s, F in forms])

    def variance(x):
        S = spread(x)
        products = [F @ S for _, F in forms]
        return 2 * np.array([[(a * b.T).sum() for a in products] for b in products])

    root = np.eye(len(forms))[: len(strata) + 2]
    x = least_squares(lambda x: root @ moments(x), [1.0] * len(strata) + [0.3], **TIGHT).x
    if weighting == "full":
        root = power(variance(x), -0.5)
        x = least_squares(lambda x: root @ moments(x), x, **TIGHT).x

    Omega, B = m.covariance(x[-1], x[:-1]), np.linalg.inv(m.process(x[-1]))
    whiten = power(B @ Omega @ B.T / x[0], -0.5) @ B
    H = m.H if m.W is None else np.column_stack([m.X, m.H])
    if m.random:
        means = [onto(dummies) for dummies, _ in m.random]
        H = np.column_stack([P @ H for P in (*means, eye - means[-1])])
    Z = whiten @ np.column_stack([m.D, m.X, m.Y])
    to_delta = two_stage(Z, whiten @ m.D, whiten @ m.X, H)[m.D.shape[1] :] @ whiten

    def theta(x):
        return np.append(x[1:-1] / x[0], x[-1])

    gain = -jacobian(theta, x) @ np.linalg.pinv(root @ jacobian(moments, x)) @ root
    F0 = filtering(x[-1])
    # The first step turns u into (maker)u, which moves each moment in proportion to u.
    linear = np.array([2 * (F0 @ residuals[s]) @ F @ F0 @ (makers[s] - eye) for s, F in forms])
    influence = np.vstack([to_delta, gain @ linear * bool(m.Y.size)])
    covariance = influence @ Omega @ influence.T
    covariance[len(to_delta) :, len(to_delta) :] += gain @ variance(x) @ gain.T
    return np.append(to_delta @ m.y, theta(x)), covariance, x[0]


def quadratic(m, start, robust=False):
    """Two-step GMM on linear and quadratic moments: (β, γ, ρ), their covariance, and J."""
    P, Z = m.within(), np.column_stack([m.X, m.Y])
    rank, k = np.trace(P), Z.shape[1]
    H = orth(onto(P @ m.X, P @ m.H), 1e-6)
    plain = [hollow(A) for A in [m.W, m.W @ m.W] + ([] if m.M is None else [m.M.T @ m.M, m.M])]
    plain = [A for j, A in enumerate(plain) if not any(np.allclose(A, B) for B in plain[:j])]
    forms = [P @ A @ P - np.trace(P @ A) / rank * P for A in plain]

    def errors(x):
        u = m.y - Z @ x[:k]
        return P @ (u if m.M is None else u - x[k] * m.M @ u)

    def moments(x):
        e = errors(x)
        return np.append(H.T @ e, [e @ F @ e for F in forms])

    def classical(sigma2):
        traces = np.array([[(a * b).sum() for a in forms] for b in forms])
        return block_diag(sigma2 * np.eye(H.shape[1]), 2 * sigma2**2 * traces)

    def fit(variance, start):
        root = power(variance, -0.5)
        return least_squares(lambda x: root @ moments(x), start, **TIGHT).x

    x = fit(classical(np.square(P @ m.y - onto(P @ Z) @ m.y).sum() / rank), start)
    weight = classical(np.square(errors(x)).sum() / (rank - k))
    if robust:
        s = errors(x) ** 2
        pairs = [[2 * s @ (a * b) @ s for a in plain] for b in plain]
        weight = block_diag(H.T * s @ H, pairs) * len(s) / rank
    x = fit(weight, x)
    G, V = jacobian(moments, x), classical(np.square(errors(x)).sum() / (rank - k))
    J = moments(x) @ np.linalg.solve(V, moments(x))
    return x, np.linalg.inv(G.T @ np.linalg.solve(V, G)), J


def conditional_f(target, others, exogenous, excluded):
    """Sanderson and Windmeijer's F, from its two auxiliary regressions."""
    Z, P = np.column_stack([exogenous, others]), onto(exogenous, excluded)
    e = target - Z @ two_stage(Z, exogenous, excluded) @ target
    count = round(np.trace(P))
    extra = count - np.linalg.matrix_rank(Z)
    return (e @ P @ e / extra) / ((e @ e - e @ P @ e) / (len(e) - count))
