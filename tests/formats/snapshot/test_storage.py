"""Devices that hold energy, in a snapshot and in readings."""

import pytest

from opfd.formats.snapshot.measurements import apply_measurements
from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.schemas.problem import InputError
from tests.support.phases import suburb
from tests.support.snapshots import as_body, edited, hamlet, network_of, refusal_of

HALF_FULL = {"capacity_kwh": 10, "energy_kwh": 5}


def battery(**fields):
    return edited("devices", 1, **HALF_FULL | fields)


def stores_of(network):
    return {name: values.tolist() for name, values in network.devices.storage._asdict().items()}


def after(snapshot, **reading):
    post = {"timestamp": "2026-06-21T12:00:05Z", "devices": [{"id": "battery"} | reading]}
    applied = apply_measurements(read_snapshot(as_body(snapshot)), as_body(post))
    return network_from_snapshot(applied.tables), [warning.code for warning in applied.warnings]


def test_a_grid_without_a_capacity_has_no_stores():
    assert network_of(hamlet()).devices.storage is None
    assert network_of(edited("devices", 1, energy_min_kwh=0, charge_efficiency=0.95)).devices.storage is None


def test_the_defaults_apply_and_the_range_of_power_stays():
    network = network_of(battery(energy_kwh=0))
    want = {"row": [1], "capacity": [10], "energy": [0], "least": [0], "at_end": [0]}
    assert stores_of(network) == want | {"charge_efficiency": [0.95], "discharge_efficiency": [0.95]}
    assert network.devices.p_range[1].tolist() == [-5, 5]


def test_every_field_reaches_the_model_of_an_unbalanced_grid():
    snapshot = suburb()
    row = [device["id"] for device in snapshot["devices"]].index("battery")
    snapshot["devices"][row] |= HALF_FULL | {"energy_min_kwh": 6, "energy_end_kwh": 7}
    snapshot["devices"][row] |= {"charge_efficiency": 0.9, "discharge_efficiency": 1}
    assert list(stores_of(network_of(snapshot)).values()) == [[row], [10], [5], [6], [7], [0.9], [1]]


@pytest.mark.parametrize("kind", ["storage", "load"])
def test_a_store_without_a_utility_values_only_the_price(kind):
    devices = network_of(battery(kind=kind, utility=None)).devices
    assert (devices.fair_weight[1], devices.p_cost[1, 1]) == (0, 0)


def test_a_store_that_cannot_charge_keeps_the_fair_utility():
    assert network_of(battery(kind="generator", utility=None)).devices.fair_weight[1] == 1


@pytest.mark.parametrize(
    ("fields", "field", "words"),
    [
        ({"capacity_kwh": None}, "energy_kwh", "Give capacity_kwh too"),
        ({"capacity_kwh": None, "energy_kwh": None, "charge_efficiency": 0.9}, "charge_efficiency", "capacity_kwh"),
        ({"energy_kwh": None}, "energy_kwh", "needs energy_kwh"),
        ({"capacity_kwh": 0}, "capacity_kwh", "can hold nothing"),
        ({"energy_kwh": 10.3}, "energy_kwh", "not in percent"),
        ({"energy_kwh": -0.3}, "energy_kwh", "Give 0 to capacity_kwh of 10"),
        ({"energy_min_kwh": 11}, "energy_min_kwh", "above capacity_kwh"),
        ({"energy_end_kwh": 11}, "energy_end_kwh", "above capacity_kwh"),
        ({"discharge_efficiency": 92}, "discharge_efficiency", "If that is a percentage, give 0.92"),
        ({"charge_efficiency": 0}, "charge_efficiency", "at least 0.01"),
    ],
)
def test_a_fault_is_named(fields, field, words):
    (fault,) = refusal_of(battery(**fields)).faults
    assert (fault.pointer, fault.id) == (f"/devices/1/{field}", "battery")
    assert words in fault.message


@pytest.mark.parametrize(("typed", "taken"), [(10.2, 10), (-0.2, 0)])
def test_an_energy_a_little_outside_is_full_or_empty(typed, taken):
    network = network_of(battery(energy_kwh=typed))
    assert (stores_of(network)["energy"], [one.code for one in network.warnings]) == ([taken], ["energy_clipped"])
    network, codes = after(battery(), energy_kwh=typed)
    assert (stores_of(network)["energy"], codes) == ([taken], ["energy_clipped"])


def test_a_store_out_of_service_may_report_anything():
    assert network_of(battery(capacity_kwh=0, in_service=False)).devices.storage is None
    away = stores_of(network_of(battery(energy_kwh=None, energy_end_kwh=99, in_service=False)))
    assert (away["energy"], away["at_end"]) == ([0], [10])
    network, codes = after(battery(), in_service=False, energy_kwh=-1)
    assert (network.devices.in_service[1], codes) == (False, [])


def test_a_reading_changes_the_energy_and_its_limits():
    network, codes = after(battery(), capacity_kwh=60, energy_kwh=20, energy_min_kwh=6, energy_end_kwh=50)
    assert (list(stores_of(network).values())[1:5], codes) == ([[60], [20], [6], [50]], [])


@pytest.mark.parametrize("energy", [55, -3, 3.4e38])
def test_an_implausible_energy_is_set_aside(energy):
    network, codes = after(battery(), energy_kwh=energy)
    assert (stores_of(network)["energy"], codes) == ([5], ["implausible_reading"])


@pytest.mark.parametrize(("snapshot", "field"), [(hamlet(), "energy_kwh"), (battery(), "capacity_kwh")])
def test_a_reading_that_does_not_fit_the_stored_device_is_refused(snapshot, field):
    with pytest.raises(InputError) as caught:
        after(snapshot, **{field: 2})
    assert [fault.pointer for fault in caught.value.faults] == [f"/devices/0/{field}"]
