from spatialpanel._core.patterns import Indices
from spatialpanel._typing import Floats, Integers

BLOCK: int

def recur(
    indptr: Integers,
    indices: Indices,
    data: Floats,
    probes: Floats,
    centre: float,
    radius: float,
    steps: int,
    chebyshev: bool,
    symmetric: bool,
) -> tuple[Floats, Floats]: ...
def third_and_fourth_traces(
    indptr: Integers,
    indices: Indices,
    data: Floats,
    t_indptr: Integers,
    t_indices: Indices,
    t_data: Floats,
) -> tuple[float, float]: ...
def polynomial(coefficients: Floats, points: Floats) -> Floats: ...
