"""Warns of curves that are so steep for their grid that the real inverters may oscillate.

A change of voltage moves the devices along their curves, which changes the voltages again. The *loop gain* is the
largest factor from the first change to the second. If it is above 1, inverters that respond at once do not settle.
"""

import numpy as np

from opfd.grid.case import Case
from opfd.schemas.result import Notice
from opfd.solver.answer import Memory
from opfd.solver.driver import recall
from opfd.solver.power_flow import PowerFlow
from opfd.solver.problem import Solution
from opfd.solver.slopes import Slopes
from opfd.wording import name_some

NEAR_ONE = 0.9


def hunting_warnings(case: Case, point: Solution, memory: Memory) -> list[Notice]:
    """Return a warning if the loop gain at this power flow is near 1 or above."""
    problem = case.problem
    if not len(problem.curves.unit) or not np.isfinite(point.variables).all():
        return []
    if (pattern := recall(problem, memory)[0]) is None:
        return []
    flow = PowerFlow(problem, pattern, point)
    flow.move_to(point.power)
    gain, swing = Slopes(flow).loop_gain(point)
    if not gain >= NEAR_ONE:
        return []
    order = np.argsort(-swing, kind="stable")[: np.count_nonzero(swing > swing.max() / 2)]
    message = (
        f"The curves have a loop gain of {gain:.2f} here, so inverters that respond at once may oscillate, above all "
        f"{name_some([case.grid.devices.ids[row] for row in problem.curves.unit[order].tolist()])}. The result is the "
        "state at which they settle if they respond slowly enough. Check their response times, or flatten the curves."
    )
    return [Notice(code="curve_may_hunt", message=message)]
