"""A graph colouring that keeps nodes of one colour far apart."""

from libc.stdint cimport int64_t

import numpy as np


def spread_colours(const int64_t[::1] indptr, const int64_t[::1] indices, Py_ssize_t count):
    """Give each node the colour that a breadth-first search from it meets last, or never."""
    cdef Py_ssize_t n = indptr.shape[0] - 1, limit = 4 * count
    cdef Py_ssize_t node, head, tail, met, p, other, c, choice, turn = 0
    result = np.full(n, -1, dtype=np.int64)
    cdef int64_t[::1] colour = result
    cdef int64_t[::1] visited = np.full(n, -1, dtype=np.int64)
    cdef int64_t[::1] seen = np.full(count, -1, dtype=np.int64)
    cdef int64_t[::1] queue = np.empty(limit, dtype=np.int64)
    with nogil:
        for node in range(n):
            queue[0], visited[node] = node, node
            head, tail, met, choice = 0, 1, 0, 0
            while head < tail and tail < limit and met < count:
                for p in range(indptr[queue[head]], indptr[queue[head] + 1]):
                    other = indices[p]
                    if visited[other] == node:
                        continue
                    visited[other] = node
                    queue[tail] = other
                    tail += 1
                    c = colour[other]
                    if c >= 0 and seen[c] != node:
                        seen[c], choice = node, c
                        met += 1
                    if tail == limit or met == count:
                        break
                head += 1
            if met < count:
                while seen[turn] == node:
                    turn = (turn + 1) % count
                choice, turn = turn, (turn + 1) % count
            colour[node] = choice
    return result
