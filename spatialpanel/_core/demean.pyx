"""Demeaning and quasi-demeaning, in place, on column-major matrices."""

from libc.stdint cimport int64_t

import numpy as np


def demean(
    double[::1, :] values,
    const int64_t[::1] codes,
    const double[::1] gain,
    const double[::1] weights=None,
    const double[::1] slope=None,
):
    """Subtract s_i · gain[g] · Σ_{j in g} w_j s_j v_j from each row i of group g.

    With gain = 1 / Σ w s² this is the within projection (off a trend s, if given);
    θ times that gain is quasi-demeaning. Missing ``weights`` or ``slope`` count as ones.
    """
    cdef Py_ssize_t n = values.shape[0], groups = gain.shape[0], i, j, g
    cdef double[::1] total = np.empty(groups)
    cdef bint weighted = weights is not None, sloped = slope is not None
    cdef double term
    with nogil:
        for j in range(values.shape[1]):
            for g in range(groups):
                total[g] = 0.0
            for i in range(n):
                term = values[i, j]
                if weighted:
                    term *= weights[i]
                if sloped:
                    term *= slope[i]
                total[codes[i]] += term
            for g in range(groups):
                total[g] *= gain[g]
            if sloped:
                for i in range(n):
                    values[i, j] -= total[codes[i]] * slope[i]
            else:
                for i in range(n):
                    values[i, j] -= total[codes[i]]


def split_periods(double[::1, :] values, const double[::1] direction):
    """Remove from each unit's series its component along the unit vector ``direction``.

    ``values`` holds a balanced panel, period after period. Returns the removed
    coordinates, units × columns; a constant direction makes them √T times the unit means.
    """
    cdef Py_ssize_t periods = direction.shape[0], units = values.shape[0] // periods
    cdef Py_ssize_t i, j, t
    result = np.zeros((units, values.shape[1]), order="F")
    cdef double[::1, :] between = result
    cdef double e
    with nogil:
        for j in range(values.shape[1]):
            for t in range(periods):
                e = direction[t]
                for i in range(units):
                    between[i, j] += e * values[t * units + i, j]
            for t in range(periods):
                e = direction[t]
                for i in range(units):
                    values[t * units + i, j] -= e * between[i, j]
    return result


def demean_blocks(double[::1, :] values, Py_ssize_t size):
    """Subtract its mean from each run of ``size`` consecutive rows."""
    cdef Py_ssize_t i, j, block, start
    cdef double mean
    with nogil:
        for j in range(values.shape[1]):
            for block in range(values.shape[0] // size):
                start = block * size
                mean = 0.0
                for i in range(start, start + size):
                    mean += values[i, j]
                mean /= size
                for i in range(start, start + size):
                    values[i, j] -= mean
