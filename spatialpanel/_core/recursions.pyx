"""Traces of polynomials in a sparse matrix: exact for low powers, by probes for the rest."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from spatialpanel._core.lanes cimport LANES, PREFETCH, ZERO, lane, wide_void
from spatialpanel._core.threads import checkpoint

cdef enum:
    WIDTH = 8  # probes that share one pass over the matrix; a row of them fills a cache line
    PARTS = WIDTH // LANES

BLOCK = WIDTH


cdef wide_void _step(
    Py_ssize_t n, const int64_t* indptr, const int32_t* indices, const double* data,
    double a, double b, double c, const lane* current, lane* previous,
    const lane* other, lane* squares, lane* products,
) noexcept nogil:
    """previous ← (aW + bI) current + c previous, and its products with itself and ``other``."""
    cdef Py_ssize_t i, j, at
    cdef int64_t p, last = indptr[n] - 1
    cdef double weight
    cdef lane[WIDTH] row, square, product
    cdef const lane* neighbour
    for j in range(PARTS):
        square[j] = product[j] = ZERO
    for i in range(n):
        for j in range(PARTS):
            row[j] = ZERO
        for p in range(indptr[i], indptr[i + 1]):
            PREFETCH(current + <int64_t>indices[min(p + 16, last)] * PARTS)
            weight, neighbour = data[p], current + <int64_t>indices[p] * PARTS
            for j in range(PARTS):
                row[j] += weight * neighbour[j]
        for j in range(PARTS):
            at = i * PARTS + j
            # Powers die away, and subnormal numbers are very slow: hence the constant.
            row[j] = a * row[j] + b * current[at] + c * previous[at] + 1e-140
            square[j] += row[j] * row[j]
            product[j] += row[j] * other[at]
            previous[at] = row[j]
    for j in range(PARTS):
        squares[j], products[j] = square[j], product[j]


cdef _aligned_zeros(Py_ssize_t n):
    """An n × WIDTH array in which no row straddles two cache lines."""
    raw = np.zeros((n + 1) * WIDTH)
    skip = -(raw.ctypes.data // 8) % WIDTH
    return raw[skip:skip + n * WIDTH].reshape(n, WIDTH)


def recur(
    const int64_t[::1] indptr, const int32_t[::1] indices, const double[::1] data,
    const double[:, ::1] probes, double centre, double radius, int steps,
    bint chebyshev, bint symmetric,
):
    """``(squares, products)`` of vₖ = pₖ(X)z for k = 1..steps, with X = (W − centre I)/radius.

    pₖ is the Chebyshev polynomial Tₖ, or the power of Barry and Pace (1999). squares[k − 1] is
    vₖ′vₖ; products[k − 1] is vₖ′vₖ₋₁ if ``symmetric``, else vₖ′z. ``probes`` has BLOCK columns.
    """
    if probes.shape[1] != WIDTH or probes.shape[0] != indptr.shape[0] - 1:
        raise ValueError("probes must have one row for each unit, and BLOCK columns")
    cdef Py_ssize_t n = probes.shape[0]
    cdef double[:, ::1] even = _aligned_zeros(n), odd = _aligned_zeros(n)
    even[:, :] = probes
    cdef double[:, ::1] squares = np.empty((steps, WIDTH)), products = np.empty((steps, WIDTH))
    cdef double* current = &even[0, 0]
    cdef double* previous = &odd[0, 0]
    cdef const double* other = &probes[0, 0]
    cdef const int32_t* columns = NULL
    cdef const double* weights = NULL
    if data.shape[0]:
        columns, weights = &indices[0], &data[0]
    cdef double a, c
    cdef int64_t work = 0
    cdef int k
    with nogil:
        for k in range(steps):
            a, c = 1 / radius, 0
            if chebyshev and k:
                a, c = 2 / radius, -1
            if symmetric:
                other = current
            _step(
                n, &indptr[0], columns, weights, a, -a * centre, c, <lane*>current,
                <lane*>previous, <lane*>other, <lane*>&squares[k, 0], <lane*>&products[k, 0],
            )
            current, previous = previous, current
            work += data.shape[0] + n
            if work > 10_000_000:
                work = 0
                with gil:
                    checkpoint()
    return np.asarray(squares), np.asarray(products)


def third_and_fourth_traces(
    const int64_t[::1] indptr, const int32_t[::1] indices, const double[::1] data,
    const int64_t[::1] t_indptr, const int32_t[::1] t_indices, const double[::1] t_data,
):
    """tr W³ and tr W⁴ from W and its transpose, holding one row of W² at a time."""
    cdef Py_ssize_t i, j, n = indptr.shape[0] - 1
    cdef int64_t p, q
    cdef double[::1] square = np.zeros(n)
    cdef double third = 0, fourth = 0, back, weight
    with nogil:
        for i in range(n):
            for p in range(indptr[i], indptr[i + 1]):
                j, weight = indices[p], data[p]
                for q in range(indptr[j], indptr[j + 1]):
                    square[indices[q]] += weight * data[q]
            for p in range(t_indptr[i], t_indptr[i + 1]):
                j, back = t_indices[p], 0
                for q in range(t_indptr[j], t_indptr[j + 1]):
                    back += square[t_indices[q]] * t_data[q]
                third += square[j] * t_data[p]
                fourth += back * t_data[p]
            for p in range(indptr[i], indptr[i + 1]):
                for q in range(indptr[indices[p]], indptr[indices[p] + 1]):
                    square[indices[q]] = 0
            if i % 65536 == 65535:
                with gil:
                    checkpoint()
    return third, fourth


def polynomial(const double[::1] coefficients, const double[::1] points):
    """c₁x + c₂x² + … at each point, by Horner's rule."""
    cdef double[::1] values = np.zeros(points.shape[0])
    cdef Py_ssize_t i, k
    with nogil:
        for k in range(coefficients.shape[0] - 1, -1, -1):
            for i in range(points.shape[0]):
                values[i] = (values[i] + coefficients[k]) * points[i]
    return np.asarray(values)
