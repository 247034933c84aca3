"""The table of the readings behind a result, with what became of each."""

from opfd.grid.case import Case
from opfd.grid.quantities import BUSES, LINES, LOADS, TABLES, TRANSFORMERS
from opfd.grid.readings import METER_FIELDS, STATUSES, WHOLE, Judged
from opfd.report.tables import Table


def meter_table(case: Case, judged: tuple[Judged, ...]) -> Table:
    """Return the rows of schemas.result.MeterResult."""
    ids, loads, rows = _ids_by_table(case), case.grid.demand(), []
    bus_of_load = dict(zip(loads.ids, loads.bus.tolist(), strict=True))
    for readings, statuses in judged:
        columns = (readings.field, readings.row, readings.phase, readings.value, statuses)
        for at, element, phase, value, status in zip(*(column.tolist() for column in columns), strict=True):
            field = METER_FIELDS[at]
            name = ids[field.table][element]
            row = {"table": TABLES[field.table], "id": name, "field": field.name}
            row |= {"measured": value, "status": STATUSES[status]}
            if phase != WHOLE:
                row["phase"] = "abc"[phase]
            if field.table == LOADS:
                row["bus"] = ids[BUSES][bus_of_load[name]]
            rows.append(row)
    return rows


def _ids_by_table(case: Case) -> list[list[str]]:
    """Return a list for each of TABLES, which begins with the ids of that table."""
    grid, quantities = case.grid, case.quantities
    of_grid = [quantities.ids[quantities.table.searchsorted(table) :] for table in (BUSES, LINES, TRANSFORMERS)]
    loads, sites = grid.profiles.load_ids if grid.profiles else [], grid.sites.ids if grid.sites else []
    return [*of_grid, grid.sources.ids, loads, grid.devices.ids, sites]
