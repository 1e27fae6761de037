"""Approximate minimum degree ordering (Amestoy, Davis and Duff 1996).

Elimination is followed on a quotient graph. An eliminated unit becomes an *element*, which
stands for the clique of its neighbours. Units with the same neighbours merge into one
*variable*, and a variable's degree is replaced by an upper bound that is cheap to update.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint32_t

cdef enum:
    NONE = -1

cdef struct Node:
    int64_t start     # of its list: in `lists` for a variable, in `cliques` for an element
    int32_t length
    int32_t elements  # a variable's list holds this many elements, then variables
    int32_t weight    # units in a variable; 0 once it is merged or eliminated
    int32_t degree    # of a variable; for an element, its units, or NONE once absorbed
    int32_t seen      # the last pivot that touched it
    int32_t outside   # an element's units outside the pivot's clique; a variable's hash

cdef struct Link:
    int32_t before
    int32_t after


cdef class _Graph:
    cdef:
        object storage
        Node* node
        Link* link
        int32_t[::1] lists, cliques, made, by_degree, by_hash, member, last_member, order
        int64_t[::1] compared
        int64_t used, comparison
        int32_t n, n_made, smallest, done, active

    def __init__(self, const int64_t[::1] indptr, const int32_t[::1] indices):
        cdef int32_t n = indptr.shape[0] - 1
        cdef unsigned char[::1] raw = np.zeros(n * (sizeof(Node) + sizeof(Link)), np.uint8)
        self.n, self.storage = n, raw
        self.node = <Node*>&raw[0]
        self.link = <Link*>(self.node + n)
        self.lists = np.empty(indptr[n], np.int32)
        # Live cliques never hold more than the graph did, so this leaves room for a new one.
        self.cliques = np.empty(indptr[n] + 2 * <int64_t>n, np.int32)
        self.by_degree, self.by_hash, self.member = np.full((3, n + 1), NONE, np.int32)
        self.made, self.order = np.empty(n, np.int32), np.empty(n, np.int32)
        self.last_member = np.arange(n, dtype=np.int32)
        self.compared = np.zeros(n, np.int64)
        with nogil:
            self.load(indptr, indices)

    cdef void load(self, const int64_t[::1] indptr, const int32_t[::1] indices) noexcept nogil:
        """Copy the graph. Hubs would make every step slow, so they are simply ordered last."""
        cdef int32_t i, j
        cdef int64_t p, at
        cdef double hub = max(16.0, min(10 * sqrt(self.n), 0.5 * self.n))
        cdef Node* v
        self.active = self.n
        for i in range(self.n):
            if indptr[i + 1] - indptr[i] > hub:
                self.active -= 1
                self.order[self.active] = i
            else:
                self.node[i].weight = 1
        for i in range(self.n):
            v = self.node + i
            v.seen = NONE
            if v.weight:
                v.start = at = indptr[i]
                for p in range(indptr[i], indptr[i + 1]):
                    j = indices[p]
                    if j != i and self.node[j].weight:
                        self.lists[at] = j
                        at += 1
                v.length = v.degree = at - v.start
                self.enqueue(i)

    cdef inline void enqueue(self, int32_t i) noexcept nogil:
        cdef int32_t degree = self.node[i].degree, head = self.by_degree[degree]
        self.link[i].before, self.link[i].after = NONE, head
        if head != NONE:
            self.link[head].before = i
        self.by_degree[degree] = i
        self.smallest = min(self.smallest, degree)

    cdef inline void dequeue(self, int32_t i) noexcept nogil:
        cdef Link link = self.link[i]
        if link.after != NONE:
            self.link[link.after].before = link.before
        if link.before != NONE:
            self.link[link.before].after = link.after
        else:
            self.by_degree[self.node[i].degree] = link.after

    cdef inline void emit(self, int32_t i) noexcept nogil:
        """Give all units of variable i their places in the order."""
        self.node[i].weight = 0
        while i != NONE:
            self.order[self.done] = i
            self.done += 1
            i = self.member[i]

    cdef void compact(self) noexcept nogil:
        """Close the gaps that absorbed elements left among the cliques."""
        cdef int32_t k, kept = 0
        cdef int64_t p, start
        cdef Node* e
        self.used = 0
        for k in range(self.n_made):
            e = self.node + self.made[k]
            if e.degree != NONE:
                start, e.start = e.start, self.used
                for p in range(start, start + e.length):
                    self.cliques[self.used] = self.cliques[p]
                    self.used += 1
                self.made[kept] = self.made[k]
                kept += 1
        self.n_made = kept

    cdef inline void admit(self, int32_t i, int32_t pivot) noexcept nogil:
        if self.node[i].weight and self.node[i].seen != pivot:
            self.node[i].seen = pivot
            self.dequeue(i)
            self.cliques[self.used] = i
            self.used += 1

    cdef void form_element(self, int32_t pivot) noexcept nogil:
        """Join the pivot's neighbours into one clique, absorbing the elements around it."""
        cdef Node* v = self.node + pivot
        cdef Node* e
        cdef int64_t p, q, start
        if self.used + self.n > self.cliques.shape[0]:
            self.compact()
        start = self.used
        for p in range(v.start, v.start + v.elements):
            e = self.node + self.lists[p]
            if e.degree != NONE:
                for q in range(e.start, e.start + e.length):
                    self.admit(self.cliques[q], pivot)
                e.degree = NONE
        for p in range(v.start + v.elements, v.start + v.length):
            self.admit(self.lists[p], pivot)
        v.start, v.length = start, self.used - start
        self.made[self.n_made] = pivot
        self.n_made += 1

    cdef void measure_elements(self, int32_t pivot) noexcept nogil:
        """Count, for each element that meets the new clique, its units outside that clique."""
        cdef Node* v
        cdef Node* e
        cdef int64_t p, q
        for q in range(self.node[pivot].start, self.used):
            v = self.node + self.cliques[q]
            for p in range(v.start, v.start + v.elements):
                e = self.node + self.lists[p]
                if e.seen != pivot:
                    e.seen, e.outside = pivot, e.degree
                e.outside -= v.weight

    cdef void prune(self, int32_t i, int32_t pivot, uint32_t mask) noexcept nogil:
        """Drop from i's list what the new element covers, and bound i's degree outside it."""
        cdef Node* v = self.node + i
        cdef Node* other
        cdef int64_t p, split, at = v.start, degree = 0
        cdef uint32_t key = 0
        cdef int32_t j
        for p in range(v.start, v.start + v.elements):
            j = self.lists[p]
            other = self.node + j
            if other.degree == NONE or other.outside == 0:
                other.degree = NONE
            else:
                degree += other.outside
                key += j
                self.lists[at] = j
                at += 1
        split = at
        for p in range(v.start + v.elements, v.start + v.length):
            j = self.lists[p]
            other = self.node + j
            if other.weight and other.seen != pivot:
                degree += other.weight
                key += j
                self.lists[at] = j
                at += 1
        if at == v.start:
            self.emit(i)  # no neighbour outside the clique: eliminating it adds no fill
            return
        # The pivot, or an element that it absorbed, has left the list, so there is a free slot.
        self.lists[at] = self.lists[split]
        self.lists[split] = self.lists[v.start]
        self.lists[v.start] = pivot
        v.elements, v.length = split - v.start + 1, at - v.start + 1
        v.degree = min(v.degree, degree)
        v.outside = key & mask
        self.link[i].after = self.by_hash[v.outside]
        self.by_hash[v.outside] = i

    cdef bint same_list(self, Node* v, Node* other) noexcept nogil:
        cdef int64_t p
        if other.length != v.length or other.elements != v.elements:
            return False
        for p in range(other.start, other.start + other.length):
            if self.compared[self.lists[p]] != self.comparison:
                return False
        return True

    cdef void merge_twins(self, int32_t key) noexcept nogil:
        """Merge the variables with this hash whose lists are equal."""
        cdef int32_t j, i = self.by_hash[key]
        cdef int64_t p
        cdef Node* v
        self.by_hash[key] = NONE
        while i != NONE and self.link[i].after != NONE:
            v = self.node + i
            if v.weight:
                self.comparison += 1
                for p in range(v.start, v.start + v.length):
                    self.compared[self.lists[p]] = self.comparison
                j = self.link[i].after
                while j != NONE:
                    if self.node[j].weight and self.same_list(v, self.node + j):
                        v.weight += self.node[j].weight
                        self.node[j].weight = 0
                        self.member[self.last_member[i]] = j
                        self.last_member[i] = self.last_member[j]
                    j = self.link[j].after
            i = self.link[i].after

    cdef int32_t eliminate(self) noexcept nogil:
        """Eliminate a variable of least degree; return the size of the clique it leaves."""
        cdef int32_t i, pivot, size = 0
        cdef int64_t q, end
        cdef uint32_t mask = 1
        cdef Node* e
        cdef Node* v
        while self.by_degree[self.smallest] == NONE:
            self.smallest += 1
        pivot = self.by_degree[self.smallest]
        e = self.node + pivot
        self.dequeue(pivot)
        self.emit(pivot)
        self.form_element(pivot)
        self.measure_elements(pivot)
        end = self.used
        # A hash table little larger than the clique stays in the cache.
        while mask < 8 * <int64_t>e.length and 2 * <int64_t>mask < self.n:
            mask = 2 * mask + 1
        for q in range(e.start, end):
            self.prune(self.cliques[q], pivot, mask)
        for q in range(e.start, end):
            v = self.node + self.cliques[q]
            if v.weight:
                self.merge_twins(v.outside)
        for q in range(e.start, end):
            size += self.node[self.cliques[q]].weight
        self.used = e.start
        for q in range(e.start, end):
            i = self.cliques[q]
            v = self.node + i
            if v.weight:
                v.degree = min(<int64_t>v.degree + size, self.active - self.done) - v.weight
                self.enqueue(i)
                self.cliques[self.used] = i
                self.used += 1
        e.length, e.degree = self.used - e.start, size
        return size


def minimum_degree(const int64_t[::1] indptr, const int32_t[::1] indices, double largest_clique):
    """A fill-reducing order of a symmetric pattern; None once a clique passes the limit."""
    if indptr.shape[0] == 1:
        return np.empty(0, np.int32)
    cdef _Graph graph = _Graph(indptr, indices)
    cdef int64_t work
    cdef int32_t size = 0
    while graph.done < graph.active:
        work = 0
        with nogil:
            while graph.done < graph.active and work < 1_000_000 and size <= largest_clique:
                size = graph.eliminate()
                work += size + 1
        if size > largest_clique:
            return None
        PyErr_CheckSignals()
    return np.asarray(graph.order)
