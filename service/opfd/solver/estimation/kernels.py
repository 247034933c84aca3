"""Assembles and inverts a symmetric matrix of the 4×4 blocks of newton/blocks.py.

A vector has the shape (nodes, 4). Its first two columns belong to a node's variables, and the last two to its
equations. A *row* is a sparse vector within one of those halves, stored as one of `Forms`: the real part of an entry
is its coefficient for the half's first column, and the imaginary part that for the second.

`cells` is a view of the blocks with the shape (blocks, 4, 4).
"""

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.jit.compiled import formula, in_place_kernel, kernel
from opfd.jit.simd import clear, subtract_product
from opfd.solver.newton.blocks import BLOCK, VECTOR, Records, factorise, solve
from opfd.solver.newton.ordering import Pattern, block_at
from opfd.solver.problem import Forms

VARIABLES, EQUATIONS = 0, 2  # the first column of each half of a vector


@formula
def _block(pattern: Pattern, near: int, far: int) -> int:
    """Return the index of the block between two positions, of which `near` must not be the later one."""
    return near if near == far else block_at(pattern.start, pattern.column, near, far)


@formula
def _position(pattern: Pattern, node: int) -> int:
    return int(np.int64(pattern.position[node]))


@kernel
def pairs_within(rows: Forms) -> Indices:
    """Return every pair of different nodes that share a row. A row that repeats the nodes of the last is skipped."""
    start, node, most = rows.start, rows.node, 0
    for i in range(len(start) - 1):
        most += (start[i + 1] - start[i]) * (start[i + 1] - start[i] - 1) // 2
    pairs, count = np.empty((most, 2), np.int64), 0
    for i in range(len(start) - 1):
        length = start[i + 1] - start[i]
        is_repeat = i > 0 and start[i] - start[i - 1] == length
        for e in range(start[i], start[i + 1]):
            is_repeat = is_repeat and node[e] == node[e - length]
        for e in range(start[i], start[i] if is_repeat else start[i + 1]):
            for f in range(e + 1, start[i + 1]):
                pairs[count, 0], pairs[count, 1] = node[e], node[f]
                count += node[e] != node[f]
    return pairs[:count]


@in_place_kernel
def add_jacobian(pattern: Pattern, cells: Floats, places: Indices, given: Floats, sources: Indices) -> None:
    """Copy 2×2 derivatives out of the solver's blocks `given`.

    Each row of `places` has the node of two equations and the node of two variables. The same row of `sources` has the
    block to copy from, and 1 if the variables are that block's rows or 0 if they are its columns.
    """
    for k in range(len(places)):
        row, column = _position(pattern, places[k, 0]), _position(pattern, places[k, 1])
        block, source = _block(pattern, min(row, column), max(row, column)), sources[k, 0]
        for i in range(EQUATIONS, EQUATIONS + 2):
            for j in range(2):
                slope = given[source, j, i] if sources[k, 1] else given[source, i, j]
                if row <= column:
                    cells[block, i, j] = slope
                if row >= column:
                    cells[block, j, i] = slope


@in_place_kernel
def add_squares(pattern: Pattern, cells: Floats, rows: Forms, half: int, weights: Floats) -> None:
    """Add the outer product of each row with itself, times the row's weight."""
    for i in range(len(weights)):
        for e in range(rows.start[i], rows.start[i + 1] if weights[i] != 0 else 0):
            near, left = _position(pattern, rows.node[e]), rows.by[e]
            first, second = weights[i] * left.real, weights[i] * left.imag
            for f in range(rows.start[i], rows.start[i + 1]):
                far, right = _position(pattern, rows.node[f]), rows.by[f]
                if near <= far:
                    block = _block(pattern, near, far)
                    cells[block, half, half] += first * right.real
                    cells[block, half, half + 1] += first * right.imag
                    cells[block, half + 1, half] += second * right.real
                    cells[block, half + 1, half + 1] += second * right.imag


