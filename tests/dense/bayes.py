"""Posteriors and marginal likelihoods by quadrature on full matrices, and draws from the priors."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from dense.dynamic import effect_dummies, regressors
from dense.panels import skeleton, weights
from numpy.linalg import inv, slogdet
from scipy.linalg import null_space, solve_triangular
from scipy.special import gammaln, logsumexp

#: Means and standard deviations of the proper priors that calibration needs.
PRIOR = {"Intercept": (1.0, 2.0), "x1": (1.0, 0.5), "x2": (-0.5, 1.0), "sigma2": (1.0, 0.5)}


def limits(W):
    omega = np.linalg.eigvals(W)
    real = omega.real[np.abs(omega.imag) < 1e-9]
    return 1 / real.min(), 1 / real.max()


_legendre = cache(np.polynomial.legendre.leggauss)


def gauss(low, high, count):
    """Nodes, and weights that sum to one."""
    nodes, shares = _legendre(count)
    return low + (high - low) * (nodes + 1) / 2, shares / 2


def grid(model, count):
    """Each node of the default prior of λ and θ, with its probability."""
    axes = {}
    if model.lag:
        axes["lambda"] = gauss(*limits(model.W), count)
    for name in model.random:
        shrinkage, shares = gauss(0, 1, count)
        size = model.n / model.data[name].nunique()
        axes["phi" if name == "unit" else f"phi_{name}"] = (1 / shrinkage - 1) / size, shares
    if model.error in ("sar", "sma"):
        lower, upper = limits(model.W)
        axes["rho"] = gauss(*((lower, upper) if model.error == "sar" else (-upper, -lower)), count)
    if model.error == "ar1":
        axes["psi"] = gauss(-1, 1, count)
    for picks in product(*(zip(*axis, strict=True) for axis in axes.values())):
        point = {name: value for name, (value, _) in zip(axes, picks, strict=True)}
        yield point, np.prod([share for _, share in picks])


def whitened(model, F, X, count):
    """For each node: its parameters, log prior and Jacobians, and F′X and F′Ay made white."""
    y, errors, lags = model.data["y"].to_numpy(), {}, {}
    for p, share in grid(model, count):
        lam, theta = p.get("lambda"), tuple(v for name, v in p.items() if name != "lambda")
        if theta not in errors:
            root = np.linalg.cholesky(F.T @ model.omega(p) @ F)
            errors[theta] = solve_triangular(root, F.T, lower=True), -np.log(root.diagonal()).sum()
        if lam not in lags:
            lags[lam] = model.A(p) @ y, slogdet(F.T @ model.A(p) @ F)[1]
        (white, of_errors), (filtered, of_lag) = errors[theta], lags[lam]
        yield p, np.log(share) + of_errors + of_lag, white @ X, white @ filtered


def moments(names, logs, means, variances):
    """Of a mixture."""
    shares = np.exp(np.array(logs) - logsumexp(logs))
    mean = shares @ means
    spread = np.sqrt(shares @ (np.array(variances) + (np.array(means) - mean) ** 2))
    return pd.Series(mean, names), pd.Series(spread, names)


def regression(X, y):
    """Under flat priors on β and log σ²: the log integral, and the moments of (β, σ²)."""
    beta, df = np.linalg.lstsq(X, y, rcond=None)[0], len(y) - X.shape[1]
    ssr = np.sum((y - X @ beta) ** 2)
    sigma2 = ssr / (df - 2)
    variances = [*(sigma2 * inv(X.T @ X).diagonal()), 2 * sigma2**2 / (df - 4)]
    return -slogdet(X.T @ X)[1] / 2 - df / 2 * np.log(ssr), [*beta, sigma2], variances


def posterior(model, count=24):
    """Means and standard deviations for a ``Dense`` model, from the density of F′y."""
    F = null_space(model.D.T) if model.fixed else model.eye
    logs, means, variances = [], [], []
    for p, weight, X, y in whitened(model, F, model.X.to_numpy(), count):
        height, mean, variance = regression(X, y)
        logs.append(weight + height)
        means.append([*mean, *p.values()])
        variances.append([*variance, *[0.0] * len(p)])
    return moments([*model.X, "sigma2", *p], logs, means, variances)


def scale_mixture(X, y):
    """log ∫ N(y; 0, σ²(I + gP)) p(g) dg dσ²/σ² for y or each of its rows. P projects on X, and g
    is Zellner and Siow's: n/g is the square of a half-normal z."""
    (n, k), (t, shares) = X.shape, gauss(-9.0, 2.5, 80)
    z, fitted = np.exp(t), np.sum((y @ np.linalg.qr(X)[0]) ** 2, axis=-1, keepdims=True)
    forms = np.sum(y**2, axis=-1, keepdims=True) - fitted * n / (n + z**2)
    terms = gammaln(n / 2) - n / 2 * np.log(np.pi * forms) - k / 2 * np.log1p(n / z**2)
    return np.logaddexp.reduce(
        terms - z**2 / 2 + np.log(11.5 * shares * z * (2 / np.pi) ** 0.5), -1
    )


