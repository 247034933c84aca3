"""Compiles the Newton steps on a second core, while the first core compiles the kernels that run before them.

Run as a module, it fills the cache. The kernels are compiled for the type of a model without nodes, so nothing has to
be read or presolved first. The first solve waits for the kernel that is under way, and compiles any that is
missing.
"""

import contextlib
import gc
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import typeof

from opfd.cores import usable_cores
from opfd.jit.compiled import CACHE_FOLDER, cache_is_complete
from opfd.jit.pinning import Address, fetch, pinned
from opfd.solver.balanced import assembly, sizes  # noqa: F401  (these implement newton.network)
from opfd.solver.balanced.records import ANGLE_LIMIT, BRANCH, FLOW_LIMIT, NODE, Balanced
from opfd.solver.newton import power_flow, sensitivity, solutions, start, steps
from opfd.solver.newton.blocks import BLOCK, VECTOR
from opfd.solver.newton.model import (
    CONTROL,
    CORNER,
    CURVE,
    LAW,
    LINK,
    ORIGIN,
    SENSE,
    SIDE,
    UNIT,
    Following,
    Model,
    Rows,
)
from opfd.solver.newton.ordering import Pattern, find_pattern
from opfd.solver.problem import NO_CURVES, Problem, Solution

_LIST, _TABLE, _FLAGS, _INDICES = np.empty(0), np.empty((0, 2)), np.empty(0, np.bool_), np.empty(0, np.int64)

FURTHER_ARGUMENTS: dict[Any, tuple[Any, ...]] = {
    start.begin: (_LIST, 0.0, 0.0, 0.0, 0.0),
    steps.maximise: (_LIST, 0.0, 0.0, 0.0, 0, 0),
    solutions.restore: (Solution(_TABLE, _TABLE, _TABLE, _LIST),),
    power_flow.place_units: (_TABLE,),
    power_flow.balance: (0,),
    power_flow.settle: (),
    power_flow.linearise: (),
    sensitivity.find_effects: (_FLAGS, _LIST, _TABLE),
    sensitivity.find_prices: (_INDICES, _TABLE + 0j, _LIST),
    sensitivity.respond: (NO_CURVES.sensed, NO_CURVES.sensed, _TABLE.astype(np.float32)),
    fetch: (),
    solutions.extract: (0,),  # the first process needs it next, and would only wait
}


def _model_type() -> Address:
    """Return the Numba type that the kernels take for a balanced model, built from an empty model."""

    def each(value: Any, names: str) -> dict[str, Any]:
        return dict.fromkeys(names.split(), value)

    problem = Problem(
        **each(_TABLE, "band flow_limit angle_limit p_range q_range p_cost q_cost fair cuts"),
        **each(_LIST, "reference_angle s_max"),
        **each(_LIST + 0j, "load shunt ratio"),
        **each(_INDICES, "unit_node cut_start"),
        **each(_FLAGS, "is_source regulates"),
        admittance=_TABLE.astype(np.complex128),
        ends=_TABLE.astype(np.int64),
        limits_current=True,
    )
    records = {"control": CONTROL, "nodes": NODE, "units": UNIT, "sides": SIDE, "links": LINK, "origins": ORIGIN}
    records |= each(VECTOR, "state residual step") | {"blocks": BLOCK}
    model = Model(
        **{name: np.empty(0, kind) for name, kind in records.items()},  # type: ignore[arg-type]
        **each(_LIST, "estimate merits"),
        problem=pinned(problem),
        pattern=pinned(Pattern._make([np.empty(0, np.uint32)] * len(Pattern._fields))),
        network=Balanced(*(np.empty(0, kind) for kind in (BRANCH, FLOW_LIMIT, ANGLE_LIMIT, VECTOR))),
        following=Following(*(np.empty(0, kind) for kind in (CURVE, LAW, CORNER, SENSE))),
        rows=Rows._make([_LIST] * len(Rows._fields)),
    )
    return Address(typeof(model))


def compile_steps(last_first: bool = False) -> None:
    """Compile the kernels of the Newton steps, or load them if they are in the cache.

    `last_first` reverses the order, because two processes that begin at opposite ends wait least for each other.
    """
    find_pattern(0, _TABLE.astype(np.int64), 0)
    model = _model_type()
    for kernel, further in list(FURTHER_ARGUMENTS.items())[:: -1 if last_first else 1]:
        kernel.compile((model, *map(typeof, further)))


@contextlib.contextmanager
def on_a_second_core() -> Iterator[None]:
    """Compile the Newton steps in a child process during this context, if they are not cached and a core is spare."""
    with contextlib.ExitStack() as held:
        if not cache_is_complete() and os.access(CACHE_FOLDER, os.W_OK) and usable_cores() > 1:
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
            command, quiet = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
            with contextlib.suppress(OSError):
                held.enter_context(
                    subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, env=environment)
                )
        yield


def _end_with_parent() -> None:
    """Exit this process as soon as the parent closes its standard input."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    gc.disable()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    compile_steps()
    os._exit(0)  # the parent waits, and Python would take a second to free what the compiler has made
