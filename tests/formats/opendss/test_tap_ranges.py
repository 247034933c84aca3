"""The range of a tap that no regulator moves, in a converted feeder."""

import pytest

from opfd.formats.load import convert
from opfd.schemas.options import Options
from tests.formats.snapshot.unbalanced.test_round_trip import assert_same_answer
from tests.support.loop import Loop, warned
from tests.support.phases import solved
from tests.support.snapshots import network_of

STREET = """New Circuit.street basekv=11 bus1=a
New XfmrCode.pole kvs=[11 .4] wdg=1 numtaps=4 mintap=.95 maxtap=1.05
New Line.lane bus1=b bus2=c r1=.05 x1=.02 r0=.2 x0=.08
New Load.house bus1=c.1 phases=1 kv=.23 kw=12
New Load.shop bus1=c.2 phases=1 kv=.23 kw=5
New PVSystem.roof bus1=c kv=.4 kva=30 pmpp=25
New Transformer.t buses=[a b] kvs=[11 .4] """
FIELDS = ("tap_side", "tap_pos", "tap_min", "tap_max", "tap_step_percent")
CONTROL = "taps=[1 1.025]\nNew RegControl.r transformer=t winding=2 "


@pytest.mark.parametrize(
    ("typed", "taps", "want"),
    [
        ("wdg=1 tap=.975 numtaps=4 mintap=.95 maxtap=1.05", "file", ("hv", -1, -2, 2, 2.5)),
        ("wdg=2 numtaps=8", "optimised", ("lv", 0, -4, 4, 2.5)),
        ("xfmrcode=pole", "file", ("hv", 0, -2, 2, 2.5)),
        ("wdg=1 numtaps=8 tap=1.05 wdg=2 numtaps=32", "file", ("hv", 2, -4, 4, 2.5)),
        ("wdg=1 numtaps=8 wdg=2 numtaps=32", "file", ("hv", 0, -4, 4, 2.5)),
        (CONTROL + "enabled=no", "file", ("lv", 4, -16, 16, 0.625)),
        (CONTROL, "held", ("lv", 4, -16, 16, 0.625)),
    ],
)
def test_its_position_can_be_posted_but_no_solve_sets_it(typed, taps, want):
    script = (STREET + typed).encode()
    snapshot = convert(script, Options(taps=taps))[0]
    [transformer] = snapshot["transformers"]
    assert tuple(transformer[field] for field in FIELDS) == pytest.approx(want)
    assert network_of(snapshot).tap_changers == network_of(snapshot, taps="optimised").tap_changers == []
    assert_same_answer(solved(snapshot), solved(script, taps="held"))

    moved = f"\nTransformer.t.wdg={1 + (want[0] == 'lv')} tap={1 + want[-1] / 100}".encode()
    posted = Loop(snapshot).post(transformers=[{"id": "transformer.t", "tap_pos": 1}])
    assert_same_answer(posted, solved(script + moved, taps="held"))
    assert "implausible_reading" in warned(Loop(snapshot).post(transformers=[{"id": "transformer.t", "tap_pos": 17}]))


@pytest.mark.parametrize("typed", ["", "numtaps=0", "numtaps=1e6", "mintap=1.1 maxtap=.9", "numtaps=1 maxtap=9"])
def test_a_tap_without_a_usable_range_keeps_its_ratio(typed):
    [transformer] = convert(f"{STREET}taps=[1 1.02] {typed}".encode(), Options())[0]["transformers"]
    assert (transformer["windings"][1]["ratio"], transformer["tap_min"], transformer["tap_max"]) == (1.02, 0, 0)
