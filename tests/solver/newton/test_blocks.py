"""The ordering and the block factorisation against dense linear algebra."""

import numba
import numpy as np
import pytest

from opfd.solver.newton import blocks
from opfd.solver.newton.ordering import find_pattern
from tests.support.problems import random_ends

PLENTY = 10**9
SHAPES = {"one node": (1, 0), "tree": (40, 0), "ring": (30, 1), "mesh": (40, 25), "nearly full": (9, 60)}


@numba.njit
def factorise_and_solve(pattern, stored, vector, mends):
    negative = blocks.factorise(pattern, stored, mends)
    blocks.solve(pattern, stored, vector)
    return negative


def by_blocks(dense, pattern, right, mends=False):
    """`dense` and `right` are in the order of elimination."""
    n = len(pattern.order)
    tiles = dense.reshape(n, 4, n, 4).transpose(0, 2, 1, 3)
    rows = np.repeat(np.arange(n), np.diff(pattern.start.astype(int)))
    diagonal = np.triu(tiles[range(n), range(n)])  # the lower triangle must not be read
    stored = np.concatenate((diagonal, tiles[rows, pattern.column], np.zeros((1, 4, 4))))
    vector = right.copy()
    negative = factorise_and_solve(pattern, stored.ravel().view(blocks.BLOCK), vector.view(blocks.VECTOR), mends)
    return vector, negative


def symmetric_on(rng, pattern, ends):
    n = len(pattern.order)
    present = np.eye(n)
    present[tuple(pattern.position[ends].T)] = 1
    half = rng.normal(size=(4 * n, 4 * n)) * np.kron(present, np.ones((4, 4)))
    return half + half.T


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(4))
def test_solution_and_inertia_of_an_indefinite_matrix(shape, seed):
    rng, (n, loops) = np.random.default_rng(seed), SHAPES[shape]
    ends = random_ends(rng, n, loops)
    pattern, _ = find_pattern(n, ends, PLENTY)
    dense, right = symmetric_on(rng, pattern, ends), rng.normal(size=4 * n)
    solution, negative = by_blocks(dense, pattern, right)
    assert negative == (np.linalg.eigvalsh(dense) < 0).sum()
    np.testing.assert_allclose(solution, np.linalg.solve(dense, right), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("curvature", [0.0, 1.0])
@pytest.mark.parametrize("give", [1.0, 1e-7, 1e-14])
def test_a_newton_system_needs_no_pivot_however_large_rho_is(give, curvature):
    rng, n = np.random.default_rng(5), 30
    ends = random_ends(rng, n, 10)
    pattern, _ = find_pattern(n, ends, PLENTY)
    is_price = np.tile([False, False, True, True], n)
    dense = symmetric_on(rng, pattern, ends) * (is_price[:, None] != is_price)
    dense += np.kron(np.eye(n), 9 * np.eye(4)[[2, 3, 0, 1]]) + np.diag(np.where(is_price, -give, curvature))
    right = rng.normal(size=4 * n)
    solution, negative = by_blocks(dense, pattern, right)
    assert negative == 2 * n
    np.testing.assert_allclose(dense @ solution, right, atol=1e-9)


@pytest.mark.parametrize("loops", [0, 4])
def test_mending_adds_curvature_to_the_voltages_alone_until_the_inertia_is_right(loops):
    rng, n = np.random.default_rng(2), 12
    ends = random_ends(rng, n, loops)
    pattern, _ = find_pattern(n, ends, PLENTY)
    is_price = np.tile([False, False, True, True], n)
    dense = symmetric_on(rng, pattern, ends) * ~(is_price[:, None] & is_price) - np.diag(np.where(is_price, 5.0, 3.0))
    assert (np.linalg.eigvalsh(dense) < 0).sum() > 2 * n + 4
    columns, counts = zip(*(by_blocks(dense, pattern, unit, mends=True) for unit in np.eye(4 * n)), strict=True)
    mended = np.linalg.inv(np.array(columns))
    assert set(counts) == {2 * n} == {(np.linalg.eigvalsh(mended) < 0).sum()}
    may_change = np.kron(np.eye(n), np.ones((4, 4))) * np.outer(~is_price, ~is_price)
    added = mended - dense
    assert abs(added * (1 - may_change)).max() < 1e-6 * abs(added).max()
    assert np.linalg.eigvalsh(added).min() > -1e-6 * abs(added).max()


def test_a_tree_factorises_with_no_fill():
    pattern, finished = find_pattern(3000, random_ends(np.random.default_rng(0), 3000, 0), PLENTY)
    assert finished
    assert len(pattern.column) == len(pattern.target) == 2999
    assert sorted(pattern.order) == list(range(3000))


def test_a_lattice_fills_in_far_less_than_in_its_natural_order():
    side = 40
    at = np.arange(side * side).reshape(side, side)
    ends = np.r_[np.c_[at[:-1].ravel(), at[1:].ravel()], np.c_[at[:, :-1].ravel(), at[:, 1:].ravel()]]
    pattern, _ = find_pattern(side * side, ends, PLENTY)
    assert len(pattern.column) < 0.4 * side**3


def test_ordering_gives_up_at_its_work_limit():
    ends = random_ends(np.random.default_rng(0), 300, 900)
    assert not find_pattern(300, ends, 10_000)[1]
    assert find_pattern(300, ends, PLENTY)[1]
