"""Storage as a device, with the energy that the engine gives it."""

import pytest

from opfd.formats.load import convert
from opfd.schemas.options import ReadOptions
from tests.support.opendss_engine import run
from tests.support.opendss_scripts import STIFF
from tests.support.snapshots import assert_same, hamlet, network_of, refusal_of

HEAD = STIFF + "New PVSystem.roof bus1=a kv=.4 kva=10 pmpp=8\nNew Storage.x bus1=a kv=.4 kwrated=10 "


def body(words=""):
    return (HEAD + words).encode()


@pytest.mark.parametrize("control", ["file", "sgens"])
def test_it_is_no_device_unless_asked(control):
    devices = network_of(body(), control=control).devices
    assert (devices.ids, devices.storage) == (["pvsystem.roof"], None)


@pytest.mark.parametrize(
    "words",
    [
        "",
        "kwhrated=13.7 %stored=40 %reserve=10 %effcharge=96 %effdischarge=93",
        "%stored=40 kwhrated=20",
        "kwhrated=20 kwhstored=1 kw=-3 dispmode=price chargetrigger=20",
    ],
)
def test_its_energy_is_the_engines(words):
    circuit = run(HEAD + words).ActiveCircuit
    circuit.SetActiveElement("storage.x")
    names = ("kwhrated", "kwhstored", "%reserve", "%effcharge", "%effdischarge")
    rated, stored, reserve, charge, discharge = (float(circuit.ActiveDSSElement.Properties(one).Val) for one in names)
    stores = network_of(body(words), storage="devices").devices.storage
    want = [1, rated, stored, rated * reserve / 100, stored, charge / 100, discharge / 100]
    assert [values.item() for values in stores] == pytest.approx(want)


def test_it_keeps_to_its_ratings_and_has_no_utility():
    feeder = network_of(body("kva=12 %kwrated=80 kvarmax=3 kvarmaxabs=2"), storage="devices")
    devices = feeder.devices
    assert (devices.kinds[1], devices.s_max[1], devices.fair_weight[1], feeder.loads) == ("storage", 12, 0, [])
    assert (devices.p_range[1].tolist(), devices.q_range[1].tolist()) == ([-8, 8], [-2, 3])


def test_limits_of_q_that_depend_on_the_power_leave_it_none():
    feeder = network_of(body("%pminkvarmax=30"), storage="devices")
    assert (feeder.devices.q_range[1].tolist(), [one.code for one in feeder.warnings]) == ([0, 0], ["no_vars"])


def test_a_conversion_keeps_it():
    script = body("kwhrated=20 %stored=50")
    devices = network_of(convert(script, ReadOptions(storage="devices"))[0]).devices
    want = network_of(script, storage="devices").devices
    assert_same((devices.storage, devices.p_range, devices.p_cost), (want.storage, want.p_range, want.p_cost))


@pytest.mark.parametrize("words", ["kwhrated=0", "kwhstored=51", "%reserve=120", "%effcharge=0.9"])
def test_an_impossible_energy_is_refused_only_of_a_device(words):
    assert network_of(body(words)).devices.storage is None
    assert [fault.id for fault in refusal_of(body(words), storage="devices").faults] == ["storage.x"]


def test_the_option_is_refused_for_another_format():
    assert "is for OpenDSS" in refusal_of(hamlet(), storage="devices").detail
