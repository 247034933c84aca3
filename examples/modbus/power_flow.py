"""The feeder's physics: a backward/forward sweep in volts and amperes, which shares no code with opfd.

It models one source behind one transformer at its neutral tap, and a tree of lines. It leaves out line charging and
the transformer's iron.
"""

import math
from typing import Any, NamedTuple

_SETTLED_V = 1e-7
_MOST_SWEEPS = 100


class Branch(NamedTuple):
    upstream: str
    downstream: str
    ohm: complex
    rated_a: float


class State(NamedTuple):
    voltage_pu: dict[str, float]  # by bus on the low-voltage side
    current_a: dict[str, float]  # by the bus that it flows to or from
    highest_loading_percent: float

    @property
    def highest_voltage_pu(self) -> float:
        return max(self.voltage_pu.values())


class PowerFlow:
    def __init__(self, snapshot: dict[str, Any]) -> None:
        (station,) = snapshot["transformers"]
        self._source, self._phase_v = station["hv_bus"], station["vn_lv_kv"] * 1e3 / math.sqrt(3)
        rated_a = station["sn_kva"] * 1e3 / (3 * self._phase_v)
        z, r = (station[name] / 100 * self._phase_v / rated_a for name in ("vk_percent", "vkr_percent"))
        self._branches = [Branch(self._source, station["lv_bus"], complex(r, math.sqrt(z**2 - r**2)), rated_a)]
        for above in self._branches:  # it grows as the tree is walked, so a branch comes after the one that feeds it
            self._branches += [
                Branch(line["from_bus"], line["to_bus"], complex(line["r_ohm"], line["x_ohm"]), line["i_max_a"])
                for line in snapshot["lines"]
                if line["from_bus"] == above.downstream and "open_end" not in line
            ]

    def solve(self, source_pu: float, injections_kva: list[tuple[str, complex]]) -> State:
        buses = [branch.downstream for branch in self._branches]
        volts = dict.fromkeys([self._source, *buses], complex(source_pu * self._phase_v))
        for _ in range(_MOST_SWEEPS):
            amperes = dict.fromkeys(volts, 0j)  # from each bus towards the source
            for bus, power in injections_kva:
                amperes[bus] += (power * 1e3 / 3 / volts[bus]).conjugate()
            for branch in reversed(self._branches):
                amperes[branch.upstream] += amperes[branch.downstream]
            before = volts.copy()
            for branch in self._branches:
                volts[branch.downstream] = volts[branch.upstream] + branch.ohm * amperes[branch.downstream]
            if max(abs(volts[bus] - before[bus]) for bus in buses) < _SETTLED_V:
                return State(
                    {bus: abs(volts[bus]) / self._phase_v for bus in buses},
                    {bus: abs(amperes[bus]) for bus in buses},
                    max(100 * abs(amperes[branch.downstream]) / branch.rated_a for branch in self._branches),
                )
        raise ArithmeticError("The feeder's voltage has collapsed.")
