"""Weights from the distances between points."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import WeightsError, check_option, listing
from spatialpanel.weights.builders.inputs import check_count, check_positive
from spatialpanel.weights.builders.points import Points, as_points
from spatialpanel.weights.core import Weights
from spatialpanel.weights.limits import MAX_LINKS, check_links
from spatialpanel.weights.matrices import from_links

#: Neighbours asked of the tree at once.
_BATCH = 2_000_000


def knn(
    points: Any, k: int, *, ids: Any = None, metric: str | None = None, ties: str = "first"
) -> Weights:
    """Binary weights on each unit's ``k`` nearest neighbours. They are rarely symmetric.

    Parameters
    ----------
    points
        An array or DataFrame with a row of coordinates for each unit, or a GeoDataFrame, whose
        centroids are used. Units at one place are each other's nearest neighbours.
    ids
        The labels, or the name of their column. By default a frame's index.
    metric
        ``"euclidean"``, or ``"great-circle"`` in km from longitude and latitude in degrees. The
        default is great-circle for a geographic CRS and for columns named ``lon`` and ``lat``.
    ties
        Of units equally far at the k-th place, ``"first"`` takes the earliest rows and ``"all"``
        takes every one, so that the order of the rows does not matter.
    """
    check_count("k", k)
    check_option("ties", ties, ("first", "all"))
    located = as_points(points, ids, metric)
    n, k = len(located), int(k)
    if k >= n:
        raise WeightsError(f"k={k} needs at least {k + 1} units, but there are {n}.")
    check_links(n * k, "Choose a smaller k.")
    return Weights(from_links(n, *nearest_links(located, k, ties == "all")), located.ids)


def distance_band(
    points: Any, cutoff: float | None = None, *, ids: Any = None, metric: str | None = None
) -> Weights:
    """Binary weights on the units at most ``cutoff`` away; other arguments as in `knn`.

    The default cutoff is the smallest that leaves no unit without a neighbour.
    """
    located = as_points(points, ids, metric)
    if cutoff is None:
        nearest = located.tree().query(located.xyz, [2])[1][:, 0]
        cutoff = float(located.distances(slice(None), nearest).max())
    return _by_distance(located, cutoff, lambda d, i, j: np.ones(len(d)))


def inverse_distance(
    points: Any,
    power: float = 1.0,
    *,
    cutoff: float | None = None,
    ids: Any = None,
    metric: str | None = None,
) -> Weights:
    """w_ij = d_ij^(−power) up to ``cutoff``, or for all pairs; other arguments as in `knn`."""
    return inverse_power(as_points(points, ids, metric), power, cutoff)


def exponential(
    points: Any,
    decay: float,
    *,
    cutoff: float | None = None,
    ids: Any = None,
    metric: str | None = None,
) -> Weights:
    """w_ij = exp(−decay d_ij) up to ``cutoff``, or for all pairs; other arguments as in `knn`."""
    check_positive("decay", decay)
    located = as_points(points, ids, metric)
    return _by_distance(located, cutoff, lambda d, i, j: np.exp(-decay * d))


def inverse_power(points: Points, power: float, cutoff: float | None) -> Weights:
    """d^(−power), which two units at distance 0 do not have."""
    check_positive("power", power)

    def weigh(distances: Floats, i: Integers, j: Integers) -> Floats:
        if len(same := np.flatnonzero(distances <= points.noise)):
            pair = points.labels[sorted([i[same[0]], j[same[0]]])]
            raise WeightsError(
                f"The units {listing(pair)} are at distance 0, which has no inverse (such pairs: "
                f"{len(same):,}). Merge or move them, or use exponential() or knn()."
            )
        with np.errstate(over="ignore"):
            return distances ** -float(power)

    return _by_distance(points, cutoff, weigh)


def _by_distance(points: Points, cutoff: float | None, weigh: Callable[..., Floats]) -> Weights:
    i, j = pairs_within(points, cutoff)
    values = weigh(points.distances(i, j), i, j)
    if len(values) and not values.any():
        raise WeightsError("Every weight rounds to 0. Check the unit of distance and the decay.")
    upper = from_links(len(points), i, j, values)
    return Weights(upper + upper.T, points.ids)


def pairs_within(points: Points, cutoff: float | None) -> Any:
    """Each pair within ``cutoff``, once."""
    n = len(points)
    if cutoff is None:
        check_links(n * (n - 1), "Give a cutoff, or use knn().")
        return np.triu_indices(n, 1)
    check_positive("cutoff", cutoff, or_zero=True)
    tree, radius = points.tree(), points.chord(cutoff) + points.noise
    if n * (n - 1) > MAX_LINKS:
        # Samples estimate the number of links; the small one stops a hopeless case at once.
        for size, margin in ((200, 4), (20_000, 1)):
            sample = points.xyz[np.random.default_rng(0).choice(n, min(size, n), replace=False)]
            mean = tree.query_ball_point(sample, radius, return_length=True).mean() - 1
            if n * mean > margin * MAX_LINKS:
                check_links(n * mean, "Choose a smaller cutoff.")
    return tree.query_pairs(radius, output_type="ndarray").T


def nearest_links(points: Points, k: int, all_ties: bool) -> tuple[Integers, Integers]:
    """Links to the k nearest. A row is asked again, for more, until its ties are all in view."""
    tree, noise, n = points.tree(), points.noise, len(points)
    pending, asked, links = tree.indices, k + 2, 0  # Tree order keeps the queries in the cache.
    rows, columns = [], []
    while len(pending):
        asked = min(asked, n)
        if len(pending) * asked > 4 * MAX_LINKS:
            raise WeightsError(
                f"Too many units tie in distance, among them {listing(points.labels[pending])}."
                " Merge the units that lie at one place."
            )
        unsettled = []
        for batch in np.array_split(pending, len(pending) * asked // _BATCH + 1):
            distances, found = tree.query(points.xyz[batch], asked)
            # Column k is the k-th neighbour, since the unit itself takes one place at distance 0.
            edge = distances[:, [k]]
            settled = (distances[:, -1] > edge[:, 0] + noise) | (asked == n)
            unsettled.append(batch[~settled])
            chosen = (distances <= edge + noise) & (found != batch[:, None]) & settled[:, None]
            if not all_ties:
                _keep_first(chosen, np.where(distances < edge - noise, -1, found), k)
            check_links(links := links + chosen.sum(), "Use ties='first'.")
            rows.append(np.repeat(batch, chosen.sum(axis=1)))
            columns.append(found[chosen])
        pending, asked = np.concatenate(unsettled), 2 * asked
    return np.concatenate(rows), np.concatenate(columns)


def _keep_first(chosen: Any, rank: Integers, k: int) -> None:
    """In rows with more than k chosen, keep the k of lowest rank."""
    crowded = np.flatnonzero(chosen.sum(axis=1) > k)
    order = np.argsort(np.where(chosen[crowded], rank[crowded], np.iinfo(np.int64).max), axis=1)
    chosen[crowded[:, None], order[:, k:]] = False
