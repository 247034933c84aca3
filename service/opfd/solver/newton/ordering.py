"""Finds the order in which the nodes are eliminated, and the blocks that the elimination fills in.

The next node is always one of least degree, and among those the one that has waited longest. A radial feeder is thus
eliminated from its leaves inwards without fill-in, and consecutive nodes seldom have to wait for each other's results.
A large grid is then reordered subtree by subtree, which changes no block but keeps the work in the processor's cache.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from opfd.arrays import Indices
from opfd.jit.compiled import formula, in_place, kernel, subroutine
from opfd.solver.graph import incidence
from opfd.solver.problem import FROM, TO

Counts = NDArray[np.uint32]

IN_CACHE = 512  # the nodes in one batch of a large grid, which are few enough to stay in the processor's cache
WORK_BETWEEN_POLLS = 10_000  # this many pivots and block updates take about a millisecond


class Pattern(NamedTuple):
    """The order of elimination and the sparsity pattern of the factors.

    Except in `order` and `position`, a node is identified by its position in that order.
    """

    order: Counts  # (n,) the node at each position
    position: Counts  # (n,) the position of each node
    start: Counts  # (n + 1,) row i has the blocks n + start[i] up to n + start[i + 1] above the diagonal
    column: Counts  # the column of each of those blocks, rising within a row
    target: Counts  # the block that each update of the factorisation changes, in the order of the updates
    branch_block: Counts  # (m,) the block between the two ends of each branch


def steps_between_polls(pattern: Pattern) -> int:
    """Return how many steps to take between two readings of the clock: about a millisecond's worth, and at least 1."""
    return 1 + WORK_BETWEEN_POLLS // (len(pattern.order) + len(pattern.target))


@subroutine
def _with_capacity(pool: Indices, used: int, more: int) -> Indices:
    """Return the pool, or a larger copy of it if `more` entries do not fit after those that are used."""
    if used + more <= len(pool):
        return pool
    larger = np.empty(2 * (used + more), np.int64)
    for i in range(used):
        larger[i] = pool[i]
    return larger


@formula
def _enqueue(after: Indices, before: Indices, node: int, head: int) -> None:
    last = before[head]
    after[last], before[node], after[node], before[head] = node, last, head, node


@formula
def _dequeue(after: Indices, before: Indices, node: int) -> None:
    after[before[node]], before[after[node]] = after[node], before[node]


@subroutine
def _eliminate(n: int, ends: Indices, work_limit: int, order: Counts) -> tuple[Indices, Indices, Indices, bool]:
    """Fill `order` by minimum degree. Return `pool`, `first`, `length`, and whether the work stayed within its limit.

    When node i is eliminated, its neighbours are pool[first[i]:first[i] + length[i]].
    """
    first, pool = incidence(n, ends)
    length, room, degree = np.zeros(n, np.int64), np.zeros(n, np.int64), np.zeros(n, np.int64)
    seen = np.zeros(n, np.int64)  # the stamp of the last list that had the node; −1 once it is eliminated
    # One circular queue per degree d, whose head is entry n + d.
    after, before = np.empty(2 * n + 1, np.int64), np.empty(2 * n + 1, np.int64)
    for head in range(n, 2 * n + 1):
        after[head] = before[head] = head
    for i in range(n):
        for e in range(first[i], first[i + 1]):
            j = ends[pool[e], FROM] + ends[pool[e], TO] - i
            if seen[j] != i + 1:
                seen[j], pool[first[i] + length[i]] = i + 1, j
                length[i] += 1
        degree[i], room[i] = length[i], first[i + 1] - first[i]
        _enqueue(after, before, i, n + degree[i])

    used, stamp, least, work = len(pool), n, 0, 0
    for position in range(n):
        while after[n + least] == n + least:
            least += 1
        i = after[n + least]
        _dequeue(after, before, i)
        order[position], seen[i] = i, -1
        stamp += 1
        length[i] = _compact(pool, first[i], length[i], seen, stamp)
        for e in range(first[i], first[i] + length[i]):
            j = pool[e]
            degree[j] -= 1
            if length[i] > 1:  # eliminating i joins all its neighbours to each other
                stamp += 1
                work += length[j] + length[i]
                length[j] = _compact(pool, first[j], length[j], seen, stamp)
                if length[j] + length[i] > room[j]:
                    room[j] = 2 * (length[j] + length[i])
                    pool = _with_capacity(pool, used, room[j])
                    for k in range(length[j]):
                        pool[used + k] = pool[first[j] + k]
                    first[j], used = used, used + room[j]
                for k in range(first[i], first[i] + length[i]):
                    if pool[k] != j and seen[pool[k]] != stamp:
                        pool[first[j] + length[j]] = pool[k]
                        length[j] += 1
                degree[j] = length[j]
            _dequeue(after, before, j)
            _enqueue(after, before, j, n + degree[j])
            least = min(least, degree[j])
        if work > work_limit:
            return pool, first, length, False
    return pool, first, length, True