def log_marginal(model, count=40):
    """The density of the contrasts that are free of the effects, or else of the intercept."""
    F = null_space(model.D.T if model.fixed else np.ones((1, model.n)))
    nodes = whitened(model, F, model.X.drop(columns="Intercept", errors="ignore").to_numpy(), count)
    return logsumexp([weight + scale_mixture(X, y) for _, weight, X, y in nodes])


def stable_grid(W, count):
    """Nodes (τ, η, λ) of the stable region with their prior probabilities, for a real spectrum.

    The roots at the two extreme eigenvalues are the coordinates.
    """
    lower, upper = limits(W)
    (lams, across), (roots, along) = gauss(lower, upper, count), gauss(-1, 1, count)
    lam, low, high = (a.ravel() for a in np.meshgrid(lams, roots, roots, indexing="ij"))
    below, above = 1 - lam / lower, 1 - lam / upper
    eta = (high * above - low * below) / (1 / upper - 1 / lower)
    shares = np.einsum("i,j,k->ijk", across, along, along).ravel() * below * above
    return np.column_stack([high * above - eta / upper, eta, lam]), shares / shares.sum()


def dynamic_terms(data, W, points, effects):
    """For ``dense.dynamic.GENERAL``: the log Jacobian with Lancaster's term in closed form, the
    transformed x, and the transformed y less the lags at each point."""
    y, Z = regressors(data, W)
    periods, n = y.shape
    D = effect_dummies(periods, n, False) if effects else np.ones((y.size, 1))
    F, omega = null_space(D.T), np.linalg.eigvals(W).real
    y, Z = F.T @ y.ravel(), F.T @ Z.reshape(-1, 4)
    tau, eta, lam = points.T[..., None]
    logs = (periods - effects) * np.log(1 - lam * omega).sum(axis=1)
    power = root = (tau + eta * omega) / (1 - lam * omega)
    for t in range(1, periods * effects):
        logs += (periods - t) / (periods * t) * power.sum(axis=1)
        power = power * root
    return logs, Z[:, 2], y - points @ Z[:, [0, 1, 3]].T


def dynamic_posterior(data, W, effects, count=36):
    """Of τ, η and λ."""
    points, shares = stable_grid(W, count)
    logs, x, rest = dynamic_terms(data, W, points, effects)
    ssr = (rest**2).sum(axis=1) - (rest @ x) ** 2 / (x @ x)
    logs += np.log(shares) - (len(x) - 1) / 2 * np.log(ssr)
    return moments(["lag(y)", "W(lag(y))", "lambda"], logs, points, 0 * points)


def dynamic_log_marginal(data, W, effects, count=36):
    points, shares = stable_grid(W, count)
    logs, x, rest = dynamic_terms(data, W, points, effects)
    logs += np.log(shares) - (0 if effects else np.log(1 - points[:, 2]))
    return logsumexp(logs + scale_mixture(x[:, None], rest))


