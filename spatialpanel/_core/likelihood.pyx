"""The concentrated likelihood: rows reduced to a triangle, then maximised over λ."""

from libc.math cimport INFINITY, exp, fabs, log, sqrt
from scipy.linalg.cython_lapack cimport dgeqr2, dpotrf

import numpy as np


def triangle(const double[::1, :] values, const double[::1] weights=None):
    """The upper triangular R with R′R = Z′ diag(weights) Z, by Householder QR.

    Rows are folded in a cache-sized block at a time, so Z is read once and never copied.
    """
    cdef Py_ssize_t n = values.shape[0], start = 0, i, j, size
    cdef int k = <int>values.shape[1], block = max(512, 4 * k), lead = block + k, rows, info
    stack = np.zeros((lead, k), order="F")
    cdef double[::1, :] a = stack
    cdef double[::1] work = np.empty(2 * k + 1)
    cdef bint weighted = weights is not None
    with nogil:
        while start < n and k > 0:
            size = min(<Py_ssize_t>block, n - start)
            for j in range(k):
                for i in range(j + 1, k):
                    a[i, j] = 0.0
                for i in range(size):
                    a[k + i, j] = values[start + i, j]
                if weighted:
                    for i in range(size):
                        a[k + i, j] *= sqrt(weights[start + i])
            rows = k + <int>size
            dgeqr2(&rows, &k, &a[0, 0], &lead, &work[0], &work[k], &info)
            start += size
    return np.asfortranarray(np.triu(stack[:k]))


def retriangle(gram, const double[::1, :] r):
    """The triangle of Z = Q R under a new metric, from ``gram`` = Q′Ω⁻¹Q; None if singular."""
    cdef double[::1, :] u = np.array(gram, dtype=np.float64, order="F")
    cdef int k = <int>u.shape[0], info
    cdef Py_ssize_t i, j, m
    result = np.zeros((k, k), order="F")
    cdef double[::1, :] out = result
    with nogil:
        dpotrf(b"U", &k, &u[0, 0], &k, &info)
        for j in range(k):
            for i in range(j + 1):
                for m in range(i, j + 1):
                    out[i, j] += u[i, m] * r[m, j]
    return result if info == 0 else None


