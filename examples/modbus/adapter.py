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

FALL_BACK_SHARE = 0.4
"""Of each inverter's rating, at unity power factor: what this grid can take from all of them with no load at all."""

Mode = Literal["fresh", "held", "fall-back"]

log = logging.getLogger("adapter")


class Adapter:
    def __init__(self, snapshot: dict[str, Any], rtu: ModbusTcpClient, service: Client, valid_for_s: float) -> None:
        self._snapshot, self._rtu, self._service, self._valid_for_s = snapshot, rtu, service, valid_for_s
        self._trusted: MeasurementResult | None = None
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
        # Where no setpoints keep the limits, those that violate them least still beat a blind fall-back.
        has_power_flow = all(violation.limit != "power_balance" for violation in result.violations)
        if result.within_limits or (result.status == "infeasible" and has_power_flow):
            return result
        log.warning("The result at %s is %s and outside the limits, and is not used.", now, result.status)
        return None

    def _measure(self, now: datetime) -> dict[str, Any]:
        (source,), loads, devices = (self._snapshot[table] for table in ("sources", "loads", "devices"))
        (voltage,) = self._read(registers.SOURCE_VOLTAGE, 1)
        demand = registers.pair_up(self._read(registers.LOADS, 2 * len(loads)))
        available = self._read(registers.AVAILABLE, len(devices))
        return {
            "timestamp": now,
            "sources": [{"id": source["id"], "vm_pu": voltage}],
            "loads": [
                {"id": one["id"], "p_kw": s.real, "q_kvar": s.imag} for one, s in zip(loads, demand, strict=True)
            ],
            "devices": [{"id": one["id"], "p_max_kw": p} for one, p in zip(devices, available, strict=True)],
        }

    def _read(self, address: int, values: int) -> list[float]:
        reply = self._rtu.read_input_registers(address, count=registers.WORDS * values)
        if reply.isError():
            raise ModbusException(f"The RTU refused to be read at {address}: {reply}")
        return registers.to_values(reply.registers)

    def _write(self, holds_for_s: float, powers_kva: list[complex]) -> None:
        words = registers.to_words([holds_for_s, *registers.flatten(powers_kva)])
        if (reply := self._rtu.write_registers(registers.COMMAND, words)).isError():
            raise ModbusException(f"The RTU refused the command: {reply}")
