"""The result's `meters` says what became of each measured value, as the warnings do in words."""

import json

import pytest

from opfd.schemas.result import Result
from tests.support.loop import Loop
from tests.support.snapshots import EXAMPLES
from tests.support.solving import changed, solved


def example(name):
    return json.loads((EXAMPLES / name).read_text())


def with_status(result, status):
    return {(row["table"], row["id"], row["field"]) for row in result["meters"] if row["status"] == status}


def test_every_value_of_an_estimate_has_a_row_and_only_the_faulty_ones_are_rejected():
    grid = changed(example("street-estimate.json"), "transformers", "station", measured_p_lv_kw=-65.2)
    grid = changed(grid, "devices", "pv-school", measured_p_kw=27_000)
    result = solved(grid)
    Result.model_validate(result)
    posted = {
        (table, row["id"], field): value
        for table in ("buses", "transformers", "loads", "devices")
        for row in grid[table]
        for field, value in row.items()
        if field.startswith("measured_") and "std" not in field
    }
    assert {(row["table"], row["id"], row["field"]): row["measured"] for row in result["meters"]} == posted
    assert with_status(result, "rejected") == {
        ("transformers", "station", "measured_p_lv_kw"),
        ("devices", "pv-school", "measured_p_kw"),
        ("devices", "pv-school", "measured_q_kvar"),
    }
    assert [row["bus"] for row in result["meters"] if "bus" in row] == ["school"]
    assert "meters" not in solved(grid, detail="setpoints")


@pytest.mark.parametrize("name", ["village.json", "four-wire.json"])
def test_without_an_estimate_a_power_is_unused_and_an_implausible_voltage_is_rejected(name):
    grid = example(name)
    loop = Loop(grid)
    first = loop.post()
    assert first.meters is None
    line, (good, bad) = first.lines[2], (bus.id for bus in first.buses[1:3])
    level = first.buses[1].vm_pu
    voltages = [[level, None, None], [None, 1.9, None]] if first.nodes else [level, 1.9]
    result = loop.post(
        buses=[{"id": bus, "measured_vm_pu": value} for bus, value in zip((good, bad), voltages, strict=True)],
        lines=[{"id": line.id, "measured_p_from_kw": 1, "measured_i_to_a": line.i_to_a}],
    )
    assert {(row.id, row.field, row.phase): row.status for row in result.meters} == {
        (good, "measured_vm_pu", "a" if first.nodes else None): "used",
        (bad, "measured_vm_pu", "b" if first.nodes else None): "rejected",
        (line.id, "measured_p_from_kw", None): "unused",
        (line.id, "measured_i_to_a", None): "used",
    }


def test_a_rejected_meter_stays_so_while_the_estimate_remembers_it():
    grid = example("street-estimate.json")
    for rows in filter(lambda table: isinstance(table, list), grid.values()):
        rows[:] = [{name: value for name, value in row.items() if "measured" not in name} for row in rows]
    loop = Loop(grid)
    loop.post()
    loop.post(buses=[{"id": "forge", "measured_vm_pu": 1.9}])
    later = loop.post(loads=[{"id": "school", "measured_p_kw": 11}])
    assert {row.id: row.status for row in later.meters} == {"forge": "rejected", "school": "used"}