@in_place_kernel
def quadratic_forms(pattern: Pattern, cells: Floats, rows: Forms, half: int, out: Floats) -> None:
    """Set `out` to rᵀ Z r for each row r, where `cells` holds the symmetric Z."""
    for i in range(len(out)):
        total = 0.0
        for e in range(rows.start[i], rows.start[i + 1]):
            near, left = _position(pattern, rows.node[e]), rows.by[e]
            for f in range(rows.start[i], rows.start[i + 1]):
                far, right = _position(pattern, rows.node[f]), rows.by[f]
                if near <= far:
                    block = _block(pattern, near, far)
                    first = cells[block, half, half] * right.real + cells[block, half, half + 1] * right.imag
                    second = cells[block, half + 1, half] * right.real + cells[block, half + 1, half + 1] * right.imag
                    total += (left.real * first + left.imag * second) * (1 if near == far else 2)
        out[i] = total


@in_place_kernel
def multiply(rows: Forms, half: int, vectors: Floats, out: Floats) -> None:
    """Set out[k, i] to the product of row i and vector k."""
    for k in range(len(vectors)):
        for i in range(len(rows.start) - 1):
            total = 0.0
            for e in range(rows.start[i], rows.start[i + 1]):
                node, by = rows.node[e], rows.by[e]
                total += by.real * vectors[k, node, half] + by.imag * vectors[k, node, half + 1]
            out[k, i] = total


@in_place_kernel
def add_rows(rows: Forms, half: int, weights: Floats, vectors: Floats) -> None:
    """Add each row i, times weights[k, i], to vector k."""
    for k in range(len(vectors)):
        for i in range(len(rows.start) - 1):
            for e in range(rows.start[i], rows.start[i + 1] if weights[k, i] != 0 else 0):
                vectors[k, rows.node[e], half] += weights[k, i] * rows.by[e].real
                vectors[k, rows.node[e], half + 1] += weights[k, i] * rows.by[e].imag


@in_place_kernel
def factorise_blocks(pattern: Pattern, blocks: Records) -> None:
    factorise(pattern, blocks, False)


@kernel
def solve_each(pattern: Pattern, factors: Records, vectors: Floats) -> None:
    """Replace each right-hand side by its solution."""
    ordered = np.empty(len(pattern.order), VECTOR)
    for k in range(len(vectors)):
        for at in range(len(ordered)):
            x, i = ordered[at], pattern.order[at]
            x.v, x.a, x.p, x.q = vectors[k, i, 0], vectors[k, i, 1], vectors[k, i, 2], vectors[k, i, 3]
        solve(pattern, factors, ordered)
        for at in range(len(ordered)):
            x, i = ordered[at], pattern.order[at]
            vectors[k, i, 0], vectors[k, i, 1], vectors[k, i, 2], vectors[k, i, 3] = x.v, x.a, x.p, x.q


@formula
def _transpose(out: Floats, at: int, cells: Floats, block: int) -> None:
    for i in range(4):
        for j in range(4):
            out[at, i, j] = cells[block, j, i]


@in_place_kernel
def invert_on_pattern(pattern: Pattern, factors: Floats, inverse: Records, cells: Floats) -> None:
    """Compute the blocks of the inverse that lie on the pattern of the factors, by Takahashi's recurrence.

    With the factors D⁻¹ and U = Lᵀ, the inverse has Z_ij = −Σ_k U_ik Z_kj and Z_ii = D_i⁻¹ − Σ_k U_ik Z_ki, where j and
    k are the columns of row i. `cells` is a view of `inverse`, which has two blocks of scratch space at its end.
    """
    n, start, update = len(pattern.order), pattern.start, len(pattern.target)
    factor, other = len(inverse) - 1, len(inverse) - 2
    for i in range(n - 1, -1, -1):
        first, end = n + int(np.int64(start[i])), n + int(np.int64(start[i + 1]))
        update -= (end - first) * (end - first + 1) // 2
        for left in range(first, end):
            clear(inverse[left])
        at = update
        for left in range(first, end):
            for right in range(left, end):
                between = int(np.int64(pattern.target[at]))
                at += 1
                _transpose(cells, factor, factors, left)
                subtract_product(inverse[right], inverse[factor], inverse[between])
                if right != left:
                    _transpose(cells, factor, factors, right)
                    _transpose(cells, other, cells, between)
                    subtract_product(inverse[left], inverse[factor], inverse[other])
        _transpose(cells, i, factors, i)
        for left in range(first, end):
            _transpose(cells, factor, factors, left)
            _transpose(cells, other, cells, left)
            subtract_product(inverse[i], inverse[factor], inverse[other])


def as_blocks(cells: Floats) -> Records:
    """Return a view of the cells as BLOCK records."""
    return cells.reshape(-1).view(BLOCK)
