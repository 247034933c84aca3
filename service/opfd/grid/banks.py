"""Capacitor and reactor banks whose steps opfd optimises, in either network model."""

from typing import NamedTuple


class Bank(NamedTuple):
    """A bank to be optimised. The grid's own tables keep it at its posted step."""

    id: str
    posted: int  # the number of steps that are switched in
    steps: int  # it can have from 0 to this many
    cost: float  # the welfare lost for each step moved


class SetBank(NamedTuple):
    """A bank that opfd has set."""

    id: str
    step: int
