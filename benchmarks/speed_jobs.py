"""The measurements of speed.py. Each runs in a process of its own, and prints one JSON line."""

import contextlib
import io
import json
import os
import resource
import signal
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from study import best_time, delaunay, long_frame

import spatialpanel as sp

SDM = "y ~ W(y) + x1 + x2 + W(x1) + W(x2) | fe(unit, time)"
MODELS = {
    "sdm": (SDM, {"lambda": 0.4, "x1": 1.0, "x2": -0.5, "W(x1)": 0.3, "W(x2)": 0.2}),
    "random": ("y ~ x1 + x2 | re(unit)", {"rho": 0.4, "phi": 1.0, "x1": 1.0, "x2": -0.5}),
}
PANELS = {
    "produc": ("state", "log(gsp)", ["log(pcap)", "log(pc)", "log(emp)", "unemp"]),
    "ncovr": ("fips", "HR", ["RD", "PS"]),
}
HOUSE = (
    "log(price) ~ W(log(price)) + age + I(age**2) + I(age**3) + log(lotsize) + rooms + log(TLA)"
    " + beds + C(syear)"
)


def weights(kind, n):
    """Row-standardised weights of one of the five kinds."""
    rng = np.random.default_rng(0)
    if kind == "lattice":
        W = sp.weights.lattice(round(n**0.5), n // round(n**0.5))
    elif kind == "delaunay":
        W = sp.Weights(delaunay(n)[0])
    elif kind == "knn":
        W = sp.weights.knn(rng.random((n, 2)), 10)
    elif kind == "dense":
        W = sp.weights.inverse_distance(rng.random((n, 2)))
    else:  # each unit links to three others anywhere, and they link back
        source = np.repeat(np.arange(n), 3)
        target = (source + rng.integers(1, n, 3 * n)) % n
        links = sparse.csr_array((np.ones(3 * n), (source, target)), (n, n))
        W = sp.Weights((links + links.T).sign())
    return W.standardize("row")


def simulate(W, periods, model):
    rng, n, true = np.random.default_rng(1), W.shape[0], MODELS[model][1]

    def spread(values):
        """(I − 0.4W)⁻¹ values, to ten digits."""
        out = values
        for _ in range(25):
            out = W @ out
            out *= 0.4
            out += values
        return out

    x1, x2, noise = rng.normal(size=(3, n, periods))
    y = true["x1"] * x1 + true["x2"] * x2 + rng.normal(size=(n, 1))
    if model == "sdm":
        y += W @ (true["W(x1)"] * x1 + true["W(x2)"] * x2) + rng.normal(size=periods) + noise
        y = spread(y)
    else:
        y += spread(noise)
    return long_frame(n, periods).assign(y=y.T.ravel(), x1=x1.T.ravel(), x2=x2.T.ravel())


def peak_gigabytes(reset=False):
    """The process's peak resident memory. Linux can restart the count from the present."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    if reset:
        Path("/proc/self/clear_refs").write_text("5")
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def whole_fit(formula, data, W, **settings):
    result = sp.fit(formula, data, W, **settings)
    return result, result.bse, result.impacts().bse


def measure(formula, data, W, patience=2.0, **settings):
    """The best of several whole fits. Each has new weights, so that it reuses no work."""
    held, times, cpu = peak_gigabytes(reset=True), [], []
    while len(times) < 200 and sum(times) < patience:
        result, fresh = None, sp.Weights(W.sparse.copy(), ids=W.ids)
        start, used = time.perf_counter(), time.process_time()
        result = whole_fit(formula, data, fresh, **settings)[0]
        times.append(time.perf_counter() - start)
        cpu.append(time.process_time() - used)
    peak = peak_gigabytes()
    notes = " ".join(str(result.summary()).split())
    return {
        "seconds": min(times),
        "cpu": min(cpu),
        "peak": peak,
        "added": peak - held,
        "params": result.params.to_dict(),
        "bse": result.bse.to_dict(),
        "converged": bool(result.converged),
        "error": notes.partition("log-likelihood is at most ")[2].split(" ")[0].rstrip("."),
    }


def simulated(kind, n, periods=10, model="sdm", logdet="auto", within=False, patience=2.0):
    formula, true = MODELS[model]
    settings = {"index": ("unit", "time"), "error": "sar" if model == "random" else None}
    small = weights("lattice", 900)  # loads the modules that are imported on first use
    whole_fit(formula, simulate(small.sparse, 3, model), small, **settings)
    W = weights(kind, n)
    data = simulate(W.sparse, periods, model)
    found = measure(formula, data, W, patience, logdet=logdet, **settings)
    found["miss"] = max(abs(found["params"][k] - v) / found["bse"][k] for k, v in true.items())
    if within:
        found["within"] = best_time(lambda: sp.fit("y ~ x1 + x2 | fe(unit, time)", data).bse, 3, 3)
    return found


def yardstick(kind, n):
    """One numeric CHOLMOD factorisation, in its AMD order, of the symmetric form of I − λW.

    Nearest neighbours have no such form, so their links are first made mutual.
    At λ = 0.99 no fill decays into subnormal numbers, which would slow CHOLMOD several times.
    """
    from sksparse import cholmod

    W = weights(kind, n).sparse
    links = (W + W.T).sign()
    scale = sparse.diags_array(links.sum(axis=1) ** -0.5)
    A = sparse.csc_matrix(sparse.eye_array(n) - 0.99 * scale @ links @ scale)
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    if hasattr(cholmod, "CholeskyFactor"):
        factorise = cholmod.CholeskyFactor(A, order="amd").factorize
    else:
        factorise = cholmod.analyze(A, ordering_method="amd").cholesky_inplace
    return {"seconds": best_time(lambda: factorise(A), 2, 20)}


def real_panel(name, folder):
    """The data by period and then unit, as spreg needs them, and the weights in that order."""
    if name == "produc":
        bundled = sp.datasets.load("produc")
        data, W = bundled.data, bundled.W
    else:
        data, W = pd.read_csv(Path(folder, "ncovr.csv")), sp.read_weights(Path(folder, "ncovr.gal"))
    place = {str(label): i for i, label in enumerate(W.ids)}
    data = data.assign(place=[place[str(label)] for label in data[PANELS[name][0]]])
    return data.sort_values(["year", "place"], ignore_index=True), W.standardize("row")


def real_model(name, spatial, effects):
    unit, response, regressors = PANELS[name]
    terms = regressors + [f"W({response})"] * (spatial == "lag")
    settings = {"index": (unit, "year"), "error": "sar" if spatial == "error" else None}
    return f"{response} ~ {' + '.join(terms)} | {effects}({unit})", settings


def column(data, term):
    return (np.log(data[term[4:-1]]) if term.startswith("log(") else data[term]).to_numpy()


def real(name, folder, spatial, effects):
    formula, settings = real_model(name, spatial, effects)
    return measure(formula, *real_panel(name, folder), **settings)


def refit():
    formula, settings = real_model("produc", "lag", "fe")
    data, W = real_panel("produc", None)
    first = sp.fit(formula, data.assign(gsp=data["gsp"] + 100 * data["unemp"]), W, **settings)
    y = column(data, "log(gsp)")
    result = first.refit(y)
    return {
        "seconds": best_time(lambda: first.refit(y).bse, 1000, 2),
        "impacts": best_time(lambda: first.refit(y).impacts().bse, 1000, 2),
        "params": result.params.to_dict(),
        "bse": result.bse.to_dict(),
        "converged": bool(result.converged),
        "peak": peak_gigabytes(),
    }


def house(folder):
    data, links = pd.read_csv(Path(folder, "house.csv")), pd.read_csv(Path(folder, "links.csv")) - 1
    W = sp.Weights(sparse.csr_array((np.ones(len(links)), (links["i"], links["j"]))))
    return measure(HOUSE, data.assign(sale=range(len(data))), W.standardize("row"), index="sale")


def time_spreg(estimator, limit, y, X, W):
    import libpysal
    import spreg

    w, found = libpysal.weights.WSP(sparse.csr_matrix(W.sparse)).to_W(silence_warnings=True), []

    def stop(*_):
        print(json.dumps({"seconds": limit, "betas": None}), file=sys.__stdout__, flush=True)
        os._exit(0)  # spreg would catch an exception

    def fit():
        signal.setitimer(signal.ITIMER_REAL, 0 if found else limit)
        found[:] = [getattr(spreg, estimator)(y[:, None], X, w).betas]

    signal.signal(signal.SIGALRM, stop)
    with contextlib.redirect_stdout(io.StringIO()):
        seconds = best_time(fit, 200, 2)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return {"seconds": seconds, "peak": peak_gigabytes(), "betas": found[0].ravel().tolist()}


def spreg_real(estimator, limit, name, folder):
    data, W = real_panel(name, folder)
    _, response, regressors = PANELS[name]
    X = np.column_stack([column(data, term) for term in regressors])
    return time_spreg(estimator, limit, column(data, response), X, W)


def random_error_heights(name, folder, points):
    """The random-effects SEM's log-likelihood at each (β, ρ), less a constant, from its definition.

    Ω = φJ ⊗ I + I ⊗ (B′B)⁻¹ with B = I − ρW; φ and σ² are maximised out.
    """
    from scipy.optimize import minimize_scalar
    from scipy.sparse.linalg import splu

    data, W = real_panel(name, folder)
    _, response, regressors = PANELS[name]
    X = np.column_stack([np.ones(len(data)), *(column(data, term) for term in regressors)])
    eye = sparse.eye_array(W.sparse.shape[0], format="csc")

    def logdet(factor):
        return np.log(np.abs(factor.U.diagonal())).sum()

    def height(point):
        u = (column(data, response) - X @ point[:-1]).reshape(-1, eye.shape[0]).T
        B, mean, T = sparse.csc_array(eye - point[-1] * W.sparse), u.mean(axis=1), u.shape[1]
        within = np.square(B @ (u - mean[:, None])).sum()

        def depth(log_phi):
            factor = splu(sparse.csc_array(eye + T * np.exp(log_phi) * (B.T @ B)))
            between = T * mean @ factor.solve(B.T @ (B @ mean))
            return (u.size * np.log(within + between) + logdet(factor)) / 2

        best = minimize_scalar(depth, bounds=(-15, 10), options={"xatol": 1e-7})
        return T * logdet(splu(B)) - best.fun

    return [height(point) for point in points]


def spreg_simulated(estimator, limit, n):
    W = weights("lattice", n)
    data = simulate(W.sparse, 10, "sdm")
    return time_spreg(estimator, limit, data["y"].to_numpy(), data[["x1", "x2"]].to_numpy(), W)


if __name__ == "__main__":
    name, cap, arguments = sys.argv[1:]
    resource.setrlimit(resource.RLIMIT_AS, (int(cap), int(cap)))
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[name](**json.loads(arguments))))
