"""Compares the points of a network with the network that the service has stored."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from opfd.client import Client, RefusedError
from opfd.gateway.faults import unknown
from opfd.gateway.point import PHASES, Key, Point
from opfd.gateway.tables import OUTPUTS, Output
from opfd.schemas.estimation import MEASURED
from opfd.schemas.networks import MeasurementOptions
from opfd.wording import quoted

Element = Mapping[str, Any]


class Comparison(NamedTuple):
    faults: list[str]
    self_set: frozenset[Key]  # the commands that need no point, because the device arrives at the value by itself
    idle: frozenset[Key]  # the other commands that need no point, which is true only while they are zero


def compare(points: Sequence[Point], snapshot: Mapping[str, Any], options: MeasurementOptions, file: str) -> Comparison:
    """Find the points that do not fit the stored network, and the commands that no point would write."""
    network = _Network(points, snapshot, options)
    faults = [f"{file}, line {point.line}: {fault}" for point in points for fault in network.faults_of(point)]
    faults += [f"{file}, network {quoted(points[0].network)}: {fault}" for fault in network.gaps()]
    return Comparison(
        faults,
        frozenset(key for key, element in network.commands() if network.sets_itself(key, element)),
        frozenset(key for key, element in network.commands() if not network.is_needed(key, element)),
    )


def meter_faults(points: Sequence[Point], snapshot: Mapping[str, Any], client: Client, file: str) -> list[str]:
    """Have the service validate the network with a value for each meter, which shows a wrong or a missing phase."""
    meters: dict[tuple[str, str], dict[str, Any]] = {}
    lines: dict[Key, int] = {}
    for point in points:
        if not point.writes and point.key.field.startswith(MEASURED):
            values = meters.setdefault(point.key[:2], {})
            by_phase = values.get(point.key.field)
            by_phase = by_phase if isinstance(by_phase, list) else [None] * len(PHASES)
            by_phase = [1 if phase == point.phase else value for phase, value in zip(PHASES, by_phase, strict=True)]
            values[point.key.field] = by_phase if point.phase else 1
            lines.setdefault(point.key, point.line)
    metered = {
        table: [element | meters.get((table, element["id"]), {}) for element in snapshot.get(table, ())]
        for table in {table for table, _ in meters}
    }
    try:
        if meters:
            client.validate({**snapshot, **metered})
    except RefusedError as error:
        if error.status != 422:
            raise
        faults = []
        for fault in error.problem.errors:
            _, table, _, field, *_ = f"{fault.pointer}///".split("/")
            line = lines.get(Key(table, fault.id or "", field))
            place = f"line {line}" if line else f"network {quoted(points[0].network)}"
            faults.append(f"{file}, {place}: The service would refuse the meter of {quoted(fault.id)}. {fault.message}")
        return faults
    return []


class _Network:
    def __init__(self, points: Sequence[Point], snapshot: Mapping[str, Any], options: MeasurementOptions) -> None:
        self._options = options
        self._read = {point.key: point for point in points if not point.writes}
        self._written = {point.key for point in points if point.writes}
        self._elements: dict[str, dict[str, Element]] = {
            table: {element["id"]: element for element in elements}
            for table, elements in snapshot.items()
            if isinstance(elements, list)
        }

    def faults_of(self, point: Point) -> Iterator[str]:
        if point.writes and point.key.table not in OUTPUTS:
            return
        table = OUTPUTS[point.key.table].elements if point.writes else point.key.table
        elements = self._elements.get(table, {})
        if (element := elements.get(point.key.id)) is None:
            yield unknown(f"element of {table}", point.key.id, elements)
        elif point.is_position:
            yield from self._position_faults(point, element)
        elif point.writes and table == "devices":
            yield from _device_faults(point, element)

    def gaps(self) -> Iterator[str]:
        if not self._read:
            yield "No point is read."
        if not self._written:  # The network is only watched, or something else writes its setpoints.
            return
        for key, element in self.commands():
            if not is_written(key, self._written) and self.is_needed(key, element):
                yield f"No point writes {key}, and the other commands would depend on it."

    def commands(self) -> Iterator[tuple[Key, Element]]:
        """Yield each command that a result may have, with its element."""
        for table, output in OUTPUTS.items():
            if self._options.goal in output.goals:
                for id, element in self._elements.get(output.elements, {}).items():
                    yield from ((Key(table, id, field), element) for field in output.commands)

    def sets_itself(self, key: Key, element: Element) -> bool:
        """Tell whether a device follows a curve for this value, or has a power that is fixed or only measured.

        A site is limited either at its connection point or at its devices, so each excuses the other.
        """
        if key.table == "site_envelopes":
            return True
        if key.table == "envelopes" and Key("site_envelopes", element.get("site", ""), key.field) in self._written:
            return True
        if OUTPUTS[key.table].elements != "devices":
            return False
        if key.field == "q_kvar":
            return _has_curve_for_q(element)
        least, most = (self._read.get(Key("devices", key.id, field)) for field in ("p_min_kw", "p_max_kw"))
        if least and most:
            return (least.link, least.address, least.factor) == (most.link, most.address, most.factor)
        return not least and not most and len(set(_power_range(element))) == 1

    def is_needed(self, key: Key, element: Element) -> bool:
        output = OUTPUTS[key.table]

        def stays(field: str, value: Any) -> bool:
            return element.get(field) == value and Key(output.elements, key.id, field) not in self._read

        if stays("in_service", False) or stays("controllable", False) or self.sets_itself(key, element):
            return False
        if output.position_if:
            return self._is_moved(output, element)
        if output.elements != "devices":
            return True
        least, most = _power_range(element)
        can_be_other_than_zero = {
            "q_kvar": not (stays("pf_min", 1) or (stays("q_min_kvar", 0) and stays("q_max_kvar", 0))),
            "export_kw": most > 0 or element.get("kind") != "load",
            "import_kw": least < 0 or element.get("kind") in ("load", "storage"),
        }
        return can_be_other_than_zero.get(key.field, True)

    def _is_moved(self, output: Output, element: Element) -> bool:
        if output.elements == "transformers" and self._options.taps != "file":
            has_range = element.get("tap_max", 0) > element.get("tap_min", 0) and not element.get("tap_manual")
            return self._options.optimises_taps and has_range
        return bool(element.get(output.position_if or ""))

    def _position_faults(self, point: Point, element: Element) -> Iterator[str]:
        output = OUTPUTS[point.key.table]
        present = Key(output.elements, point.key.id, output.commands[0])
        if point.key.field not in output.commands:
            yield f"Only {present.field} can be written for {point.key.table}."
        if not self._is_moved(output, element):
            yield f"opfd does not move {quoted(point.key.id)}. Set its {output.position_if}, or remove the point."
        if present not in self._read or not self._read[present].required:
            yield f"A required point must read {present}, because the setpoints are safe only at that position."
        least = element.get("tap_min", -math.inf if "tap_pos" in output.commands else 0)
        most = element.get("tap_max", element.get("steps", math.inf))
        if point.fallback is not None and not (least <= point.fallback <= most and point.fallback.is_integer()):
            yield f"The fallback {point.fallback:g} is not a position of {quoted(point.key.id)}."


def is_written(command: Key, written: set[Key]) -> bool:
    """Tell whether a command has a point. A device with output steps may get its step in place of its power."""
    return command in written or (command.field == "p_kw" and command._replace(field="step") in written)


def _device_faults(point: Point, device: Element) -> Iterator[str]:
    field, name, fallback = point.key.field, quoted(point.key.id), point.fallback or 0
    if field == "q_kvar" and _has_curve_for_q(device):
        yield f"{name} takes its reactive power from a curve, so q_kvar must not be written."
    if field == "step" and not device.get("p_steps"):
        yield f"{name} has no p_steps. Write p_kw instead."
    elif field == "step" and fallback not in device["p_steps"]:
        yield f"The fallback {fallback:g} is not one of the p_steps of {name}."
    elif field != "step" and abs(fallback) > device["s_max_kva"] > 0:
        rating = f"the rating of {name}, which is {device['s_max_kva']:g} kVA"
        yield f"The fallback {fallback:g} is beyond {rating}. Give it in opfd's unit, and not as a raw value."


def _has_curve_for_q(device: Element) -> bool:
    return bool(device.get("volt_var") or device.get("watt_var"))


def _power_range(device: Element) -> tuple[float, float]:
    kind, rating = device.get("kind"), device["s_max_kva"]
    least, most = -rating if kind in ("storage", "load") else 0, 0 if kind == "load" else rating
    return device.get("p_min_kw", least), device.get("p_max_kw", most)
