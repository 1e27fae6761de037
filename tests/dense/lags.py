"""Several spatial lags, estimated weights and variances by group, on full matrices."""

from dataclasses import dataclass, field

import numpy as np
from dense.gaussian import Dense, slope
from dense.panels import distances, over_rows, standardised
from numpy.linalg import inv


def decayed(apart, decay, kind="inverse", standardize="row", k=None):
    apart = apart + np.diag(np.full(len(apart), np.inf))
    W = apart**-decay if kind == "inverse" else np.exp(-decay * apart)
    if k:
        W = W * (apart.argsort(axis=1).argsort(axis=1) < k)
    return standardised(W) if standardize == "row" else W / np.abs(np.linalg.eigvals(W)).max()


@dataclass
class DenseLags(Dense):
    """``named`` holds the further matrices, by period or not. With ``decay``, the keywords of
    `decayed`, W is estimated. ``variance_<g>`` scales the errors where ``group`` is g."""

    named: dict = field(default_factory=dict)
    decay: dict | None = None
    separate: bool = False

    def __post_init__(self):
        super().__post_init__()
        self.others = {f"lambda_{k}": over_rows(W, self.data) for k, W in self.named.items()}
        self.apart = distances(self.data.groupby("unit")[["east", "north"]].first().to_numpy())
        self.given = self.data["w"].copy() if self.weighted else 1.0
        self.known = {}

    @property
    def formula(self):
        head, *effects = super().formula.split(" | ")
        return " | ".join([head + "".join(f" + W(y, {key})" for key in self.named), *effects])

    def matrix(self, p, user):
        if self.decay is None:
            return self.big_W
        value = p[f"decay_{user}" if self.separate else "decay"]
        if value not in self.known:
            self.known[value] = over_rows(decayed(self.apart, value, **self.decay), self.data)
        return self.known[value]

    def A(self, p):
        own = p["lambda"] * self.matrix(p, "lambda") if self.lag else 0.0
        return self.eye - own - sum(p[name] * W for name, W in self.others.items())

    def columns(self, p):
        X = self.X.copy()
        if self.durbin:
            X["W(x1)"] = self.matrix(p, "x1") @ self.data["x1"]
        return X

    def trend(self, p):
        return self.columns(p).to_numpy() @ np.array([p[name] for name in self.X])

    def omega(self, p):
        if self.decay is not None and "rho" in p and self.W_error is None:
            self.big_M = self.matrix(p, "rho")
        if not any(name.startswith("variance_") for name in p):
            return super().omega(p)
        ratios = np.array([p.get(f"variance_{g}", 1.0) for g in self.data["group"]])
        before, self.weighted = (self.data, self.weighted), True
        self.data = self.data.assign(w=self.given / ratios)
        omega = super().omega(p)
        self.data, self.weighted = before
        return omega

    def score_forms(self, p):
        """As in ``Dense``, for parameters that may move A, the trend and Ω all at once."""
        P, reach, forms = self.projector(p) / p["sigma2"], inv(self.A(p)), {}
        mean = self.A(p) @ self.data["y"] - self.residuals(p)
        for name in p:
            G = -slope(self.A, p, name) @ reach
            change = slope(lambda q: q["sigma2"] * self.omega(q), p, name)
            forms[name] = (
                P @ (G @ mean + slope(self.trend, p, name)),
                G.T @ P + P @ change @ P / 2,
            )
        return forms

    def centred_covariance(self, p):
        """H⁻¹VH⁻ᵀ, where H is the slope of the expected centred scores, for y drawn at p with
        the fitted effects. Like the library, it counts what α̂'s own error adds only once."""
        Q, S, reach = self.omega(p) @ self.projector(p), p["sigma2"] * self.omega(p), inv(self.A(p))
        mean = reach @ (self.A(p) @ self.data["y"] - self.residuals(p))
        forms = self.score_forms(p)
        linear = np.array([a for a, _ in forms.values()])
        squares = np.array([Q.T @ (M + M.T) @ Q @ S / 2 for _, M in forms.values()])
        variance = linear @ S @ linear.T + 2 * np.einsum("iab,jba->ij", squares, squares)

        def moments(q):
            """How the residuals' mean and covariance leave those that the scores expect."""
            carry = self.A(q) @ reach
            return self.A(q) @ mean - self.trend(q), carry @ S @ carry.T - q["sigma2"] * self.omega(
                q
            )

        hessian = np.zeros_like(variance)
        for j, name in enumerate(p):
            shift, spread = (slope(lambda q, i=i: moments(q)[i], p, name) for i in (0, 1))
            G = -slope(self.A, p, name) @ reach
            spread = spread + (self.eye - Q) @ S @ G.T
            hessian[:, j] = -linear @ shift - [np.sum(M * spread) for _, M in forms.values()]
        return inv(hessian) @ variance @ inv(hessian).T

    def multiplier(self, p, name):
        """∂y/∂x′ over all rows."""
        lagged = p["W(x1)"] * self.matrix(p, "x1") if self.durbin and name == "x1" else 0.0
        return np.linalg.solve(self.A(p), p[name] * self.eye + lagged)

    def impacts(self, p):
        found = [self.multiplier(p, name) for name in ("x1", "x2")]
        return np.array([[S.trace(), S.sum() - S.trace(), S.sum()] for S in found]) / self.n


def delta(function, p, covariance):
    """The standard errors of a function of the parameters that ``covariance`` is labelled with."""
    gradient = np.stack([slope(function, p, name) for name in covariance.index], axis=-1)
    return np.sqrt((gradient @ covariance.to_numpy() * gradient).sum(axis=-1))
