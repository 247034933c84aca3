"""The adapter: reads the RTU, posts what it read, and writes back the setpoints or, once they expire, a fall-back."""

import logging
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, Literal

from pymodbus import ModbusException
from pymodbus.client import ModbusTcpClient

from examples.modbus import registers
from opfd.client import Client, ClientError
from opfd.schemas.networks import MeasurementResult

FALL_BACK_SHARE = 0.35
"""Of each inverter's rating, at unity power factor: what this grid can take from all of them with no load at all."""

Mode = Literal["fresh", "held", "fall-back"]

log = logging.getLogger("adapter")


class Adapter:
    def __init__(
        self, snapshot: dict[str, Any], rtu: ModbusTcpClient, service: Client, valid_for_s: float, metered: bool = True
    ) -> None:
        """Unless `metered`, it posts no voltages and currents, and opfd has only its model to go by."""
        self._metered = metered
        self._snapshot, self._rtu, self._service, self._valid_for_s = snapshot, rtu, service, valid_for_s
        self._trusted: MeasurementResult | None = None
        self._warned: set[str] = set()
        service.put_network(snapshot["network_id"], snapshot)

    def cycle(self, clock: Callable[[], datetime] = lambda: datetime.now(UTC)) -> Mode:
        """Raises ModbusException if the command cannot be written; the inverters then revert by themselves."""
        fresh = self._ask(clock())
        now = clock()  # the answer may have taken a while
        self._trusted = fresh or self._trusted
        if self._trusted and now < self._trusted.valid_until:
            powers = {point.id: complex(point.p_kw, point.q_kvar) for point in self._trusted.setpoints}
            holds_for_s = (self._trusted.valid_until - now).total_seconds()
            self._write(holds_for_s, [powers[device["id"]] for device in self._snapshot["devices"]])
            return "fresh" if fresh else "held"
        self._write(self._valid_for_s, [FALL_BACK_SHARE * device["s_max_kva"] for device in self._snapshot["devices"]])
        return "fall-back"

    def _ask(self, now: datetime) -> MeasurementResult | None:
        try:
            result = self._service.post_measurements(
                self._snapshot["network_id"], self._measure(now), valid_for_s=self._valid_for_s, detail="setpoints"
            )
        except (ClientError, ModbusException) as error:
            log.info("No new setpoints at %s: %s", now, error)
            return None
        self._report(result)
        # A limit that cannot be kept is a local matter: such setpoints keep the others, which a fall-back may not.
        if result.within_limits or result.status == "infeasible":
            return result
        log.warning("The result at %s is %s and outside the limits, and is not used.", now, result.status)
        return None

    def _report(self, result: MeasurementResult) -> None:
        """A kind of warning is logged when it begins, not in every cycle that it lasts."""
        for warning in result.warnings:
            if warning.code not in self._warned:
                log.warning("At %s: %s", result.timestamp, warning.message)
        self._warned = {warning.code for warning in result.warnings}

    def _measure(self, now: datetime) -> dict[str, Any]:
        (source,), loads, devices = (self._snapshot[table] for table in ("sources", "loads", "devices"))
        (voltage,) = self._read(registers.SOURCE_VOLTAGE, 1)
        demand = registers.pair_up(self._read(registers.LOADS, 2 * len(loads)))
        available = self._read(registers.AVAILABLE, len(devices))
        post: dict[str, Any] = {
            "timestamp": now,
            "sources": [{"id": source["id"], "vm_pu": voltage}],
            "loads": [
                {"id": one["id"], "p_kw": s.real, "q_kvar": s.imag} for one, s in zip(loads, demand, strict=True)
            ],
            "devices": [{"id": one["id"], "p_max_kw": p} for one, p in zip(devices, available, strict=True)],
        }
        if self._metered:
            self._add_meters(post)
        return post

    def _add_meters(self, post: dict[str, Any]) -> None:
        """What the grid is doing, and the outputs at which it does so."""
        devices, lines = self._snapshot["devices"], registers.metered_lines(self._snapshot)
        outputs = registers.pair_up(self._read(registers.OUTPUTS, 2 * len(devices)))
        for reading, s in zip(post["devices"], outputs, strict=True):
            reading |= {"measured_p_kw": s.real, "measured_q_kvar": s.imag}
        voltages = dict(zip((one["bus"] for one in devices), self._read(registers.VOLTAGES, len(devices)), strict=True))
        post["buses"] = [{"id": bus, "measured_vm_pu": voltage} for bus, voltage in voltages.items()]
        currents = self._read(registers.CURRENTS, len(lines))
        post["lines"] = [{"id": one["id"], "measured_i_from_a": i} for one, i in zip(lines, currents, strict=True)]

    def _read(self, address: int, values: int) -> list[float]:
        reply = self._rtu.read_input_registers(address, count=registers.WORDS * values)
        if reply.isError():
            raise ModbusException(f"The RTU refused to be read at {address}: {reply}")
        return registers.to_values(reply.registers)

    def _write(self, holds_for_s: float, powers_kva: list[complex]) -> None:
        words = registers.to_words([holds_for_s, *registers.flatten(powers_kva)])
        if (reply := self._rtu.write_registers(registers.COMMAND, words)).isError():
            raise ModbusException(f"The RTU refused the command: {reply}")
