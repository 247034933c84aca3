"""Uncontrollable devices, output steps and banks in a result's tables, as CSV and in the command's output."""

from dataclasses import replace

import numpy as np

from opfd import pipeline
from opfd.api.exports import as_csv, columns_of
from opfd.cli.verdict import describe_result
from opfd.grid.inverters import Behaviour
from opfd.report.tables import setpoint_table, shunt_table
from opfd.schemas.options import Options
from opfd.schemas.result import Result, Setpoint, ShuntResult
from tests.grid.test_banks import at, grid_of, lane
from tests.support.solving import warm_up


def lines_of(rows, model):
    return as_csv(rows, columns_of(rows, model)).decode().splitlines()


def test_only_the_devices_and_banks_concerned_have_the_fields():
    warm_up()
    snapshot = lane(None)
    snapshot["devices"] = [{"id": name, "bus": "b", "s_max_kva": 5} for name in ("plain", "free", "stepped")]
    grid = grid_of(snapshot)
    solved = pipeline.solve_network(grid, Options())
    result = solved.result
    assert "shunts" not in result
    assert lines_of(result["setpoints"], Setpoint)[0] == "id,p_kw,q_kvar,curtailed_kw"

    devices = replace(grid.devices, behaviours={1: Behaviour(controllable=False)}, step=np.array([np.nan, np.nan, 0.6]))
    rows = setpoint_table(devices, solved.checked[0].states[0])
    assert [list(row.items())[4:] for row in rows] == [[], [("controllable", False)], [("step", 0.6)]]
    ends = [line.split(",", 4)[4] for line in lines_of(rows, Setpoint)]
    assert ends == ["controllable,step", '"true",""', '"false",""', '"true",0.6']

    shunts = shunt_table(at(grid_of(lane(None, step_controllable=True)), 3))
    assert lines_of(shunts, ShuntResult) == ["id,step,steps", '"bank",3,40']
    shown = "\n".join(describe_result(Result.model_validate(result | {"setpoints": rows, "shunts": shunts})))
    assert all(words in shown for words in ("not controllable", "step 60%", "Banks"))
