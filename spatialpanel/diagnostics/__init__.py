"""Specification and dependence tests, which take a fit; and unit-root tests, which take data."""

from spatialpanel.diagnostics.battery import Diagnostics
from spatialpanel.diagnostics.components import (
    baltagi_liu,
    baltagi_song_jung_koh,
    baltagi_song_koh,
)
from spatialpanel.diagnostics.contrasts import hausman, mundlak, pace_lesage
from spatialpanel.diagnostics.dependence import (
    breusch_pagan,
    cd_exponent,
    frees,
    friedman,
    pesaran_cd,
    scaled_lm,
)
from spatialpanel.diagnostics.general import baltagi_egger_pfaffermayr, pretest
from spatialpanel.diagnostics.heteroskedastic import baltagi_song_kwon
from spatialpanel.diagnostics.lagrange import lm_error, lm_joint, lm_lag, moran
from spatialpanel.diagnostics.randomised import randomized_w
from spatialpanel.diagnostics.restrictions import common_factor, fixed_effects

# The function unit_roots hides the package of that name here, so it cannot be loaded lazily.
from spatialpanel.diagnostics.unit_roots import (
    UnitRootTest,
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

__all__ = [
    "Diagnostics",
    "UnitRootTest",
    "baltagi_egger_pfaffermayr",
    "baltagi_liu",
    "baltagi_song_jung_koh",
    "baltagi_song_koh",
    "baltagi_song_kwon",
    "breitung",
    "breusch_pagan",
    "cd_exponent",
    "chang",
    "choi_2001",
    "choi_2002",
    "common_factor",
    "fixed_effects",
    "frees",
    "friedman",
    "hausman",
    "im_pesaran_shin",
    "levin_lin_chu",
    "lm_error",
    "lm_joint",
    "lm_lag",
    "maddala_wu",
    "moran",
    "mundlak",
    "pace_lesage",
    "pesaran_cd",
    "pesaran_cips",
    "phillips_sul",
    "pretest",
    "randomized_w",
    "scaled_lm",
    "unit_roots",
]
