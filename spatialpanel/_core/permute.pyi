from spatialpanel._typing import Floats, Integers

def count_tails(
    indptr: Integers,
    weights: Floats,
    block_of: Integers,
    own: Floats,
    features: Floats,
    excluded: Integers,
    low: Floats,
    high: Floats,
    draws: int,
    seed: int,
) -> Integers: ...
