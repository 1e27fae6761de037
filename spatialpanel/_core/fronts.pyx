"""Multifrontal Cholesky and LU: factors, solves and selected inverses (Liu 1992).

A supernode with k columns and r rows below them has a column-major panel of m = k + r rows.
A factor is two lower triangular sets of panels, L and U′; for Cholesky they are one array. So
solving and inverting are the same code for both.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN, fabs, log, log1p, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

from spatialpanel._core.lanes cimport LANES, ZERO, lane, wide_void
from spatialpanel._core.threads import checkpoint

AT_ONCE = LANES

cdef enum:
    NONE = -1
    NARROW = 8  # panels up to this width are factorised by plain loops
    BETWEEN_SIGNALS = 200_000_000  # operations between looks for Ctrl-C

cdef double longest_call = 2e9  # multiplications in one call to BLAS, which cannot be stopped


def limit_calls(double multiplications):
    """Set that limit, so that tests can split small fronts, and return the one before."""
    global longest_call
    before, longest_call = longest_call, max(multiplications, 1000)
    return before


cdef int _look() except -1 nogil:
    with gil:
        checkpoint()
    return 0


cdef int _gemm(
    char* ta, char* tb, int m, int n, int k, double alpha, const double* A, int lda,
    const double* B, int ldb, double beta, double* C, int ldc,
) except -1 nogil:
    """dgemm, with its longest side halved until no call keeps Ctrl-C waiting."""
    cdef int64_t half = max(m, n, k) // 2, a = lda, b = ldb
    cdef bint plain_a = ta[0] == c"N", plain_b = tb[0] == c"N"
    if <double>m * n * k <= longest_call:
        if m and n and k:
            dgemm(ta, tb, &m, &n, &k, &alpha, <double*>A, &lda, <double*>B, &ldb, &beta, C, &ldc)
        return 0
    if m >= max(n, k):
        _gemm(ta, tb, half, n, k, alpha, A, lda, B, ldb, beta, C, ldc)
        m, A, C = m - half, A + half * (1 if plain_a else a), C + half
    elif n >= k:
        _gemm(ta, tb, m, half, k, alpha, A, lda, B, ldb, beta, C, ldc)
        n, B, C = n - half, B + half * (b if plain_b else 1), C + half * ldc
    else:
        _gemm(ta, tb, m, n, half, alpha, A, lda, B, ldb, beta, C, ldc)
        k, beta = k - half, 1
        A, B = A + half * (a if plain_a else 1), B + half * (1 if plain_b else b)
    _look()
    return _gemm(ta, tb, m, n, k, alpha, A, lda, B, ldb, beta, C, ldc)


cdef int _trsm(
    char* side, char* trans, int m, int n, const double* L, int ldl, double* B, int ldb
) except -1 nogil:
    """dtrsm with a lower triangle, likewise a few right-hand sides at a time."""
    cdef double one = 1
    cdef bint right = side[0] == c"R"
    cdef int64_t order = n if right else m, sides = m if right else n, done = 0
    cdef int some
    while order and done < sides:
        if done:
            _look()
        some = min(sides - done, 32 + <int64_t>(2 * longest_call) // (order * order))
        if right:
            dtrsm(side, "L", trans, "N", &some, &n, &one, <double*>L, &ldl, B + done, &ldb)
        else:
            dtrsm(side, "L", trans, "N", &m, &some, &one, <double*>L, &ldl, B + done * ldb, &ldb)
        done += some
    return 0


cdef int _syrk(
    int n, int k, const double* A, int lda, double beta, double* C, int ldc
) except -1 nogil:
    """The lower triangle of βC − AA′, likewise by halves."""
    cdef double minus = -1
    cdef int64_t half = n // 2
    if <double>n * n * k <= 2 * longest_call:
        dsyrk("L", "N", &n, &k, &minus, <double*>A, &lda, &beta, C, &ldc)
        return 0
    _syrk(half, k, A, lda, beta, C, ldc)
    _look()
    _gemm("N", "T", n - half, half, k, -1, A + half, lda, A, lda, beta, C + half, ldc)
    return _syrk(n - half, k, A + half, lda, beta, C + half * (ldc + 1), ldc)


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


cdef int _eliminate(double* L, double* U, Py_ssize_t ld, int m, int k) except -1 nogil:
    """Factorise an m × k panel in place, by halves, so that nearly all work is in dgemm."""
    cdef int j, info, half = k // 2, lead = ld
    cdef Py_ssize_t at
    cdef double pivot
    if L == U and k > 256 and <double>k * k * k <= 6 * longest_call:
        dpotrf("L", &k, L, &lead, &info)
        _trsm("R", "T", m - k, k, L, ld, L + k, ld)
        return info == 0
    if k > NARROW:
        if not _eliminate(L, U, ld, m, half):
            return False
        at = half * (ld + 1)
        j = half  # the first row that dgemm has to update
        if L == U and k > 256:
            _syrk(k - half, half, L + half, ld, 1, L + at, ld)
            j = k
        _gemm(
            "N", "T", m - j, k - half, half, -1, L + j, ld, U + half, ld, 1, L + half * ld + j, ld
        )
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


cdef int _update(double* S, const double* L, const double* U, int m, int k) except -1 nogil:
    """S = −L₂₁U₁₂; for Cholesky only its lower triangle is certain to be written."""
    cdef int j, r = m - k
    if L != U or r <= 24:
        _gemm("N", "T", r, r, k, -1, L + k, m, U + k, m, 0, S, r)
    elif <int64_t>r * k <= 30_000:  # dsyrk's packing does not repay itself on thin panels
        for j in range(0, r, 24):
            _gemm(
                "N", "T", r - j, min(24, r - j), k, -1, L + k + j, m, L + k + j, m,
                0, S + <int64_t>j * (r + 1), r,
            )
    else:
        _syrk(r, k, L + k, m, 0, S, r)
    return 0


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


cdef inline void _lane_column(
    lane* y, const lane* A, Py_ssize_t rows, Py_ssize_t m, Py_ssize_t k
) noexcept nogil:
    """y −= A times its own first row, for A with k columns, m apart."""
    cdef Py_ssize_t i = 0, c
    cdef lane y0, y1, y2, y3, x
    cdef const lane* a
    while i + 3 < rows:
        y0, y1, y2, y3 = y[i], y[i + 1], y[i + 2], y[i + 3]
        for c in range(k):
            a, x = A + c * m + i, A[c * m]
            y0, y1, y2, y3 = y0 - a[0] * x, y1 - a[1] * x, y2 - a[2] * x, y3 - a[3] * x
        y[i], y[i + 1], y[i + 2], y[i + 3] = y0, y1, y2, y3
        i += 4
    while i < rows:
        y0 = y[i]
        for c in range(k):
            y0 = y0 - A[c * m + i] * A[c * m]
        y[i] = y0
        i += 1


cdef inline void _lane_pair(
    lane* y, lane* z, const lane* A, Py_ssize_t rows, Py_ssize_t m, Py_ssize_t k
) noexcept nogil:
    """The same for y with A's first row and z with its second, which halves the loads."""
    cdef Py_ssize_t i = 0, c
    cdef lane y0, y1, y2, y3, z0, z1, z2, z3, u, v
    cdef const lane* a
    while i + 3 < rows:
        y0, y1, y2, y3 = y[i], y[i + 1], y[i + 2], y[i + 3]
        z0, z1, z2, z3 = z[i], z[i + 1], z[i + 2], z[i + 3]
        for c in range(k):
            a, u, v = A + c * m + i, A[c * m], A[c * m + 1]
            y0, y1, y2, y3 = y0 - a[0] * u, y1 - a[1] * u, y2 - a[2] * u, y3 - a[3] * u
            z0, z1, z2, z3 = z0 - a[0] * v, z1 - a[1] * v, z2 - a[2] * v, z3 - a[3] * v
        y[i], y[i + 1], y[i + 2], y[i + 3] = y0, y1, y2, y3
        z[i], z[i + 1], z[i + 2], z[i + 3] = z0, z1, z2, z3
        i += 4
    while i < rows:
        y0, z0 = y[i], z[i]
        for c in range(k):
            y0, z0 = y0 - A[c * m + i] * A[c * m], z0 - A[c * m + i] * A[c * m + 1]
        y[i], z[i] = y0, z0
        i += 1


