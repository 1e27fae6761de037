from spatialpanel._core.patterns import Indices
from spatialpanel._typing import Integers

def elimination_tree(
    indptr: Integers, indices: Indices, given: Indices
) -> tuple[Indices, Indices]: ...
def column_counts(
    indptr: Integers, indices: Indices, given: Indices, parent: Indices
) -> Integers: ...
def supernodes(parent: Indices, count: Integers) -> tuple[Indices, Indices, Indices, Indices]: ...
def front_rows(
    indptr: Integers,
    indices: Indices,
    given: Indices,
    first: Indices,
    above: Indices,
    row_start: Integers,
) -> tuple[Indices, Indices, Integers, Integers, Integers]: ...
def stack_offsets(above: Indices, height: Indices) -> tuple[Integers, int]: ...
