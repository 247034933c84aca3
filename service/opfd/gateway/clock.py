"""The gateway's time, which stays safe when the wall clock is set or the machine is suspended."""

import time
from collections.abc import Callable
from typing import NamedTuple


class Instant(NamedTuple):
    """One moment by two clocks, in seconds. The wall clock may jump, and the monotonic one stops during a suspend."""

    wall: float
    monotonic: float

    def after(self, seconds: float) -> "Instant":
        return Instant(self.wall + seconds, self.monotonic + seconds)

    def since(self, earlier: "Instant") -> float:
        """Return the seconds that have passed, by the clock that counts more. They are negative for a later instant."""
        return max(self.wall - earlier.wall, self.monotonic - earlier.monotonic)


Clock = Callable[[], Instant]


def system_clock() -> Instant:
    return Instant(time.time(), time.monotonic())
