# cython: auto_pickle=False
"""Markov chains for y = λWy + Xβ + u, on interpolated tables.

The point v holds the errors' parameters θ and then the coefficients c that have a prior or a
restriction, λ last. The other coefficients and σ² are integrated out, which leaves

    log p(v | y) = J(λ) + L(θ) − (df/2) log(|R(θ)(−c, 1)|² + 2b) + a(v) + a quadratic in v,

where R is the trailing block of the triangle of [X, Wy, y], and a is Lancaster's term for fixed
effects in a dynamic model. An iteration slice-samples v (Neal 2003) and then draws σ² and the
other coefficients exactly.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, NAN, exp, fabs, lgamma, log, pow, sqrt
from libc.stdint cimport int64_t
from scipy.linalg.cython_blas cimport dsyrk
from scipy.linalg.cython_lapack cimport dpotrf

import numpy as np

cdef enum:
    DIMENSIONS = 3
    TAPS = 6
    MOST_STEPS = 64
    CHUNK = 256
    TAILS = -1  # the move that changes the degrees of freedom


# The head of NumPy's public bitgen_t, declared here so that a build needs no NumPy headers.
ctypedef struct Bits:
    void* state
    void (*next_uint64)() noexcept nogil
    void (*next_uint32)() noexcept nogil
    double (*next_double)(void*) noexcept nogil


cdef class Grid:
    """A vector function of up to three parameters, by local polynomials of degree five.

    ``values`` has a row for each node, in C order. A row of ``axes`` holds the first node, the
    spacing, the count, and the parameter's two poles; if those differ, the nodes are its logits.
    """

    cdef const double[:, ::1] values, axes

    def __init__(self, values, axes):
        self.values, self.axes = values, axes

    cdef bint at(self, const double* v, Py_ssize_t width, double* out) noexcept nogil:
        """The first ``width`` values; False outside the nodes."""
        cdef double weights[DIMENSIONS][TAPS]
        cdef Py_ssize_t first[DIMENSIONS]
        cdef Py_ssize_t taps[DIMENSIONS]
        cdef Py_ssize_t count[DIMENSIONS]
        cdef Py_ssize_t j, a, b, c, node
        cdef double x, above, below
        cdef const double* row
        for j in range(DIMENSIONS):
            count[j] = <Py_ssize_t>self.axes[j, 2] if j < self.axes.shape[0] else 1
            taps[j], first[j], x = min(count[j], TAPS), 0, 0.0
            if count[j] > 1:
                x = v[j]
                if self.axes[j, 3] < self.axes[j, 4]:
                    if not self.axes[j, 3] < x < self.axes[j, 4]:
                        return False
                    x = log((x - self.axes[j, 3]) / (self.axes[j, 4] - x))
                x = (x - self.axes[j, 0]) / self.axes[j, 1]
                if not 0 <= x <= count[j] - 1:
                    return False
                first[j] = max(0, min(<Py_ssize_t>x - (TAPS // 2 - 1), count[j] - taps[j]))
            for a in range(taps[j]):
                above = below = 1.0
                for b in range(taps[j]):
                    if b != a:
                        above *= x - (first[j] + b)
                        below *= a - b
                weights[j][a] = above / below
        for j in range(width):
            out[j] = 0.0
        for a in range(taps[0]):
            for b in range(taps[1]):
                node = ((first[0] + a) * count[1] + first[1] + b) * count[2] + first[2]
                for c in range(taps[2]):
                    x = weights[0][a] * weights[1][b] * weights[2][c]
                    row = &self.values[node + c, 0]
                    for j in range(width):
                        out[j] += x * row[j]
        return True


cdef inline Py_ssize_t packed(Py_ssize_t rows) noexcept nogil:
    """The length of L and a triangle's last ``rows`` rows, which are stored from the bottom up."""
    return 1 + rows * (rows + 1) // 2


