"""The simulated village, and the Modbus TCP server through which alone the adapter knows it."""

import asyncio
import contextlib
import math
import random
import threading
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from examples.modbus import registers
from examples.modbus.power_flow import PowerFlow, State
from examples.modbus.weather import conditions_at

REVERT_SHARE = 0.35
"""Of its rating: the limit that an inverter keeps by itself once its last command has run out."""

LONGER = 1.3
"""The real cables are this much longer than the snapshot says."""

_VOLTAGE_NOISE_PU, _CURRENT_NOISE_A = 0.0005, 0.5  # standard deviations
_READ_INPUTS = 4  # the Modbus function code


class Feeder:
    def __init__(self, snapshot: dict[str, Any], now: datetime) -> None:
        lines = [line | {name: LONGER * line[name] for name in ("r_ohm", "x_ohm")} for line in snapshot["lines"]]
        self._snapshot, self.physics = snapshot, PowerFlow(snapshot | {"lines": lines})
        self._command: list[complex] = []
        self._command_ends = now
        self.move_to(now)

    def move_to(self, now: datetime) -> None:
        self.now = now
        self.conditions = conditions_at(now.hour + now.minute / 60 + now.second / 3600, self._snapshot)

    def take_command(self, holds_for_s: float, powers_kva: list[complex]) -> None:
        self._command, self._command_ends = powers_kva, self.now + timedelta(seconds=holds_for_s)

    def outputs_kva(self) -> list[complex]:
        """What the inverters make of their command: no more than the sun gives and their power factor allows."""
        devices = self._snapshot["devices"]
        reverted = [complex(REVERT_SHARE * device["s_max_kva"]) for device in devices]
        wanted = self._command if self.now < self._command_ends else reverted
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

    def measurements(self, address: int) -> list[float]:
        """The block of input registers that begins there."""
        if address in (registers.VOLTAGES, registers.CURRENTS):
            state, noisy = self.state(self.outputs_kva()), random.Random(f"{self.now} {address}").gauss
            if address == registers.VOLTAGES:
                return [noisy(state.voltage_pu[one["bus"]], _VOLTAGE_NOISE_PU) for one in self._snapshot["devices"]]
            lines = registers.metered_lines(self._snapshot)
            return [noisy(state.current_a[line["to_bus"]], _CURRENT_NOISE_A) for line in lines]
        return {
            registers.SOURCE_VOLTAGE: [self.conditions.source_pu],
            registers.LOADS: registers.flatten(self.conditions.loads_kva),
            registers.AVAILABLE: self.conditions.available_kw,
            registers.OUTPUTS: registers.flatten(self.outputs_kva()),
        }.get(address, [])


@contextlib.contextmanager
def modbus_server(feeder: Feeder) -> Iterator[int]:
    """Serves the feeder's registers on a free loopback port, which it yields."""

    async def start() -> ModbusTcpServer:
        server = ModbusTcpServer(_rtu(feeder), address=("127.0.0.1", 0))
        await server.serve_forever(background=True)
        return server

    loop = asyncio.new_event_loop()
    server: Any = loop.run_until_complete(start())
    port = server.transport.sockets[0].getsockname()[1]
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield port
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.run_until_complete(server.shutdown())
        loop.close()


def _rtu(feeder: Feeder) -> SimDevice:
    inverters = len(feeder.conditions.available_kw)
    command_words = registers.WORDS * (1 + 2 * inverters)

    async def on_request(
        function: int, _start: int, address: int, count: int, words: list[int], written: Any
    ) -> ExcCodes | None:
        if function == _READ_INPUTS:
            if not (values := feeder.measurements(address)):
                return ExcCodes.ILLEGAL_ADDRESS
            words[address : address + registers.WORDS * len(values)] = registers.to_words(values)
        elif written:
            if (address, count) != (registers.COMMAND, command_words):
                return ExcCodes.ILLEGAL_ADDRESS
            holds_for_s, *powers = registers.to_values(written)
            feeder.take_command(holds_for_s, registers.pair_up(powers))
        return None

    no_bits = [SimData(0, values=False, datatype=DataType.BITS)]
    holding = [SimData(0, count=command_words, datatype=DataType.REGISTERS)]
    inputs = [SimData(0, count=registers.END, datatype=DataType.REGISTERS)]
    return SimDevice(id=1, simdata=(no_bits, no_bits, holding, inputs), action=on_request)
