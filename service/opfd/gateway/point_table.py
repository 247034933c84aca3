"""Reads the point table, and finds the faults that show without the stored networks."""

import re
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from opfd.formats.text.spreadsheet import OWN_COLUMNS, Row, Sheet, name_of
from opfd.gateway.faults import SiteError, read_text, unknown
from opfd.gateway.links import link_class
from opfd.gateway.point import PHASES, Key, Point
from opfd.gateway.site import Site
from opfd.gateway.tables import CONTROL, OUTPUTS, inputs, outputs
from opfd.schemas.networks import NETWORK_ID
from opfd.schemas.problem import InputError
from opfd.wording import quoted

REQUIRED_COLUMNS = ("link", "address", "type", "direction", "network", "table", "id", "field")
OPTIONAL_COLUMNS = ("station", "phase", "scale", "sign", "offset", "fallback", "required", "stale_after_s", "comment")

_SIGNS = {"": 1, "+": 1, "-": -1, "−": -1}
_ANSWERS = {"": True, "yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}

_Value = TypeVar("_Value")


class PointTable(NamedTuple):
    points: list[Point]  # the rows that have no fault of their own
    faults: list[str]

    def by_network(self) -> dict[str, list[Point]]:
        networks: dict[str, list[Point]] = {}
        for point in self.points:
            networks.setdefault(point.network, []).append(point)
        return networks


def read_point_table(site: Site) -> PointTable:
    """Read a site's point table. Raises SiteError if not even its rows can be read."""
    table, name, networks = PointTable([], []), site.points.name, set()
    for row in _rows(site.points, table.faults):
        reader = _RowReader(row, site)
        if point := reader.point():
            table.points.append(point)
        table.faults.extend(f"{name}, line {row.line}: {fault}" for fault in reader.faults)
        networks.add(row.text("network"))
    table.faults.extend(f"{name}, line {point.line}: {fault}" for point, fault in _clashes(table.points, site))
    if not networks and not table.faults:
        table.faults.append(f"{name} has no points.")
    table.faults.extend(
        f"{name}: The site file has options for a network without points. {unknown('network', network, networks)}"
        for network in site.networks
        if network not in networks
    )
    return table


def _rows(path: Path, faults: list[str]) -> Iterator[Row]:
    """Yield the rows below the header, and add the faults of single rows to `faults`. Raises SiteError."""
    sheet, known = Sheet.of(read_text(path), REQUIRED_COLUMNS.__contains__), REQUIRED_COLUMNS + OPTIONAL_COLUMNS
    columns = list(map(name_of, sheet.titles))
    named = [column for column in columns if column and not column.startswith("#")]
    wrong = [f"The column {column} is missing." for column in REQUIRED_COLUMNS if column not in named]
    wrong += [f"The column {column} appears twice." for column in known if named.count(column) > 1]
    wrong += [f"{unknown('column', column, known)} {OWN_COLUMNS}" for column in named if column not in known]
    if wrong:
        raise SiteError([f"{path.name}, line {sheet.header_line}: {fault}" for fault in wrong])

    def report(line: int, fault: str) -> None:
        faults.append(f"{path.name}, line {line}: {fault}")

    try:
        for line, cells in sheet.rows(lambda cell: cell.startswith("#"), report):
            yield Row(line, dict(zip(columns, cells, strict=True)), sheet.decimal_mark())
    except InputError as error:
        raise SiteError([f"{path.name}, line {fault.line}: {fault.message}" for fault in error.faults]) from None


class _RowReader:
    """Reads one row, and goes on after a fault so as to find the others."""

    def __init__(self, row: Row, site: Site) -> None:
        self._row, self._site = row, site
        self.faults: list[str] = []

    def point(self) -> Point | None:
        row, site = self._row, self._site
        link = self._choice("link", row.text("link"), site.links)
        direction = self._choice("direction", row.word("direction"), ("read", "write"))
        writes, network = direction == "write", row.text("network")
        address = self._attempt(link_class(site.links[link].protocol).address_of, row, writes) if link else None
        self._require(bool(re.fullmatch(NETWORK_ID, network)), "The network needs an id without a slash.")
        key = self._key(writes, network) if direction else None
        scale, offset, fallback, stale_after_s = (
            self._attempt(row.number, column) for column in ("scale", "offset", "fallback", "stale_after_s")
        )
        self._require(scale != 0, "The scale must not be 0.")
        self._require(stale_after_s is None or stale_after_s > 0, "The stale_after_s must be above 0.")
        sign = _SIGNS.get(row.text("sign")) or self._attempt(row.number, "sign")
        self._require(sign in (None, 1, -1), "The sign must be 1 or -1.")
        self._require(row.word("required") in _ANSWERS, "The column required takes yes or no.")
        if key:
            self._check_columns(key, writes)
        if self.faults or not (link and address and key and sign):
            return None
        point = Point(
            line=row.line,
            link=link,
            address=address,
            writes=writes,
            network=network,
            key=key,
            phase=row.word("phase"),
            factor=sign * (scale or 1),
            offset=offset or 0,
            fallback=fallback,
            required=_ANSWERS[row.word("required")],
            stale_after_s=stale_after_s or site.readings_last_s,
        )
        try:
            if fallback is not None:
                point.raw_of(fallback)
        except ValueError as error:
            self.faults.append(f"The fallback {error}.")
        return point

    def _key(self, writes: bool, network: str) -> Key | None:
        row, tables = self._row, outputs() if writes else inputs()
        if not (table := self._choice(f"{'writable' if writes else 'readable'} table", row.word("table"), tables)):
            return None
        self._require(bool(row.text("id")) or table == CONTROL, "The id is missing.")
        if writes:
            goal = self._site.options_for(network).goal
            is_command = goal != "state" if table == CONTROL else goal in OUTPUTS[table].goals
            self._require(is_command, f"The table {table} must not be written, because the network's goal is {goal}.")
        field = self._choice(f"field of {table}", row.word("field"), tables[table])
        return Key(table, row.text("id"), field) if field else None

    def _check_columns(self, key: Key, writes: bool) -> None:
        """Check the columns that only some points take."""
        row = self._row
        if row.text("phase"):
            self._choice("phase", row.word("phase"), PHASES)
            self._require(not writes and inputs()[key.table][key.field].by_phase, f"{key.field} takes no phase.")
        if not writes:
            self._require(not row.text("fallback"), "Only a point that is written takes a fallback.")
            return
        self._require(_ANSWERS.get(row.word("required"), True), "A point that is written is always required.")
        may_stay = key.table in OUTPUTS and OUTPUTS[key.table].position_if is not None
        self._require(may_stay or bool(row.text("fallback")), "The point needs a fallback that is always safe.")

    def _choice(self, what: str, given: str, known: Collection[str]) -> str | None:
        if given in known:
            return given
        self.faults.append(unknown(what, given, known))
        return None

    def _attempt(self, read: Callable[..., _Value], *arguments: object) -> _Value | None:
        try:
            return read(*arguments)
        except ValueError as error:
            self.faults.append(str(error))
            return None

    def _require(self, condition: bool, fault: str) -> None:
        if not condition:
            self.faults.append(fault)


def _clashes(points: Sequence[Point], site: Site) -> Iterator[tuple[Point, str]]:
    """Find the points that give the same value, write to the same place, or read one place in two ways."""
    givers: dict[Hashable, Point] = {}
    areas: dict[Hashable, Point] = {}
    users: dict[Hashable, Point] = {}
    for point in points:
        phases = () if point.writes else (point.phase,) if point.phase else PHASES
        for other in {givers.setdefault((point.network, point.key, phase), point) for phase in phases} - {point}:
            yield point, f"Line {other.line} already gives {point.key} in the network {quoted(point.network)}."
        protocol = link_class(site.links[point.link].protocol)
        first = areas.setdefault((point.link, point.address.area), point)
        if not protocol.mixes_types and first.address.type != point.address.type:
            yield point, f"Line {first.line} has the same address with the type {first.address.type}."
        cells = protocol.cells_of(point.address)
        for other in {users.setdefault((point.link, point.writes, cell), point) for cell in cells} - {point}:
            if point.writes or other.address != point.address:
                yield point, f"The address overlaps that of line {other.line}."
