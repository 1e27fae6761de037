"""The interface of R's splm (Millo and Piras 2012), as a translation to this library's engine.

Arguments have R's names, order and defaults, with underscores for dots. docs/porting.md sets the
two languages side by side, and lists where the numbers differ on purpose.
"""

from spatialpanel.splm.gm import spgm
from spatialpanel.splm.listw import mat2listw, nb2listw, slag
from spatialpanel.splm.ml import spml, spreml
from spatialpanel.splm.results import effects, impacts
from spatialpanel.splm.testing import bsjktest, bsktest, rwtest, slmtest, sphtest

__all__ = [
    "bsjktest",
    "bsktest",
    "effects",
    "impacts",
    "mat2listw",
    "nb2listw",
    "rwtest",
    "slag",
    "slmtest",
    "spgm",
    "sphtest",
    "spml",
    "spreml",
]
