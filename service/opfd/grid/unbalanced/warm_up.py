"""Loads or compiles the unbalanced model's kernels on first use, so that balanced grids never wait for them."""

import threading
from collections.abc import Callable

import numpy as np

from opfd.grid.injections import Injections
from opfd.grid.unbalanced.feeder import Bus, Connection, End, Feeder, Line, Source
from opfd.jit.compiled import UNBALANCED, filling_cache
from opfd.jit.pinning import fetch
from opfd.solver.answer import Purpose
from opfd.solver.driver import Driver, order
from opfd.solver.network_models import build_model
from opfd.solver.newton.model import WELFARE
from opfd.solver.newton.power_flow import linearise
from opfd.solver.power_flow import PowerFlow
from opfd.solver.problem import UnbalancedProblem
from opfd.solver.settings import Clock, Settings
from opfd.solver.slopes import Slopes

_warming, _warm = threading.Lock(), threading.Event()


def warm_up(pose: Callable[[Feeder], UnbalancedProblem]) -> None:
    """Load or compile the kernels, once per process. This is safe in several threads and processes at once."""
    with _warming:
        if not _warm.is_set():
            with filling_cache(UNBALANCED), np.errstate(all="ignore"):
                _call_every_kernel(pose(_tiny_feeder()))
            _warm.set()


def _tiny_feeder() -> Feeder:
    roof = Injections.unlimited(["roof"], ["pv"], np.ones(1, np.int64))
    roof.s_max[:] = roof.p_range[:, 1] = 10.0
    return Feeder(
        format="snapshot",
        network_id=None,
        timestamp=None,
        buses=[Bus("pole", 0.4), Bus("house", 0.4)],
        lines=[Line("drop", (End(0, (1,)), End(1, (1,))), np.array([[0.5 + 0.1j]]))],
        transformers=[],
        loads=[],
        devices=roof,
        device_connections=[Connection(1, ((1, 0),), 0.23, (0.9, 1.1))],
        sources=Injections.unlimited(["grid"], ["source"], np.zeros(1, np.int64)),
        source_circuits=[Source(0, (1,), np.array([0.23 + 0j]))],
        counts={},
        warnings=[],
    )


def _call_every_kernel(problem: UnbalancedProblem) -> None:
    pattern = order(problem)
    assert pattern is not None
    point = Driver(problem, pattern, Settings(), Clock(np.inf)).run(Purpose.COLD, problem).solution
    flow = PowerFlow(problem, pattern, point)
    flow.solve(point.power)
    Slopes(flow).effects_on(point.limit_price > 0)
    Slopes(flow).responses(point, np.zeros(1, np.int64))
    linearise(model := build_model(problem, pattern, WELFARE))
    fetch(model)
