"""Permutation tests of local statistics: neighbours are replaced by units drawn at random."""

from libc.stdint cimport int64_t, uint64_t

import numpy as np

cdef enum:
    # This many units share one table of draws, which stays in the cache while they read it.
    SHARING = 64


cdef inline Py_ssize_t _below(uint64_t* state, Py_ssize_t limit) noexcept nogil:
    """A uniform whole number under ``limit``, from SplitMix64 (Steele, Lea and Flood 2014)."""
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t z = state[0]
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    cdef double share = <double> <int64_t> ((z ^ (z >> 31)) >> 12) / 4503599627370496.0
    return <Py_ssize_t> (share * limit)


cdef void _add(
    double* sums, double weight, const double* drawn, const double* spare, const double* units,
    double excluded, Py_ssize_t count,
) noexcept nogil:
    """Both values are read, and units are held as doubles, so that the loop is vectorised."""
    cdef Py_ssize_t d
    cdef double first, second
    for d in range(count):
        first, second = drawn[d], spare[d]
        sums[d] += weight * (second if units[d] == excluded else first)


def count_tails(
    const int64_t[::1] indptr,
    const double[:, ::1] weights,
    const int64_t[::1] block_of,
    const double[:, ::1] own,
    const double[:, ::1] features,
    const int64_t[::1] excluded,
    const double[::1] low,
    const double[::1] high,
    Py_ssize_t draws,
    uint64_t seed,
):
    """For each row i, how many draws of its sum are at least ``low[i]`` and at most ``high[i]``.

    The sum runs over the row's links p and all f, of weights[p, block_of[f]] own[i, f]
    features[j(p), f]. The j(p) are distinct rows of ``features``, none of them ``excluded[i]``.
    One more is drawn than any row needs, and stands in for the excluded one where that came up.
    """
    cdef Py_ssize_t rows = own.shape[0], n = features.shape[0], width = features.shape[1]
    cdef Py_ssize_t most = min(np.diff(indptr).max() + 1, n)
    cdef Py_ssize_t batch = max(8, min(256, 2_000_000 // (most * width)))
    cdef Py_ssize_t first = 0, last, done, count, depth, i, d, k, f, j, up, down
    cdef int64_t unit
    result = np.zeros((2, rows), dtype=np.int64)
    cdef int64_t[:, ::1] tails = result
    cdef int64_t[::1] pool = np.arange(n, dtype=np.int64)
    cdef double[:, ::1] units = np.empty((most, batch))
    cdef double[:, ::1] drawn = np.empty((most * width, batch))
    cdef double[::1] sums = np.empty(batch)
    with nogil:
        while first < rows:
            last, depth, done = min(first + SHARING, rows), 1, 0
            for i in range(first, last):
                depth = max(depth, min(indptr[i + 1] - indptr[i] + 1, n))
            while done < draws:
                count = min(batch, draws - done)
                for d in range(count):
                    # The start of a Fisher–Yates shuffle, uniform whatever order the pool is in.
                    for k in range(depth):
                        j = k + _below(&seed, n - k)
                        unit = pool[j]
                        pool[j] = pool[k]
                        pool[k] = unit
                        units[k, d] = unit
                        for f in range(width):
                            drawn[k * width + f, d] = features[unit, f]
                for i in range(first, last):
                    for d in range(count):
                        sums[d] = 0.0
                    for k in range(indptr[i + 1] - indptr[i]):
                        for f in range(width):
                            _add(
                                &sums[0], weights[indptr[i] + k, block_of[f]] * own[i, f],
                                &drawn[k * width + f, 0], &drawn[(depth - 1) * width + f, 0],
                                &units[k, 0], excluded[i], count,
                            )
                    up, down = 0, 0
                    for d in range(count):
                        up += sums[d] >= low[i]
                        down += sums[d] <= high[i]
                    tails[0, i] += up
                    tails[1, i] += down
                done += count
            first = last
    return result
