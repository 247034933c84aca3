"""Capacitor and reactor banks with equal steps, in either network model.

`Grid.banks` lists the banks whose steps opfd optimises, and `Grid.held_banks` those that stay at their step. Only a
conversion to a snapshot reads the second list, to write `steps` and `step`. The reader of a file builds the shunt at
its present step as usual, and adds a `Bank` to one of the lists:

    Network   Bank(id, step, steps, row=bus, admittance=kva.conjugate()), with the id that it has in `Details.shunts`
    Feeder    Bank(id, step, steps, row=row, admittance=1 / ohms), where `lines[row]` is the bank's one line

Here `kva` and `ohms` are the values with all steps in. `feeder.at_step(line, bank, step)` gives the line at any step.
"""

from typing import NamedTuple

# A bank that opfd sets keeps this share of its power at step 0. A feeder then has the same quantities at every step,
# as margins and corrections need.
LEAST_SHARE = 1e-9


class Bank(NamedTuple):
    """A bank with equal steps. The grid's own tables keep it at its posted step."""

    id: str
    posted: int  # the number of steps that are switched in
    steps: int  # it can have from 0 to this many
    cost: float = 0.0  # the welfare lost for each step moved
    row: int = 0  # of `Network.buses`, or of `Feeder.lines`
    # G + jB with all steps in: in kVA at 1 pu in a `Network`, and in S for each conductor in a `Feeder`. It is 0 in a
    # period in which the bank is out of service.
    admittance: complex = 0j


class SetBank(NamedTuple):
    """A bank that opfd has set."""

    id: str
    step: int
