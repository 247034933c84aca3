"""The tap changers of a pandapower file, and the values that depend on their positions."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats
from opfd.formats.pandapower.characteristics import evaluate
from opfd.formats.pandapower.draft import Draft, look_up
from opfd.formats.pandapower.frame import Frame, to_float
from opfd.formats.text.findings import LARGEST
from opfd.grid.balanced.conversion_details import Details

SIDES = ("hv", "mv", "lv")
_CHANGERS = ("", "ratio", "symmetrical", "ideal", "tabular")
_MOST_STEPS = 1e4  # as in a snapshot


class Changer(NamedTuple):
    """One tap changer of each transformer in a table, at its present position."""

    side: np.typing.NDArray[np.str_]
    factor: Complexes
    steps: Floats
    step_percent: Floats
    is_plain: Flags  # it changes the magnitude alone, in equal steps
    acts: Flags  # its position has an effect


class Characteristics:
    """The values that depend on the tap position, from `trafo_characteristic_table` or from the splines of 2.x."""

    def __init__(self, draft: Draft, trafo: Frame) -> None:
        self._net, self._trafo = draft.net, trafo
        self.splined = trafo.flags("tap_dependent_impedance", False) & trafo.in_service
        if "tap_dependency_table" in trafo:
            message = "As in pandapower, tap_dependent_impedance has no effect beside a column tap_dependency_table, on"
            trafo.warn("ignored_column", message, self.splined)
            self.splined[:] = False
        self._table, self._rows = look_up(draft, trafo, "tap", "tap_pos")
        self.used = self._rows >= 0

    def value(self, column: str, otherwise: Floats | float) -> Floats:
        """Return a column of the characteristic table at each tap position, or `otherwise` where it has no value."""
        if not self.used.any():
            return np.zeros(len(self.used)) + otherwise
        found = np.where(self.used, self._table.numbers(column, np.nan)[self._rows], np.nan)
        return np.where(np.isnan(found), otherwise, found)

    def percent(self, column: str) -> Floats:
        """Return a short-circuit voltage at the tap position, in percent."""
        trafo, link = self._trafo, f"{column}_characteristic"
        plain = self.value(column, trafo.numbers(column))
        if not self.splined.any():
            return plain
        used = self.splined & ~np.isnan(trafo.numbers(link, np.nan))
        found = evaluate(trafo, link, trafo.numbers("tap_pos", np.nan), used, self._net["characteristic"], "object")
        trafo.refuse(used & ~(np.abs(found) < LARGEST), link, "that gives no value at tap_pos.")
        return np.where(np.abs(found) < LARGEST, found, plain)


def read_changer(trafo: Frame, tap: str, table: Characteristics | None) -> Changer:
    """Read the tap changer whose columns begin with `tap`, which is "tap" or "tap2"."""
    side = trafo.choices(f"{tap}_side", ("", "hv", "lv") if trafo.name == "trafo" else ("", *SIDES))
    tabled = table.used if table else np.zeros(len(trafo), np.bool_)
    neutral = trafo.numbers(f"{tap}_neutral", np.where(tabled, 0.0, np.nan))
    steps = np.nan_to_num(trafo.numbers(f"{tap}_pos", np.nan) - neutral)
    percent, degrees = trafo.numbers(f"{tap}_step_percent", 0.0), trafo.numbers(f"{tap}_step_degree", 0.0)
    if f"{tap}_changer_type" in trafo:
        kind = trafo.choices(f"{tap}_changer_type", _CHANGERS)
    else:
        kind = np.where(trafo.flags(f"{tap}_phase_shifter", False), "ideal", "ratio")
    ideal, stepped = (kind == "ideal") & ~tabled, np.isin(kind, ("ratio", "symmetrical")) & ~tabled
    overdone = ideal & (side != "") & (percent != 0) & (degrees != 0)
    trafo.refuse(overdone, f"{tap}_step_degree", f"an ideal phase shifter takes this or {tap}_step_percent, not both.")
    idle = (steps != 0) & ((percent != 0) | (degrees != 0)) & ((side == "") | ~(ideal | stepped | tabled))
    message = f"As in pandapower, {tap}_pos has no effect without a {tap}_side and a {tap}_changer_type, on"
    trafo.warn("ignored_tap", message, idle)

    turn = np.where(degrees != 0, np.radians(steps * degrees), 2 * np.arcsin(steps * percent / 200))
    boost = 1 + steps * percent / 100 * np.exp(1j * np.radians(degrees))
    trafo.refuse(stepped & (side != "") & (boost.real <= 0), f"{tap}_pos", "that takes the voltage to zero or below.")
    factor = np.where(ideal, np.exp(1j * turn), np.where(stepped, boost, 1))
    if table:
        factor *= table.value("voltage_ratio", 1.0) * np.exp(1j * np.radians(table.value("angle_deg", 0.0)))
    acts = (side != "") & (tabled | ((percent != 0) & stepped) | (((percent != 0) | (degrees != 0)) & ideal))
    is_plain = stepped & (degrees == 0) & (percent != 0)
    return Changer(side, factor, steps, percent, is_plain, acts & ~np.isnan(neutral))


def three_winding_taps(trafo: Frame, table: Characteristics, changer: Changer, at_star: Flags) -> list[Complexes]:
    """Return the tap factors at both ends of each of the three windings.

    A tap changer at the star point acts inversely, on the winding's inner side. One that has no effect there is cleared
    in `changer.acts`.
    """
    idle = at_star & ~table.used & np.isnan(trafo.numbers("tap_step_degree", np.nan)) & ("tap_step_degree" in trafo)
    message = "As in pandapower, a tap at the star point has no effect while tap_step_degree is empty, on"
    trafo.warn("ignored_tap", message, idle & (changer.factor != 1))
    changer.acts[idle] = False
    factor = np.where(idle, 1, np.where(at_star, 1 / changer.factor, changer.factor))
    taps = []
    for side in SIDES:
        on_hv_side = at_star != (side == "hv")
        tapped = (changer.side == side)[:, None] & np.column_stack([on_hv_side, ~on_hv_side])
        taps.append(np.where(tapped, factor[:, None], 1))
    return taps


def note_taps(details: Details, trafo: Frame, ids: list[str], changer: Changer, chosen: Flags, side: str) -> None:
    """Record the plain tap changers on the nameplates, for the conversion to a snapshot.

    The solver does not need their ranges, so a range that is not a number is left out.
    """
    plates, neutral = details.nameplates, trafo.numbers("tap_neutral", np.nan)
    least, most = (np.array(list(map(to_float, trafo.cells(name))), float) - neutral for name in ("tap_min", "tap_max"))
    ranges = np.where(least > most, [most, least], [least, most]).T
    for row in np.flatnonzero(chosen & changer.is_plain).tolist():
        low, high = (end if abs(end) <= _MOST_STEPS else None for end in ranges[row].tolist())
        steps, percent = float(changer.steps[row]), float(changer.step_percent[row])
        plates[ids[row]] = plates[ids[row]]._replace(
            tap_side=side, tap_pos=steps, tap_step_percent=percent, tap_min=low, tap_max=high
        )
