from spatialpanel._typing import Floats, Integers

def demean(
    values: Floats,
    codes: Integers,
    gain: Floats,
    weights: Floats | None = None,
    slope: Floats | None = None,
) -> None: ...
def split_periods(values: Floats, direction: Floats) -> Floats: ...
def demean_blocks(values: Floats, size: int) -> None: ...
