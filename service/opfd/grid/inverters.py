"""How a device behaves by itself: its curves, and which setpoints it accepts."""

from typing import NamedTuple

Points = tuple[tuple[float, float], ...]  # (x, y) with rising x; linear between the points, and flat beyond them


class Behaviour(NamedTuple):
    """The settings of one inverter. Powers are shares of its rating, with injection positive.

    A voltage is the mean magnitude across the device's phases, in pu. At most one of the two curves for Q is given.
    """

    volt_var: Points = ()  # Q by the voltage; at the rating, Q has priority
    watt_var: Points = ()  # Q by P
    volt_watt: Points = ()  # the most P by the voltage
    controllable: bool = True  # if false, it gives all that it can under its curves
    p_steps: tuple[float, ...] = ()  # the only caps on P that it accepts, in rising order

    @property
    def is_stepped(self) -> bool:
        """Whether it is on one of its steps. A device that cannot be told a step gives all that it can."""
        return bool(self.p_steps) and self.controllable
