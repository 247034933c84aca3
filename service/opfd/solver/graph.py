"""The connected components of a grid, and the branches at each of its nodes."""

import numpy as np

from opfd.arrays import Indices
from opfd.jit.compiled import formula, kernel, subroutine
from opfd.solver.problem import FROM, TO


@formula
def _root(parent: Indices, node: int) -> int:
    """Return the root of a node's tree in a union-find forest, and shorten the path to it."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def components(count: int, pairs: Indices) -> Indices:
    """Return the number of each node's connected component. Components are numbered in order of their first nodes."""
    parent, label = np.empty(count, np.int64), np.empty(count, np.int64)
    for i in range(count):
        parent[i] = i
    for k in range(len(pairs)):
        a, b = _root(parent, pairs[k, FROM]), _root(parent, pairs[k, TO])
        parent[max(a, b)] = min(a, b)
    groups = 0
    for i in range(count):
        root = _root(parent, i)
        if root == i:
            label[i] = groups
            groups += 1
        else:
            label[i] = label[root]
    return label


@subroutine
def incidence(count: int, ends: Indices) -> tuple[Indices, Indices]:
    """Return `start` and `branch`, such that the branches at node i are branch[start[i]:start[i + 1]]."""
    start, branch = np.zeros(count + 2, np.int64), np.empty(2 * len(ends), np.int64)
    for k in range(len(ends)):
        start[ends[k, FROM] + 2] += 1
        start[ends[k, TO] + 2] += 1
    for i in range(count):
        start[i + 2] += start[i + 1]
    for k in range(len(ends)):
        for end in range(2):
            branch[start[ends[k, end] + 1]] = k
            start[ends[k, end] + 1] += 1
    return start, branch
