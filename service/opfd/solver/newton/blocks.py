"""A symmetric matrix of 4×4 blocks on the pattern of the grid: its LDLᵀ factors, its inertia, and solves.

Rows and columns of a block are v (voltage magnitude), a (angle), p and q (the multipliers of the two power
balances). A diagonal block is

          v    a     p     q
    v  [ vv   va    vp    vq ]       [ H    Jᵀ ]    H: curvature of the Lagrangian, limits condensed into it
    a  [      aa    ap    aq ]   =   [         ]    J: the power balance's derivatives
    p  [            pp    pq ]       [ J   −N  ]    N: 1/ρ, plus how far the node's units respond to a price
    q  [                  qq ]

Only its upper triangle is read. Block i is the diagonal block of node i, and block n + e is the e-th block above the
diagonal, counted row by row. The *inertia* is the number of negative eigenvalues, which is two for each node if the
step leads to a minimum.
"""

import math
from typing import Any

import numpy as np

from opfd.jit.compiled import formula, in_place
from opfd.jit.simd import set_product, subtract_product
from opfd.solver.newton.ordering import Pattern

VECTOR = np.dtype([(name, "f8") for name in "vapq"])  # one node's part of a vector
BLOCK = np.dtype([(row + column, "f8") for row in "vapq" for column in "vapq"])  # one 4×4 block, row by row

CONVEXIFIED_SHARE = 0.03  # `_convexify` replaces a negative curvature by a positive one of this share of its size

Record = Any  # one element of a structured array; its fields are attributes in compiled code
Records = Any  # a structured array


@formula
def is_finite(vector: Record) -> bool:
    return bool(abs(vector.v + vector.a + vector.p + vector.q) < math.inf)


@formula
def invert(block: Record) -> int:
    """Replace a diagonal block by its inverse, and return how many of its eigenvalues are negative.

    The formulas use 2×2 adjugates and one division, so they need no pivoting and stay valid as N or H goes to zero.
    """
    h_vv, h_va, h_aa = block.vv, block.va, block.aa
    p_v, p_a, q_v, q_a = block.vp, block.ap, block.vq, block.aq
    n_pp, n_pq, n_qq = -block.pp, -block.pq, -block.qq
    det_h, det_n, det_j = h_vv * h_aa - h_va * h_va, n_pp * n_qq - n_pq * n_pq, p_v * q_a - p_a * q_v

    # M = Jᵀ adj(N), and S = M J. Then det(N) H + S is det(N) times the Schur complement H + Jᵀ N⁻¹ J.
    m_vp, m_vq = p_v * n_qq - q_v * n_pq, q_v * n_pp - p_v * n_pq
    m_ap, m_aq = p_a * n_qq - q_a * n_pq, q_a * n_pp - p_a * n_pq
    s_vv, s_va, s_aa = m_vp * p_v + m_vq * q_v, m_vp * p_a + m_vq * q_a, m_ap * p_a + m_aq * q_a
    determinant = det_h * det_n + det_j * det_j + h_aa * s_vv - 2 * h_va * s_va + h_vv * s_aa

    # R = J adj(H) is to N what M is to H.
    r_pv, r_pa = p_v * h_aa - p_a * h_va, p_a * h_vv - p_v * h_va
    r_qv, r_qa = q_v * h_aa - q_a * h_va, q_a * h_vv - q_v * h_va
    over = 1 / determinant
    block.vv = (det_n * h_aa + s_aa) * over
    block.aa = (det_n * h_vv + s_vv) * over
    block.va = block.av = -(det_n * h_va + s_va) * over
    block.pp = -(det_h * n_qq + r_qv * q_v + r_qa * q_a) * over
    block.qq = -(det_h * n_pp + r_pv * p_v + r_pa * p_a) * over
    block.pq = block.qp = (det_h * n_pq + r_pv * q_v + r_pa * q_a) * over
    block.vp = block.pv = (det_j * q_a + h_aa * m_vp - h_va * m_ap) * over
    block.vq = block.qv = (h_aa * m_vq - h_va * m_aq - det_j * p_a) * over
    block.ap = block.pa = (h_vv * m_ap - h_va * m_vp - det_j * q_v) * over
    block.aq = block.qa = (det_j * p_v + h_vv * m_aq - h_va * m_vq) * over

    # The inertia is that of −N plus that of the Schur complement, each from a determinant and a trace.
    of_n = 1 if det_n < 0 else (2 if n_pp + n_qq > 0 else 0)
    trace = ((h_vv + h_aa) * det_n + s_vv + s_aa) * det_n
    return of_n + (1 if determinant * det_n < 0 else (2 if trace < 0 else 0))