cdef class Curve:
    """A log-Jacobian J(λ) as a cubic spline in x = logit((λ − lower)/(upper − lower)).

    The logit turns the logarithmic poles at both ends into straight lines. ``table`` holds
    approximate values at x = −reach − 2h, ..., reach + 2h. ``anchor`` makes the curve exact to
    second order at one point, with a correction that levels off away from it.
    """

    cdef const double[::1] table
    cdef double step, centre, c0, c1, c2
    cdef readonly double lower, upper, reach

    def __init__(self, table, double lower, double upper, double reach):
        # These coefficients make the B-spline reproduce cubics without solving a system.
        self.table = (8.0 * table[1:table.size - 1] - table[2:] - table[:table.size - 2]) / 6.0
        self.lower, self.upper, self.reach = lower, upper, reach
        self.step = 2.0 * reach / (table.size - 5)

    cdef inline double parameter(self, double x) noexcept nogil:
        return self.lower + (self.upper - self.lower) / (1.0 + exp(-x))

    cdef void evaluate(self, double x, double* out) noexcept nogil:
        """J and its first two derivatives in x."""
        cdef double position = (x + self.reach) / self.step
        cdef Py_ssize_t j = max(0, min(<Py_ssize_t>position, self.table.shape[0] - 4))
        cdef double t = position - j
        cdef double p0 = self.table[j], p1 = self.table[j + 1]
        cdef double p2 = self.table[j + 2], p3 = self.table[j + 3]
        cdef double a = (p0 + 4 * p1 + p2) / 6, b = (p2 - p0) / 2
        cdef double c = (p0 - 2 * p1 + p2) / 2, d = (p3 - p0) / 6 + (p1 - p2) / 2
        cdef double u = x - self.centre, q = 1.0 / sqrt(1.0 + u * u)
        cdef double s = u * q, s1 = q * q * q, s2 = -3.0 * u * s1 * q * q
        cdef double slope = self.c1 + self.c2 * s
        out[0] = a + t * (b + t * (c + t * d)) + self.c0 + s * (self.c1 + 0.5 * self.c2 * s)
        out[1] = (b + t * (2 * c + 3 * t * d)) / self.step + slope * s1
        out[2] = (2 * c + 6 * t * d) / (self.step * self.step) + self.c2 * s1 * s1 + slope * s2

    cpdef double coordinate(self, double value):
        return log((value - self.lower) / (self.upper - value))

    def __call__(self, double value):
        cdef double out[3]
        self.evaluate(self.coordinate(value), out)
        return out[0]

    def anchor(self, double value, double f0, double f1, double f2):
        """Match J and its first two derivatives in λ at ``value``."""
        cdef double out[3]
        cdef double width = self.upper - self.lower
        cdef double d1 = (value - self.lower) * (self.upper - value) / width
        cdef double d2 = d1 * (self.upper + self.lower - 2 * value) / width
        self.centre = self.coordinate(value)
        self.c0 = self.c1 = self.c2 = 0.0
        self.evaluate(self.centre, out)
        self.c0, self.c1, self.c2 = f0 - out[0], f1 * d1 - out[1], f2 * d1 * d1 + f1 * d2 - out[2]

    cdef void likelihood(self, double x, const double* r, double n, double* out) noexcept nogil:
        """J − (n/2) log SSR and two derivatives in x, where SSR = (r1 − λ r0)² + r2²."""
        cdef double value = self.parameter(x), width = self.upper - self.lower
        cdef double d1 = (value - self.lower) * (self.upper - value) / width
        cdef double d2 = d1 * (self.upper + self.lower - 2 * value) / width
        cdef double e = r[1] - value * r[0], ssr = e * e + r[2] * r[2]
        cdef double g1 = n * e * r[0] / ssr, g2 = 2 * g1 * g1 / n - n * r[0] * r[0] / ssr
        self.evaluate(x, out)
        out[0] -= 0.5 * n * log(ssr)
        out[1] += g1 * d1
        out[2] += g2 * d1 * d1 + g1 * d2

    cdef double climb(self, double left, double right, const double* r, double n) noexcept nogil:
        """The peak in [left, right], by Newton steps kept inside a shrinking bracket."""
        cdef double out[3]
        cdef double x = 0.5 * (left + right), new
        cdef int _
        for _ in range(100):
            self.likelihood(x, r, n, out)
            if out[1] > 0:
                left = x
            else:
                right = x
            new = x - out[1] / out[2]
            if not (out[2] < 0 and left <= new <= right):
                new = 0.5 * (left + right)
            if fabs(new - x) < 1e-13:
                return new
            x = new
        return x

    def maximise(self, const double[::1, :] triangle, double n):
        """The λ and value at the highest peak of J(λ) − (n/2) log SSR(λ).

        The last two columns of ``triangle`` belong to Wy and y.
        """
        cdef Py_ssize_t k = triangle.shape[0] - 1, j, last = self.table.shape[0] - 3
        cdef double r[3]
        cdef double out[3]
        cdef double best = -INFINITY, where = 0.0, x, peak
        cdef bint rising = True, was_rising
        r[0], r[1], r[2] = triangle[k - 1, k - 1], triangle[k - 1, k], triangle[k, k]
        with nogil:
            for j in range(last + 2):
                was_rising = rising
                x = -self.reach + min(j, last) * self.step
                self.likelihood(x, r, n, out)
                rising = out[1] > 0 and j <= last
                if was_rising and not rising:
                    peak = self.climb(x - self.step, x, r, n) if 0 < j <= last else x
                    self.likelihood(peak, r, n, out)
                    if out[0] > best:
                        best, where = out[0], peak
        return self.parameter(where), best
