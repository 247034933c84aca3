"""A snapshot's curves, output steps and `controllable`."""

import json

import numpy as np
import pytest

from opfd.formats.snapshot.columns import BALANCED
from opfd.formats.snapshot.exact_spelling import read_quickly
from opfd.formats.snapshot.measurements import apply_measurements, dump_readings, to_document, with_readings
from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.formats.snapshot.writer.document import write_snapshot
from opfd.grid.inverters import Behaviour
from opfd.grid.standard_curves import STANDARD_CURVES
from opfd.schemas.problem import InputError
from opfd.schemas.snapshot import Snapshot

NOON = "2026-06-21T12:00:00Z"
FALLING = [[1.06, 1], [1.1, 0.2]]
MODELS = pytest.mark.parametrize("wiring", [{}, {"phases": "a"}], ids=["balanced", "unbalanced"])


def body(*devices, **more):
    rows = [{"id": f"d{row}", "bus": "b", "s_max_kva": 10} | own for row, own in enumerate(devices)]
    grid = {"buses": [{"id": "b", "vn_kv": 0.4}], "sources": [{"id": "grid", "bus": "b"}], "devices": rows}
    return json.dumps(grid | more).encode()


def grid_of(text):
    return network_from_snapshot(read_snapshot(text))


@MODELS
def test_behaviours_are_read_for_every_period_and_shared(wiring):
    own = {"volt_var": " IEEE1547-B", "volt_watt": FALLING, "p_steps": [1, 0, 0.3]}
    horizon = {"step_s": 900, "devices": [{"id": "d0", "p_max_kw": [5, 6]}]}
    text = body(own, wiring, own, {"controllable": False}, horizon=horizon)
    Snapshot.model_validate_json(text)
    expected = Behaviour(STANDARD_CURVES["volt_var"]["ieee1547-b"], (), ((1.06, 1), (1.1, 0.2)), True, (0, 0.3, 1))
    for period in grid_of(text).periods:
        found = period.devices.behaviours
        assert found == {0: expected, 2: expected, 3: Behaviour(controllable=False)}
        assert found[0] is found[2]


def test_both_readers_agree():
    own = {"watt_var": "vde4105", "volt_watt": FALLING, "controllable": False}
    assert read_quickly(body(own), BALANCED)
    shouted = {name.upper(): value for name, value in own.items()}
    assert grid_of(body(shouted)).devices.behaviours == grid_of(body(own)).devices.behaviours


@pytest.mark.parametrize(
    ("device", "pointer", "words"),
    [
        ({"volt_var": [[1, 0], [1, -0.4]]}, "volt_var/1/0", "greater x"),
        ({"volt_var": [[0.9, 44], [1.1, 0]]}, "volt_var/0/1", "give 0.44"),
        ({"volt_var": [[207, 0.4], [253, 0]]}, "volt_var/0/0", "in pu"),
        ({"volt_var": [[1, 0]]}, "volt_var", "2 to 20"),
        ({"volt_var": [[1 + at / 100, 0] for at in range(21)]}, "volt_var", "2 to 20"),
        ({"volt_var": [[1, 0, 0], [1.1, 0]]}, "volt_var", "length of 3"),
        ({"volt_var": "ieee"}, "volt_var", "ieee1547-b, as4777-a"),
        ({"volt_var": ""}, "volt_var", "one of"),
        ({"volt_var": 1}, "volt_var", "list"),
        ({"volt_watt": "vde4105"}, "volt_watt", "one of"),
        ({"volt_watt": [[1, 1], [1.1, -0.1]]}, "volt_watt/1/1", "0 to 1"),
        ({"watt_var": [[0, 0], [1.1, -0.1]]}, "watt_var/1/0", "-1 to 1"),
        ({"volt_var": "vde4105", "watt_var": "vde4105"}, "watt_var", "both"),
        ({"p_steps": []}, "p_steps", "1 to 21"),
        ({"p_steps": [0, 0.5, 0.5]}, "p_steps/2", "more than once"),
        ({"p_steps": [0, 60]}, "p_steps/1", "give 0.6"),
        ({"p_steps": [0, 1], "kind": "storage", "utility": {"kind": "linear"}}, "p_steps", "kinds"),
        ({"p_steps": [0, 0.3], "p_min_kw": 4}, "p_steps", "p_min_kw"),
        ({"volt_watt": FALLING, "p_min_kw": 3}, "volt_watt", "p_min_kw"),
        ({"kind": "storage", "capacity_kwh": 5, "energy_kwh": 1, "controllable": False}, "controllable", "storage"),
    ],
)
def test_a_wrong_setting_is_refused_with_its_pointer(device, pointer, words):
    with pytest.raises(InputError) as raised:
        read_snapshot(body({}, device))
    (fault,) = raised.value.faults
    assert fault.pointer == f"/devices/1/{pointer}"
    assert words in fault.message


@pytest.mark.parametrize("field", STANDARD_CURVES)
def test_each_standard_curve_is_valid_as_points(field):
    for name, points in STANDARD_CURVES[field].items():
        found = grid_of(body({field: name}, {field: points})).devices.behaviours
        assert found[0] == found[1]


def test_cos_phi_of_p_is_close_to_its_definition():
    p = np.linspace(0, 0.9, 200)
    exact = -p * np.tan(np.arccos(np.interp(p / 0.9, [0.5, 1], [1, 0.9])))
    assert np.interp(p, *np.transpose(STANDARD_CURVES["watt_var"]["vde4105"])) == pytest.approx(exact, abs=0.011)


def test_a_lost_link_can_be_posted_and_is_stored():
    tables = read_snapshot(body({"volt_var": "as4777-a"}))
    post = json.dumps({"timestamp": NOON, "devices": [{"id": "d0", "controllable": False}]}).encode()
    restored = with_readings(tables, dump_readings(apply_measurements(tables, post).tables))
    expected = {0: Behaviour(STANDARD_CURVES["volt_var"]["as4777-a"], controllable=False)}
    assert network_from_snapshot(restored).devices.behaviours == expected
    assert grid_of(json.dumps(to_document(restored)).encode()).devices.behaviours == expected


def test_a_conversion_keeps_behaviours():
    grid = grid_of(body({"phases": "a", "watt_var": "vde4105", "controllable": False}, {}, {"p_steps": [0, 1]}))
    assert grid_of(json.dumps(write_snapshot(grid)[0]).encode()).devices.behaviours == grid.devices.behaviours
