from spatialpanel._core.patterns import Indices
from spatialpanel._typing import Floats, Integers

AT_ONCE: int

def limit_calls(multiplications: float) -> float: ...

class Fronts:
    size: int
    def __init__(
        self,
        order: Indices,
        first: Indices,
        above: Indices,
        row_start: Integers,
        layout: tuple[Indices, Indices, Integers, Integers, Integers],
        mirror: Integers,
        offset: Integers,
        stack_size: int,
    ) -> None: ...
    def factor(
        self, values: Floats, symmetric: bool, unit: bool, keep: bool
    ) -> tuple[float, float, Floats, Floats] | None: ...
    def logdets(self, values: Floats) -> list[float]: ...
    def solve(self, L: Floats, U: Floats, B: Floats, out: Floats) -> None: ...
    def invert(self, L: Floats, U: Floats, out: Floats) -> None: ...
