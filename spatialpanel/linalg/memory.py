"""How much memory this process may use."""

import contextlib
import os
import sys
from functools import cache
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED = 16 * 2**30


@cache
def memory_limit() -> int:
    """The least of the machine's, the container's and the process's limits, in bytes.

    What happens to be free is ignored, so that one machine always chooses the same method.
    """
    if sys.platform == "win32":
        return _ASSUMED
    import resource

    limits = [resource.getrlimit(resource.RLIMIT_AS)[0]]
    with contextlib.suppress(OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=_ASSUMED)
