"""Dynamic GMM from its definition: one row for each equation, and a dummy for each effect.

The data have the columns unit, time, y, x and z. The model is y ~ lag(y) + x + z, and with a
row-standardised W also W(lag(y)) and W(y), in that order.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import optimize


def simulate(rng, W, periods, tau=0.4, lam=0.0, eta=0.0, rho=0.0, shocks=0.0, feedback=(0, 0)):
    """A stationary, heteroskedastic panel with β = (1, −0.5), in which x shares the unit effect.

    ``feedback`` is the share of the current and of the last error in x.
    """
    n = len(W)
    spread, filtered = (np.linalg.inv(np.eye(n) - c * W) for c in (lam, rho))
    effect, scale = rng.normal(1.0, 1.0, n), rng.uniform(0.5, 1.5, n)
    y, x, e, frames = np.zeros(n), np.zeros(n), np.zeros(n), []
    for t in range(-30, periods):
        e, last = scale * rng.normal(size=n), e
        x = 0.6 * x + 0.3 * effect + rng.normal(size=n) + feedback[0] * e + feedback[1] * last
        z = rng.normal(size=n)
        mean = tau * y + eta * W @ y + x - 0.5 * z + effect + shocks * rng.normal()
        y = spread @ (mean + filtered @ e)
        if t >= 0:
            frames.append(np.column_stack([y, x, z]))
    data = pd.DataFrame(np.concatenate(frames), columns=["y", "x", "z"])
    return data.assign(unit=np.tile(np.arange(n), periods), time=np.repeat(np.arange(periods), n))


def fit(
    data, W, kind, steps, periods, *, lags=(2, 4), collapse=True, uncorrelated=False,
    constant=True, x_lag=None, quadratic=False, rho=0.0,
):  # fmt: skip
    """``x_lag`` is 0 for an endogenous x and 1 for a predetermined one; ``rho`` filters."""
    y, x, z = (data.pivot(index="time", columns="unit", values=c).to_numpy() for c in "yxz")
    T, n = y.shape
    before = np.vstack([np.full(n, np.nan), y[:-1]])
    used = ~np.isnan(y + before + x + z)

    def on_rows(v):
        blocks = [W * np.outer(present, present) for present in used]
        sums = [np.maximum(block.sum(axis=1), 1e-300) for block in blocks]
        return np.array([blocks[t] @ np.nan_to_num(v[t]) / sums[t] for t in range(T)])

    regressors = [before, x, z] + ([] if W is None else [on_rows(before), on_rows(y)])
    exogenous = [x, z] if x_lag is None else [z]
    if W is not None:
        exogenous += [on_rows(v) for v in exogenous] + [on_rows(on_rows(v)) for v in exogenous]
    M, equations = _transformation(used, kind)
    past = [(y, 0)] + ([] if x_lag is None else [(x, x_lag)])
    columns = _past_columns(past, W, equations, kind, lags, collapse)
    level = np.array([e[2] for e in equations])
    for j, v in enumerate(exogenous):
        columns[False, "own", j] = M @ np.nan_to_num(v).ravel() * ~level
        if kind == "system":
            changes = np.where(used & np.roll(used, 1, axis=0), v - np.roll(v, 1, axis=0), 0.0)
            chosen = np.nan_to_num(v) if uncorrelated else changes
            columns[True, "own", j] = np.array([chosen[t, i] for t, i, _ in equations]) * level
    time, unit = np.array([e[:2] for e in equations]).T
    X = [np.nan_to_num(v).ravel() for v in regressors]
    last = level == (kind == "system")
    for t in np.unique(time[last]) if periods else ():
        X.append(np.repeat(np.arange(T) == t, n) * 1.0)
        columns[False, "dummy", t] = 1.0 * last * (time == t)
    if kind == "system" and constant and not periods:
        X.append(np.ones(T * n))
        columns[False, "dummy", 0] = 1.0 * level
    columns = {key: column for key, column in columns.items() if column.any()}
    X, Y, Z = np.column_stack(X), np.nan_to_num(y).ravel(), np.column_stack([*columns.values()])
    if rho:
        B = np.eye(n) - rho * W
        X, Y = (np.kron(np.eye(T), B) @ v for v in (X, Y))
        Z = np.kron(np.eye(len(Z) // n), B) @ Z
    forms = _forms(W, used, periods) if quadratic else None
    in_levels = np.array([key[0] for key in columns])
    out = _solve(M, X, Y, Z, unit, len(regressors), steps, in_levels, forms)
    out.serial, out.serial_without_levels = (
        [_serial(out, used, X, Y, Z * keep[:, None], M, unit, order) for order in (1, 2)]
        for keep in (np.ones(len(level)), ~level)
    )
    return out


def _transformation(used, kind):
    """M over all cells, and each of its rows' (period, unit, whether it is in levels)."""
    rows, equations = [], []
    for level in (False, True)[: 1 + (kind == "system")]:
        for t, i in np.argwhere(used):
            row, later = np.zeros(used.shape), t + 1 + np.flatnonzero(used[t + 1 :, i])
            row[t, i] = 1.0
            if kind == "orthogonal":
                if not len(later):
                    continue
                row[later, i] = -1 / len(later)
                row *= np.sqrt(len(later) / (len(later) + 1))
            elif not level:
                if not used[t - 1, i]:
                    continue
                row[t - 1, i] = -1.0
            rows.append(row.ravel())
            equations.append((t, i, level))
    return np.array(rows), equations


