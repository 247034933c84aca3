"""Selects and joins the `Curves` of problems, outside the kernels."""

from collections.abc import Sequence

import numpy as np

from opfd.arrays import Flags, Indices
from opfd.solver import sparse_rows as rows
from opfd.solver.problem import NO_CURVES, NO_TABLE, Curves, Forms


def of_units(curves: Curves, units: Flags, number_of_node: Indices) -> Curves:
    """Return the curves of some units, for a problem that has only those, and whose nodes have these new numbers."""
    if not (kept := units[curves.unit]).any():
        return NO_CURVES
    phases, lengths = kept.repeat(np.diff(curves.phases)), np.diff(curves.sensed.start)
    node, by = curves.sensed.node[phases.repeat(lengths)], curves.sensed.by[phases.repeat(lengths)]
    return curves._replace(
        unit=units.cumsum()[curves.unit[kept]] - 1,
        rating=curves.rating[kept],
        width=curves.width[kept],
        table=curves.table[kept],
        offset=curves.offset[kept],
        phases=rows.starts(np.diff(curves.phases)[kept]),
        sensed=Forms(rows.starts(lengths[phases]), number_of_node[node], by),
    )


def joined(parts: Sequence[Curves], first_unit: Indices, first_node: Indices) -> Curves:
    """Return the curves of several problems that are stacked, with their units and nodes from these numbers on."""
    if not any(len(one.unit) for one in parts):
        return NO_CURVES
    first_table = rows.starts(np.array([len(one.start) - 1 for one in parts]))
    tables = [
        np.where(one.table == NO_TABLE, NO_TABLE, one.table + at) for one, at in zip(parts, first_table, strict=False)
    ]
    return Curves(
        unit=np.concatenate([one.unit + at for one, at in zip(parts, first_unit, strict=False)]),
        rating=np.concatenate([one.rating for one in parts]),
        width=np.concatenate([one.width for one in parts]),
        table=np.concatenate(tables),
        start=rows.starts(np.concatenate([np.diff(one.start) for one in parts])),
        points=np.concatenate([one.points for one in parts]),
        offset=np.concatenate([one.offset for one in parts]),
        phases=rows.starts(np.concatenate([np.diff(one.phases) for one in parts])),
        sensed=rows.stacked(
            *(rows.shifted(one.sensed, at) for one, at in zip(parts, first_node.tolist(), strict=False))
        ),
    )
