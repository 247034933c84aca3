"""The unbalanced model's kernels are loaded or compiled at their first use, so that no balanced grid waits for them."""

import threading

import numpy as np

from opfd.compiled import UNBALANCED, filling_cache
from opfd.grid.network import Injections
from opfd.grid.unbalanced.feeder import Bus, Connection, End, Feeder, Line, Source
from opfd.grid.unbalanced.per_unit import feeder_per_unit
from opfd.pinning import fetch
from opfd.solver.answer import Purpose
from opfd.solver.driver import Driver, order
from opfd.solver.flows import effects_on, flow_at
from opfd.solver.network_models import build_model
from opfd.solver.newton.model import WELFARE
from opfd.solver.newton.sensitivity import respond
from opfd.solver.settings import Clock, Settings

_warming, _warm = threading.Lock(), threading.Event()


def warm_up() -> None:
    """Once per process. Safe in several threads and processes at once."""
    with _warming:
        if not _warm.is_set():
            with filling_cache(UNBALANCED), np.errstate(all="ignore"):
                _call_every_kernel()
            _warm.set()


def _call_every_kernel() -> None:
    roof = Injections.unlimited(["roof"], ["pv"], np.ones(1, np.int64))
    roof.s_max[:] = roof.p_range[:, 1] = 10.0
    feeder = Feeder(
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
    problem = feeder_per_unit(feeder).problem
    pattern = order(problem)
    assert pattern is not None
    point = Driver(problem, pattern, Settings(), Clock(np.inf)).run(Purpose.COLD, problem).solution
    effects_on(problem, pattern, flow_at(problem, pattern, point.power).solution, point.limit_price > 0)
    respond(model := build_model(problem, pattern, WELFARE))
    fetch(model)
