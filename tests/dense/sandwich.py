"""Sandwich covariances of a ``Dense`` model's ML estimates, on full matrices."""

import numpy as np
from dense.gaussian import slope
from dense.panels import dummies
from numpy.linalg import inv


def remainder_factor(dense, p):
    """The map from the remainder's innovations to the errors."""
    bare = {name: 0.0 if name.startswith(("phi", "rho")) else value for name, value in p.items()}
    F = np.linalg.cholesky(dense.omega(bare))
    if "sar" in dense.error:
        return inv(dense.eye - p["rho"] * dense.big_M) @ F
    return (dense.eye + p["rho"] * dense.big_M) @ F if "sma" in dense.error else F


def whitening_factor(dense, p):
    """F with FF′ = σ²Ω: the remainder's factor times the symmetric root of what is left."""
    F = remainder_factor(dense, p)
    spectrum, vectors = np.linalg.eigh(inv(F) @ dense.omega(p) @ inv(F).T)
    return F @ (vectors * np.sqrt(p["sigma2"] * spectrum)) @ vectors.T


def kernel_sandwich(dense, p, K, cells):
    """Rows i and j may be dependent as far as K_ij says; K is constant on pairs of ``cells``."""
    F, S = whitening_factor(dense, p), p["sigma2"] * dense.omega(p)
    G, e = dense.big_W @ inv(dense.A(p)), inv(F) @ dense.residuals(p)
    Q = F.T @ dense.projector(p) @ F / p["sigma2"]
    Z = np.eye(cells.max() + 1)[cells]
    apart = 1 - Z.T @ K @ Z / np.outer(Z.sum(axis=0), Z.sum(axis=0))
    scores, pairs, R = [], [], dense.eye
    if any(name.endswith("time") for name in dense.fixed):  # The scores ignore the periods' means.
        D = dummies(dense.data, "time")
        R = R - D @ np.linalg.pinv(D, 1e-10)
    for name, (a, _) in dense.score_forms(p).items():
        change = slope(lambda q: q["sigma2"] * dense.omega(q), p, name)
        change = G @ S + S @ G.T if name == "lambda" else change
        M = inv(F) @ (change if name == "sigma2" else R @ change @ R) @ inv(F).T
        scores.append(F.T @ a * e + (e * (M @ e) - np.diag(M @ Q)) / 2)
        pairs.append(Z.T @ (M * np.outer(e, e)) @ Z)
    scores = np.array(scores).T - np.mean(scores, axis=1)
    meat = scores.T @ K @ scores + np.einsum("igh,gh,jgh->ij", pairs, apart, pairs) / 4
    bread = dense.covariance(p, bool(dense.fixed)).to_numpy()
    return bread @ meat @ bread


def quasi_sandwich(dense, p):
    """The remainder's and the unit effects' draws have their own skewness and kurtosis."""
    sigma = np.sqrt(p["sigma2"])
    sources = [sigma * remainder_factor(dense, p)]
    sources += [sigma * np.sqrt(p["phi"]) * dummies(dense.data, name) for name in dense.random]
    P = dense.projector(p) / p["sigma2"]
    draws = [F.T @ P @ dense.residuals(p) for F in sources]
    third = [(e**3).sum() for e in draws]
    fourth = [
        (e**4 - 3 * np.diag(F.T @ P @ F) ** 2).sum() for e, F in zip(draws, sources, strict=True)
    ]
    skewness, kurtosis = (
        np.linalg.solve([[((F.T @ P @ E) ** r).sum() for E in sources] for F in sources], moments)
        for r, moments in ((3, third), (4, fourth))
    )
    bread = dense.covariance(p, bool(dense.fixed)).to_numpy()
    meat, forms = inv(bread), dense.score_forms(p).values()
    for F, kappa3, kappa4 in zip(sources, skewness, kurtosis, strict=True):
        kappa4 = max(kappa4, -2)  # Every distribution has κ4 ≥ κ3² − 2.
        kappa3 = np.sign(kappa3) * min(abs(kappa3), np.sqrt(kappa4 + 2))
        a = np.array([F.T @ a for a, _ in forms])
        d = np.array([np.diag(F.T @ M @ F) for _, M in forms])
        meat = meat + kappa4 * d @ d.T + kappa3 * (a @ d.T + d @ a.T)
    return bread @ meat @ bread
