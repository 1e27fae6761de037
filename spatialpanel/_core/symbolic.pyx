"""Symbolic factorisation: elimination tree, column counts, supernodes and their rows.

Patterns are symmetric, in CSR form. See Liu (1990) for the tree, Gilbert, Ng and Peyton (1994)
for the counts, and Ashcraft and Grimes (1989) for relaxed supernodes.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t

cdef enum:
    NONE = -1


cdef inline int32_t _root(int32_t[::1] up, int32_t i) noexcept nogil:
    """The representative of i's set, halving the path to it."""
    while up[i] != i:
        up[i] = up[up[i]]
        i = up[i]
    return i


cdef _inverse(order):
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    return place


def elimination_tree(const int64_t[::1] indptr, const int32_t[::1] indices, given):
    """``(order, parent)``: an equivalent order with contiguous subtrees, and its tree."""
    cdef const int32_t[::1] order = given, place = _inverse(given)
    cdef int32_t i, j, n = order.shape[0], free = n
    cdef int32_t[::1] parent = np.full(n, NONE, np.int32), up = np.arange(n, dtype=np.int32)
    cdef int32_t[::1] size = np.ones(n, np.int32), end = np.empty(n, np.int32)
    cdef int32_t[::1] new_order = np.empty(n, np.int32), new_parent = np.empty(n, np.int32)
    cdef int32_t[::1] label = np.empty(n, np.int32)
    cdef int64_t p
    with nogil:
        for i in range(n):
            for p in range(indptr[order[i]], indptr[order[i] + 1]):
                j = place[indices[p]]
                if j < i:
                    j = _root(up, j)
                    if j != i:
                        parent[j] = up[j] = i
                        size[i] += size[j]
        # From the roots down, each subtree takes the last free stretch of its parent's range.
        for i in range(n - 1, -1, -1):
            j = parent[i]
            if j == NONE:
                label[i] = free - 1
                free -= size[i]
            else:
                label[i] = end[j] - 1
                end[j] -= size[i]
            end[i] = label[i]
            new_order[label[i]] = order[i]
            new_parent[label[i]] = NONE if j == NONE else label[j]
    return np.asarray(new_order), np.asarray(new_parent)


def column_counts(
    const int64_t[::1] indptr, const int32_t[::1] indices, given, const int32_t[::1] parent
):
    """Entries in each column of L, diagonal included, for a postordered tree.

    Row i of L is the union of the tree paths from its entries up to i. Adding one at each entry,
    and taking one off where consecutive paths meet and above i, makes the sum over a subtree the
    number of rows that reach its top.
    """
    cdef const int32_t[::1] order = given, place = _inverse(given)
    cdef int32_t i, j, n = order.shape[0]
    cdef int32_t[::1] up = np.arange(n, dtype=np.int32), previous = np.full(n, NONE, np.int32)
    cdef int64_t[::1] count = np.zeros(n, np.int64)
    cdef int64_t p
    with nogil:
        for j in range(n):
            if previous[j] == NONE:
                count[j] += 1
            for p in range(indptr[order[j]], indptr[order[j] + 1]):
                i = place[indices[p]]
                if i > j:
                    count[j] += 1
                    if previous[i] != NONE:
                        count[_root(up, previous[i])] -= 1
                    previous[i] = j
            if parent[j] != NONE:
                up[j] = parent[j]
                count[parent[j]] += count[j] - 1
    return np.asarray(count)


cdef inline bint _worth_merging(double k, double r, double k_above, double r_above) noexcept nogil:
    """Whether the zeros that a merger stores cost less than handing on an r × r update."""
    cdef double apart = k + r, merged = k + k_above + r_above
    return k * (merged * merged - apart * apart) <= 4 * r * r + 400


def supernodes(const int32_t[::1] parent, const int64_t[::1] count):
    """``(shuffle, first, above, height)``: groups of columns that are factorised as one block.

    After ``shuffle``, supernode s has columns first[s]:first[s + 1], height[s] more rows below
    them, and the parent above[s].
    """
    cdef int32_t j, top, s, n = parent.shape[0], total = 0
    cdef int32_t[::1] up = np.arange(n, dtype=np.int32), width = np.ones(n, np.int32)
    cdef int32_t[::1] label = np.empty(n, np.int32), shuffle = np.empty(n, np.int32)
    cdef int32_t[::1] first = np.zeros(n + 1, np.int32), cursor = np.empty(n, np.int32)
    cdef int32_t[::1] above = np.empty(n, np.int32), height = np.empty(n, np.int32)
    with nogil:
        for j in range(n):  # first the mergers that store no zero
            top = parent[j]
            if top != NONE and width[top] == 1 and count[j] == count[top] + 1:
                up[j] = top
                width[top] += width[j]
        for j in range(n):
            if up[j] == j and parent[j] != NONE:
                top = _root(up, parent[j])
                if _worth_merging(width[j], count[j] - 1, width[top], count[top] - 1):
                    up[j] = top
                    width[top] += width[j]
            if up[j] == j:
                label[j], cursor[total], height[total] = total, first[total], count[j] - 1
                first[total + 1] = first[total] + width[j]
                total += 1
        for j in range(n):
            s = label[_root(up, j)]
            shuffle[cursor[s]] = j
            cursor[s] += 1
            if up[j] == j:
                above[s] = NONE if parent[j] == NONE else label[_root(up, parent[j])]
    return (
        np.asarray(shuffle),
        np.array(first[:total + 1]),
        np.array(above[:total]),
        np.array(height[:total]),
    )


