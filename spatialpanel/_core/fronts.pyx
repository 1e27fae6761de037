"""Multifrontal Cholesky and LU: factors, solves and selected inverses (Liu 1992).

A supernode with k columns and r rows below them has a column-major panel of m = k + r rows.
A factor is two lower triangular sets of panels, L and U′; for Cholesky they are one array. So
solving and inverting are the same code for both.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, log, log1p, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

cdef enum:
    NONE = -1
    NARROW = 8  # panels up to this width are factorised by plain loops
    BETWEEN_SIGNALS = 200_000_000  # operations between looks for Ctrl-C


cdef inline void _gemm(
    char* ta, char* tb, int m, int n, int k, double alpha, const double* A, int lda,
    const double* B, int ldb, double beta, double* C, int ldc,
) noexcept nogil:
    if m and n and k:
        dgemm(ta, tb, &m, &n, &k, &alpha, <double*>A, &lda, <double*>B, &ldb, &beta, C, &ldc)


cdef inline void _trsm(
    char* side, char* trans, int m, int n, const double* L, int ldl, double* B, int ldb
) noexcept nogil:
    cdef double one = 1
    if m and n:
        dtrsm(side, "L", trans, "N", &m, &n, &one, <double*>L, &ldl, B, &ldb)


cdef inline void _subtract(
    double* y, Py_ssize_t length, const double* A, Py_ssize_t lda,
    const double* x, Py_ssize_t step, Py_ssize_t k,
) noexcept nogil:
    """y −= A x for k columns, where a call to BLAS would cost more than the work."""
    cdef Py_ssize_t i, c = 0
    cdef double a, b
    while c + 1 < k:
        a, b = x[c * step], x[(c + 1) * step]
        for i in range(length):
            y[i] -= a * A[c * lda + i] + b * A[(c + 1) * lda + i]
        c += 2
    if c < k:
        a = x[c * step]
        for i in range(length):
            y[i] -= a * A[c * lda + i]


cdef inline void _scale(double* y, Py_ssize_t length, double by) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(length):
        y[i] *= by


cdef inline double _dot(const double* x, const double* y, Py_ssize_t length) noexcept nogil:
    cdef Py_ssize_t i, j, whole = length - length % 4
    cdef double[4] part = [0, 0, 0, 0]
    for i in range(0, whole, 4):
        for j in range(4):
            part[j] += x[i + j] * y[i + j]
    for i in range(whole, length):
        part[0] += x[i] * y[i]
    return (part[0] + part[1]) + (part[2] + part[3])


cdef inline void _clear(double* panel, Py_ssize_t m, Py_ssize_t k, double dust) noexcept nogil:
    """Empty a panel.

    Fill between distant units decays until it is subnormal, where arithmetic is many times
    slower. Starting large panels from ``dust``, far below rounding error, keeps it normal.
    """
    cdef Py_ssize_t i
    if m < 32:
        memset(panel, 0, m * k * sizeof(double))
        return
    for i in range(m * k):
        panel[i] = dust
    for i in range(k):
        panel[i * (m + 1)] = 0


cdef inline double _largest(const double* y, Py_ssize_t length) noexcept nogil:
    cdef Py_ssize_t i
    cdef double most = 0
    for i in range(length):
        most = max(most, fabs(y[i]))
    return most


cdef bint _eliminate(double* L, double* U, Py_ssize_t ld, int m, int k) noexcept nogil:
    """Factorise an m × k panel in place, by halves, so that nearly all work is in dgemm."""
    cdef int j, info, half = k // 2, lead = ld
    cdef Py_ssize_t at
    cdef double pivot
    if L == U and k > 256:
        dpotrf("L", &k, L, &lead, &info)
        _trsm("R", "T", m - k, k, L, ld, L + k, ld)
        return info == 0
    if k > NARROW:
        if not _eliminate(L, U, ld, m, half):
            return False
        at = half * (ld + 1)
        _gemm("N", "T", m - half, k - half, half, -1, L + half, ld, U + half, ld, 1, L + at, ld)
        if L != U:
            _gemm("N", "T", m - half, k - half, half, -1, U + half, ld, L + half, ld, 1, U + at, ld)
        return _eliminate(L + at, U + at, ld, m - half, k - half)
    for j in range(k):
        at = j * (ld + 1)
        _subtract(L + at, m - j, L + j, ld, U + j, ld, j)
        pivot = L[at]
        if L == U:
            if not 0 < pivot < INFINITY:
                return False
            _scale(L + at, m - j, 1 / sqrt(pivot))
        else:
            if not 0 < fabs(pivot) < INFINITY:
                return False
            _subtract(U + at, m - j, U + j, ld, L + j, ld, j)
            _scale(L + at, m - j, 1 / pivot)
            L[at], U[at] = 1, pivot
    return True


cdef void _update(double* S, const double* L, const double* U, int m, int k) noexcept nogil:
    """S = −L₂₁U₁₂; for Cholesky only its lower triangle is certain to be written."""
    cdef int j, r = m - k
    cdef double minus = -1, zero = 0
    if L != U or r <= 24:
        _gemm("N", "T", r, r, k, -1, L + k, m, U + k, m, 0, S, r)
    elif <int64_t>r * k <= 30_000:  # dsyrk's packing does not repay itself on thin panels
        for j in range(0, r, 24):
            _gemm(
                "N", "T", r - j, min(24, r - j), k, -1, L + k + j, m, L + k + j, m,
                0, S + <int64_t>j * (r + 1), r,
            )
    else:
        dsyrk("L", "N", &r, &k, &minus, <double*>L + k, &m, &zero, S, &r)


cdef double _log_pivots(
    const double* L, const double* U, Py_ssize_t m, int k, double* excess, bint unit
) noexcept nogil:
    """Σ log|pivot|. With an implied identity, pivot − 1 is rebuilt without ever adding the 1."""
    cdef int i, j
    cdef double total = 0
    for j in range(k):
        if unit:
            for i in range(j + 1, k):
                excess[i] -= L[j * m + i] * U[j * m + i]
        if unit and fabs(excess[j]) < 0.25:
            total += log1p(excess[j])
        else:
            total += log(fabs(L[j * (m + 1)] * U[j * (m + 1)]))
    return total


cdef class Fronts:
    """The supernodes of one pattern, and the numeric work that runs over them."""

    cdef:
        const int32_t[::1] order, first, rows, relative
        const int64_t[::1] row_start, entry_start, source, opposite, target, offset, panel_start
        int32_t[::1] child, sibling
        int64_t stack_size, largest_panel
        int total, largest_front

    cdef readonly int64_t size

    def __init__(
        self, order, first, const int32_t[::1] above, row_start, layout, mirror, offset, stack_size
    ):
        cdef int s
        self.order, self.first, self.row_start = order, first, row_start
        self.rows, self.relative, self.entry_start, source, self.target = layout
        self.source, self.opposite = source, mirror[source]
        self.offset, self.stack_size, self.total = offset, stack_size, above.shape[0]
        width = np.diff(first).astype(np.int64)
        front = width + np.diff(row_start)
        self.panel_start = np.concatenate([[0], np.cumsum(width * front)])
        self.size = self.panel_start[self.total]
        self.largest_panel = (width * front).max(initial=0)
        self.largest_front = front.max(initial=0)
        self.child, self.sibling = np.full((2, self.total), NONE, np.int32)
        for s in range(self.total):
            if above[s] != NONE:
                self.sibling[s], self.child[above[s]] = self.child[above[s]], s

    cdef inline int width(self, int s) noexcept nogil:
        return self.first[s + 1] - self.first[s]

    cdef inline int height(self, int s) noexcept nogil:
        return self.row_start[s + 1] - self.row_start[s]

    cdef void assemble(
        self, int s, const double[::1] values, double dust, double* L, double* U,
        const double* stack,
    ) noexcept nogil:
        """Fill the panel with the matrix's entries and the children's updates."""
        cdef Py_ssize_t i, j, r, column, k = self.width(s), m = k + self.height(s)
        cdef int c = self.child[s]
        cdef int64_t e
        cdef const int32_t* place
        cdef const double* S
        _clear(L, m, k, dust)
        for e in range(self.entry_start[s], self.entry_start[s + 1]):
            L[self.target[e]] = values[self.source[e]]
        if L != U:
            _clear(U, m, k, dust)
            for e in range(self.entry_start[s], self.entry_start[s + 1]):
                U[self.target[e]] = values[self.opposite[e]]
        while c != NONE:
            r, S, place = self.height(c), stack + self.offset[c], &self.relative[self.row_start[c]]
            for j in range(r):
                if place[j] >= k:
                    break
                column = place[j] * m
                for i in range(j, r):
                    L[column + place[i]] += S[j * r + i]
                if L != U:
                    for i in range(j, r):
                        U[column + place[i]] += S[i * r + j]
            c = self.sibling[c]

    cdef void pass_on(self, int s, double* stack, bint symmetric) noexcept nogil:
        """Add to this supernode's update what is left of its children's."""
        cdef Py_ssize_t i, j, r, column, skip, k = self.width(s), height = self.height(s)
        cdef int c = self.child[s]
        cdef double* own = stack + self.offset[s]
        cdef const int32_t* place
        cdef const double* S
        while c != NONE:
            r, S, place = self.height(c), stack + self.offset[c], &self.relative[self.row_start[c]]
            skip = 0
            while skip < r and place[skip] < k:
                skip += 1
            for j in range(skip, r):
                column = (place[j] - k) * height - k
                for i in range(j if symmetric else skip, r):
                    own[column + place[i]] += S[j * r + i]
            c = self.sibling[c]

    def factor(self, const double[::1] values, bint symmetric, bint unit, bint keep):
        """``(logdet, growth, L, U′)`` of the matrix, plus I if ``unit``; None on a bad pivot.

        Unless ``keep``, each panel overwrites the last, and only the numbers are of use.
        ``growth`` is the largest |lᵢₖuₖⱼ|, which bounds the rounding error of an LU factor.
        """
        lower = np.empty((self.size if keep else self.largest_panel) + 1)
        upper = lower if symmetric else np.empty_like(lower)
        cdef double[::1] left = lower, right = upper
        cdef double[::1] stack = np.empty(self.stack_size + 1)
        cdef double[::1] excess = np.empty(self.largest_front + 1)
        cdef double logdet = 0, lost = 0, term, before, growth = 0, work = 0
        cdef double* L
        cdef double* U
        cdef Py_ssize_t j, k, m, at
        cdef int s
        cdef bint sound = True
        cdef double dust = 1
        with nogil:
            if not unit:
                for j in range(values.shape[0]):
                    if values[j] != 0:
                        dust = min(dust, fabs(values[j]))
            dust *= 1e-100
            for s in range(self.total):
                k = self.width(s)
                m = k + self.height(s)
                at = self.panel_start[s] if keep else 0
                L, U = &left[at], &right[at]
                self.assemble(s, values, dust, L, U, &stack[0])
                if unit:
                    for j in range(k):
                        excess[j] = L[j * (m + 1)]
                        L[j * (m + 1)] += 1
                sound = _eliminate(L, U, m, m, k)
                if not sound:
                    break
                _update(&stack[self.offset[s]], L, U, m, k)
                self.pass_on(s, &stack[0], symmetric)
                # Compensated summation: callers take second differences of the total.
                term, before = _log_pivots(L, U, m, k, &excess[0], unit) - lost, logdet
                logdet += term
                lost = (logdet - before) - term
                if not symmetric:
                    for j in range(k):
                        at = j * (m + 1)
                        growth = max(growth, _largest(L + at, m - j) * _largest(U + at, m - j))
                        if fabs(U[at]) < 1e40 * dust:  # a zero pivot, but for the dust
                            growth = INFINITY
                work += <double>k * m * m + 1000
                if work > BETWEEN_SIGNALS:
                    work = 0
                    with gil:
                        PyErr_CheckSignals()
        return (logdet, growth, lower, upper) if sound and fabs(logdet) < INFINITY else None

    cdef void forward(self, int s, const double* L, double* X, int w, double* T) noexcept nogil:
        """One supernode of L⁻¹X, for X with rows of w numbers."""
        cdef Py_ssize_t i, j, k = self.width(s), r = self.height(s), m = k + r
        cdef double* own = X + <int64_t>self.first[s] * w
        cdef double* row
        if w == 1:
            memset(T, 0, r * sizeof(double))
            for j in range(k):
                own[j] /= L[j * (m + 1)]
                _subtract(own + j + 1, k - j - 1, L + j * (m + 1) + 1, m, own + j, 1, 1)
            _subtract(T, r, L + k, m, own, 1, k)
        else:
            if k > NARROW:
                _trsm("R", "T", w, k, L, m, own, w)
            else:
                for j in range(k):
                    _subtract(own + j * w, w, own, w, L + j, m, j)
                    _scale(own + j * w, w, 1 / L[j * (m + 1)])
            _gemm("N", "T", w, r, k, -1, own, w, L + k, m, 0, T, w)
        for i in range(r):
            row = X + <int64_t>self.rows[self.row_start[s] + i] * w
            for j in range(w):
                row[j] += T[i * w + j]

    cdef void backward(self, int s, const double* U, double* X, int w, double* T) noexcept nogil:
        """One supernode of U⁻¹X."""
        cdef Py_ssize_t i, j, k = self.width(s), r = self.height(s), m = k + r
        cdef double* own = X + <int64_t>self.first[s] * w
        cdef const double* row
        cdef double total
        for i in range(r):
            row = X + <int64_t>self.rows[self.row_start[s] + i] * w
            for j in range(w):
                T[i * w + j] = row[j]
        if w == 1:
            for j in range(k - 1, -1, -1):
                total = _dot(U + j * (m + 1) + 1, own + j + 1, k - j - 1)
                total += _dot(U + j * m + k, T, r)
                own[j] = (own[j] - total) / U[j * (m + 1)]
            return
        _gemm("N", "N", w, k, r, -1, T, w, U + k, m, 1, own, w)
        if k > NARROW:
            _trsm("R", "N", w, k, U, m, own, w)
        else:
            for j in range(k - 1, -1, -1):
                _subtract(own + j * w, w, own + (j + 1) * w, w, U + j * (m + 1) + 1, 1, k - j - 1)
                _scale(own + j * w, w, 1 / U[j * (m + 1)])

    def solve(
        self, const double[::1] L, const double[::1] U, const double[:, :] B, double[:, :] out
    ):
        """Write (LU)⁻¹B to ``out``. Exchanging the two sets of panels solves the transpose."""
        cdef Py_ssize_t i, j, start = 0, n = B.shape[0], columns = B.shape[1]
        cdef int s, w, block = min(columns, 32)
        cdef double[::1] X = np.empty(n * block + 1)
        cdef double[::1] T = np.empty(<int64_t>self.largest_front * block + 1)
        while start < columns:
            w = min(block, columns - start)
            with nogil:
                for i in range(n):
                    for j in range(w):
                        X[i * w + j] = B[self.order[i], start + j]
                for s in range(self.total):
                    self.forward(s, &L[self.panel_start[s]], &X[0], w, &T[0])
                for s in range(self.total - 1, -1, -1):
                    self.backward(s, &U[self.panel_start[s]], &X[0], w, &T[0])
                for i in range(n):
                    for j in range(w):
                        out[self.order[i], start + j] = X[i * w + j]
            start += w
            PyErr_CheckSignals()

    cdef void invert_front(
        self, int s, const double* L, const double* U, double* Z, double* T
    ) noexcept nogil:
        """Complete the m × m block Z of the inverse, whose last r × r block is known.

        Z₂₁ = −Z₂₂L₂₁L₁₁⁻¹, Z₁₂ = −U₁₁⁻¹U₁₂Z₂₂ and Z₁₁ = U₁₁⁻¹(L₁₁⁻¹ − U₁₂Z₂₁).
        """
        cdef Py_ssize_t i, j, k = self.width(s), r = self.height(s), m = k + r
        cdef double* known = Z + k * (m + 1)
        for j in range(k):
            memset(Z + j * m, 0, k * sizeof(double))
            Z[j * (m + 1)] = 1
        _gemm("N", "N", r, k, r, -1, known, m, L + k, m, 0, Z + k, m)
        _trsm("R", "N", m, k, L, m, Z, m)
        _gemm("T", "N", k, k, r, -1, U + k, m, Z + k, m, 1, Z, m)
        _trsm("L", "T", k, k, U, m, Z, m)
        if L == U:
            T = Z
        else:
            _gemm("T", "N", r, k, r, -1, known, m, U + k, m, 0, T + k, m)
            _trsm("R", "N", r, k, U, m, T + k, m)
        for i in range(k, m):
            for j in range(k):
                Z[i * m + j] = T[j * m + i]

    def invert(self, const double[::1] L, const double[::1] U, double[::1] out):
        """Write the inverse's entries on the matrix's pattern (Takahashi, Fagan and Chin 1973).

        This is the factorisation run backwards: each child takes its block of the parent's
        front, in the place where its update once lay.
        """
        cdef double[::1] Z = np.empty(<int64_t>self.largest_front * self.largest_front + 1)
        cdef double[::1] T = np.empty(self.largest_panel + 1), stack = np.empty(self.stack_size + 1)
        cdef Py_ssize_t i, j, k, r, m
        cdef int64_t e, at
        cdef int s, c
        cdef double work = 0
        cdef const int32_t* place
        with nogil:
            for s in range(self.total - 1, -1, -1):
                k, r = self.width(s), self.height(s)
                m = k + r
                for j in range(r):
                    memcpy(&Z[(k + j) * m + k], &stack[self.offset[s] + j * r], r * sizeof(double))
                at = self.panel_start[s]
                self.invert_front(s, &L[at], &U[at], &Z[0], &T[0])
                for e in range(self.entry_start[s], self.entry_start[s + 1]):
                    at = self.target[e]
                    out[self.source[e]] = Z[at]
                    out[self.opposite[e]] = Z[at // m + at % m * m]
                c = self.child[s]
                while c != NONE:
                    r, at, place = self.height(c), self.offset[c], &self.relative[self.row_start[c]]
                    for j in range(r):
                        for i in range(r):
                            stack[at + j * r + i] = Z[place[j] * m + place[i]]
                    c = self.sibling[c]
                work += 2.0 * k * m * m + 1000
                if work > BETWEEN_SIGNALS:
                    work = 0
                    with gil:
                        PyErr_CheckSignals()
