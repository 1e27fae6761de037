"""Tests that all units have the same coefficients: Swamy's, and Pesaran and Yamagata's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.unitwise.blocks import BlockMatrix, summed, transposed
from spatialpanel.estimators.unitwise.regressions import UnitRegressions
from spatialpanel.inference import HypothesisTest, chi_squared_test


class System(Protocol):
    """The regressions of all units, apart or linked; see `UnitRegressions`."""

    def weighted(self, variances: Floats) -> tuple[Floats, BlockMatrix]: ...

    def squares(self, coordinates: Floats) -> Floats: ...


def null_text(names: Sequence[str]) -> str:
    return f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} the same in every unit"


def equality_tests(
    regressions: UnitRegressions,
    system: System,
    variances: Floats,
    tested: Sequence[int],
    names: Sequence[str],
) -> tuple[HypothesisTest, HypothesisTest]:
    """Both rest on S = Σ_i (b_i − b)′X_i′M_iX_i(b_i − b)/σ_i², where M_i removes the columns that
    are not ``tested`` and b is the weighted pooled estimate.

    Swamy (1970) takes σ_i² from the unit's own regression. Pesaran and Yamagata (2008) take it
    from the unweighted pooled one, on ν_i degrees of freedom. A unit's term then has the mean k
    and the variance 2k(ν_i − k)/(ν_i + 2), which standardise S to their adjusted Δ̃.
    """
    from scipy.special import ndtr

    if not ((regressions.dof > 0) & (variances > 0)).all():
        raise ModelError(
            "Some units' regressions fit exactly, which leaves no variance to test with. Use "
            "fewer terms, or leave out the units with fewest periods."
        )
    count, k, null = len(variances), len(tested), null_text(names)
    restriction, nu = _Restriction(regressions.R, tested), regressions.dof + k
    doubt = "It needs many more periods than units; with fewer it rejects too often."
    statistic = restriction.impose(*system.weighted(variances))[0]
    swamy = chi_squared_test("Swamy", null, statistic, (count - 1) * k, notes=(doubt,))
    pooled = system.squares(restriction.impose(*system.weighted(np.ones(count)))[1]) / nu
    statistic = restriction.impose(*system.weighted(pooled))[0]
    z = float((statistic - count * k) / np.sqrt((2 * k * (nu - k) / (nu + 2)).sum()))
    note = f"Swamy's statistic is {swamy.statistic:.6g}, on {swamy.df:,} degrees of freedom."
    law = "normal, upper tail"
    return swamy, HypothesisTest("Pesaran-Yamagata", null, z, None, float(ndtr(-z)), law, (note,))


class _Restriction:
    """c_i = F_i a_i + J_i b, where only b is common."""

    def __init__(self, R: Floats, tested: Sequence[int]) -> None:
        free = [j for j in range(R.shape[2]) if j not in tested]
        q, r = np.linalg.qr(R[..., [*free, *tested]])
        self._F, J = q[..., : len(free)], q[..., len(free) :] @ r[:, len(free) :, len(free) :]
        self._J = np.linalg.qr(J.reshape(-1, len(tested)))[0].reshape(J.shape)

    def impose(self, coordinates: Floats, H: BlockMatrix) -> tuple[float, Floats]:
        """The least (c − ĉ)′H(c − ĉ), and the c that has it."""
        F, Z = self._F, np.concatenate([self._J, coordinates], axis=2)
        if F.shape[2]:
            Z -= F @ H.between(F).solve(transposed(F) @ H.times(Z))
        gram = summed(Z, H.times(Z))
        gap = Z[..., -1:] - Z[..., :-1] @ np.linalg.solve(gram[:-1, :-1], gram[:-1, -1:])
        return float((gap * H.times(gap)).sum()), coordinates - gap
