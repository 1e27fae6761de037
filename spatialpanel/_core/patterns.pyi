from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from spatialpanel._typing import Floats, Integers

Indices: TypeAlias = NDArray[np.int32]

def mirror(indptr: Integers, indices: Indices) -> Integers | None: ...
def symmetrise(
    indptr: Integers, indices: Indices, data: Floats, opposite: Integers
) -> tuple[Floats, Floats, bool, bool] | None: ...
