"""What the simulation and timing scripts share: weights, the replication loop and tables."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import spatialpanel as sp

#: A replication returns, for each quantity, its estimate and standard error, and then the ends
#: of its 95% interval unless that is the normal one.
Draw = Mapping[str, tuple[float, ...]]


def delaunay(n: int, seed: int = 0) -> tuple[Any, np.ndarray]:
    """Binary contiguity of random points in the unit square, and the points."""
    from scipy.spatial import Delaunay

    points = np.random.default_rng(seed).random((n, 2))
    indptr, indices = Delaunay(points).vertex_neighbor_vertices
    return sparse.csr_array((np.ones(len(indices)), indices, indptr), (n, n)), points


def long_frame(n: int, periods: int) -> pd.DataFrame:
    """The index of a balanced panel, ordered by period and then unit."""
    return pd.DataFrame(
        {"unit": np.tile(np.arange(n), periods), "time": np.repeat(np.arange(periods), n)}
    )


def estimates(result: sp.Results) -> dict[str, tuple[float, float]]:
    return dict(zip(result.params.index, zip(result.params, result.bse, strict=True), strict=True))


def replicate(
    draw: Callable[[np.random.Generator], Draw],
    truth: Mapping[str, float],
    replications: int,
    seed: int = 0,
) -> pd.DataFrame:
    """Bias, RMSE, the ratio of standard error to spread, and the coverage of 95% intervals."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.SpatialPanelWarning)
        draws = [draw(np.random.default_rng([seed, r])) for r in range(replications)]
    values = np.array([[_with_interval(*d[name]) for name in truth] for d in draws])
    true = np.array(list(truth.values()))
    miss, errors = values[..., 0] - true, values[..., 1]
    columns = {
        "bias": miss.mean(axis=0),
        "rmse": np.sqrt((miss**2).mean(axis=0)),
        "se/sd": errors.mean(axis=0) / miss.std(axis=0, ddof=1),
        "coverage": ((values[..., 2] <= true) & (true <= values[..., 3])).mean(axis=0),
    }
    return pd.DataFrame(columns, index=list(truth))


def _with_interval(estimate: float, error: float, *ends: float) -> tuple[float, ...]:
    return estimate, error, *(ends or (estimate - 1.959964 * error, estimate + 1.959964 * error))


def best_time(work: Callable[[], object], repeats: int = 5, patience: float = 10.0) -> float:
    """The shortest of ``repeats`` runs in seconds, stopping early after ``patience`` seconds."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < patience:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def markdown(table: pd.DataFrame, digits: int = 3) -> str:
    """The table, with its index, as Markdown."""
    table = table.reset_index()
    cells = [
        [f"{v:.{digits}f}" if isinstance(v, float) else str(v).replace("|", "\\|") for v in row]
        for row in table.itertuples(index=False)
    ]
    rows = [list(map(str, table.columns)), ["---"] * table.shape[1], *cells]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)
