"""The option `band=replaced`, for every format, and for a stored network and its posts."""

import json
from datetime import UTC, datetime

import pandapower
import pytest

from opfd import pipeline
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError
from tests.support import pandapower_nets
from tests.support.matpower_cases import THREE_BUSES
from tests.support.service import problem
from tests.support.snapshots import as_body
from tests.support.street import four_wire_streets, streets

REPLACED = {"band": "replaced", "v_min_pu": 0.93, "v_max_pu": 1.03}


def pandapower_file():
    net = pandapower_nets.feeder()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.8, 1.2
    return pandapower.to_json(net).encode()


def with_own_bands():
    grid = four_wire_streets()
    for element in grid["loads"] + grid["devices"]:
        element["v_max_pu"] = 1.08
    return grid


def with_band_series():
    horizon = {"step_s": 900, "buses": [{"id": "b9", "v_max_pu": [1.09, 1.08]}]}
    grid = streets(horizon=horizon)
    for bus in grid["buses"]:
        bus["v_max_pu"] = 1.09
    return grid


def highest(result):
    return max(row["vm_pu"] or 0 for row in result.get("nodes") or result["buses"])


@pytest.mark.parametrize("make", [THREE_BUSES.encode, pandapower_file, lambda: as_body(streets())])
def test_every_bus_gets_the_options_band_also_when_stored(make, http, network_id):
    def bands(reply):
        return {(bus["v_min_pu"], bus["v_max_pu"]) for bus in reply.raise_for_status().json()["buses"]}

    body = make()
    assert bands(http.post("/v1/describe", content=body, params=REPLACED | {"band": "file"})) != {(0.93, 1.03)}
    assert bands(http.post("/v1/describe", content=body, params=REPLACED)) == {(0.93, 1.03)}
    http.put(f"/v1/networks/{network_id}", content=body, params=REPLACED).raise_for_status()
    stored = bands(http.get(f"/v1/networks/{network_id}/description"))
    assert {(low, high) for low, high in stored if low != high} == {(0.93, 1.03)}


@pytest.mark.parametrize("make", [streets, with_own_bands, with_band_series])
def test_a_solve_a_post_and_a_stored_network_keep_the_same_band(make, http, network_id):
    path, grid = f"/v1/networks/{network_id}", make()

    def post(**options):
        body = {"timestamp": datetime.now(UTC).isoformat()}
        return http.post(f"{path}/measurements", json=body, params=options).raise_for_status().json()

    solved = http.post("/v1/solve", json=grid, params=REPLACED).raise_for_status().json()
    http.put(path, json=grid).raise_for_status()
    before, during, after = post(), post(**REPLACED), post()
    assert highest(before) == pytest.approx(highest(after), abs=1e-4)
    assert highest(before) > highest(solved) + 0.005
    http.put(path, json=grid, params=REPLACED).raise_for_status()
    for result in (during, post()):
        assert highest(result) == pytest.approx(highest(solved), abs=1e-4)
        assert all(period["vm_max_pu"] < 1.0301 for period in result.get("periods", ()))


def test_a_band_of_zero_width_still_holds_its_voltage():
    grid = streets()
    grid["buses"][1] |= {"v_min_pu": 1.01, "v_max_pu": 1.01}
    buses = pipeline.describe_file(as_body(grid), Options(**REPLACED))["buses"]
    assert [bus["v_max_pu"] for bus in json.loads(pipeline.to_json(buses))[1:3]] == [1.01, 1.03]


@pytest.mark.parametrize("body", [THREE_BUSES.encode(), as_body(streets())], ids=["matpower", "snapshot"])
def test_one_limit_that_crosses_the_files_other_is_refused(body):
    with pytest.raises(InputError, match="above"):
        pipeline.describe_file(body, Options(band="replaced", v_min_pu=1.5))


def test_the_option_needs_a_limit(http):
    assert "v_min_pu, v_max_pu or both" in problem(http.post("/v1/solve?band=replaced", json=streets()), 422)
