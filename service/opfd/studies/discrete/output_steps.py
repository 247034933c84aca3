"""The devices that accept only a few caps on their power, and the powers that those steps give."""

from dataclasses import replace

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.case import Case
from opfd.grid.model import Change, Grid
from opfd.solver.problem import HIGH, LOW
from opfd.studies.outcome import Outcome

CONTINUOUS = -1  # in place of a level: the device may have any power from its lowest step to its highest
ROUNDING = 1e-9  # two powers are the same if they differ by at most this share of the rating


def stepped_rows(grid: Grid) -> list[int]:
    """Return the rows of the devices whose step opfd chooses."""
    return sorted(row for row, one in grid.devices.behaviours.items() if one.is_stepped)


class OutputSteps:
    """The steps of a case's stepped devices. The tables are by period, device and level.

    A *level* is the position of a step in a device's `p_steps`. A step is not offered if it is below the device's
    minimum power, or if a lower step already gives all the available power.
    """

    def __init__(self, grid: Grid) -> None:
        rows = stepped_rows(grid)
        self.rows, self.behaviours = np.array(rows, np.int64), [grid.devices.behaviours[row] for row in rows]
        count = max(len(one.p_steps) for one in self.behaviours)
        self.shares = np.array([(one.p_steps + one.p_steps[-1:] * count)[:count] for one in self.behaviours], float)
        self._tables = [one.devices for one in grid.periods]
        ranges = np.stack([one.p_range[rows] for one in self._tables])
        rating = np.stack([one.s_max[rows] for one in self._tables])[..., None]
        wanted = np.minimum(self.shares * rating, ranges[..., HIGH, None])
        self.kw: Floats = np.maximum(wanted, ranges[..., LOW, None])
        self.is_offered = wanted >= np.minimum(ranges[..., LOW, None], wanted[..., -1:]) - ROUNDING * rating
        self.is_offered[..., 1:] &= np.diff(wanted) > 0
        self.lowest: Indices = self.is_offered.argmax(axis=2)
        self._posted = np.full(len(rows), np.nan) if grid.devices.step is None else grid.devices.step[rows]
        # The level that gives the power of the step that each device is on now, or CONTINUOUS if there is none.
        present = np.minimum(self._posted[:, None] * rating[0], ranges[0, :, HIGH, None])
        is_present = self.is_offered[0] & (wanted[0] == present)
        self.present: Indices = np.where(is_present.any(axis=1), is_present.argmax(axis=1), CONTINUOUS)

    def continuous(self) -> Indices:
        """Return the levels that leave every device's power free."""
        return np.full(self.lowest.shape, CONTINUOUS)

    def applied(self, case: Case, levels: Indices) -> Case:
        """Return the case with each device's power fixed at its level."""
        ends = np.stack((self.lowest, np.full_like(levels, -1)), axis=-1)
        ranges = np.take_along_axis(self.kw, np.where(levels[..., None] == CONTINUOUS, ends, levels[..., None]), 2)
        shares = np.where(levels == CONTINUOUS, np.nan, self.shares[np.arange(len(self.rows)), levels])
        stays = (levels[0] == self.present) & (levels[0] != CONTINUOUS)  # also if a lower step gives the same power
        shares[0, stays] = self._posted[stays]
        changes = []
        for devices, own, share in zip(self._tables, ranges, shares, strict=True):
            p_range, step = devices.p_range.copy(), np.full(len(devices.ids), np.nan)
            p_range[self.rows], step[self.rows] = own, share
            changes.append(Change(devices=replace(devices, p_range=p_range, step=step)))
        return case.changed_by_period(changes)

    def reported(self, outcome: Outcome) -> Outcome:
        """Give an outcome's devices their own ranges back, so that the result shows the power that is available."""
        each = zip(outcome.cases, self._tables, strict=True)
        cases = [case.showing(p_range=own.p_range) for case, own in each]
        retreat = outcome.retreat
        return outcome._replace(cases=cases, retreat=retreat and (lambda: self.reported(retreat())))

    def enveloped(self, outcome: Outcome) -> Outcome:
        """Round the export limits of one period's envelopes down to steps. Every part of an envelope is safe."""
        assert outcome.envelopes is not None
        [case], [point], export_kw = outcome.cases, outcome.solutions, outcome.envelopes.export_kw.copy()
        devices, retreat = case.grid.devices, outcome.retreat
        fits = self.is_offered[0] & (self.kw[0] <= (export_kw + ROUNDING * devices.s_max)[self.rows, None])
        own = fits.any(axis=1).nonzero()[0]
        levels, step = fits[own].cumsum(axis=1).argmax(axis=1), np.full(len(export_kw), np.nan)
        export_kw[self.rows[own]], step[self.rows[own]] = self.kw[0, own, levels].clip(min=0), self.shares[own, levels]
        flow = case.power_flow(export_kw.astype(np.complex128), outcome.answer.memory)
        point = point._replace(variables=flow.variables, power=flow.power)
        return outcome._replace(
            answer=outcome.answer._replace(solution=point),
            cases=[case.showing(step=step)],
            solutions=[point],
            envelopes=outcome.envelopes._replace(export_kw=export_kw),
            retreat=retreat and (lambda: self.enveloped(retreat())),
        )
