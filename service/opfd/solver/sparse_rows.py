"""Builds and combines sparse rows, which are stored as `Forms`."""

import numpy as np

from opfd.arrays import Complexes, Floats, Indices
from opfd.solver.problem import Forms


def starts(lengths: Indices) -> Indices:
    """Return where each of several runs of these lengths begins, and last where the last one ends."""
    start = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=start[1:])
    return start


def spans(first: Indices, end: Indices) -> tuple[Indices, Indices]:
    """Return every number in the ranges from `first` up to `end`, after the position of the range that each is in."""
    lengths = end - first
    owner = np.arange(len(first)).repeat(lengths)
    return owner, np.arange(len(owner)) + (end - lengths.cumsum())[owner]


def owners(rows: Forms) -> Indices:
    """Return the row of each entry."""
    return np.arange(len(rows.start) - 1).repeat(rows.start[1:] - rows.start[:-1])


def from_entries(count: int, row: Indices, node: Indices, by: Complexes | Floats) -> Forms:
    """Build `count` rows from entries in any order."""
    order = row.argsort(kind="stable")
    return Forms(
        starts(np.bincount(row, minlength=count)), node[order].astype(np.int64), by[order].astype(np.complex128)
    )


def single(node: Indices, by: complex = 1) -> Forms:
    """Return a row with one entry for each of these nodes."""
    return Forms(np.arange(len(node) + 1), node, np.full(len(node), by, np.complex128))


def stacked(*parts: Forms) -> Forms:
    """Return the rows of all parts, one after the other."""
    lengths = np.concatenate([part.start[1:] - part.start[:-1] for part in parts])
    return Forms(starts(lengths), np.concatenate([p.node for p in parts]), np.concatenate([p.by for p in parts]))


def shifted(rows: Forms, by: int) -> Forms:
    """Return the rows with a number added to each node."""
    return rows._replace(node=rows.node + by)
