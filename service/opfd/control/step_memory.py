"""What the measurement loop remembers of banks, output steps and switches, so that none of them hunts on noise."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.control.tap_holds import PROHIBITIVE, SOON_S, TapHolds
from opfd.formats.snapshot.columns import SnapshotTables, Table
from opfd.formats.snapshot.switching import are_closed
from opfd.grid.injections import Injections
from opfd.grid.model import Grid
from opfd.grid.switching import Switchable

_NONE = np.zeros(0)


class ToldSteps(NamedTuple):
    """The steps of the last answer, with NaN where it set none. The fields' names are part of the stored record."""

    banks: Floats = _NONE  # by shunt; empty if no bank was set
    outputs: Floats = _NONE  # by device, as a share of its rating; empty if no output step was set
    switches: Floats = _NONE  # by line and then by switch, 1 to close and 0 to open; empty if none was to be operated
    closings: Floats = _NONE  # in the same order, when any answer last asked to close each; empty if none has

    @classmethod
    def of(cls, solved: Grid, tables: SnapshotTables) -> "ToldSteps":
        """Return the steps and the operations that a solved grid has."""
        shunts, switches = tables.shunts, np.full(len(switch_states(tables)) if solved.switching else 0, np.nan)
        for table, name, closed in solved.switching or ():
            switches[_place(tables, table, name)] = closed
        banks = np.full(len(shunts) if solved.set_banks else 0, np.nan)
        for one in solved.set_banks:
            banks[shunts.ids.row_of[one.id]] = one.step
        return cls(banks, _NONE if solved.devices.step is None else solved.devices.step, switches)

    def following(self, earlier: "ToldSteps", time: float) -> "ToldSteps":
        """Return the steps of an answer at this time, with the closings that it and the earlier ones asked for."""
        if not len(self.switches):
            return self._replace(closings=earlier.closings)
        before = earlier.closings if len(earlier.closings) else np.nan
        return self._replace(closings=np.where(self.switches == 1, time, before))

    def expected_switches(self, time: float) -> Floats:
        """Return `switches` with the recent closings, which may be made after later answers have dropped them."""
        if not len(self.closings):
            return self.switches
        recent = np.where(time < self.closings + SOON_S, 1.0, np.nan)
        return np.where(np.isnan(self.switches), recent, self.switches) if len(self.switches) else recent


class StepMemory(NamedTuple):
    """The last steps, and the holds of the banks, devices and switches that have reversed."""

    told: ToldSteps = ToldSteps()
    bank_holds: TapHolds = TapHolds.none()
    output_holds: TapHolds = TapHolds.none()
    switch_holds: TapHolds = TapHolds.none()

    def after_post(self, before: SnapshotTables, now: SnapshotTables, time: float) -> "StepMemory":
        """Return the memory after a post that has changed the tables from `before` to `now`."""
        banks, switches, told = self.bank_holds, self.switch_holds, self.told
        if len(told.banks) or len(banks.time):
            banks = banks.after(bank_steps(before.shunts), bank_steps(now.shunts), told.banks, time)
        if len(expected := told.expected_switches(time)) or len(switches.time):
            switches = switches.after(switch_states(before), switch_states(now), expected, time)
        return self._replace(bank_holds=banks, switch_holds=switches)

    def on_switchables(self, switchables: list[Switchable], tables: SnapshotTables, time: float) -> list[Switchable]:
        """Give each line and switch that is held a prohibitive cost, and mark those that opfd has had closed."""
        if not len(is_held := self.switch_holds.are_held(time)):
            return switchables
        places = [_place(tables, one.table, one.id) for one in switchables]
        return [
            one._replace(
                cost=PROHIBITIVE if is_held[at] else one.cost, is_temporary=self.switch_holds.direction[at] > 0
            )
            for one, at in zip(switchables, places, strict=True)
        ]

    def after_answer(self, told: ToldSteps, time: float) -> "StepMemory":
        """Return the memory after an answer with these steps. A device is taken to follow its step."""
        told = told.following(self.told, time)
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


def switch_states(tables: SnapshotTables) -> Floats:
    """Return 1 for each line and then each switch that is closed, and 0 for one that is open."""
    return np.concatenate((are_closed(tables.lines), are_closed(tables.switches)), dtype=np.float64)


def _place(tables: SnapshotTables, table: str, name: str) -> int:
    """Return the position of a line or a switch in `switch_states`."""
    return tables[table].ids.row_of[name] + len(tables.lines) * (table == "switches")


def bank_steps(shunts: Table) -> Floats:
    """Return the step of each shunt. One that has none posted has all its steps switched in."""
    return np.fmin(shunts["step"], shunts["steps"])
