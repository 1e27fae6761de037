"""Dynamic spatial panels from their definitions. Arrays are periods × units."""

import numpy as np
import pandas as pd
from scipy import linalg, optimize

GENERAL = "y ~ lag(y) + W(lag(y)) + x + W(y)"


def simulate(W, periods, tau=0.4, eta=-0.1, delta=0.3, *, rho=0.0, psi=0.0, seed=0, **more):
    """``periods`` periods and the initial one. Further options: ``effects`` and ``burn``."""
    rng, n = np.random.default_rng(seed), len(W)
    A, B = (np.linalg.inv(np.eye(n) - value * W) for value in (delta, rho))
    effects = more.get("effects", 1.0) * rng.normal(size=n)
    x, y, u, kept = *np.zeros((3, n)), []
    for _ in range(more.get("burn", 40) + periods + 1):
        x = 0.4 * x + 0.3 * effects + rng.normal(size=n)
        u = psi * u + B @ rng.standard_normal(n)
        y = A @ (tau * y + eta * W @ y + x + effects + u)
        kept.append((x, y))
    x, y = map(np.concatenate, zip(*kept[-periods - 1 :], strict=True))
    time, unit = np.divmod(np.arange(len(y)), n)
    return pd.DataFrame({"unit": unit, "time": time, "x": x, "y": y})


def arrays(data):
    return [data.pivot(index="time", columns="unit", values=name).to_numpy() for name in "yx"]


def regressors(data, W):
    """y, and the columns lag(y), W(lag(y)), x and W(y)."""
    y, x = arrays(data)
    return y[1:], np.stack([y[:-1], y[:-1] @ W.T, x[1:], y[1:] @ W.T], axis=2)


def effect_dummies(periods, n, by_time):
    units = np.kron(np.ones((periods, 1)), np.eye(n))
    return np.hstack([units, np.kron(np.eye(periods), np.ones((n, 1)))[:, 1:]][: 1 + by_time])


def dummy_fit(data, W, by_time, separable=False):
    """Conditional ML with every dummy: (τ, η, β, δ) and the log-likelihood."""
    y, Z = regressors(data, W)
    periods, n = y.shape
    y, Z, D = y.ravel(), Z.reshape(-1, 4), effect_dummies(periods, n, by_time)

    def fit(delta):
        X = np.column_stack([Z[:, 0] - delta * Z[:, 1], Z[:, 2]]) if separable else Z[:, :3]
        b = np.linalg.lstsq(np.hstack([X, D]), y - delta * Z[:, 3], rcond=None)[0]
        e = y - delta * Z[:, 3] - np.hstack([X, D]) @ b
        llf = -len(y) / 2 * (np.log(2 * np.pi * e @ e / len(y)) + 1)
        b = [b[0], -b[0] * delta, b[1]] if separable else b[:3]
        return np.append(b, delta), llf + periods * np.linalg.slogdet(np.eye(n) - delta * W)[1]

    limit = 0.99 / np.abs(np.linalg.eigvals(W)).max()
    options = {"method": "bounded", "bounds": (-limit, limit), "options": {"xatol": 1e-10}}
    return fit(optimize.minimize_scalar(lambda delta: -fit(delta)[1], **options).x)


def contrasts(n):
    """An orthonormal basis of the vectors that sum to zero."""
    return linalg.null_space(np.ones((1, n)))


def yu_de_jong_lee(data, W, by_time, values):
    """θ + Σ⁻¹φ/T at the quasi-ML ``values``; with time effects, on Lee and Yu's N − 1 units."""
    y, Z = regressors(data, W)
    F = contrasts(len(W)) if by_time else np.eye(len(W))
    y, Z, W = (y - y.mean(0)) @ F, np.einsum("tik,ij->tjk", Z - Z.mean(0), F), F.T @ W @ F
    (periods, n), (tau, eta, _, delta) = y.shape, values
    sigma2, inverse = ((y - Z @ values) ** 2).mean(), np.linalg.inv(np.eye(n) - delta * W)
    G, A = W @ inverse, inverse @ (tau * np.eye(n) + eta * W)
    Z[..., 3] = Z[..., :3] @ values[:3] @ G.T
    info = linalg.block_diag(np.einsum("tik,til->kl", Z, Z) / periods / sigma2, n / 2 / sigma2**2)
    info[3, 3] += np.trace(G.T @ G + G @ G)
    info[3, 4] = info[4, 3] = np.trace(G) / sigma2
    total = sum(np.linalg.matrix_power(A, h) for h in range(300)) @ inverse
    third = np.trace(tau * G @ total + eta * G @ W @ total + G)
    phi = [np.trace(total), np.trace(W @ total), 0.0, third, n / 2 / sigma2]
    return values + np.linalg.solve(info, phi)[:4] / periods


