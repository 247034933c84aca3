"""The simulated village, with its inverters and its meters."""

import math
import random
from datetime import datetime, timedelta
from typing import Any

from examples.modbus.points import commanded_signals, measured_signals, metered_lines
from examples.modbus.power_flow import PowerFlow, State
from examples.modbus.weather import conditions_at

REVERT_SHARE = 0.35
"""Of its rating: the limit that an inverter keeps by itself once its last command has run out."""

LONGER = 1.3
"""The real cables are this much longer than the snapshot says."""

_VOLTAGE_NOISE_PU, _CURRENT_NOISE_A = 0.0005, 0.5  # standard deviations


class Feeder:
    def __init__(self, snapshot: dict[str, Any], now: datetime) -> None:
        lines = [line | {name: LONGER * line[name] for name in ("r_ohm", "x_ohm")} for line in snapshot["lines"]]
        self._snapshot, self.physics = snapshot, PowerFlow(snapshot | {"lines": lines})
        self.measured, self.commanded = measured_signals(snapshot), commanded_signals(snapshot)
        self.controlled_cycles = 0  # how often the gateway has written setpoints, and not its fall-back
        self._command = [0.0] * 2 * len(snapshot["devices"])  # kW and kvar for each inverter
        self._command_ends = now
        self.move_to(now)

    def move_to(self, now: datetime) -> None:
        self.now = now
        self.conditions = conditions_at(now.hour + now.minute / 60 + now.second / 3600, self._snapshot)
        self._shown: list[float] = []

    def take_command(self, number: int, value: float) -> None:
        """Take the value of one of the `commanded` signals."""
        self._shown = []
        if number < len(self._command):
            self._command[number] = value
        elif self.commanded[number].field == "valid_for_s":
            self._command_ends = self.now + timedelta(seconds=value)
        elif value:
            self.controlled_cycles += 1

    def outputs_kva(self) -> list[complex]:
        """What the inverters make of their command: no more than the sun gives and their power factor allows."""
        devices = self._snapshot["devices"]
        reverted = [complex(REVERT_SHARE * device["s_max_kva"]) for device in devices]
        commanded = list(map(complex, self._command[::2], self._command[1::2]))
        wanted = commanded if self.now < self._command_ends else reverted
        outputs = []
        for device, power, available in zip(devices, wanted, self.conditions.available_kw, strict=True):
            p = min(max(power.real, 0), available)
            most_q = p * math.tan(math.acos(device["pf_min"]))
            outputs.append(complex(p, min(max(power.imag, -most_q), most_q)))
        return outputs

    def state(self, outputs_kva: list[complex]) -> State:
        elements = self._snapshot["devices"] + self._snapshot["loads"]
        powers = outputs_kva + [-power for power in self.conditions.loads_kva]
        injections = [(element["bus"], power) for element, power in zip(elements, powers, strict=True)]
        return self.physics.solve(self.conditions.source_pu, injections)

    def measurements(self) -> list[float]:
        """Return the values of the `measured` signals."""
        self._shown = self._shown or self._measure()
        return self._shown

    def _measure(self) -> list[float]:
        outputs, noisy = self.outputs_kva(), random.Random(str(self.now)).gauss
        state, buses = self.state(outputs), [signal.id for signal in self.measured if signal.table == "buses"]
        return [
            self.conditions.source_pu,
            *(part for power in self.conditions.loads_kva for part in (power.real, power.imag)),
            *self.conditions.available_kw,
            *(part for power in outputs for part in (power.real, power.imag)),
            *(noisy(state.voltage_pu[bus], _VOLTAGE_NOISE_PU) for bus in buses),
            *(noisy(state.current_a[line["to_bus"]], _CURRENT_NOISE_A) for line in metered_lines(self._snapshot)),
        ]
