"""The cases of speed.py: which measurements each takes, and how they meet its targets."""

import csv
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

HERE = Path(__file__).parent
KINDS = {
    "lattice": "lattice",
    "delaunay": "Delaunay",
    "knn": "10 nearest neighbours",
    "dense": "dense inverse distance",
    "network": "random network",
}
SPREG = {
    ("lag", "fe"): ("ML_LagFE", "Panel_FE_Lag"),
    ("error", "fe"): ("ML_ErrorFE", "Panel_FE_Error"),
    ("lag", "re"): ("ML_LagRE", "Panel_RE_Lag"),
    ("error", "re"): ("ML_ErrorRE", "Panel_RE_Error"),
}
#: In standard errors: how near a peer's estimates, and the simulated values, must be.
AGREE, RECOVER = 0.01, 4.0


class Unmeasured(Exception):
    """A measurement failed, ran out of time, or needs something that is not here."""


class Failed(Unmeasured):
    """Its process ended with an error."""


def execute(command, timeout, **variables):
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=timeout, env=os.environ | variables
        )
    except subprocess.TimeoutExpired:
        raise Unmeasured(f"stopped after {timeout:.0f} s") from None
    except FileNotFoundError:
        raise Unmeasured(f"needs {command[0]}") from None
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        raise Failed(f"failed with status {done.returncode}")
    return done.stdout


@dataclass
class Run:
    """One run's settings, and its measurements, which its cases share."""

    ncovr: str | None
    timeout: float
    cap: int
    deadline: float
    done: dict = field(default_factory=dict)

    def allowed(self):
        left = self.deadline - time.perf_counter()
        if left <= 0:
            raise Unmeasured("the run's time is used up")
        return min(self.timeout, left)

    def __call__(self, job, cholmod=True, **arguments):
        command = (sys.executable, HERE / "speed_jobs.py", job, str(self.cap))
        key = (*command, json.dumps(arguments, sort_keys=True)), "" if cholmod else "0"
        if key not in self.done:
            # CHOLMOD starts four OpenMP threads on any machine, and they slow it down.
            limits = {"OMP_THREAD_LIMIT": "1"} if job == "yardstick" else {}
            printed = execute(key[0], self.allowed(), SPATIALPANEL_CHOLMOD=key[1], **limits)
            self.done[key] = json.loads(printed.splitlines()[-1])
        return self.done[key]

    def spreg(self, job, classes, limit=60.0, **arguments):
        """The faster class. A fit is stopped at ``limit``, or once it is sure to be the slower."""
        found = []
        for name in classes:
            try:
                found.append(self(job, estimator=name, limit=limit, **arguments) | {"name": name})
            except Failed as error:  # Panel_RE_Error can meet a singular matrix
                print(f"{name}: {error}", file=sys.stderr)
                continue
            limit = min(limit, found[-1]["seconds"] + 3)
        if not found:
            raise Unmeasured("no class of spreg's finished")
        return min(found, key=lambda peer: peer["seconds"])


def clock(seconds):
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def row(work, target, measured, met, fit=None, check=("", True), point=None):
    """A line of the table. A wrong answer meets no target, however fast it came."""
    right = check[1] and (fit is None or fit["converged"])
    return {
        "Work": work,
        "Target": target,
        "Measured": measured,
        "Peak GB": f"{fit['peak']:.2f}" if fit else "",
        "Check": check[0],
        "Met": "**wrong answer**" if not right else {True: "yes", False: "**no**", None: ""}[met],
        "point": point,
    }


def agreement(fit, estimates):
    """Peers list the coefficients and then the spatial parameter."""
    names = [name for name in fit["params"] if name not in ("lambda", "rho", "phi")]
    names.append("lambda" if "lambda" in fit["params"] else "rho")
    pairs = zip(names, estimates[: len(names)], strict=True)
    gap = max(abs(fit["params"][name] - value) / fit["bse"][name] for name, value in pairs)
    return f"{gap:.1g} s.e. from the peer", gap < AGREE


def recovery(*fits):
    miss = max(fit["miss"] for fit in fits)
    return f"{miss:.1f} s.e. from the truth", miss < RECOVER


def against(work, times, fit, peer, remark="", check=None):
    ratio, finished = peer["seconds"] / fit["seconds"], peer["betas"] is not None
    measured = f"**{'' if finished else 'over '}{ratio:,.1f}×**: {clock(fit['seconds'])}; "
    measured += f"{peer['name'] if finished else 'spreg stopped at'} {clock(peer['seconds'])}"
    check = check or (agreement(fit, peer["betas"]) if finished else ("not compared", True))
    target = "no slower" if times == 1 else f"{times}× faster"
    return row(work, target, measured + remark, ratio >= times, fit, check)


