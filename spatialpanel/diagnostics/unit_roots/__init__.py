"""Panel unit-root tests. Each takes a variable, a long table and its index."""

from spatialpanel.diagnostics.unit_roots.api import (
    breitung,
    chang,
    choi_2001,
    choi_2002,
    im_pesaran_shin,
    levin_lin_chu,
    maddala_wu,
    pesaran_cips,
    phillips_sul,
    unit_roots,
)
from spatialpanel.diagnostics.unit_roots.result import UnitRootTest

__all__ = [
    "UnitRootTest",
    "breitung",
    "chang",
    "choi_2001",
    "choi_2002",
    "im_pesaran_shin",
    "levin_lin_chu",
    "maddala_wu",
    "pesaran_cips",
    "phillips_sul",
    "unit_roots",
]