cdef class Chain:
    """One chain with normal errors. `estimators.bayes.target.Target` documents the arrays."""

    cdef object generator
    cdef Bits* bits
    cdef Grid jacobian, errors
    cdef const double[::1] centre, linear, offset, omega, mass, overlap
    cdef const double[:, ::1] precision, level, critical, directions, jumps
    cdef double[::1] v, trial, r, coefficients, work
    cdef double[:, ::1] ratios, powers
    cdef double theta[DIMENSIONS]
    cdef double df, shape, scale, sigma2, spare
    cdef Py_ssize_t size, n_theta, n_flat, p, known

    def __init__(self, target, generator):
        self.generator = generator
        self.bits = <Bits*>PyCapsule_GetPointer(generator.bit_generator.capsule, "BitGenerator")
        self.jacobian = Grid(target.jacobian.values, target.jacobian.axes)
        self.errors = Grid(target.errors.values, target.errors.axes)
        tilt, region = target.tilt, target.region
        self.centre, self.linear, self.precision = tilt.centre, tilt.linear, tilt.precision
        self.level, self.offset, self.critical = region.level, region.offset, region.critical
        self.df, self.shape, self.scale = target.df, target.shape, target.scale
        self.size, self.n_theta = len(tilt.centre), len(target.errors.axes)
        self.n_flat, self.p = target.flat, target.coefficients + 1
        self.v, self.trial = np.zeros(self.size + 1), np.zeros(self.size + 1)
        self.r, self.coefficients = np.zeros(packed(self.p)), np.zeros(self.p)
        self.work, self.spare = np.zeros(4 * len(region.offset) + 4), NAN
        memory = target.memory
        self.omega, self.mass, self.overlap = memory.omega, memory.mass, memory.overlap
        self.ratios = np.zeros((len(region.offset) // 2, len(memory.omega)))
        self.powers = np.zeros((len(memory.overlap), len(memory.omega)))

    def densities(self, const double[:, ::1] points, double[:, ::1] triangles=None):
        """log p(v | y) at each row, and where that is finite, the whole packed triangle."""
        result = np.empty(points.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t i, j
        cdef bint wanted = triangles is not None
        with nogil:
            for i in range(points.shape[0]):
                for j in range(self.size):
                    self.trial[j] = points[i, j]
                out[i] = self.density()
                if wanted and out[i] > -INFINITY:
                    self.load(self.p)
                    for j in range(packed(self.p)):
                        triangles[i, j] = self.r[j]
        return result

    def place(self, const double[::1] start):
        """Move to a point of positive density."""
        cdef Py_ssize_t j
        for j in range(self.size):
            self.v[j] = start[j]

    def run(self, directions, jumps, double[:, ::1] out):
        """Fill each row with θ, the coefficients in the triangle's order, and σ².

        Slices run along the rows of ``directions``. ``jumps`` lead from one peak to another.
        """
        cdef Py_ssize_t i, j
        self.directions, self.jumps = directions, jumps
        with nogil:
            for i in range(out.shape[0]):
                self.advance(&out[i, 0])
                for j in range(self.n_theta):
                    out[i, j] = self.v[j]
                for j in range(self.p - 1):
                    out[i, self.n_theta + j] = self.coefficients[j]
                out[i, self.n_theta + self.p - 1] = self.sigma2

    cdef double uniform(self) noexcept nogil:
        """On (0, 1]."""
        return 1.0 - self.bits.next_double(self.bits.state)

    cdef double normal(self) noexcept nogil:
        """Marsaglia's polar method, which makes two at a time."""
        cdef double a = self.spare, b = 0.0, s = 0.0
        if a == a:
            self.spare = NAN
            return a
        while not 0 < s < 1:
            a = 2 * self.uniform() - 1
            b = 2 * self.uniform() - 1
            s = a * a + b * b
        s = sqrt(-2 * log(s) / s)
        self.spare = b * s
        return a * s

    cdef double gamma(self, double shape) noexcept nogil:
        """For a shape of at least 1 (Marsaglia and Tsang 2000)."""
        cdef double d = shape - 1.0 / 3, c = 1 / sqrt(9 * d), z, w, u
        while True:
            z = self.normal()
            w = 1 + c * z
            if w > 0:
                w, z, u = w * w * w, z * z, self.uniform()
                if u < 1 - 0.0331 * z * z or log(u) < 0.5 * z + d * (1 - w + log(w)):
                    return d * w

    cdef bint factor(self, Py_ssize_t rows) noexcept nogil:
        """Put L and the triangle's last ``rows`` rows at the trial θ into ``r``."""
        return self.errors.at(&self.trial[0], packed(rows), &self.r[0])

    cdef bint load(self, Py_ssize_t rows) noexcept nogil:
        """``factor``, unless θ has not moved."""
        cdef Py_ssize_t j
        for j in range(self.n_theta):
            if self.theta[j] != self.trial[j]:
                self.theta[j], self.known = self.trial[j], 0
        if self.known < rows:
            self.known = rows if self.factor(rows) else 0
        return self.known > 0

    cdef double gap(self, Py_ssize_t i, const double* c, Py_ssize_t count) noexcept nogil:
        """Row i of the triangle times (0, −c, 1), for the last ``count`` coefficients c."""
        cdef const double* end = &self.r[packed(self.p - i) - 1]
        cdef double total = end[0]
        cdef Py_ssize_t j
        for j in range(1, min(count, self.p - 1 - i) + 1):
            total -= end[-j] * c[count - j]
        return total

    cdef double squares(self) noexcept nogil:
        cdef double total = 2 * self.scale, e
        cdef Py_ssize_t i
        for i in range(self.n_flat, self.p):
            e = self.gap(i, &self.trial[self.n_theta], self.size - self.n_theta)
            total += e * e
        return total

    cdef double density(self) noexcept nogil:
        """At ``trial``."""
        cdef double total = 0.0, pull
        cdef Py_ssize_t i, j
        if not self.jacobian.at(&self.trial[max(self.size - 1, 0)], 1, &total):
            return -INFINITY
        if not (self.stable() and self.load(self.p - self.n_flat)):
            return -INFINITY
        for i in range(self.size):
            pull = self.linear[i]
            for j in range(self.size):
                pull -= 0.5 * self.precision[i, j] * (self.trial[j] - self.centre[j])
            total += pull * (self.trial[i] - self.centre[i])
        return total + self.lancaster() + self.r[0] - 0.5 * self.df * log(self.squares())

    cdef double lancaster(self) noexcept nogil:
        """`estimators.bayes.target.Memory`'s sum, at the level equation that ``stable`` left.

        The sums of the roots' powers come from Newton's identities.
        """
        cdef Py_ssize_t order = self.ratios.shape[0], count = self.omega.shape[0], h, j, k
        cdef const double* level = &self.work[0]
        cdef double total = 0.0, part
        for k in range(order):
            for j in range(count):
                part = level[1 + k] + level[1 + order + k] * self.omega[j]
                self.ratios[k, j] = part / (1 - level[0] * self.omega[j])
        for h in range(self.overlap.shape[0]):
            for j in range(count):
                self.powers[h, j] = (h + 1) * self.ratios[h, j] if h < order else 0.0
            for k in range(min(h, order)):
                for j in range(count):
                    self.powers[h, j] += self.ratios[k, j] * self.powers[h - 1 - k, j]
            part = 0.0
            for j in range(count):
                part += self.mass[j] * self.powers[h, j]
            total += self.overlap[h] * part / (h + 1)
        return total

    cdef bint stable(self) noexcept nogil:
        """Schur and Cohn's test of (1 − δω)x^p − Σ(τ_k + η_k ω)x^(p−k) at each critical ω."""
        cdef Py_ssize_t count = self.offset.shape[0], order = count // 2, i, j, k
        cdef double* level = &self.work[0]
        cdef double* re = level + count
        cdef double* im = re + order + 1
        cdef double size, a, b, c, d, kr, ki
        for i in range(count):
            level[i] = self.offset[i]
            for j in range(self.size):
                level[i] += self.level[i, j] * self.trial[j]
        for i in range(self.critical.shape[0]):
            a, b = self.critical[i, 0], self.critical[i, 1]
            re[0], im[0] = 1 - level[0] * a, -level[0] * b
            for k in range(1, order + 1):
                re[k], im[k] = -level[k] - level[order + k] * a, -level[order + k] * b
            for k in range(order, 0, -1):
                size = re[0] * re[0] + im[0] * im[0]
                if not re[k] * re[k] + im[k] * im[k] < size:
                    return False
                # Subtract a_k / conj(a_0) times the reversed conjugate, which lowers the degree.
                kr = (re[k] * re[0] - im[k] * im[0]) / size
                ki = (re[k] * im[0] + im[k] * re[0]) / size
                for j in range(k // 2 + 1):
                    a, b, c, d = re[j], im[j], re[k - j], im[k - j]
                    re[j], im[j] = a - kr * c - ki * d, b - ki * c + kr * d
                    re[k - j], im[k - j] = c - kr * a - ki * b, d - ki * a + kr * b
        return True

    cdef double height(self, Py_ssize_t move, double t) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            self.trial[j] = self.v[j] + t * self.directions[move, j]
        return self.density()

    cdef double slide(self, Py_ssize_t move, double* current) noexcept nogil:
        """A step along one line, by stepping out and shrinking (Neal 2003, figures 3 and 5)."""
        cdef double floor = current[0] + log(self.uniform())
        cdef double left = -self.uniform(), right = left + 1, t, found
        cdef int back = <int>(MOST_STEPS * (1 - self.uniform())), ahead = MOST_STEPS - 1 - back
        while back > 0 and self.height(move, left) > floor:
            left, back = left - 1, back - 1
        while ahead > 0 and self.height(move, right) > floor:
            right, ahead = right + 1, ahead - 1
        while right - left > 1e-14:
            t = left + (right - left) * self.uniform()
            found = self.height(move, t)
            if found > floor:
                current[0] = found
                return t
            if t < 0:
                left = t
            else:
                right = t
        return 0.0

    cdef void advance(self, double* out) noexcept nogil:
        cdef Py_ssize_t move, j, size = self.size
        cdef double current, t
        for j in range(size):
            self.trial[j] = self.v[j]
        current = self.density()
        for move in range(self.directions.shape[0]):
            t = self.slide(move, &current)
            for j in range(size):
                self.v[j] += t * self.directions[move, j]
        if self.jumps.shape[0]:
            move = <Py_ssize_t>(self.jumps.shape[0] * (1 - self.uniform()))
            t = 1.0 if self.uniform() < 0.5 else -1.0
            for j in range(size):
                self.trial[j] = self.v[j] + t * self.jumps[move, j]
            t = self.density() - current
            if log(self.uniform()) < t:
                for j in range(size):
                    self.v[j] = self.trial[j]
        self.complete()

    cdef void complete(self) noexcept nogil:
        """Draw σ² given v, and then the integrated coefficients by back-substitution."""
        cdef Py_ssize_t i, last = self.p - 1
        cdef double total
        for i in range(self.size):
            self.trial[i] = self.v[i]
        for i in range(self.n_flat, last):
            self.coefficients[i] = self.v[self.n_theta + i - self.n_flat]
        self.load(self.p)
        self.sigma2 = self.squares() / (2 * self.gamma(self.df / 2))
        for i in range(self.n_flat - 1, -1, -1):
            total = self.gap(i, &self.coefficients[i + 1], last - 1 - i)
            total += sqrt(self.sigma2) * self.normal()
            self.coefficients[i] = total / self.r[packed(last - i)]


cdef class StudentChain(Chain):
    """Student's errors, as normal ones with a latent weight for each row (Geweke 1993).

    The effects are drawn too. A random effect's prior is a further row, of weight 1/φ. Every
    row's innovation is ``plain`` − ρ ``lagged``; `estimators.bayes.student.Rows` has the arrays.
    ``run`` appends each φ and ν to its rows.
    """

    cdef const double[::1, :] columns
    cdef const double[::1] direct, spread, sizes
    cdef const int64_t[::1] pointers, indices, ends
    cdef double[::1, :] basis, gram, root, chunk, moved
    cdef double[::1] plain, lagged, weights, phi, previous
    cdef Py_ssize_t n, n_data
    cdef double nu, rho, prior_squares, prior_scale, tails_centre, tails_spread
    cdef bint learn

    def __init__(self, target, generator):
        super().__init__(target, generator)
        rows = target.rows
        self.columns, self.direct, self.spread = rows.columns, rows.direct, rows.spread
        self.pointers, self.indices = rows.pointers, rows.indices
        self.ends, self.sizes = rows.ends, rows.sizes
        self.tails_centre, self.tails_spread = rows.prior
        self.plain, self.lagged, self.phi = rows.plain.copy(), rows.lagged.copy(), rows.phi.copy()
        self.basis, self.previous = np.array(rows.basis, order="F"), np.append(rows.start, 0.0)
        self.n, self.nu, self.learn = len(rows.plain), rows.nu, rows.learn
        # The prior is on the variance, and σ² here is the squared scale: (ν − 2)/ν of that.
        self.prior_scale, self.scale = target.scale, target.scale * (1 - 2 / self.nu)
        self.n_data = self.n - rows.ends[len(rows.phi)]
        self.weights = np.append(np.ones(self.n_data), np.repeat(1 / rows.phi, np.diff(rows.ends)))
        width = self.p * (1 + self.n_theta)
        self.gram = np.zeros((width, width), order="F")
        self.chunk = np.zeros((CHUNK, width), order="F")
        self.root = np.zeros((self.p, self.p), order="F")
        self.moved = np.zeros((self.n if len(rows.phi) else 1, 2), order="F")
        self.reduce()

    cdef void reduce(self) noexcept nogil:
        """The weighted cross-products of the columns and innovations, and of their lags."""
        cdef int width = <int>self.gram.shape[0], lead = CHUNK, rows
        cdef Py_ssize_t start = 0, i, j, last = self.p - 1
        cdef double one = 1.0, kept = 0.0
        cdef double roots[CHUNK]
        cdef const double* source
        while start < self.n:
            rows = <int>min(<Py_ssize_t>CHUNK, self.n - start)
            for i in range(rows):
                roots[i] = sqrt(self.weights[start + i])
            for j in range(width):
                if j % self.p == last:
                    source = &self.plain[start] if j == last else &self.lagged[start]
                else:
                    source = &self.columns[start, j - j // self.p]
                for i in range(rows):
                    self.chunk[i, j] = roots[i] * source[i]
            dsyrk(b"U", b"T", &width, &rows, &one, &self.chunk[0, 0], &lead, &kept,
                  &self.gram[0, 0], &width)
            start, kept = start + rows, 1.0
        # The response is the innovation plus the columns times the present coefficients.
        for i in range(last):
            self.basis[i, last] = 0.0
            for j in range(i, last):
                self.basis[i, last] += self.basis[i, j] * self.previous[j]
        self.known = 0

    cdef bint factor(self, Py_ssize_t rows) noexcept nogil:
        cdef int p = <int>self.p, info
        cdef Py_ssize_t i, j, m, at
        cdef double rho = self.trial[0], total
        if not self.errors.at(&self.trial[0], 1, &self.r[0]):
            return False
        for j in range(p):
            for i in range(j + 1):
                total = self.gram[i, j]
                if self.n_theta:
                    total -= rho * (self.gram[i, p + j] + self.gram[j, p + i])
                    total += rho * rho * self.gram[p + i, p + j]
                self.root[i, j] = total
        dpotrf(b"U", &p, &self.root[0, 0], &p, &info)
        for i in range(self.n_flat):
            self.r[0] -= log(fabs(self.root[i, i]))
        for i in range(p - rows, p):
            at = packed(p - 1 - i) - i
            for j in range(i, p):
                total = 0.0
                for m in range(i, j + 1):
                    total += self.root[i, m] * self.basis[m, j]
                self.r[at + j] = total
        return info == 0

    cdef inline double innovation(self, Py_ssize_t i) noexcept nogil:
        return self.plain[i] - self.rho * self.lagged[i]

    cdef void advance(self, double* out) noexcept nogil:
        cdef Py_ssize_t i, terms = self.phi.shape[0]
        cdef double e
        Chain.advance(self, out)
        self.rho = self.v[0] if self.n_theta else 0.0
        self.follow()
        self.draw_effects()
        for i in range(terms):
            self.draw_variance(i)
            out[self.n_theta + self.p + i] = self.phi[i]
        if self.learn:
            self.draw_tails()
        out[self.n_theta + self.p + terms] = self.nu
        for i in range(self.n_data):
            e = self.innovation(i)
            self.weights[i] = 2 * self.gamma((self.nu + 1) / 2) / (self.nu + e * e / self.sigma2)
        self.reduce()

    cdef void follow(self) noexcept nogil:
        """Bring the innovations up to the new coefficients."""
        cdef Py_ssize_t i, j, last = self.p - 1
        cdef double change
        for j in range(last):
            change = 0.0
            for i in range(j, last):
                change += self.basis[j, i] * (self.coefficients[i] - self.previous[i])
            self.previous[j] = self.coefficients[j]
            for i in range(self.n):
                self.plain[i] -= change * self.columns[i, j]
            for i in range(self.n if self.n_theta else 0):
                self.lagged[i] -= change * self.columns[i, last + j]

    cdef void draw_effects(self) noexcept nogil:
        """Each level in turn, given all the others."""
        cdef Py_ssize_t j, at, i
        cdef double precision, total, q
        for j in range(self.pointers.shape[0] - 1):
            precision = total = 0.0
            for at in range(self.pointers[j], self.pointers[j + 1]):
                i, q = self.indices[at], self.direct[at] - self.rho * self.spread[at]
                precision += self.weights[i] * q * q
                total += self.weights[i] * q * self.innovation(i)
            total = total / precision + sqrt(self.sigma2 / precision) * self.normal()
            for at in range(self.pointers[j], self.pointers[j + 1]):
                self.plain[self.indices[at]] -= total * self.direct[at]
                self.lagged[self.indices[at]] -= total * self.spread[at]

    cdef void draw_variance(self, Py_ssize_t term) noexcept nogil:
        """φ given the effects, and again given the effects over √φ (Yu and Meng 2011).

        The first step mixes well where φ is large, and the second where it is near zero. Each
        proposes from the likelihood, and is accepted by the prior, (1 + size · φ)⁻².
        """
        cdef Py_ssize_t first = self.ends[term], end = self.ends[term + 1], i, j, at
        cdef double size = self.sizes[term], phi = self.phi[term], total = 0.0, precision = 0.0
        cdef double effect, new, q
        for i in range(self.n):
            self.moved[i, 0] = self.moved[i, 1] = 0.0
        for j in range(first, end):
            effect = self.innovation(self.n_data + j)
            total += effect * effect
            for at in range(self.pointers[j], self.pointers[j + 1]):
                self.moved[self.indices[at], 0] += effect * self.direct[at]
                self.moved[self.indices[at], 1] += effect * self.spread[at]
        new = total / (2 * self.sigma2 * self.gamma(0.5 * (end - first)))
        if self.uniform() < new / phi * pow((1 + size * phi) / (1 + size * new), 2.0):
            phi = new
        total = 0.0
        for i in range(self.n_data):
            q = self.moved[i, 0] - self.rho * self.moved[i, 1]
            precision += self.weights[i] * q * q
            total += self.weights[i] * q * self.innovation(i)
        q = 1 + total / precision + sqrt(self.sigma2 / precision) * self.normal()
        if self.uniform() < q * pow((1 + size * phi) / (1 + size * phi * q * q), 2.0):
            phi *= q * q
            for i in range(self.n):
                self.plain[i] -= (q - 1) * self.moved[i, 0]
                self.lagged[i] -= (q - 1) * self.moved[i, 1]
        self.phi[term] = phi
        for j in range(first, end):
            self.weights[self.n_data + j] = 1 / phi

    cdef void draw_tails(self) noexcept nogil:
        """ν with the weights integrated out. σ moves with it so that σ(ν + 1)/ν, which is
        orthogonal to ν, stays put."""
        cdef Py_ssize_t i
        cdef double current, nu
        self.prior_squares = 0.0
        for i in range(self.n_data, self.n):
            self.prior_squares += self.weights[i] * self.innovation(i) * self.innovation(i)
        current = self.height(TAILS, 0.0)
        nu = self.tails(self.slide(TAILS, &current))
        self.sigma2, self.nu = self.matching(nu), nu
        self.scale = self.prior_scale * (1 - 2 / nu)

    cdef inline double tails(self, double t) noexcept nogil:
        return 2 + (self.nu - 2) * exp(t * min(2.0, 30 / sqrt(<double>self.n_data)))

    cdef inline double matching(self, double nu) noexcept nogil:
        return self.sigma2 * pow((1 + 1 / self.nu) / (1 + 1 / nu), 2.0)

    cdef double height(self, Py_ssize_t move, double t) noexcept nogil:
        if move != TAILS:
            return Chain.height(self, move, t)
        cdef double nu = self.tails(t), sigma2 = self.matching(nu), gain = 1 / (nu * sigma2)
        cdef double total = 0.0, product = 1.0, e
        cdef Py_ssize_t i
        for i in range(self.n_data):  # One logarithm serves many rows.
            e = self.innovation(i)
            product *= 1 + gain * e * e
            if product > 1e100:
                total, product = total + log(product), 1.0
        total = -0.5 * (nu + 1) * (total + log(product))
        total += self.n_data * (lgamma((nu + 1) / 2) - lgamma(nu / 2) + 0.5 * log(gain))
        total -= 0.5 * ((self.n - self.n_data) * log(sigma2) + self.prior_squares / sigma2)
        e = (1 - 2 / nu) / sigma2  # one over the variance
        total += self.shape * log(e) - self.prior_scale * e
        e = (log(nu - 2) - self.tails_centre) / self.tails_spread
        return total - 0.5 * e * e