def small(run):
    peer = run.spreg("spreg_real", SPREG["lag", "fe"], name="produc", folder=None)
    fit = run("real", name="produc", folder=None, spatial="lag", effects="fe")
    yield against("48 × 17, SAR, fixed effects", 1, fit, peer)
    again = run("refit")
    remark = f"; with impacts {clock(again['impacts'])}"
    yield against("The same for a new response, by `refit`", 20, again, peer, remark)


def counties(run, spatial, effects):
    if run.ncovr is None:
        raise Unmeasured("needs --ncovr FOLDER")
    fit = run("real", name="ncovr", folder=run.ncovr, spatial=spatial, effects=effects)
    panel, check = {"name": "ncovr", "folder": run.ncovr}, None
    slowest = (spatial, effects) == ("error", "re")
    peer = run.spreg("spreg_real", SPREG[spatial, effects], 150 if slowest else 60, **panel)
    if slowest and peer["betas"] and not (check := agreement(fit, peer["betas"]))[1]:
        # spreg's search can stop short of the peak here, so the likelihood is the judge.
        ours = [value for name, value in fit["params"].items() if name != "phi"]
        high, low = run("random_error_heights", points=[ours, peer["betas"][:-1]], **panel)
        check = f"{check[0]}, whose log-likelihood is {high - low:.2g} lower", high > low
    model, kind = {"lag": "SAR", "error": "SEM"}[spatial], {"fe": "fixed", "re": "random"}[effects]
    yield against(f"3,085 counties × 4, {model}, {kind} effects", 200, fit, peer, check=check)


def house(run):
    with tempfile.TemporaryDirectory() as folder:
        execute(["Rscript", HERE / "speed_house.R", folder], run.allowed())
        runs, estimates = (
            list(csv.DictReader(Path(folder, name).read_text().splitlines()))
            for name in ("runs.csv", "estimates.csv")
        )
        fit = run("house", folder=folder)
    best = min(runs, key=lambda r: float(r["fit"]))
    peer = {
        "name": f"spatialreg {best['version']} ({best['method']}, {best['blas']})",
        "seconds": float(best["fit"]) + float(best["impacts"]),
        "betas": [float(r["estimate"]) for r in estimates],
    }
    remark = f", or {clock(float(best['fit']))} without impacts"
    yield against("25,357 house sales, SAR", 10, fit, peer, remark)


def _describe(kind, n):
    return f"{n:,} × 10, two-way SDM, {KINDS[kind]}"


def exact(run, kind, n):
    fit, work = run("simulated", kind=kind, n=n, within=True), _describe(kind, n)
    target, point = "12 yardsticks + 2 within fits; 6 GB", [KINDS[kind], n, fit["seconds"]]
    if importlib.util.find_spec("sksparse") is None:
        measured = f"{clock(fit['seconds'])}; the yardstick needs scikit-sparse"
        yield row(work, target, measured, None, fit, recovery(fit), point)
        return
    stick = run("yardstick", kind=kind, n=n)["seconds"]
    sticks = (fit["seconds"] - 2 * fit["within"]) / stick
    measured = f"**{sticks:.1f}** yardsticks of {clock(stick)} + 2 × {clock(fit['within'])}: "
    met = sticks <= 12 and fit["peak"] < 6 and not fit["error"]
    yield row(work, target, measured + clock(fit["seconds"]), met, fit, recovery(fit), point)
    if kind == "lattice":
        bare = run("simulated", kind=kind, n=n, cholmod=False)
        ratio = bare["seconds"] / fit["seconds"]
        measured, same = f"**{ratio:.2f}×**: {clock(bare['seconds'])}", _distance(bare, fit)
        check = f"λ {same:.1g} s.e. from that fit's", same < 1e-4
        yield row(
            "The same without scikit-sparse", "2× the time", measured, ratio <= 2, bare, check
        )


def _distance(fit, other):
    return abs(fit["params"]["lambda"] - other["params"]["lambda"]) / other["bse"]["lambda"]


def approximate(run, n=1_000_000):
    true = run("simulated", kind="lattice", n=n, within=True)
    for method in ("chebyshev", "mc"):
        fit = run("simulated", kind="lattice", n=n, logdet=method)
        gap = _distance(fit, true)
        measured = f"{clock(fit['seconds'])} against {clock(true['seconds'])}; λ {gap:.1g} s.e. off"
        met = fit["seconds"] < true["seconds"] and gap < 0.1
        work = f'{_describe("lattice", n)}, `logdet="{method}"`'
        yield row(work, "faster than exact; λ within 0.1 s.e.", measured, met, fit, recovery(fit))


