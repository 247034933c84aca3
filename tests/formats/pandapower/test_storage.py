"""The energy of a controllable storage."""

import math

import pandapower as pp
import pytest

from opfd.formats.load import convert
from opfd.schemas.options import ReadOptions
from tests.support.snapshots import assert_same, network_of

LIMITS = {"min_p_mw": -0.01, "max_p_mw": 0.02, "min_q_mvar": 0, "max_q_mvar": 0, "controllable": True}


def body(**cells):
    """A storage that is fixed, one whose energy is unknown, and one with these cells."""
    net = pp.create_empty_network()
    bus = pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, bus)
    pp.create_sgen(net, bus, 0, **LIMITS)
    pp.create_storage(net, bus, 0, 0.05, soc_percent=50)
    pp.create_storage(net, bus, 0, 0.05, **LIMITS)
    pp.create_storage(net, bus, 0, 0.05, soc_percent=40, min_e_mwh=0.005, **LIMITS)
    for column, cell in cells.items():
        net.storage[column] = [*net.storage[column][:2], cell]
    return pp.to_json(net).encode()


def test_its_energy_reaches_the_model_and_the_snapshot():
    devices = network_of(script := body()).devices
    assert [values.item() for values in devices.storage] == [devices.ids.index("storage 2"), 50, 20, 5, 20, 1, 1]
    assert_same(network_of(convert(script, ReadOptions())[0]).devices.storage, devices.storage)


@pytest.mark.parametrize(
    ("cells", "warns"),
    [
        ({"soc_percent": math.nan}, False),
        ({"soc_percent": "full"}, False),
        ({"max_e_mwh": 0}, False),
        ({"max_e_mwh": math.nan}, False),
        ({"soc_percent": 140}, True),
        ({"min_e_mwh": 1}, True),
    ],
)
def test_an_energy_that_is_unknown_or_impossible_sets_no_limit(cells, warns):
    network = network_of(body(**cells))
    assert network.devices.storage is None
    assert ("ignored_column" in [one.code for one in network.warnings]) == warns