@in_place
def _compact(pool: Indices, first: int, length: int, seen: Indices, stamp: int) -> int:
    """Drop the eliminated nodes from a list of neighbours, stamp the others, and return the list's new length."""
    kept = 0
    for e in range(first, first + length):
        if seen[pool[e]] >= 0:
            seen[pool[e]], pool[first + kept] = stamp, pool[e]
            kept += 1
    return kept


@subroutine
def _subtree_by_subtree(order: Counts, pool: Indices, first: Indices, length: Indices) -> None:
    """Rearrange `order` into batches that fit the cache.

    The batches are cut from a post-order of the elimination tree, and within each the nodes keep their order.
    """
    n = len(order)
    position, parent, size = np.empty(n, np.int64), np.empty(n, np.int64), np.zeros(n + 1, np.int64)
    for at in range(n):
        position[order[at]] = at
    for at in range(n):
        parent[at] = n
        for e in range(first[order[at]], first[order[at]] + length[order[at]]):
            parent[at] = min(parent[at], position[pool[e]])
        size[at] += 1
        size[parent[at]] += size[at]
    free, batch, taken = np.empty(n + 1, np.int64), np.empty(n, np.int64), np.zeros(n // IN_CACHE + 1, np.int64)
    free[n] = n  # the places below free[i] are left for the subtrees under i
    for at in range(n - 1, -1, -1):
        free[at] = free[parent[at]] - 1
        free[parent[at]] -= size[at]
        batch[at] = free[at] // IN_CACHE
    for at in range(n):
        position[batch[at] * IN_CACHE + taken[batch[at]]] = order[at]
        taken[batch[at]] += 1
    for at in range(n):
        order[at] = position[at]


@in_place
def block_at(start: Counts, column: Counts, row: int, wanted: int) -> int:
    """Return the index of the block in this row and the column `wanted`, which must be in the pattern."""
    e = np.int64(start[row])
    while column[e] != wanted:
        e += 1
    return int(len(start) - 1 + e)


@kernel
def find_pattern(n: int, ends: Indices, work_limit: int) -> tuple[Pattern, bool]:
    """Return the pattern of a grid, and whether it is valid.

    It is not valid if the grid is so densely meshed that ordering it takes more than `work_limit` operations.
    """
    order, position, start = np.empty(n, np.uint32), np.empty(n, np.uint32), np.zeros(n + 1, np.uint32)
    pool, first, length, finished = _eliminate(n, ends, work_limit, order)
    if not finished:
        return Pattern(order, position, start, start, start, start), False
    if n > IN_CACHE:
        _subtree_by_subtree(order, pool, first, length)
    updates = 0
    for i in range(n):
        position[order[i]] = i
        start[i + 1] = start[i] + length[order[i]]
        updates += length[order[i]] * (length[order[i]] + 1) // 2

    column = np.empty(np.int64(start[n]), np.uint32)
    for i in range(n):
        for k in range(length[order[i]]):  # an insertion sort, because the rows are short
            e, j = start[i] + k, position[pool[first[order[i]] + k]]
            while e > start[i] and column[e - 1] > j:
                column[e] = column[e - 1]
                e -= 1
            column[e] = j

    target, update = np.empty(updates, np.uint32), 0
    for i in range(n):
        for left in range(np.int64(start[i]), np.int64(start[i + 1])):
            target[update], e = column[left], np.int64(start[column[left]])
            update += 1
            for right in range(left + 1, np.int64(start[i + 1])):
                while column[e] != column[right]:
                    e += 1
                target[update] = n + e
                update += 1

    branch_block = np.empty(len(ends), np.uint32)
    for k in range(len(ends)):
        a, b = position[ends[k, FROM]], position[ends[k, TO]]
        branch_block[k] = block_at(start, column, min(a, b), max(a, b))
    return Pattern(order, position, start, column, target, branch_block), True
