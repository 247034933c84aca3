"""`taps=optimised`: reads each transformer whose tap has a range again at every position."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.formats.controls import check_position_count
from opfd.formats.pandapower.frame import Frame
from opfd.formats.pandapower.taps import SIDES, Changer
from opfd.formats.text.findings import Findings
from opfd.grid.balanced.network import Branches
from opfd.grid.taps import MOST_POSITIONS, Sections, TapChanger

_PREFIXES = ("tap", "tap2")
_ROUNDING = 1e-9
_TO_HOLD = "To hold a tap, give it no range."


class Reading(NamedTuple):
    """A table of transformers, read at its tap positions."""

    legs: list[Branches]  # one, or one for each winding of a three-winding transformer
    changers: list[Changer]  # the first tap changer, and the second if the table can have one


class _Range(NamedTuple):
    """The range of one tap changer, for each transformer of a table."""

    chosen: Flags
    neutral: Floats
    lowest: Floats  # from neutral
    sizes: Indices  # how many positions; 0 unless chosen


def tap_changers(trafo: Frame, posted: Reading, read: Callable[[Frame, Indices], Reading]) -> Iterator[TapChanger]:
    """Yield the tap changers to optimise. The caller sets their `row`.

    `read` takes a table of copies, and for each copy the row of `trafo` that it was made from.
    """
    ranges = [_range(trafo, prefix, one, posted) for prefix, one in zip(_PREFIXES, posted.changers, strict=False)]
    if len(ranges) > 1:
        both = ranges[0].chosen & ranges[1].chosen
        trafo.refuse(both, "tap2_max", f"taps=optimised sets one tap of a transformer, and this has two. {_TO_HOLD}")
        trafo.warn("second_tap", "The position in `taps` is that of the second tap changer, on", ranges[1].chosen)
    check_position_count(sum(int(one.sizes.sum()) for one in ranges))
    for which, own in enumerate(ranges):
        if own.chosen.any() and not trafo.findings.faults:
            yield from _changers(trafo, posted, which, own, read)


def _range(trafo: Frame, tap: str, changer: Changer, posted: Reading) -> _Range:
    """Return which taps are optimised and their positions, and report the ranges that cannot be used."""
    ends = trafo.numbers(f"{tap}_min", np.nan), trafo.numbers(f"{tap}_max", np.nan)
    neutral = trafo.numbers(f"{tap}_neutral", 0.0)
    lowest, highest = np.ceil(np.minimum(*ends) - neutral), np.floor(np.maximum(*ends) - neutral)
    in_service = np.array([leg.in_service for leg in posted.legs])[_leg_of(changer, posted), np.arange(len(trafo))]
    ranged = in_service & (lowest < highest)
    message = f"The tap has a range but no effect, so it is not optimised. Check {tap}_side, its step and its type on"
    trafo.warn("ignored_tap", message, ranged & ~changer.acts)
    chosen = ranged & changer.acts
    trafo.refuse(chosen & (neutral % 1 != 0), f"{tap}_neutral", "taps=optimised needs a whole number.")
    too_many = chosen & (highest - lowest >= MOST_POSITIONS)
    trafo.refuse(too_many, f"{tap}_max", f"taps=optimised takes at most {MOST_POSITIONS} positions from {tap}_min.")
    return _Range(chosen, neutral, lowest, np.where(chosen & ~too_many, highest - lowest + 1, 0).astype(np.int64))


def _leg_of(changer: Changer, reading: Reading) -> Indices:
    """Return, for each transformer, the index of the leg that its tap is on."""
    if len(reading.legs) == 1:
        return np.zeros(len(changer.side), np.int64)
    legs: Indices = (changer.side[:, None] == SIDES).argmax(axis=1)
    return legs


def _changers(
    trafo: Frame, posted: Reading, which: int, own: _Range, read: Callable[[Frame, Indices], Reading]
) -> Iterator[TapChanger]:
    """Yield the tap changers, by reading a table that has a copy of each transformer at each of its positions."""
    rows, first = np.arange(len(trafo)).repeat(own.sizes), own.sizes.cumsum() - own.sizes
    copies = _copies(trafo, rows.tolist())
    positions = (own.neutral + own.lowest - first)[rows] + np.arange(len(rows))
    copies.columns[f"{_PREFIXES[which]}_pos"] = positions.tolist()
    each, changer = read(copies, rows), posted.changers[which]
    for fault in copies.findings.faults:
        trafo.findings.add(fault.model_copy(update={"message": f"At a position of its range, {fault.message}"}))
    leg_of, spreads = _leg_of(changer, posted), np.zeros(len(trafo), np.bool_)
    for row in np.flatnonzero(own.chosen).tolist():
        at, leg = slice(first[row], first[row] + own.sizes[row]), each.legs[leg_of[row]]
        spreads[row] = any(_varies(other.impedance[at]) for other in each.legs if other is not leg)
        sections = Sections(leg.ratio[at], leg.impedance[at], leg.shunt[at], leg.rating[at])
        ratios = np.abs(each.changers[which].factor[at])
        name = posted.legs[leg_of[row]].ids[row]
        posted_at, lowest, neutral = float(changer.steps[row]), int(own.lowest[row]), int(own.neutral[row])
        yield TapChanger(name, -1, posted_at, lowest, ratios, sections=sections, neutral=neutral)
    message = f"its tap changes the impedance of several windings, which taps=optimised does not follow. {_TO_HOLD}"
    trafo.refuse(spreads, "tap_max", message)


def _copies(trafo: Frame, rows: list[int]) -> Frame:
    columns = {name: [cells[row] for row in rows] for name, cells in trafo.columns.items()}
    return Frame(trafo.name, [trafo.index[row] for row in rows], {**columns}, Findings(trafo.findings.subject))


def _varies(values: Complexes) -> bool:
    return bool((abs(values - values[0]) > _ROUNDING * abs(values[0])).any())
