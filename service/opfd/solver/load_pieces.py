"""Solves grids with loads whose model has a jump or a kink, across which Newton steps would oscillate for ever.

The voltages at which a model changes are its *edges*, and they divide it into *pieces*. Each such load follows one
piece for a whole run. If its voltage ends on another piece, it follows that one in the next run. If the pieces keep
changing, the last run holds each load's voltage on its piece.
"""

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.solver.answer import Purpose, Run
from opfd.solver.driver import Driver
from opfd.solver.network_models import banded_voltages
from opfd.solver.problem import (
    BY_VOLTAGE,
    EDGE_EXPONENT,
    HIGH,
    LOW,
    LOW_EDGE,
    OWN_LAW,
    P_EXPONENT,
    Q_EXPONENT,
    AnyProblem,
    Solution,
    UnbalancedProblem,
)
from opfd.solver.subproblem import Stop

# A voltage is held this many pu short of an edge. That is more than the tolerance of a limit, so it stays on its piece.
EDGE_MARGIN = 3e-6
FREE_RUNS = 3  # the runs in which a voltage may leave its piece, before a last run holds it there


def jumps(problem: AnyProblem) -> Flags:
    """Tell for each load whether its model jumps at a voltage that its band allows."""
    if not isinstance(problem, UnbalancedProblem):
        return np.empty(0, np.bool_)
    model = problem.loads.model
    beyond = model[:, EDGE_EXPONENT]
    differs: Flags = (model[:, P_EXPONENT] != beyond) | (model[:, Q_EXPONENT] != beyond)
    return differs & has_edges(problem) if np.count_nonzero(differs) else differs


def has_edges(problem: AnyProblem) -> Flags:
    """Tell for each load whether its model changes at a voltage that its band allows, or nearly allows."""
    if not isinstance(problem, UnbalancedProblem):
        return np.empty(0, np.bool_)
    edges, band = _edges(problem)[:, 1:-1], problem.band[problem.loads.port]
    inside: Flags = (
        (edges > band[:, :1] - EDGE_MARGIN) & (edges < band[:, 1:] + EDGE_MARGIN) & (edges > 0) & (edges < np.inf)
    )
    return inside.any(axis=1)  # type: ignore[return-value]


def piece_by_piece(
    driver: Driver,
    problem: AnyProblem,
    loads: Flags,
    start: Solution | None,
    first: Purpose,
    free_runs: int = FREE_RUNS,
) -> Run:
    """Solve until each of these loads is on the piece of its model that it has followed, and return the last run."""
    assert isinstance(problem, UnbalancedProblem)
    edges, port = _edges(problem), problem.loads.port
    band = problem.band[port]
    # Where an edge of the model coincides with a limit of the band, only the piece inside the band is allowed.
    allowed = [_piece(edges, band[:, LOW] + EDGE_MARGIN), _piece(edges, band[:, HIGH] - EDGE_MARGIN)]
    piece = np.full(len(port), OWN_LAW) if start is None else _piece(edges, banded_voltages(problem, start)[port])
    for count in range(free_runs + 1):
        piece = piece.clip(*allowed)
        within = (piece, piece) if count == free_runs else allowed
        posed = _held(
            problem, loads, edges[np.arange(len(port)), within[0]], edges[np.arange(len(port)), within[1] + 1]
        )
        posed = posed._replace(loads=posed.loads._replace(piece=np.where(loads, piece, BY_VOLTAGE)))
        run = driver.run(Purpose.CORRECTION if count else first, posed, start)
        if run.stop is not Stop.CONVERGED:
            break
        start, followed = run.solution, piece
        piece = _piece(edges, banded_voltages(problem, start)[port])
        if (piece == followed)[loads].all():
            return run
    return run if run.stop is not Stop.CONVERGED else run._replace(stop=Stop.STEPS_FAILED)


def _edges(problem: UnbalancedProblem) -> Floats:
    """Return the edges in the pu of each load's port. Piece k lies between the columns k and k + 1."""
    own = np.maximum.accumulate(problem.loads.model[:, LOW_EDGE:], axis=1) / problem.loads.scale[:, None]
    return np.pad(own, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))


def _piece(edges: Floats, voltage: Floats) -> Indices:
    """Return the piece that each load's voltage lies on."""
    piece: Indices = (voltage[:, None] > edges[:, 1:-1]).sum(axis=1)
    return piece


def _held(problem: UnbalancedProblem, loads: Flags, low: Floats, high: Floats) -> UnbalancedProblem:
    """Return the problem with the bands of these loads narrowed to just inside `low` and `high`."""
    band, port = problem.band.copy(), problem.loads.port[loads]
    np.maximum.at(band[:, LOW], port, low[loads] + EDGE_MARGIN)
    np.minimum.at(band[:, HIGH], port, high[loads] - EDGE_MARGIN)
    return problem._replace(band=band)
