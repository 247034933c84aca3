"""The voltage bases of buses and customers behind taps."""

import json

import pytest

from opfd import pipeline
from opfd.formats.load import convert
from opfd.schemas.options import Options
from tests.support.opendss_engine import complexes, run
from tests.support.opendss_scripts import read
from tests.support.solving import warnings_of


def boosted(count, tap=1.1, kw=2500):
    """Return a 20 kV line on which each of `count` boosters makes up for the drop before it."""
    lines = ["New Circuit.long basekv=20 pu=1.04 bus1=b0"]
    for k in range(count):
        lines.append(f"New Line.l{k} bus1=b{k} bus2=a{k} r1=13 x1=5 r0=20 x0=15 c1=0 c0=0")
        lines.append(f"New Transformer.t{k} buses=[a{k} b{k + 1}] kvs=[20 20] kvas=[9e3 9e3] xhl=.1 taps=[1 {tap}]")
    return "\n".join([*lines, f"New Load.end bus1=b{count} kv=20 kw={kw} pf=1 vminpu=.7", ""])


@pytest.mark.parametrize(("bases", "kv"), [("20", 20), ("20 24 27.6", 20), ("0", 20.8)])
@pytest.mark.parametrize(("count", "tap"), [(1, 1.1), (2, 1.1), (4, 1.1), (4, 0.9)])
def test_a_tap_does_not_change_the_base_of_the_buses_behind_it(count, tap, bases, kv):
    levels = [bus.vn_kv for bus in read(f"{boosted(count, tap)}Set VoltageBases=[{bases}]").buses]
    assert levels == pytest.approx([kv] * len(levels), rel=1e-3)


def test_a_tap_that_is_part_of_the_turns_ratio_does():
    assert read(f"{boosted(1, 0.5)}Set VoltageBases=[20 10]").buses[-1].vn_kv == 10


@pytest.mark.parametrize("converted", [False, True])
@pytest.mark.parametrize("count", [2, 4])
def test_a_kv_that_is_out_by_root_3_is_corrected_behind_raised_taps(count, converted):
    script = f"{boosted(count)}New Load.barn bus1=b{count}.1 phases=1 kv=20 kw=2 model=2\nSet VoltageBases=[20]"
    body = json.dumps(convert(script.encode(), Options())[0]) if converted else script
    result = pipeline.solve(body.encode(), Options()).result
    assert (result["status"], list(warnings_of(result))) == ("optimal", ["kv_corrected"])
    volts = abs(complexes(run(script).ActiveCircuit.YNodeVarray)[-1])
    assert result["nodes"][-1]["vm_pu"] == pytest.approx(volts * 3**0.5 / 20e3, abs=1e-6)


def test_so_is_one_behind_lowered_taps():
    script = f"{boosted(3, 0.92, -2200)}New Load.barn bus1=b3 kv=11.547 kw=2 model=2\nSet VoltageBases=[20]"
    result = pipeline.solve(script.encode(), Options()).result
    assert (result["status"], list(warnings_of(result))) == ("optimal", ["kv_corrected"])