@dataclass
class Calibration:
    """A small model whose parameters are drawn from the prior (Talts and others 2018).

    Fixed effects need no prior: the posterior of the rest does not depend on their values.
    """

    lag: bool = False
    error: bool = False
    effects: str = ""  #: ``fe``, ``two-way``, ``re`` or ``kkp``
    dynamic: bool = False
    student: bool = False
    units: int = 12
    periods: int = 4

    def __post_init__(self):
        self.W = weights("row", self.units)
        self.data, self.range = skeleton(self.units, self.periods + self.dynamic), limits(self.W)

    @property
    def arguments(self):
        terms = "x1 + x2" + " + W(y)" * self.lag + " + lag(y) + W(lag(y))" * self.dynamic
        effects = {
            "": "",
            "fe": " | fe(unit)",
            "two-way": " | fe(unit, time)",
            "re": " | re(unit)",
            "kkp": " | re(unit, spatial='same')",
        }
        return {
            "formula": f"y ~ {terms}{effects[self.effects]}",
            "W": self.W,
            "index": ("unit", "time"),
            "error": "sar" if self.error else None,
        }

    @property
    def prior(self):
        fixed = self.effects in ("fe", "two-way")
        return {name: value for name, value in PRIOR.items() if name != "Intercept" or not fixed}

    def parameters(self, rng):
        p = {name: rng.normal(*value) for name, value in self.prior.items() if name != "sigma2"}
        mean, spread = PRIOR["sigma2"]
        shape = 2 + (mean / spread) ** 2
        p["sigma2"] = mean * (shape - 1) / rng.gamma(shape)
        if self.student:
            p["nu"] = 2 + rng.lognormal(1.6, 1.25)
        if self.effects in ("re", "kkp"):  # Its prior is relative to the squared scale.
            p["phi"] = (1 / rng.random() - 1) / self.periods * (1 - 2 / p.get("nu", np.inf))
        if self.error:
            p["rho"] = rng.uniform(*self.range)
        omega = 1 / np.array(self.range)
        while True:
            lam, (tau, eta) = rng.uniform(*self.range) * self.lag, rng.uniform(-4, 4, 2)
            if not self.dynamic or (np.abs(tau + eta * omega) < 1 - lam * omega).all():
                break
        return p | {"lambda": lam} | ({"lag(y)": tau, "W(lag(y))": eta} if self.dynamic else {})

    def draw(self, rng):
        """The parameters, and data from them."""
        p, n, W = self.parameters(rng), self.units, self.W
        A, B = (inv(np.eye(n) - p.get(name, 0) * W) for name in ("lambda", "rho"))
        effects = np.sqrt(p["sigma2"] * p.get("phi", self.effects != "")) * rng.normal(size=n)
        effects = B @ effects if self.effects == "kkp" else effects
        trend = p.get("Intercept", 0) + p["x1"] * self.data["x1"] + p["x2"] * self.data["x2"]
        ys = [rng.normal(size=n)] if self.dynamic else []
        for mean in trend.to_numpy().reshape(-1, n)[len(ys) :]:
            e = rng.normal(size=n)
            if self.student:
                e = rng.standard_t(p["nu"], n) * np.sqrt(1 - 2 / p["nu"])
            total = mean + effects + np.sqrt(p["sigma2"]) * B @ e
            total += rng.normal() * (self.effects == "two-way")
            if self.dynamic:
                total += p["lag(y)"] * ys[-1] + p["W(lag(y))"] * W @ ys[-1]
            ys.append(A @ total)
        return p, self.data.assign(y=np.concatenate(ys))

    def ranks(self, sample, replications):
        """Each true value's place among the draws of ``sample(arguments of fit)``, in (0, 1)."""
        rows = []
        for seed in range(replications):
            truth, data = self.draw(np.random.default_rng([1, seed]))
            draws = sample(self.arguments | {"data": data, "seed": seed})
            below = (draws < pd.Series(truth)[draws.columns]).sum()
            rows.append((below + 0.5) / (len(draws) + 1))
        return pd.DataFrame(rows)


def uniformity(shares, bins):
    """The p-value of Pearson's test that each column's shares of draws below the truth are flat."""
    from scipy.stats import chisquare

    counts = [np.histogram(column, bins, (0, 1))[0] for _, column in shares.items()]
    return pd.Series(chisquare(counts, axis=1).pvalue, shares.columns)
