"""The register map that the feeder's RTU and the adapter share. Values are 32-bit floats, high word first."""

from collections.abc import Sequence
from typing import Any

from pymodbus.client import ModbusTcpClient

FLOAT = ModbusTcpClient.DATATYPE.FLOAT32
WORDS = 2  # registers per value

# Input registers: what the RTU measures.
SOURCE_VOLTAGE = 0  # pu
LOADS = 100  # kW and kvar for each load, in the snapshot's order
AVAILABLE = 300  # kW for each inverter
OUTPUTS = 400  # kW and kvar for each inverter
VOLTAGES = 500  # pu at each inverter
CURRENTS = 600  # A in each of `metered_lines`
END = 700

# Holding registers: one command, written in one request so that it takes effect whole.
COMMAND = 0  # seconds for which it holds, then kW and kvar for each inverter


def metered_lines(snapshot: dict[str, Any]) -> list[dict[str, Any]]:
    """The cables that leave the station."""
    return [line for line in snapshot["lines"] if line["from_bus"] == snapshot["transformers"][0]["lv_bus"]]


def to_words(values: Sequence[float]) -> list[int]:
    return ModbusTcpClient.convert_to_registers([float(value) for value in values], FLOAT)


def to_values(words: Sequence[int]) -> list[float]:
    values: Any = ModbusTcpClient.convert_from_registers(list(words), FLOAT)
    return values if isinstance(values, list) else [values]


def flatten(powers: Sequence[complex]) -> list[float]:
    return [part for power in powers for part in (power.real, power.imag)]


def pair_up(values: Sequence[float]) -> list[complex]:
    return [complex(p, q) for p, q in zip(values[::2], values[1::2], strict=True)]
