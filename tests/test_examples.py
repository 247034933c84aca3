import json
from itertools import product

import pytest

from examples import envelopes, schedules
from opfd import pipeline
from opfd.formats.snapshot.measurements import apply_measurements
from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.schemas.options import Options
from tests.support.opendss_replay import Replay
from tests.support.snapshots import EXAMPLES

VILLAGE = (EXAMPLES / "village.json").read_bytes()


def test_at_midday_voltages_and_one_cable_bind():
    result = pipeline.solve(VILLAGE, Options()).result
    assert (result["status"], result["warnings"]) == ("optimal", [])
    binding = {(limit["limit"], limit["id"]) for limit in result["binding"]}
    assert {("v_max", "church-8"), ("v_max", "sawmill")} <= binding
    assert [name for limit, name in binding if limit == "ampacity"] == ["busbar_mill-1"]
    assert abs(result["welfare"] - 1395.670) < 0.01  # Ipopt's optimum


def test_in_the_evening_the_end_of_the_longest_street_is_too_low():
    result = pipeline.solve((EXAMPLES / "village-evening.json").read_bytes(), Options()).result
    worst = result["violations"][0]
    assert (result["status"], worst["limit"], worst["id"]) == ("infeasible", "v_min", "church-8")


def test_the_measurements_fit_the_village():
    applied = apply_measurements(read_snapshot(VILLAGE), (EXAMPLES / "village-measurements.json").read_bytes())
    result = pipeline.solve_network(network_from_snapshot(applied.tables), Options()).result
    setpoints = {point["id"]: point["p_kw"] for point in result["setpoints"]}
    assert [warning.code for warning in applied.warnings] == ["stale_reading"]
    assert result["status"] == "optimal"
    assert setpoints["charger-school"] == 0
    assert abs(setpoints["pv-school"] - 21) < 0.01


def four_wire(suffix):
    return pipeline.solve((EXAMPLES / f"four-wire.{suffix}").read_bytes(), Options(time_limit_s=600)).result


def test_the_four_wire_village_has_one_answer_in_both_forms():
    script, snapshot = four_wire("dss"), four_wire("json")
    for result, held in ((script, "pvsystem.mill"), (snapshot, "mill-4")):
        assert (result["status"], result["warnings"]) == ("optimal", [])
        assert [result["binding"][0][field] for field in ("id", "limit", "phase")] == [held, "v_max", "a"]
        assert sum(point["curtailed_kw"] for point in result["setpoints"]) > 4
    for ours, theirs in zip(script["setpoints"], snapshot["setpoints"], strict=True):
        assert ours == pytest.approx(theirs | {"id": f"pvsystem.{theirs['id']}"}, abs=2e-3)
    for ours, theirs in zip(script["nodes"], snapshot["nodes"], strict=True):
        assert (ours["bus"], ours["node"]) == (theirs["bus"], theirs["node"])
        assert ours["v_kv"] == pytest.approx(theirs["v_kv"], rel=1e-5, abs=1e-6)
        assert ours["va_deg"] == pytest.approx(theirs["va_deg"], abs=0.05)


def test_opendss_finds_the_four_wire_village_at_its_band_with_these_setpoints_and_above_it_without():
    result, replay = four_wire("dss"), Replay((EXAMPLES / "four-wire.dss").read_text(), (0.9, 1.1))
    flow = replay.flow({point["id"]: (point["p_kw"], point["q_kvar"]) for point in result["setpoints"]})
    assert replay.worst_difference(result, flow)[0] < 1e-6
    assert abs(flow.excess) < 1e-5
    assert replay.flow({one.id: (one.values["available"], 0) for one in replay.devices}).excess > 0.03


def test_the_schedules_page_shows_what_its_script_prints(capsys):
    schedules.main()
    assert capsys.readouterr().out in (EXAMPLES.parent / "docs/reference/schedules.md").read_text()


def test_opendss_finds_the_usual_export_limits_unsafe_and_the_envelopes_safe_at_every_corner():
    replay = Replay((EXAMPLES / "four-wire.dss").read_text(), (0.9, 1.1))

    def excess(powers):
        return replay.flow({f"pvsystem.{name}": (kw, 0) for name, kw in powers.items()}).excess

    usual, ours = envelopes.usual_limits(), envelopes.envelopes()
    mix = usual | {"bakery": 0, "vicarage": 0, "boathouse": 0}
    assert abs(excess(usual)) < 1e-5
    assert excess(mix) == pytest.approx(envelopes.peak(mix).vm_pu - 1.1, abs=1e-5)
    assert excess(mix) > 0.004
    corners = product(*((0, kw) for kw in ours.values()))
    assert -1e-4 < max(excess(dict(zip(ours, corner, strict=True))) for corner in corners) < 1e-6


def test_weights_too_far_apart_to_solve_for_are_warned_of():
    def codes(weight):
        village = json.loads(VILLAGE)
        next(d for d in village["devices"] if d["id"] == "pv-green")["utility"] = {"kind": "log", "weight": weight}
        village["devices"] = [d | {"eta": 0, "p_max_kw": d["p_max_kw"] / 9} for d in village["devices"][:20]]
        result = pipeline.solve(json.dumps(village).encode(), Options()).result
        return result["setpoints"][-1]["curtailed_kw"] < 1e-3, [warning["code"] for warning in result["warnings"]]

    assert codes(1e-5) == (True, [])
    assert codes(1e-14)[1] == ["weights_too_far_apart"]
