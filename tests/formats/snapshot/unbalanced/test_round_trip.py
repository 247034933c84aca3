import pytest

from opfd import pipeline
from opfd.formats.load import convert
from opfd.formats.snapshot.writer.document import write_snapshot
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError
from opfd.schemas.result import Result
from tests.support import feeders
from tests.support.loop import Loop, warned
from tests.support.phases import SCRIPT, by_matrices, lane, solved, suburb
from tests.support.snapshots import network_of


def assert_same_answer(got, want):
    assert (got.status, got.welfare) == ("optimal", pytest.approx(want.welfare, rel=1e-8))
    for table in ("setpoints", "buses", "nodes", "lines", "transformers", "sources", "binding"):
        for row, wanted in zip(getattr(got, table), getattr(want, table), strict=True):
            if table != "nodes" or (wanted.v_kv or 0) > 1e-6:
                for (name, value), (_, other) in zip(row, wanted, strict=True):
                    assert value == (pytest.approx(other, rel=1e-5, abs=1e-5) if isinstance(other, float) else other), (
                        name
                    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: feeders.lane(copies=2),
        lambda: network_of(suburb()),
        lambda: network_of(lane(by_matrices, i_max_a=40)),
    ],
    ids=["two islands", "every field", "four wires"],
)
def test_a_feeder_gives_the_same_answer_as_its_snapshot(make):
    snapshot, warnings = write_snapshot(make())
    assert warnings == []
    assert_same_answer(solved(snapshot), Result.model_validate(feeders.solved(make())))


def test_so_does_a_script_with_its_regulator_where_it_settled():
    options = Options(v_min_pu=0.92, v_max_pu=1.04)
    (snapshot, warnings), want = convert(SCRIPT, options), Result.model_validate(pipeline.solve(SCRIPT, options).result)
    assert_same_answer(solved(snapshot), want)
    assert "transformer.reg" in next(one.message for one in warnings if one.code == "regulators_fixed")
    assert snapshot["transformers"][0]["tap_pos"] == want.taps[0].tap_pos != 0


def test_readings_reach_what_the_script_had():
    snapshot = convert(SCRIPT, Options())[0]
    readings = {
        "transformers": [{"id": "transformer.reg", "tap_pos": 4}],
        "lines": [{"id": "line.loop", "open_end": "none"}],
        "shunts": [{"id": "capacitor.bank", "q_kvar": -300}],
        "loads": [{"id": "load.house", "p_kw": 6, "q_kvar": 1}],
    }
    edits = b"Transformer.reg.wdg=2 tap=1.025\nClose Line.loop 2\nCapacitor.bank.kvar=300\nLoad.house.kw=6 kvar=1"
    assert_same_answer(Loop(snapshot).post(**readings), solved(SCRIPT + edits, taps="held"))
    assert "implausible_reading" in warned(Loop(snapshot).post(transformers=[{"id": "transformer.can", "tap_pos": 1}]))


def test_what_a_snapshot_cannot_hold_is_named():
    feeder = feeders.lane()
    feeder.transformers[0].iron_winding = 0
    with pytest.raises(InputError, match=r"magnetising current.*'station'"):
        write_snapshot(feeder)
