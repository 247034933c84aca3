"""Reads the steps of a pandapower file's shunts, which a conversion keeps."""

import numpy as np

from opfd.arrays import Floats
from opfd.formats.pandapower.draft import Draft, select
from opfd.formats.pandapower.frame import Frame, to_float
from opfd.grid.banks import Bank
from opfd.schemas.sizes import MAX_BANK_STEPS


def read_banks(draft: Draft) -> tuple[list[Bank], list[str]]:
    """Return the shunts with several equal steps, and the ids of those whose steps a snapshot cannot hold."""
    shunt = draft.net["shunt"]
    steps, step = _column(shunt, "max_step"), _column(shunt, "step")
    has_steps = steps > 1
    if not has_steps.any():
        return [], []
    is_even = (steps <= MAX_BANK_STEPS) & (steps % 1 == 0) & (step % 1 == 0) & (step >= 0) & (step <= steps)
    is_even &= has_steps & ~shunt.flags("step_dependency_table", False)
    bus = draft.place(shunt)[0]
    level = draft.buses.vn_kv[bus]
    whole = 1e3 * shunt.complex("p_mw", "q_mvar") * steps * (level / shunt.numbers("vn_kv", level, positive=True)) ** 2
    banks = [
        Bank(shunt.ids[at], int(step[at]), int(steps[at]), row=bus.item(at), admittance=whole.item(at).conjugate())
        for at in np.flatnonzero(is_even).tolist()
    ]
    return banks, select(shunt.ids, has_steps & ~is_even)


def _column(shunt: Frame, column: str) -> Floats:
    """Return a column of steps. A cell without a number counts as 1, since a solve does not need `max_step`."""
    return np.nan_to_num(np.array([to_float(cell) for cell in shunt.cells(column)], np.float64), nan=1.0)