cdef struct Tally:
    # Each lane's log-determinant is total + log(1 + excess), and `lost` its rounding error.
    double[LANES] total, lost, excess


cdef inline void _settle(Tally* tally, int which) noexcept nogil:
    cdef double term = log1p(tally.excess[which]) - tally.lost[which], before = tally.total[which]
    tally.total[which] += term
    tally.lost[which], tally.excess[which] = (tally.total[which] - before) - term, 0


cdef inline void _lane_pivot(
    lane* column, Py_ssize_t rows, Tally* tally, bint settle
) noexcept nogil:
    """Finish a column whose first entry is its pivot less 1.

    Pivots are multiplied, as (1 + p)(1 + e) − 1, so that few logarithms are needed.
    """
    cdef Py_ssize_t i
    cdef lane scale = ZERO
    cdef double e
    for i in range(LANES):
        e = (<double*>column)[i]
        (<double*>&scale)[i] = 1 / sqrt(1 + e) if e > -1 else NAN
        tally.excess[i] += e + e * tally.excess[i] if e > -1 else NAN
        if settle or fabs(tally.excess[i]) > 0.5:
            _settle(tally, i)
    for i in range(1, rows):
        column[i] = column[i] * scale


@cython.final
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
                    _look()
        return (logdet, growth, lower, upper) if sound and fabs(logdet) < INFINITY else None

    def logdets(self, const double[:, ::1] values):
        """log|I + M| for AT_ONCE symmetric matrices M; not finite where there is no factor.

        Small fronts leave BLAS no room, and their time goes on loops and indices. Here the
        matrices share those, each in its own lane of the processor's vectors.
        """
        if values.shape[0] != LANES:
            raise ValueError("values must have AT_ONCE rows")
        cdef double[::1] room = np.empty((self.largest_panel + self.stack_size + 1) * LANES)
        cdef lane* panel = <lane*>(&room[0] + (LANES - <size_t>&room[0] // 8 % LANES))
        cdef lane* stack = panel + self.largest_panel
        cdef const double* given = &values[0, 0] if values.shape[1] else NULL
        cdef Tally tally
        cdef int s
        memset(&tally, 0, sizeof(Tally))
        with nogil:
            for s in range(self.total):
                _lane_front(self, s, given, values.shape[1], panel, stack, &tally)
                if s % 1024 == 1023:
                    _look()
            for s in range(LANES):
                _settle(&tally, s)
        return [tally.total[s] for s in range(LANES)]

    cdef int forward(self, int s, const double* L, double* X, int w, double* T) except -1 nogil:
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

    cdef int backward(self, int s, const double* U, double* X, int w, double* T) except -1 nogil:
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
            return 0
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
                    if s % 16384 == 16383:
                        _look()
                for s in range(self.total - 1, -1, -1):
                    self.backward(s, &U[self.panel_start[s]], &X[0], w, &T[0])
                    if s % 16384 == 16383:
                        _look()
                for i in range(n):
                    for j in range(w):
                        out[self.order[i], start + j] = X[i * w + j]
            start += w
            checkpoint()

    cdef int invert_front(
        self, int s, const double* L, const double* U, double* Z, double* T
    ) except -1 nogil:
        """Complete the m × m block Z of the inverse, whose last r × r block is known.

        Z₂₁ = −Z₂₂L₂₁L₁₁⁻¹, Z₁₂ = −U₁₁⁻¹U₁₂Z₂₂ and Z₁₁ = U₁₁⁻¹(L₁₁⁻¹ − U₁₂Z₂₁).
        """
        cdef Py_ssize_t i, j, k = self.width(s), r = self.height(s), m = k + r
        cdef double* known = Z + k * (m + 1)
        cdef const double* pivot
        for j in range(k):
            memset(Z + j * m, 0, k * sizeof(double))
            Z[j * (m + 1)] = 1
        _gemm("N", "N", r, k, r, -1, known, m, L + k, m, 0, Z + k, m)
        if m <= 4 * NARROW:  # dtrsm's overhead would be most of the time
            for j in range(k - 1, -1, -1):
                _subtract(Z + j * m, m, Z + (j + 1) * m, m, L + j * (m + 1) + 1, 1, k - j - 1)
                _scale(Z + j * m, m, 1 / L[j * (m + 1)])
            for i in range(k - 1, -1, -1):
                pivot = U + i * (m + 1)
                for j in range(k):
                    Z[j * m + i] -= _dot(pivot + 1, Z + j * m + i + 1, m - i - 1)
                    Z[j * m + i] /= pivot[0]
        else:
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
                    _look()


cdef wide_void _lane_front(
    Fronts f, int s, const double* values, Py_ssize_t count, lane* L, lane* stack, Tally* tally
) noexcept nogil:
    """One supernode of `Fronts.logdets`: assemble its whole front, and eliminate its columns."""
    cdef Py_ssize_t i, j, r, k = f.width(s), height = f.height(s), m = k + height
    cdef int c = f.child[s]
    cdef int64_t e
    cdef lane* own = stack + f.offset[s]
    cdef lane* column
    cdef const lane* S
    cdef const int32_t* place
    for i in range(m * k):
        L[i] = ZERO + 1e-100  # see _clear
    for j in range(k):
        L[j * (m + 1)] = ZERO
    for j in range(height):
        for i in range(max(j - 1, 0), height):
            own[j * height + i] = ZERO
    for e in range(f.entry_start[s], f.entry_start[s + 1]):
        for i in range(LANES):
            (<double*>(L + f.target[e]))[i] = values[i * count + f.source[e]]
    while c != NONE:
        r, S, place = f.height(c), stack + f.offset[c], &f.relative[f.row_start[c]]
        for j in range(r):
            column = L + place[j] * m if place[j] < k else own + (place[j] - k) * height - k
            for i in range(j, r):
                column[place[i]] = column[place[i]] + S[j * r + i]
        c = f.sibling[c]
    for j in range(0, k, 2):
        column = L + j * (m + 1)
        if j + 1 < k:
            _lane_pair(column, column + m, L + j, m - j, m, j)
        else:
            _lane_column(column, L + j, m - j, m, j)
        _lane_pivot(column, m - j, tally, (f.first[s] + j) % 16 < 2)
        if j + 1 < k:
            _lane_column(column + m + 1, column + 1, m - j - 1, m, 1)
            _lane_pivot(column + m + 1, m - j - 1, tally, False)
    for j in range(0, height, 2):
        column = own + j * (height + 1)
        if j + 1 < height:
            _lane_pair(column, column + height, L + k + j, height - j, m, k)
        else:
            _lane_column(column, L + k + j, 1, m, k)
