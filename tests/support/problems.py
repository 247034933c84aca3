"""Per-unit problems for the solver's own tests."""

import json

import numpy as np

from opfd.formats.load import load_network
from opfd.grid.network_models import build_case
from opfd.schemas.options import ReadOptions
from opfd.solver.problem import Problem


def problem_of(snapshot):
    network = load_network(json.dumps(snapshot).encode(), ReadOptions())
    with np.errstate(all="ignore"):
        return build_case(network).problem


def random_ends(rng, nodes, loops):
    """A random tree, plus `loops` branches that close loops or double others."""
    tree = [(int(rng.integers(i)), i) for i in range(1, nodes)]
    ends = np.array(tree + [tuple(rng.choice(nodes, 2, replace=False)) for _ in range(loops)], int).reshape(-1, 2)
    return rng.permutation(nodes)[rng.permuted(ends, axis=1)]


def everything_problem(seed, limits_current):
    """A small mesh with every kind of limit and cost, taps and phase shifts, and branches that are not reciprocal."""
    rng, n, k = np.random.default_rng(seed), 7, 5
    ends = random_ends(rng, n, 3)
    m = len(ends)

    def complexes(size, *shape):
        return size * (rng.uniform(0.5, 1, shape) + 1j * rng.uniform(-1, 1, shape))

    ratio = rng.uniform(0.98, 1.02, m) * np.exp(1j * rng.uniform(-0.2, 0.2, m))
    series, shunt = complexes(8, m, 2), complexes(0.05, m, 2)
    own = series + shunt
    band, flow_limit = np.tile([0.8, 1.2], (n, 1)), rng.uniform(3, 5, (m, 2))
    band[0], flow_limit[0] = 1.02, np.inf
    angle_limit = np.where(np.arange(m)[:, None] % 2, (-0.6, 0.7), (-np.inf, np.inf))
    unlimited = (-np.inf, np.inf)
    return Problem(
        band=band,
        reference_angle=np.r_[0.3, np.full(n - 1, np.nan)],
        load=complexes(0.1, n),
        shunt=complexes(0.03, n),
        ends=ends,
        admittance=np.c_[own[:, 0] / abs(ratio) ** 2, -series[:, 0] / ratio.conj(), -series[:, 1] / ratio, own[:, 1]],
        ratio=ratio,
        flow_limit=flow_limit,
        angle_limit=angle_limit,
        limits_current=limits_current,
        unit_node=(unit_node := np.r_[rng.integers(1, n, k - 1), 0]),
        is_source=np.arange(k) == k - 1,
        regulates=np.zeros(k, bool),
        p_range=np.array([(0, 0.95), (0, 0.5), (-1, 1), (0.1, 2), unlimited]),
        q_range=np.array([unlimited, (-0.2, 0.3), unlimited, (-1, 1), (-9, 9)]),
        s_max=np.array([1, 0.55, 1, np.inf, np.inf]),
        p_cost=np.array([(0, 0, 0.01, 0), (0, 0, 0, 0), (0, -0.2, 0.5, 0), (3, 1, 0.4, 0.2), (0, 0.3, 0, 0)]),
        q_cost=np.array([(0, 0, 0.01, 0), (0, 0, 0, 0), (0, 0, 0.1, 0), (0, 0.1, 0.3, 0), (0, 0, 0, 0)]),
        fair=np.array([(1, 0.01, 1), (0.5, 0.1, 2.5), (0, 1, 1), (0, 1, 1), (0, 1, 1)], float),
        cut_start=np.array([0, 2, 2, 2, 3, 3]),
        cuts=np.array([(-0.5, 1, 0), (-0.5, -1, 0), (1, 2, 3)], float),
        link_unit=np.array([1, 2]),
        link_node=(unit_node[1:3] + rng.integers(1, n, 2)) % n,
        link_factor=np.array([(-0.9, 0.4, 0.3), (-1, -0.7, 0)]),
    )