def _past_columns(past, W, equations, kind, lags, collapse):
    columns = {}
    for j, (v, sooner) in enumerate(past):
        first, last = (k - sooner - (kind == "orthogonal") for k in (lags[0], lags[1] or 99))
        changes = np.nan_to_num(np.diff(v, axis=0, prepend=np.nan))
        filled = np.where(np.isnan(v), np.nanmean(v, axis=1, keepdims=True), v)
        series = [(np.nan_to_num(v), changes)]
        series += [] if W is None else [(filled @ P.T, changes @ P.T) for P in (W, W @ W)]
        for power, both in enumerate(series):
            for row, (t, i, level) in enumerate(equations):
                for k in [first - 1] if level else range(first, min(last, t) + 1):
                    key = (level, j, power, k, None if collapse else t)
                    value = both[level][t - k, i] if t >= k else 0.0
                    columns.setdefault(key, np.zeros(len(equations)))[row] = value
    return columns


def _forms(W, used, periods):
    """For a balanced panel: the deviations, the P, and the P that hold after demeaning."""
    n = len(W)
    J = np.eye(n) - periods / n
    plain = [(P + P.T) / 2 - np.diag(P.diagonal()) for P in (W, W @ W)]
    centred = [P - np.diag(np.linalg.solve(J**2, (J @ P @ J).diagonal())) for P in plain]
    F = _transformation(used, "orthogonal")[0]
    return np.kron(np.eye(len(F) // n), J) @ F, plain, centred


def _solve(M, X, Y, Z, unit, k, steps, in_levels, forms):
    G, b, members = Z.T @ M @ X, Z.T @ M @ Y, np.eye(unit.max() + 1)[unit]
    MX, MY = M @ X, M @ Y

    def variance(p):
        scores = members.T @ (Z * (MY - MX @ p)[:, None])
        return scores.T @ scores

    def influence(S, keep=slice(None)):
        A = np.linalg.solve(S[keep][:, keep], G[keep]).T
        return np.linalg.solve(A @ G[keep], A)

    def criterion(p, S, keep=slice(None)):
        g = (b - G @ p)[keep]
        return g @ np.linalg.solve(S[keep][:, keep], g)

    gram = Z.T @ M @ M.T @ Z
    B = influence(gram)
    p = first = B @ b
    S = variance(first)
    V = B @ S @ B.T
    second = influence(S) @ b
    out = SimpleNamespace(hansen=criterion(second, S), df=len(b) - len(p))
    out.level_test = out.hansen - criterion(influence(S, ~in_levels) @ b[~in_levels], S, ~in_levels)
    out.level_df = in_levels.sum()
    if steps == 2:
        B, p, naive = influence(S), second, np.linalg.inv(G.T @ np.linalg.solve(S, G))
        D = np.column_stack(
            [(influence(variance(first + 1e-20j * h)) @ b).imag * 1e20 for h in np.eye(len(p))]
        )
        V = naive + D @ naive + naive @ D.T + D @ V @ D.T
    if forms is not None:
        p, out.hansen = _with_quadratic(forms, X, Y, G, b, gram, variance, first, steps)
    out.all, out.covariance, out.influence = p, V, B
    out.params, out.bse = p[:k], np.sqrt(V.diagonal()[:k])
    return out


def _with_quadratic(forms, X, Y, G, b, gram, variance, start, steps):
    F, plain, centred = forms

    def errors(p):
        return (F @ (Y - X @ p)).reshape(-1, len(plain[0]))

    def minimise(S, pairs):
        Q = np.array([[2 * (P * R * pairs**2).sum() for P in plain] for R in plain])
        roots = [np.linalg.inv(np.linalg.cholesky(v)) for v in (S, Q)]

        def whitened(p):
            e = errors(p)
            q = [np.trace(e @ P @ e.T) for P in centred]
            return np.concatenate([roots[0] @ (b - G @ p), roots[1] @ q])

        found = optimize.least_squares(whitened, start, "3-point", xtol=1e-13, ftol=1e-15)
        return found.x, 2 * found.cost

    sigma2 = np.mean(errors(start) ** 2)
    first, _ = minimise(sigma2 * gram, sigma2 * np.sqrt(len(errors(start))))
    second, hansen = minimise(variance(first), errors(first).T @ errors(first))
    return (first, second)[steps - 1], hansen


def _serial(out, used, X, Y, Z, M, unit, order):
    D, equations = _transformation(used, "difference")
    u = Y - X @ out.all
    changes = dict(zip([e[:2] for e in equations], D @ u, strict=True))
    earlier = np.array([changes.get((t - order, i), 0.0) for t, i in changes])
    r = np.bincount([i for _, i in changes], earlier * (D @ u), used.shape[1])
    slope = earlier @ D @ X
    shared = out.influence @ Z.T @ (M @ u * r[unit])
    return r.sum() / np.sqrt(r @ r - 2 * slope @ shared + slope @ out.covariance @ slope)
