"""Chooses the corners at which the cuts get their power flows.

In a large unbalanced grid, nearly every cut has a worst corner of its own. But two cuts in different streets depend
little on each other's street, so one corner can be almost the worst for both. Sharing corners keeps the number of power
flows nearly independent of the size of the grid.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats, Indices

FEW_CORNERS = 16  # up to this many corners, each cut gets exactly its own
SHARED_LOSS = 0.03  # otherwise a cut's corner may fall short of its worst by this share of the effects on it
NO_LOSS = 1e-9
MERGE_TRIES = 2  # a cut tries to join this many of the new corners, those with the least conflict first


class Grouped(NamedTuple):
    """The corner of each cut, and the directions of the corners that are new."""

    corner: Indices  # counted from the first known corner, with the new ones after those
    directions: Floats


def needs_sharing(stakes: Floats) -> bool:
    """Tell whether cuts with these stakes have too many different worst corners."""
    return len(stakes) > FEW_CORNERS and len({row.tobytes() for row in np.packbits(stakes > 0, axis=1)}) > FEW_CORNERS


def grouped(slopes: Floats, widths: Floats, known: Floats, most_loss: float) -> Grouped:
    """Give each cut a `known` corner that suits it, or else a new one, which it may share with other cuts.

    A corner is given by a *direction*, which is a row of slopes for which it is the worst. The columns are the units
    and the loads, whose ranges have these `widths`. A cut's *stake* in one of them is its share of all effects.
    """
    directions = slopes / (abs(slopes) @ widths)[:, None].clip(min=np.finfo(float).tiny)
    stakes = directions * widths
    losses = _losses(stakes, known)
    corner, members, new = losses.argmin(axis=1), list[list[int]](), np.zeros(stakes.shape)
    for cut in (losses.min(axis=1) > most_loss).nonzero()[0].tolist():
        own, others = directions[cut], new[: len(members)]
        conflicts = (np.minimum(abs(others), abs(own)) * (others * own < 0)) @ widths
        for group in conflicts.argsort()[:MERGE_TRIES].tolist():
            merged = np.where(abs(own) > abs(new[group]), own, new[group])
            if (
                conflicts[group] <= 2 * most_loss
                and _losses(stakes[[cut, *members[group]]], merged[None]).max() <= most_loss
            ):
                break
        else:
            group, merged = len(members), own
            members.append([])
        new[group], corner[cut] = merged, len(known) + group
        members[group].append(cut)
    return Grouped(corner, new[: len(members)])


def _losses(stakes: Floats, directions: Floats) -> Floats:
    """Return the share of its effects that each cut misses at each corner. A direction of zero counts as halfway."""
    losses: Floats = (abs(stakes).sum(axis=1, keepdims=True) - stakes @ np.sign(directions).T) / 2
    return losses
