"""Writes the steps of a grid's banks as fields of a snapshot's shunts."""

from opfd.formats.snapshot.writer.draft import Element, element
from opfd.grid.banks import Bank
from opfd.grid.model import Grid


def stepped_banks(grid: Grid) -> list[tuple[Bank, Element]]:
    """Return each bank of the grid with the fields for its steps. Its power must be written with all steps in."""
    held = [(bank, element(steps=bank.steps, step=bank.posted)) for bank in grid.held_banks]
    return held + [
        (bank, element(steps=bank.steps, step=bank.posted, step_controllable=True, step_cost=bank.cost or None))
        for bank in grid.banks
    ]