@in_place
def _convexify(inverse: Record) -> int:
    """Make each negative curvature of an inverted pivot's voltage slightly positive, and return how many there were.

    The inverse's upper left corner is the inverse of the Schur complement. For each eigenvalue τ < 0 of that corner,
    with the eigenvector u, the inverse loses (1 + 1 / CONVEXIFIED_SHARE) w wᵀ / τ, where w is its product with u. The
    result is the inverse of a block whose H is larger along u alone.
    """
    mean, half, mixed, corrected = (inverse.vv + inverse.aa) / 2, (inverse.vv - inverse.aa) / 2, inverse.va, 0
    spread = math.sqrt(half * half + mixed * mixed)
    x, y = (-mixed, half + spread) if half > 0 else (half - spread, mixed)
    for tau in (mean - spread, mean + spread):
        if tau < 0:
            share = (1 + 1 / CONVEXIFIED_SHARE) / (tau * (x * x + y * y))
            v, a = inverse.vv * x + inverse.va * y, inverse.av * x + inverse.aa * y
            p, q = inverse.pv * x + inverse.pa * y, inverse.qv * x + inverse.qa * y
            inverse.vv -= share * v * v
            inverse.aa -= share * a * a
            inverse.pp -= share * p * p
            inverse.qq -= share * q * q
            inverse.va = inverse.av = inverse.va - share * v * a
            inverse.vp = inverse.pv = inverse.vp - share * v * p
            inverse.vq = inverse.qv = inverse.vq - share * v * q
            inverse.ap = inverse.pa = inverse.ap - share * a * p
            inverse.aq = inverse.qa = inverse.aq - share * a * q
            inverse.pq = inverse.qp = inverse.pq - share * p * q
            corrected += 1
        x, y = -y, x
    return corrected


@in_place
def factorise(pattern: Pattern, blocks: Records, convexifies: bool) -> int:
    """Compute the block LDLᵀ factors in place, and return the number of negative eigenvalues.

    This leaves D⁻¹ on the diagonal and Lᵀ above it. With `convexifies`, the factors are those of a nearby matrix whose
    curvature is convex. The last block is scratch space.
    """
    n, start, target = len(pattern.order), pattern.start, pattern.target
    scaled = blocks[len(blocks) - 1]
    negative = update = 0
    for i in range(n):
        pivot = blocks[i]
        count = invert(pivot)
        negative += count - (_convexify(pivot) if convexifies and count > 2 else 0)
        end = n + np.int64(start[i + 1])
        for left in range(n + np.int64(start[i]), end):  # the updates of one row stand side by side in memory
            above = blocks[np.uint64(left)]
            set_product(scaled, pivot, above)
            for right in range(left, end):
                subtract_product(blocks[target[np.uint64(update)]], scaled, blocks[np.uint64(right)])
                update += 1
            set_product(above, pivot, above)
    return negative


@in_place
def solve(pattern: Pattern, factors: Records, vector: Records) -> None:
    """Replace a right-hand side by the solution, using the factors from `factorise`."""
    n, start, column = len(pattern.order), pattern.start, pattern.column
    for i in range(n):
        here = vector[i]
        for e in range(start[i], start[i + 1]):
            subtract_product(vector[column[e]], here, factors[np.uint64(n + e)])
        set_product(here, here, factors[i])
    for i in range(n - 1, -1, -1):
        here = vector[i]
        v, a, p, q = here.v, here.a, here.p, here.q
        for e in range(np.int64(start[i + 1]) - 1, np.int64(start[i]) - 1, -1):  # one backward pass through memory
            by, x = factors[np.uint64(n + e)], vector[column[np.uint64(e)]]
            v -= by.vv * x.v + by.va * x.a + by.vp * x.p + by.vq * x.q
            a -= by.av * x.v + by.aa * x.a + by.ap * x.p + by.aq * x.q
            p -= by.pv * x.v + by.pa * x.a + by.pp * x.p + by.pq * x.q
            q -= by.qv * x.v + by.qa * x.a + by.qp * x.p + by.qq * x.q
        here.v, here.a, here.p, here.q = v, a, p, q
