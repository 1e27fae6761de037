from spatialpanel._core.patterns import Indices
from spatialpanel._typing import Integers

def minimum_degree(indptr: Integers, indices: Indices, largest_clique: float) -> Indices | None: ...
