"""Sizes past which a formula is refused, before anything is allocated for it."""

MAX_LENGTH = 100_000  #: characters
MAX_DEPTH = 50  #: brackets, calls and operators within one another
MAX_CHAIN = 100  #: operations in one term that each use the result of the last
MAX_NODES = 5_000  #: operations in one term, with each ``diff()`` written out
MAX_TERMS = 5_000  #: terms, after ``*``, ``^`` and ``.`` are expanded
MAX_FACTORS = 12  #: variables in one interaction
MAX_COLUMNS = 5_000  #: design columns, dummies included
MAX_CELLS = 2 * 10**9  #: rows × columns, which is 16 GB
MAX_LAG = 10_000  #: steps of the clock
