"""The settings of weights whose distance decay is estimated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from spatialpanel.errors import ModelError, check_option, listing
from spatialpanel.estimators.settings import coordinate_names
from spatialpanel.weights.builders.inputs import check_count, check_positive


@dataclass(frozen=True, eq=False)
class EstimatedWeights:
    """Weights that fall with distance at a rate, ``decay``, which is estimated. Pass it as ``W``.

    Parameters
    ----------
    coordinates
        The data columns that locate each unit, as in ``("lon", "lat")``.
    distances
        In their place, a labelled matrix of distances. If it is sparse or ``Weights``, only the
        pairs that it stores are neighbours.
    kind
        ``"inverse"`` is distance^(−decay), and ``"exponential"`` is exp(−decay · distance).
    standardize
        ``"row"`` or ``"spectral"``, as in ``Weights.standardize``, applied at every decay.
    metric
        For ``coordinates``, as in the builders of ``sp.weights``. Great circles are in km.
    separate
        A decay for each spatial lag: of the response, of each regressor and of the errors.
    cutoff, k
        Keep only the pairs up to this distance, or each unit's ``k`` nearest and any that tie
        with the last. Beyond 4,000 units one of them is needed.
    """

    coordinates: tuple[str, ...] | None = None
    _: KW_ONLY
    distances: Any = field(default=None, repr=False)
    kind: str = "inverse"
    standardize: str = "row"
    metric: str | None = None
    separate: bool = False
    cutoff: float | None = None
    k: int | None = None

    def __post_init__(self) -> None:
        if (self.coordinates is None) == (self.distances is None):
            raise ModelError(
                "EstimatedWeights needs either coordinates=('lon', 'lat') or distances=, not both."
            )
        if self.coordinates is not None:
            object.__setattr__(self, "coordinates", coordinate_names(self.coordinates))
        elif self.metric is not None:
            raise ModelError("metric= goes with coordinates; distances are used as given.")
        check_option("kind", self.kind, ("inverse", "exponential"))
        check_option("standardize", self.standardize, ("row", "spectral"))
        if self.metric is not None:
            check_option("metric", self.metric, ("euclidean", "great-circle"))
        if not isinstance(self.separate, bool):
            raise ModelError(f"separate={self.separate!r} must be True or False.")
        if self.cutoff is not None and self.k is not None:
            raise ModelError("Give EstimatedWeights either cutoff or k, not both.")
        if self.cutoff is not None:
            check_positive("cutoff", self.cutoff)
        if self.k is not None:
            check_count("k", self.k)


def check_placement(W: object, W_error: object, W_named: object) -> None:
    """Only the main weights can be estimated; the errors may share them."""
    if isinstance(W_error, EstimatedWeights) and W_error is not W:
        raise ModelError(
            "EstimatedWeights cannot be W_error alone. Pass it as W, which the errors then use, "
            "with separate=True for a decay of their own. Given matrices go in W_named."
        )
    named = W_named.items() if isinstance(W_named, Mapping) else ()
    if keys := [key for key, matrix in named if isinstance(matrix, EstimatedWeights)]:
        raise ModelError(
            f"EstimatedWeights cannot be in W_named, as {listing(keys)} is. Pass it as W, and the "
            "given matrices in W_named."
        )
