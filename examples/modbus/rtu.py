"""The Modbus TCP server through which alone the gateway knows the simulated feeder."""

import contextlib
from collections.abc import AsyncIterator
from typing import Any

from pymodbus.client import ModbusTcpClient
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from examples.modbus.feeder import Feeder

_FLOAT = ModbusTcpClient.DATATYPE.FLOAT32
_WORDS = 2  # registers for each value
_READ_INPUTS = 4  # the Modbus function code


def address_of(direction: str, number: int) -> str:
    """Return the address of a signal. Measured values are in the input registers, and commands in the holding ones."""
    return f"{'input' if direction == 'read' else 'holding'} {_WORDS * number}"


@contextlib.asynccontextmanager
async def modbus_server(feeder: Feeder) -> AsyncIterator[int]:
    """Serve the feeder's signals on a free loopback port, and yield that port."""

    async def on_request(function: int, _start: int, address: int, _count: int, words: list[int], written: Any) -> None:
        if function == _READ_INPUTS:
            values = feeder.measurements()
            words[: _WORDS * len(values)] = ModbusTcpClient.convert_to_registers(values, _FLOAT)
        for offset in range(0, len(written or ()), _WORDS):
            value: Any = ModbusTcpClient.convert_from_registers(written[offset : offset + _WORDS], _FLOAT)
            feeder.take_command((address + offset) // _WORDS, value)

    no_bits = [SimData(0, values=False, datatype=DataType.BITS)]
    holding = [SimData(0, count=_WORDS * len(feeder.commanded), datatype=DataType.REGISTERS)]
    inputs = [SimData(0, count=_WORDS * len(feeder.measured), datatype=DataType.REGISTERS)]
    device = SimDevice(id=1, simdata=(no_bits, no_bits, holding, inputs), action=on_request)
    server: Any = ModbusTcpServer(device, address=("127.0.0.1", 0))
    await server.serve_forever(background=True)
    try:
        yield server.transport.sockets[0].getsockname()[1]
    finally:
        await server.shutdown()
