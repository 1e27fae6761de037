"""The Gaussian log-likelihood of y = λWy + Xβ + u, u = ρWu + ε, with rows sorted by period."""

import numpy as np


def loglik(y, X, W, lam, rho, beta=None):
    """σ² is concentrated out, and so is β unless it is given."""
    A, B = (np.eye(len(W)) - value * W for value in (lam, rho))
    periods = len(y) // len(W)
    left = (y.reshape(periods, -1) @ (B @ A).T).ravel()
    right = (B @ X.reshape(periods, len(W), -1)).reshape(X.shape)
    e = left - right @ (np.linalg.lstsq(right, left, rcond=None)[0] if beta is None else beta)
    jacobian = periods * np.linalg.slogdet(B @ A)[1]
    return jacobian - len(y) / 2 * (np.log(2 * np.pi * (e @ e) / len(y)) + 1)


def hessian(function, at, steps):
    moves = np.diag(steps)

    def entry(a, b):
        signs = ((1, 1), (1, -1), (-1, 1), (-1, -1))
        return sum(s * t * function(at + s * a + t * b) for s, t in signs) / (4 * a.sum() * b.sum())

    return np.array([[entry(a, b) for b in moves] for a in moves])


def lag_covariance(X, W, lam, beta, sigma2):
    """The inverse information of (β, λ) in the lag model (Anselin 1988)."""
    periods, k = len(X) // len(W), X.shape[1]
    G = W @ np.linalg.inv(np.eye(len(W)) - lam * W)
    means = np.column_stack([X, ((X @ beta).reshape(periods, -1) @ G.T).ravel(), 0 * X[:, 0]])
    information = means.T @ means / sigma2
    cross = periods * np.trace(G) / sigma2
    own = periods * np.trace(G @ G + G.T @ G)
    information[k:, k:] += [[own, cross], [cross, len(X) / (2 * sigma2**2)]]
    return np.linalg.inv(information)[:-1, :-1]