def periods(run):
    # Both are repeated: a process's first fit also pays for the first touch of its memory.
    sized = partial(run, "simulated", kind="lattice", n=10_000, patience=10.0)
    short, long = sized(periods=100), sized(periods=1000)
    slower, larger = long["seconds"] / short["seconds"], long["peak"] / short["peak"]
    measured = (
        f"**{slower:.1f}×** the time ({clock(long['seconds'])}), **{larger:.1f}×** the memory"
    )
    work, met = "10,000 units, from 100 to 1,000 periods", max(slower, larger) <= 11
    yield row(work, "11× the time and memory", measured, met, long, recovery(short, long))


def long_panel(run):
    fit = run("simulated", kind="delaunay", n=12_000, periods=2000)
    columns = 6 * 8 * 12_000 * 2000 / 1e9  # y, x1, x2 and their spatial lags
    measured = f"**{fit['peak'] / columns:.1f}×** {columns:.2f} GB, of which the fit adds "
    measured += f"{fit['added'] / columns:.1f}×; {clock(fit['seconds'])}"
    work, met = "12,000 × 2,000, two-way SDM", fit["peak"] < 3 * columns
    yield row(work, "memory 3× the model's columns", measured, met, fit, recovery(fit))


def network(run, n=200_000):
    fit = run("simulated", kind="network", n=n)
    measured = f"{clock(fit['seconds'])}; log-likelihood within {fit['error'] or 'no stated bound'}"
    target, point = "approximates, and reports its error", [KINDS["network"], n, fit["seconds"]]
    yield row(
        _describe("network", n), target, measured, bool(fit["error"]), fit, recovery(fit), point
    )


def dense(run, n=2000):
    fit = run("simulated", kind="dense", n=n)
    point = [KINDS["dense"], n, fit["seconds"]]
    yield row(_describe("dense", n), "", clock(fit["seconds"]), None, fit, recovery(fit), point)


def memory(run):
    for model, work, most in (
        ("sdm", _describe("lattice", 316 * 317), 1.5),
        ("random", "100,172 × 10, SEM, random effects, lattice", 3),
    ):
        fit = run("simulated", kind="lattice", n=316 * 317, model=model)
        yield row(work, f"{most} GB", clock(fit["seconds"]), fit["peak"] < most, fit, recovery(fit))


def importing(run):
    def seconds(modules):
        code = f"import time; t = time.perf_counter(); import {modules}"
        code += "; print(time.perf_counter() - t)"
        return float(execute([sys.executable, "-c", code], run.allowed()))

    needed = "numpy, pandas, scipy.sparse, formulaic"
    pairs = [(seconds("spatialpanel"), seconds(needed)) for _ in range(7)]
    ours, theirs = map(min, zip(*pairs, strict=True))
    measured = f"**{ours / theirs:.2f}×**: {clock(ours)} against {clock(theirs)}"
    yield row("`import spatialpanel`", "1.3× its dependencies", measured, ours < 1.3 * theirs)


def curves(run):
    """The smaller sizes of the plot."""
    fits = []
    for kind, label in KINDS.items():
        for n in (100, 900) if kind == "dense" else (100, 2500, 22_500):
            if (kind, n) != ("network", 22_500):  # exact, but all the time is in one dense block
                fits.append(run("simulated", kind=kind, n=n, patience=0.3))
                yield {"point": [label, n, fits[-1]["seconds"]]}
    for n in (100, 1600):
        peer = run.spreg("spreg_simulated", SPREG["lag", "fe"], n=n)
        yield {"point": ["spreg (lattice, one-way SAR)", n, peer["seconds"]]}
    worst = max(fits, key=lambda fit: (not fit["converged"], fit["peak"]))
    yield row("The plot's smaller fits", "", f"{len(fits)} fits", None, worst, recovery(*fits))


CASES = {
    "small": small,
    **{f"ncovr-{e}-{s}": partial(counties, spatial=s, effects=e) for s, e in SPREG},
    "house": house,
    "lattice": partial(exact, kind="lattice", n=250_000),
    "delaunay": partial(exact, kind="delaunay", n=250_000),
    "knn": partial(exact, kind="knn", n=250_000),
    "million": partial(exact, kind="lattice", n=1_000_000),
    "delaunay-million": partial(exact, kind="delaunay", n=1_000_000),
    "knn-million": partial(exact, kind="knn", n=1_000_000),
    "approximate": approximate,
    "network": network,
    "dense": dense,
    "periods": periods,
    "long": long_panel,
    "memory": memory,
    "import": importing,
    "curves": curves,
}
