"""What the measurement loop remembers of banks and output steps, so that neither hunts on noise."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.control.tap_holds import TapHolds
from opfd.formats.snapshot.columns import Table
from opfd.grid.injections import Injections
from opfd.grid.model import Grid

_NONE = np.zeros(0)


class ToldSteps(NamedTuple):
    """The steps of the last answer, with NaN where it set none. The fields' names are part of the stored record."""

    banks: Floats = _NONE  # by shunt; empty if no bank was set
    outputs: Floats = _NONE  # by device, as a share of its rating; empty if no output step was set

    @classmethod
    def of(cls, solved: Grid, shunts: Table) -> "ToldSteps":
        """Return the steps that a solved grid has."""
        banks = np.full(len(shunts) if solved.set_banks else 0, np.nan)
        for one in solved.set_banks:
            banks[shunts.ids.row_of[one.id]] = one.step
        return cls(banks, _NONE if solved.devices.step is None else solved.devices.step)


class StepMemory(NamedTuple):
    """The last steps, and the holds of the banks and devices that have reversed."""

    told: ToldSteps = ToldSteps()
    bank_holds: TapHolds = TapHolds.none()
    output_holds: TapHolds = TapHolds.none()

    def after_post(self, before: Table, now: Table, time: float) -> "StepMemory":
        """Return the memory after a post that has changed the table of shunts from `before` to `now`."""
        if not (len(self.told.banks) or len(self.bank_holds.time)):
            return self
        return self._replace(
            bank_holds=self.bank_holds.after(bank_steps(before), bank_steps(now), self.told.banks, time)
        )

    def after_answer(self, told: ToldSteps, time: float) -> "StepMemory":
        """Return the memory after an answer with these steps. A device is taken to follow its step."""
        before, now = self.told.outputs, told.outputs
        if not (len(before) and len(now)):
            return self._replace(told=told)
        now = np.nan_to_num(now)
        holds = self.output_holds.after(np.where(np.isnan(before), now, before), now, now, time)
        return self._replace(told=told, output_holds=holds)

    def on_last_steps(self, devices: Injections) -> Injections:
        """Return the devices with the steps that they are on, which the search leaves only for a reason."""
        if not len(self.told.outputs):
            return devices
        step, rows = (
            np.full(len(devices.ids), np.nan),
            [row for row, one in devices.behaviours.items() if one.is_stepped],
        )
        step[rows] = self.told.outputs[rows]
        return replace(devices, step=step)

    def without_steps_up(self, devices: Injections, time: float) -> Injections:
        """Take the higher steps from each device that is held after a step down. Returns `devices` if none is."""
        holds, behaviours = self.output_holds, {}
        if len(self.told.outputs):
            for row in np.flatnonzero(holds.are_held(time) & (holds.direction < 0)).tolist():
                one, last = devices.behaviours.get(row), self.told.outputs[row]
                if one and last in one.p_steps[:-1] and last * devices.s_max[row] >= devices.p_range[row, 0]:
                    behaviours[row] = one._replace(p_steps=one.p_steps[: one.p_steps.index(last) + 1])
        return replace(devices, behaviours=devices.behaviours | behaviours) if behaviours else devices


def bank_steps(shunts: Table) -> Floats:
    """Return the step of each shunt. One that has none posted has all its steps switched in."""
    return np.fmin(shunts["step"], shunts["steps"])
