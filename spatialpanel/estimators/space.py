"""The rows on which an error process acts, and the values of its parameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Integers
from spatialpanel.estimators.algebra import Matrix, diagonal, identity, stored
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.serial import Serial


@dataclass(frozen=True)
class Theta:
    """The parameters of Ω. Those that a model lacks stay at zero."""

    phi: tuple[float, ...] = ()  #: one variance ratio for each random effect
    rho: float = 0.0
    rho_mu: float = 0.0
    psi: float = 0.0


@dataclass(frozen=True, eq=False)
class Space:
    """All rows of a panel, or the units of one cross-section.

    Before any spatial process, the errors on these rows have covariance V: the identity,
    unless there are observation weights or serial correlation.
    """

    unit: Integers
    clock: Integers
    weights: SpatialLag | None  #: the error process's matrix over these rows
    dense: bool
    row_weights: Floats | None = None
    serial: Serial | None = None

    @property
    def size(self) -> int:
        return len(self.unit)

    @cached_property
    def lag(self) -> SpatialLag:
        assert self.weights is not None
        return self.weights

    @cached_property
    def W(self) -> Matrix:
        return stored(self.lag.matrix, self.dense)

    @cached_property
    def eye(self) -> Matrix:
        return identity(self.size, self.dense)

    @property
    def white(self) -> bool:
        """V is the identity."""
        return self.row_weights is None and self.serial is None

    def root(self, psi: float) -> Matrix:
        """C with C′C = V⁻¹."""
        root = self.eye if self.serial is None else stored(self.serial.root(psi), self.dense)
        if self.row_weights is None:
            return root
        return root @ diagonal(np.sqrt(self.row_weights), self.dense)

    def covariance(self, psi: float) -> Matrix:
        """V."""
        return self.weighted(
            self.eye if self.serial is None else stored(self.serial.covariance(psi), self.dense)
        )

    def weighted(self, covariance: Matrix) -> Matrix:
        """A covariance with each row's variance divided by its observation weight."""
        if self.row_weights is None:
            return covariance
        scale = sparse.diags_array(self.row_weights**-0.5)
        return scale @ covariance @ scale

    def logdet(self, psi: float) -> float:
        """log|V|."""
        total = 0.0 if self.serial is None else self.serial.logdet(psi)
        return total if self.row_weights is None else total - float(np.log(self.row_weights).sum())
