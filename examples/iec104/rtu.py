"""The IEC 104 station through which alone the gateway knows the simulated feeder."""

import contextlib
from collections.abc import AsyncIterator
from typing import Any

from hat.drivers import iec104, net

from examples.modbus.feeder import Feeder

_FIRST_ADDRESS = {"read": 1000, "write": 5000}
_GOOD = iec104.MeasurementQuality(invalid=False, not_topical=False, substituted=False, blocked=False, overflow=False)


def address_of(direction: str, number: int) -> str:
    """Return the information object address of a signal."""
    return str(_FIRST_ADDRESS[direction] + number)


@contextlib.asynccontextmanager
async def iec104_station(feeder: Feeder) -> AsyncIterator[int]:
    """Serve the feeder's signals on a free loopback port, and yield that port."""

    async def serve(connection: Any) -> None:
        with contextlib.suppress(ConnectionError):
            while True:
                for request in await connection.receive():
                    await connection.send(_answers(request, feeder))

    server = await iec104.listen(serve, net.TcpAddress("127.0.0.1", 0))
    try:
        yield server.info.addresses[0].port
    finally:
        await server.async_close()


def _answers(request: Any, feeder: Feeder) -> list[Any]:
    """Carry out a setpoint command or an interrogation, which is all that the gateway sends."""
    confirmation = request._replace(cause=iec104.CommandResCause.ACTIVATION_CONFIRMATION)
    if isinstance(request, iec104.CommandMsg):
        feeder.take_command(request.io_address - _FIRST_ADDRESS["write"], request.command.value.value)
        return [confirmation]
    values = [
        iec104.DataMsg(
            is_test=False,
            originator_address=0,
            asdu_address=request.asdu_address,
            io_address=address,
            data=iec104.FloatingData(iec104.FloatingValue(value), _GOOD),
            time=None,
            cause=iec104.DataResCause.INTERROGATED_STATION,
        )
        for address, value in enumerate(feeder.measurements(), _FIRST_ADDRESS["read"])
    ]
    return [confirmation, *values, request._replace(cause=iec104.CommandResCause.ACTIVATION_TERMINATION)]
