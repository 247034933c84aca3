import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import network_from_snapshot
from tests.support.snapshots import as_body, assert_same, edited, hamlet, network_of, refusal_of

INF = math.inf


def test_buses_hold_their_bands_and_what_is_in_service_at_them():
    network = network_of(hamlet())
    buses = network.buses
    assert (network.network_id, network.timestamp) == ("Mühle", "2026-06-21T14:00:00+02:00")
    assert buses.v_min[:3].tolist() == [0.9, 0.95, 0.9]
    assert buses.v_max[:3].tolist() == [1.1, 1.05, 1.1]
    assert buses.load.tolist() == [0, 0, 4.5 + 1j, 0, 0, 0]
    assert buses.shunt.tolist() == [0, 0, 0.5 + 5j, 0, 0, 0]
    assert_allclose(buses.v_held, [1.02] + [np.nan] * 5)
    assert_allclose(buses.y[:2], [np.nan, -4.5])
    assert network.couplings.tolist() == [[3, 4]]
    assert network_of(edited("switches", 0, closed=False)).couplings.shape == (0, 2)


def test_a_line_is_per_unit_on_one_kva():
    branches = network_of(hamlet()).branches
    assert_allclose(branches.impedance[0], (0.08 + 0.016j) / 160)  # (400 V)² / 1 kVA is 160 Ω
    assert_allclose(branches.shunt[0], (2.5e-6 + 25e-6j) * 160)
    assert_allclose(branches.limit[:2], [[138.5640646] * 2, [INF] * 2])
    assert branches.is_transformer.tolist() == [False, False, False, True]


@pytest.mark.parametrize(("end", "ends"), [("from", [5, 1]), ("to", [3, 5])])
def test_an_open_end_gets_an_unreported_bus_without_limits(end, ends):
    network = network_of(edited("lines", 2, open_end=end))
    assert network.branches.ends[2].tolist() == ends
    assert len(network.buses.ids) == 5
    assert (network.buses.vn_kv[5], network.buses.v_min[5], network.buses.v_max[5]) == (0.4, 0, INF)


def test_a_line_out_of_service_needs_no_inner_bus():
    network = network_of(edited("lines", 2, in_service=False))
    assert len(network.buses.v_min) == 5
    assert network.branches.in_service.tolist() == [True, True, False, True]


@pytest.mark.parametrize(("side", "hv_kv", "lv_kv"), [("hv", 20.5 * 0.95, 0.41), ("lv", 20.5, 0.41 * 0.95)])
def test_a_transformer_draws_the_currents_of_its_t_circuit(side, hv_kv, lv_kv):
    """The T circuit is solved by itself here, in per unit of the transformer's own tapped ratings."""
    v_hv, v_lv = 1.02, 0.97 * np.exp(-1j * np.radians(153))
    turn = np.exp(1j * np.radians(150))
    own = np.array([v_hv * 20 / hv_kv / turn, v_lv * 0.4 / lv_kv])
    half, magnetising = (0.03 + 0.04j) / 2, 0.006 - 0.008j
    middle = own.sum() / (2 + half * magnetising)
    expected_kva = 250 * own * ((own - middle) / half).conj()

    branches = network_of(edited("transformers", 0, tap_side=side)).branches
    inner = np.array([v_hv / branches.ratio[3], v_lv])
    current = (inner - inner[::-1]) / branches.impedance[3] + branches.shunt[3] * inner
    assert_allclose(inner * current.conj(), expected_kva, rtol=1e-12)
    assert_allclose(branches.rating[3], [250 * 20 / 20.5, 250 * 0.4 / 0.41])
    assert_allclose(branches.limit[3], 0.8 * branches.rating[3])


def test_devices_are_cut_to_their_rating_and_priced():
    devices = network_of(hamlet()).devices
    assert devices.kinds == ["pv", "storage", "wind"]
    assert devices.p_range.tolist() == [[0, 8], [-5, 5], [0, 20]]
    assert devices.q_range.tolist() == [[-10, 10], [-2, 5], [-20, 20]]
    assert_allclose(devices.tan_phi, [0.75, INF, INF])
    assert_allclose(devices.p_cost, [[0, 0, 0.001], [0, -0.3, 0.03], [0, 0, 0.0005]])
    assert_allclose(devices.q_cost, [[0, 0, 0.001], [0, 0, 0.01], [0, 0, 0.0005]])
    assert devices.fair_weight.tolist() == [1, 0, 3]
    assert (devices.fair_offset[::2].tolist(), devices.fair_alpha[::2].tolist()) == ([0.01, 0.1], [1, 2])


@pytest.mark.parametrize("utility", [{"kind": "linear"}, {"kind": "alpha_fair", "alpha": 0}])
def test_most_energy_is_a_linear_cost(utility):
    devices = network_of(edited("devices", 0, utility=utility | {"weight": 2})).devices
    assert (devices.p_cost[0, 1], devices.fair_weight[0]) == (-2, 0)


def test_a_flexible_load_only_consumes():
    assert network_of(edited("devices", 1, kind="load")).devices.p_range[1].tolist() == [-5, 0]


@pytest.mark.parametrize("change", [{"s_max_kva": 0}, {"s_max_kva": 1e-300}, {"in_service": False}])
def test_a_device_that_is_off_has_one_point_and_no_utility(change):
    devices = network_of(edited("devices", 0, **change)).devices
    assert (devices.p_range[0].tolist(), devices.q_range[0].tolist(), devices.fair_weight[0]) == ([0, 0], [0, 0], 0)


def test_only_sources_in_service_hold_a_voltage():
    snapshot = hamlet()
    snapshot["sources"].append({"id": "spare", "bus": "barn", "vm_pu": 0, "in_service": False})
    network = network_of(snapshot)
    assert network.sources.p_range.tolist() == [[-90, INF], [-INF, INF]]
    assert network.sources.p_cost[:, 1].tolist() == [0.25, 0]
    assert network.reference_bus.tolist() == [0]
    assert_allclose(network.reference_angle, [math.pi / 6])
    assert np.isnan(network.buses.v_held[4])


def test_one_bus_and_a_source_are_a_grid():
    network = network_of({"buses": [{"id": "a", "vn_kv": 1}], "sources": [{"id": "s", "bus": "a"}]})
    assert (network.branches.ends.shape, network.devices.p_cost.shape) == ((0, 2), (0, 3))
    assert {name: count for name, count in network.counts.items() if count} == {"buses": 1, "sources": 1}


def test_changing_a_network_leaves_its_tables_alone():
    tables = read_snapshot(as_body(hamlet()))
    network = network_from_snapshot(tables)
    for part in (network.buses, network.branches, network.devices, network.sources):
        for name in part.__slots__:
            value = getattr(part, name)
            if isinstance(value, np.ndarray):
                value.fill(1)
            elif value is not None:
                value.clear()
    assert_same(network_from_snapshot(tables), network_of(hamlet()))


def test_control_of_static_generators_is_not_for_snapshots():
    error = refusal_of(hamlet(), control="sgens")
    assert (error.status, "pandapower" in error.detail) == (422, True)
