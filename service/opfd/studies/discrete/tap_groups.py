"""Groups the taps that must move together. Parallel transformers on different taps would circulate reactive power."""

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.model import Grid
from opfd.schemas.problem import Fault, InputError
from opfd.wording import name_some, quoted


class TapGroups(NamedTuple):
    """The groups of taps, each of which gets one position. Every array but `of_tap` has a row for each group."""

    of_tap: Indices  # the group of each tap
    posted: Floats  # the mean of its taps' posted positions
    lowest: Indices  # with `highest`, the range that all its taps have in common
    highest: Indices
    cost: Floats  # the welfare lost when all its taps move one step
    bank: Indices  # equal for groups that join the same two zones, such as the single-phase regulators of one bank


def group_taps(grid: Grid) -> TapGroups:
    """Group the taps by their `tap_group`, or else by being in parallel with the same step. Raises InputError.

    Transformers are in parallel if they feed the same conductors of one busbar, from one zone or from sources.
    """
    changers, connections = grid.tap_changers, grid.connections()
    zone, busbar = connections.zones(), connections.busbars()
    supply = np.where(np.isin(zone, zone[grid.sources.bus[grid.sources.in_service]]), -1, zone)
    alike = defaultdict[Hashable, list[int]](list)
    for row, (one, (first, second)) in enumerate(zip(changers, connections.tapped.tolist(), strict=True)):
        alike[
            one.group or (supply[first], busbar[second], round(abs(one.step), 9), connections.tap_actions[row])
        ].append(row)

    posted, lowest, highest, cost = np.array([(one.posted, one.lowest, one.highest, one.cost) for one in changers]).T
    groups: list[list[int]] = []
    for name, rows in alike.items():
        if lowest[rows].max() <= highest[rows].min():
            groups.append(rows)
        elif isinstance(name, str):
            named = name_some([changers[row].id for row in rows])
            message = (
                f"The taps of the tap_group {quoted(name)} have no position in common: {named}. Check their ranges."
            )
            raise InputError.listing("The grid", [Fault(id=changers[rows[0]].id, message=message)])
        else:
            groups += [[row] for row in rows]
    of_tap = np.empty(len(changers), np.int64)
    of_tap[np.concatenate(groups)] = np.arange(len(groups)).repeat(list(map(len, groups)))
    zones = np.sort(zone[connections.tapped[[rows[0] for rows in groups]]])
    return TapGroups(
        of_tap=of_tap,
        posted=np.bincount(of_tap, posted) / np.bincount(of_tap),
        lowest=np.array([lowest[rows].max() for rows in groups], np.int64),
        highest=np.array([highest[rows].min() for rows in groups], np.int64),
        cost=np.bincount(of_tap, cost).astype(np.float64),
        bank=np.unique(zones[:, 0] * len(zone) + zones[:, 1], return_inverse=True)[1],
    )
