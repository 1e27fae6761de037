"""Specification and dependence tests. Each takes a fit, and refits the models that it needs."""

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

__all__ = [
    "Diagnostics",
    "baltagi_egger_pfaffermayr",
    "baltagi_liu",
    "baltagi_song_jung_koh",
    "baltagi_song_koh",
    "baltagi_song_kwon",
    "breusch_pagan",
    "cd_exponent",
    "common_factor",
    "fixed_effects",
    "frees",
    "friedman",
    "hausman",
    "lm_error",
    "lm_joint",
    "lm_lag",
    "moran",
    "mundlak",
    "pace_lesage",
    "pesaran_cd",
    "pretest",
    "randomized_w",
    "scaled_lm",
]
