"""Symmetry of sparse matrices in canonical CSR form."""

import numpy as np

from libc.math cimport copysign, fabs, sqrt
from libc.stdint cimport int32_t, int64_t


def mirror(const int64_t[::1] indptr, const int32_t[::1] indices):
    """For each entry (i, j), the position of (j, i); None if the pattern is not symmetric."""
    cdef Py_ssize_t i, j, n = indptr.shape[0] - 1
    cdef int64_t p
    cdef int64_t[::1] cursor = np.array(indptr), opposite = np.empty(indptr[n], np.int64)
    cdef bint symmetric = True
    with nogil:
        for i in range(n):
            for p in range(indptr[i], indptr[i + 1]):
                j = indices[p]
                if cursor[j] == indptr[j + 1] or indices[cursor[j]] != i:
                    symmetric = False
                    break
                opposite[p] = cursor[j]
                cursor[j] += 1
            if not symmetric:
                break
    return np.asarray(opposite) if symmetric else None


def symmetrise(
    const int64_t[::1] indptr,
    const int32_t[::1] indices,
    const double[::1] data,
    const int64_t[::1] opposite,
):
    """``(d, values, some, every)`` with dᵢwᵢⱼ = dⱼwⱼᵢ, or None if there is no such d > 0.

    ``values`` are those of the symmetric D^½ W D^-½. A breadth-first forest fixes d and every
    other link checks it. The same search tells whether some, and whether every, component with
    links is bipartite.
    """
    cdef int32_t i, j, root, n = indptr.shape[0] - 1, head = 0, tail = 0
    cdef int64_t p
    cdef double[::1] d = np.zeros(n), values = np.empty(indptr[n])
    cdef int32_t[::1] queue = np.empty(n, np.int32)
    cdef unsigned char[::1] colour = np.zeros(n, np.uint8)
    cdef double ratio, implied
    cdef bint consistent = True, bipartite, some = False, every = True
    with nogil:
        for root in range(n):
            if d[root] != 0:
                continue
            d[root], queue[tail], bipartite = 1, root, True
            tail += 1
            while head < tail and consistent:
                i = queue[head]
                head += 1
                for p in range(indptr[i], indptr[i + 1]):
                    j, ratio = indices[p], data[p] / data[opposite[p]]
                    implied = d[i] * ratio
                    if not 1e-150 < implied < 1e150:
                        consistent = False
                    elif d[j] == 0:
                        d[j], colour[j], queue[tail] = implied, 1 - colour[i], j
                        tail += 1
                    else:
                        consistent &= fabs(implied - d[j]) <= 1e-12 * implied
                        bipartite &= colour[j] != colour[i]
                    values[p] = data[p] if ratio == 1 else copysign(
                        sqrt(fabs(data[p])) * sqrt(fabs(data[opposite[p]])), data[p]
                    )
            if not consistent:
                break
            some |= bipartite and indptr[root + 1] > indptr[root]
            every &= bipartite
    return (np.asarray(d), np.asarray(values), some, every) if consistent else None