def recentred_equations(y, Z, D, loadings, precision):
    """The function θ → n Z′Πu/u′Πu − tr(P_j Q), whose mean is zero, and its variance at θ.

    ``loadings(θ)`` gives each P_j = ∂Z_j/∂u′. Π and Q = ΩΠ remove D.
    """
    Q = np.eye(len(y)) - D @ np.linalg.pinv(D.T @ precision @ D, 1e-10) @ D.T @ precision
    Pi, n = precision @ Q, np.trace(Q)

    def equations(values):
        u = y - Z @ values
        return n * Z.T @ Pi @ u / (u @ Pi @ u) - [np.sum(P * Q.T) for P in loadings(values)]

    def variance(values):
        u, parts = y - Z @ values, [Q @ P @ Q for P in loadings(values)]
        means = np.trace(parts, axis1=1, axis2=2)
        squares = np.einsum("aij,bji->ab", parts, parts) - 2 * np.outer(means, means) / n
        return n * Z.T @ Pi @ Z / (u @ Pi @ u) + squares

    return equations, variance


def panel_equations(data, W, lagged, dummies, precision=None):
    """`recentred_equations` for `GENERAL` on any rows of ``data``, which has a column ``past``.

    ``lagged`` is W over those rows. Missing cells are states with no error of their own; a unit
    has no neighbours in a period that it misses, unless all miss it.
    """
    n, time, unit = len(W), data["time"].to_numpy(), data["unit"].to_numpy()
    cells, count = (time - time.min()) * n + unit, np.ptp(time) + 1
    missed = ~np.isin(np.arange(count) + time.min(), time)
    big = np.kron(np.diag(missed), W)
    big[np.ix_(cells, cells)] = lagged
    L = np.kron(np.eye(count, k=-1), np.eye(n))
    parts = [L, big @ L, 0 * L, big]

    def loadings(values):
        reduced = np.linalg.inv(np.eye(len(L)) - np.tensordot(values, parts, 1))
        return [(part @ reduced)[np.ix_(cells, cells)] for part in parts]

    y, past = data["y"].to_numpy(), data["past"].to_numpy()
    Z = np.column_stack([past, lagged @ past, data["x"], lagged @ y])
    precision = np.eye(len(y)) if precision is None else precision
    return recentred_equations(y, Z, dummies, loadings, precision)


def serial_score_bias(W, periods, values, by_unit, burn=20):
    """−E[Z′Πu]/σ² beyond its static part, with AR(1) errors, time effects and a long past."""
    (tau, eta, _, delta, psi), n, count = values, len(W), periods + burn
    big, L = np.kron(np.eye(count), W), np.kron(np.eye(count, k=-1), np.eye(n))
    Omega = np.kron(linalg.toeplitz(psi ** np.arange(count)), np.eye(n))
    eye, kept = np.eye(len(L)), np.s_[burn * n :, burn * n :]
    covariance = np.linalg.solve(eye - delta * big - tau * L - eta * big @ L, Omega)
    static = np.linalg.solve(eye - delta * big, Omega)
    D = np.kron(np.eye(periods), np.ones((n, 1)))
    D, inverse = effect_dummies(periods, n, True) if by_unit else D, np.linalg.inv(Omega[kept])
    Pi = inverse - inverse @ D @ np.linalg.solve(D.T @ inverse @ D, D.T @ inverse)
    parts = [L @ covariance, big @ L @ covariance, 0 * L, big @ (covariance - static)]
    return np.array([-np.sum(Pi * part[kept]) for part in parts])


def jacobian(f, x, step=1e-5):
    return np.column_stack([(f(x + h) - f(x - h)) / (2 * step) for h in step * np.eye(len(x))])


def unconditional_llf(data, W, by_time, tau, eta, delta, xi, rho=0.0):
    """The density of all T first differences, maximised over β, π and σ²; and that β."""
    F = contrasts(len(W)) if by_time else np.eye(len(W))
    dy, dx = (np.diff(a, axis=0) @ F for a in arrays(data))
    W, (periods, n) = F.T @ W @ F, dy.shape
    eye = np.eye(n)
    S, B, R = eye - delta * W, tau * eye + eta * W, eye - rho * W
    A = np.linalg.solve(S, B)
    H = np.kron(2 * np.eye(periods) - np.eye(periods, k=1) - np.eye(periods, k=-1), eye)
    H[:n, :n] = (1 + xi) * eye + linalg.solve_discrete_lyapunov(A, (A - eye) @ (A - eye).T)
    left = dy @ S.T
    left[1:] -= dy[:-1] @ B.T
    first = dx.T if by_time else np.column_stack([dx.T, np.ones(n)])
    X = linalg.block_diag(first, dx[1:].reshape(-1, 1))
    whiten = np.linalg.solve(np.linalg.cholesky(H), np.kron(np.eye(periods), R))
    b, ssr = np.linalg.lstsq(whiten @ X, whiten @ left.ravel(), rcond=None)[:2]
    jacobians = periods * np.linalg.slogdet(R @ S)[1] - np.linalg.slogdet(H)[1] / 2
    return -left.size / 2 * np.log(ssr[0]) + jacobians, b[-1]


def largest_root(W, delta, taus, etas):
    """The spectral radius of the companion matrix."""
    n, eye = len(W), np.eye(len(W))
    companion = np.eye(n * len(taus), k=-n)
    lags = np.hstack([tau * eye + eta * W for tau, eta in zip(taus, etas, strict=True)])
    companion[:n] = np.linalg.solve(eye - delta * W, lags)
    return np.abs(np.linalg.eigvals(companion)).max()
