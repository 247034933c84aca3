"""The flat start: the voltages at which no current flows, which follow the transformers' ratios and phase shifts.

A start at 1 pu and 0° would be far off, since 150° is a usual shift. A power flow as the start would save a step or two
on a small grid, and cost as many.
"""

import math

import numpy as np

from opfd.arrays import Floats
from opfd.jit.compiled import formula, in_place, inlined, subroutine
from opfd.jit.simd import clear
from opfd.solver.graph import incidence
from opfd.solver.newton.blocks import Records, factorise, solve
from opfd.solver.newton.model import HELD
from opfd.solver.newton.ordering import Pattern
from opfd.solver.newton.phasors import magnitude
from opfd.solver.problem import FROM, FROM_TO, HIGH, LOW, TO, Problem

BAND_PULL = 1.0  # an admittance that draws voltages towards their bands where no source holds them
NO_MISMATCH = 1e-9  # voltages that agree within this, around loops and with held values, need no smoothing
MOST_BAND_MARGIN = 0.05  # in pu: the start keeps a quarter of a band's width from its edges, but no more than this


@formula
def _polar(ratio: complex) -> tuple[float, float]:
    if ratio.imag == 0 and ratio.real > 0:
        return ratio.real, 0.0
    return magnitude(ratio), math.atan2(ratio.imag, ratio.real)


@formula
def _nominal(problem: Problem, i: int) -> float:
    """Return the voltage nearest to 1 pu that lies well inside node i's band."""
    low, high = problem.band[i, LOW], problem.band[i, HIGH]
    margin = min((high - low) / 4, MOST_BAND_MARGIN)
    return float(min(max(1.0, low + margin), high - margin))


@subroutine
def _spread(problem: Problem, pattern: Pattern, state: Records) -> Floats:
    """Carry each reference's voltage outwards through the branches. Return the impedance of the path to each node."""
    n, position = len(problem.band), pattern.position
    start, branch = incidence(n, problem.ends)
    path, queue, queued = np.empty(n), np.empty(n, np.int64), 0
    for i in range(n):
        path[i] = -1.0
        if not math.isnan(problem.reference_angle[i]):
            state[position[i]].v, state[position[i]].a = _nominal(problem, i), problem.reference_angle[i]
            path[i], queue[queued] = 0.0, i
            queued += 1
    for head in range(n):
        i = queue[head]
        for e in range(start[i], start[i + 1]):
            k = branch[e]
            j = problem.ends[k, FROM] + problem.ends[k, TO] - i
            if path[j] < 0:
                ratio, shift = _polar(problem.ratio[k])
                here, there = state[position[i]], state[position[j]]
                downstream = i == problem.ends[k, FROM]
                there.v = here.v / ratio if downstream else here.v * ratio
                there.a = here.a - shift if downstream else here.a + shift
                path[j], queue[queued] = path[i] + 1 / magnitude(problem.admittance[k, FROM_TO]), j
                queued += 1
    return path


@formula
def _mismatch(problem: Problem, pattern: Pattern, state: Records, k: int) -> tuple[float, float]:
    """Return the relative voltage difference and the angle across branch k, after its ratio and phase shift."""
    one, other = state[pattern.position[problem.ends[k, FROM]]], state[pattern.position[problem.ends[k, TO]]]
    ratio, shift = _polar(problem.ratio[k])
    angle = one.a - other.a - shift
    if abs(angle) > math.pi:
        angle -= 2 * math.pi * math.floor(angle / (2 * math.pi) + 0.5)
    return one.v / (other.v * ratio) - 1, angle


@in_place
def _smooth(problem: Problem, pattern: Pattern, state: Records, pull: float, blocks: Records, change: Records) -> None:
    """Spread the mismatch of loops and held voltages over the branches, by least squares weighted by admittance."""
    for i in range(len(blocks)):
        clear(blocks[i])
    for i in range(len(state)):
        at = pattern.position[i]
        held = problem.band[i, LOW] == problem.band[i, HIGH]
        blocks[at].vv = HELD if held else pull
        blocks[at].aa = 0.0 if math.isnan(problem.reference_angle[i]) else HELD
        blocks[at].pp = blocks[at].qq = -1.0
        clear(change[at])
        change[at].v = blocks[at].vv * math.log(_nominal(problem, i) / state[at].v)
    for k in range(len(problem.ends)):
        one, other = pattern.position[problem.ends[k, FROM]], pattern.position[problem.ends[k, TO]]
        weight = magnitude(problem.admittance[k, FROM_TO])
        share, angle = _mismatch(problem, pattern, state, k)
        for at, sign in ((one, -weight), (other, weight)):
            blocks[at].vv += weight
            blocks[at].aa += weight
            change[at].v += sign * math.log1p(share)
            change[at].a += sign * angle
        blocks[pattern.branch_block[k]].vv -= weight
        blocks[pattern.branch_block[k]].aa -= weight
    factorise(pattern, blocks, False)
    solve(pattern, blocks, change)
    for i in range(len(state)):
        state[i].v *= math.exp(change[i].v)
        state[i].a += change[i].a


@inlined
def flat_start(problem: Problem, pattern: Pattern, state: Records, blocks: Records, scratch: Records) -> Floats:
    """Set V and φ in `state`, and return each node's impedance to its reference, in the problem's order."""
    path = _spread(problem, pattern, state)
    pull = worst = 0.0
    for i in range(len(state)):
        if problem.band[i, LOW] == problem.band[i, HIGH]:
            worst = max(worst, abs(state[pattern.position[i]].v - problem.band[i, LOW]))
        elif path[i] == 0:
            pull = BAND_PULL
    for k in range(len(problem.ends)):
        share, angle = _mismatch(problem, pattern, state, k)
        worst = max(worst, abs(share), abs(angle))
    if pull > 0 or worst > NO_MISMATCH:
        _smooth(problem, pattern, state, pull, blocks, scratch)
    for i in range(len(state)):
        if problem.band[i, LOW] == problem.band[i, HIGH]:
            state[pattern.position[i]].v = problem.band[i, LOW]
    return path