def front_rows(
    const int64_t[::1] indptr,
    const int32_t[::1] indices,
    given,
    const int32_t[::1] first,
    const int32_t[::1] above,
    const int64_t[::1] row_start,
):
    """``(rows, relative, entry_start, source, target)``: where everything goes in each front.

    ``rows`` lists the rows under each supernode, and ``relative`` their places in its parent's
    front. Entry source[e] of the matrix belongs at target[e] of its supernode's panel.
    """
    cdef const int32_t[::1] order = given, place = _inverse(given)
    cdef int32_t i, j, s, t, home, n = order.shape[0], total = above.shape[0]
    cdef const int32_t[::1] owner = np.repeat(np.arange(total, dtype=np.int32), np.diff(first))
    cdef int32_t[::1] rows = np.empty(row_start[total], np.int32)
    cdef int32_t[::1] relative = np.empty(row_start[total], np.int32)
    cdef int32_t[::1] reached = np.full(total, NONE, np.int32)
    cdef int32_t[::1] depth = np.diff(first) - np.int32(1)  # the place of the latest row
    cdef int64_t[::1] entry_start = np.zeros(total + 2, np.int64)
    cdef int64_t p, at, m
    with nogil:
        for i in range(n):
            for p in range(indptr[i], indptr[i + 1]):
                if place[indices[p]] <= place[i]:
                    entry_start[owner[place[indices[p]]] + 2] += 1
        for s in range(total):
            entry_start[s + 2] += entry_start[s + 1]
    cdef int64_t[::1] source = np.empty(entry_start[total + 1], np.int64)
    cdef int64_t[::1] target = np.empty(entry_start[total + 1], np.int64)
    with nogil:
        for i in range(n):  # rows arrive in order, so no list needs sorting
            home = owner[i]
            reached[home], depth[home] = i, i - first[home]
            for p in range(indptr[order[i]], indptr[order[i] + 1]):
                j = place[indices[p]]
                if j > i:
                    continue
                s = owner[j]
                while reached[s] != i:
                    reached[s] = i
                    depth[s] += 1
                    at = row_start[s] + depth[s] - (first[s + 1] - first[s])
                    t = above[s]
                    rows[at], relative[at] = i, depth[t] + (reached[t] != i)
                    s = t
                s = owner[j]
                m = first[s + 1] - first[s] + row_start[s + 1] - row_start[s]
                at = entry_start[s + 1]
                source[at], target[at] = p, depth[s] + (j - first[s]) * m
                entry_start[s + 1] += 1
    return (
        np.asarray(rows),
        np.asarray(relative),
        np.asarray(entry_start[:total + 1]),
        np.asarray(source),
        np.asarray(target),
    )


def stack_offsets(const int32_t[::1] above, const int32_t[::1] height):
    """``(offset, size)``: a place for each supernode's update matrix in one buffer.

    Alternate levels of the tree stack from opposite ends, so a parent's update is written
    while its children's are read, and nothing is ever moved.
    """
    cdef int32_t s, total = above.shape[0]
    cdef int64_t[::1] offset = np.empty(total, np.int64), held = np.zeros(total, np.int64)
    cdef unsigned char[::1] side = np.zeros(total, np.uint8)
    cdef int64_t area, size = 0
    cdef int64_t[2] top = [0, 0]
    with nogil:
        for s in range(total - 1, -1, -1):
            if above[s] != NONE:
                side[s] = 1 - side[above[s]]
        for s in range(total):
            area = <int64_t>height[s] * height[s]
            offset[s] = top[side[s]] + side[s] * area
            top[side[s]] += area
            size = max(size, top[0] + top[1])
            top[1 - side[s]] -= held[s]
            if above[s] != NONE:
                held[above[s]] += area
        for s in range(total):
            if side[s]:
                offset[s] = size - offset[s]
    return np.asarray(offset), size
