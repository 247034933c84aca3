"""Computes the slopes of limits with respect to power at each place, by one solve for each limit or for each place."""

import math

import numpy as np
from numpy.typing import NDArray

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.jit.compiled import in_place, in_place_kernel
from opfd.jit.simd import clear
from opfd.solver.newton.blocks import solve
from opfd.solver.newton.links import evaluate_links
from opfd.solver.newton.model import HELD, LINE, Model
from opfd.solver.newton.network import evaluate, largest_price, push_rows
from opfd.solver.newton.power_flow import factorise_jacobian, takes_up
from opfd.solver.problem import Forms

ANY_MOVE, LESS_P, MORE_P = 0, 1, 2  # the kinds of move of a unit, which are the columns of `shares`


@in_place
def _gradient(model: Model, row: int) -> None:
    """Fill `step` with the negative of the row's gradient. A source's own row depends on what its node takes up."""
    for j in range(len(model.rows.push)):
        model.rows.push[j] = 1.0 if j == row else 0.0
    for i in range(len(model.nodes)):
        clear(model.step[i])
    push_rows(model)
    for u in range(len(model.units)):
        unit = model.units[u]
        takes_p, takes_q = takes_up(model.nodes[unit.node])
        for k in range(unit.first_side, unit.end_side):
            if model.sides[k].row == row:
                model.step[unit.node].p = -HELD * model.sides[k].a * takes_p
                model.step[unit.node].q = -HELD * model.sides[k].b * takes_q


@in_place_kernel
def find_effects(model: Model, wanted: Flags, best: Floats, shares: Floats) -> None:
    """Set `best` to each wanted limit's steepest slope with respect to power at any place.

    Set `shares` to the most that each kind of move of each unit relieves any of those limits, as a share of that
    limit's steepest slope.
    """
    evaluate(model)
    factorise_jacobian(model)
    for j in range(len(model.rows.value)):
        if not wanted[model.origins[j].limit]:
            continue
        _gradient(model, j)
        solve(model.pattern, model.blocks, model.step)
        most = best[model.origins[j].limit] = largest_price(model)
        for u in range(len(model.units)):
            unit = model.units[u]
            unit.gradient_p, unit.gradient_q = -model.step[unit.node].p, -model.step[unit.node].q
        evaluate_links(model.links, model.units, model.step, model.residual)
        for u in range(len(model.units)):
            unit = model.units[u]
            p, q = unit.gradient_p, unit.gradient_q
            effect = abs(p * unit.along_p + q * unit.along_q) if unit.freedom == LINE else math.sqrt(p * p + q * q)
            for move, does in ((ANY_MOVE, effect), (LESS_P, p), (MORE_P, -p)):
                shares[u, move] = max(shares[u, move], does / most if most > 0 else 0.0)


@in_place_kernel
def find_prices(model: Model, place: Indices, prices: Complexes, best: Floats) -> None:
    """Fill a row of `prices` for each limit that has a `place` there, and set `best` to its steepest slope.

    The row holds the prices of P + jQ at the nodes if that limit alone has a price of 1. They are the negatives of its
    slopes. A limit that is not wanted has a negative place.
    """
    evaluate(model)
    factorise_jacobian(model)
    for j in range(len(model.rows.value)):
        k = place[model.origins[j].limit]
        if k >= 0:
            _gradient(model, j)
            solve(model.pattern, model.blocks, model.step)
            best[k] = largest_price(model)
            for i in range(len(model.step)):
                prices[k, model.pattern.order[i]] = complex(model.step[i].p, model.step[i].q)


@in_place_kernel
def respond(model: Model, injections: Forms, rows: Forms, slopes: NDArray[np.float32]) -> None:
    """Fill `slopes` with what each of the injections adds to each row, using the factors of `find_prices`.

    A row's `by` holds its slopes with respect to a node's two variables. `step` is left with the last response.
    """
    step, position = model.step, model.pattern.position
    for k in range(len(injections.start) - 1):
        for i in range(len(step)):
            clear(step[i])
        for e in range(injections.start[k], injections.start[k + 1]):
            step[position[injections.node[e]]].p += injections.by[e].real
            step[position[injections.node[e]]].q += injections.by[e].imag
        solve(model.pattern, model.blocks, step)
        for row in range(len(rows.start) - 1):
            total = 0.0
            for e in range(rows.start[row], rows.start[row + 1]):
                move = step[position[rows.node[e]]]
                total += rows.by[e].real * move.v + rows.by[e].imag * move.a
            slopes[k, row] = total
