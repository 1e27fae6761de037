"""Dynamic impacts and forecasts by running the model forward on full matrices.

``p`` maps the parameters' names to values. The level equation is A z_t = Σ_k B_k z_{t−k} + ...
"""

import numpy as np
from numpy.linalg import eigvals, inv


def lagged(name, k):
    return name if k == 0 else f"lag({name})" if k == 1 else f"lag({name}, {k})"


def both(p, W, name):
    """The matrix of a term and of its spatial lag."""
    return p.get(name, 0.0) * np.eye(len(W)) + p.get(f"W({name})", 0.0) * W


def system(p, W, growth=False):
    """A, and B_1 and B_2. With ``growth`` the response is the change in y."""
    A = np.eye(len(W)) - p.get("lambda", 0.0) * W
    return A, [both(p, W, lagged("y", k)) + (growth and k == 1) * A for k in (1, 2)]


def run(p, W, pushes, growth=False):
    """The path from zero when period t's equation gains ``pushes[t]``."""
    (A, B), path = system(p, W, growth), [0 * pushes[0]] * 2
    reach = inv(A)
    for push in pushes:
        path.append(reach @ (push + B[0] @ path[-1] + B[1] @ path[-2]))
    return np.array(path[2:])


def responses(p, W, arrivals, periods, cumulative=True, growth=False):
    """∂y_h/∂x′ for h up to ``periods``. ``arrivals[k]`` is ∂Xβ/∂x′ after k periods."""
    pushes = np.array([*arrivals, *[0 * W] * periods])[: periods + 1]
    return run(p, W, pushes.cumsum(axis=0) if cumulative else pushes, growth)


def long_run(p, W, arrivals, growth=False):
    A, B = system(p, W, growth)
    return inv(A - sum(B)) @ sum(arrivals)


def largest_root(p, W, growth=False):
    (A, B), eye = system(p, W, growth), np.eye(len(W))
    return np.abs(eigvals(np.block([[inv(A) @ B[0], inv(A) @ B[1]], [eye, 0 * eye]]))).max()


def forecasts(p, W, y, x, steps, omega, growth=False, blup=False):
    """The response's forecasts, and their variances over σ² at known parameters.

    ``y`` and ``x`` are periods × units; the fit has unit effects and starts in period 2, and ``x``
    runs ``steps`` further. ``omega`` is the errors' covariance from period 2 to the end.
    """
    (A, B), (T, n) = system(p, W, growth), y.shape
    trend = [sum(both(p, W, lagged("x", k)) @ x[t - k] for k in (0, 1)) for t in range(len(x))]
    rest = np.ravel([A @ y[t] - B[0] @ y[t - 1] - B[1] @ y[t - 2] - trend[t] for t in range(2, T)])
    old, D = len(rest), np.tile(np.eye(n), (T - 2 + steps, 1))
    precision = inv(omega[:old, :old])
    gls = inv(D[:old].T @ precision @ D[:old]) @ D[:old].T @ precision
    P = D[old:] @ gls + blup * omega[old:, :old] @ precision @ (np.eye(old) - D[:old] @ gls)
    path = list(y)
    for t, carried in enumerate((P @ rest).reshape(steps, n), start=T):
        path.append(inv(A) @ (B[0] @ path[-1] + B[1] @ path[-2] + trend[t] + carried))
    errors = run(p, W, np.hstack([-P, np.eye(steps * n)]).reshape(steps, n, -1), growth)
    if growth:
        path, errors = np.diff(path, axis=0), np.diff(errors, axis=0, prepend=0.0)
    errors = errors.reshape(steps * n, -1)
    return np.ravel(path[-steps:]), (errors @ omega * errors).sum(axis=1)
