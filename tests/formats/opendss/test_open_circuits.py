"""Numbers such as 1e99, which stand for an open circuit or for no limit."""

import json

import pytest

from opfd import pipeline
from opfd.formats.load import convert
from opfd.schemas.options import Options
from tests.support.opendss_engine import complexes, run

RING = """New Circuit.ring basekv=11 bus1=a mvasc3=90 mvasc1=80
New Line.north bus1=a bus2=b r1=1 x1=2 r0=3 x0=5
New Transformer.t buses=[b c.1.2.3.4] conns=[delta wye] kvs=[11 .4] kvas=[400 400] xhl=4
New Reactor.rod bus1=c.4 phases=1 r=5 x=0
New Load.works bus1=b kv=11 kw=900
New Load.farm bus1=b.2 phases=1 kv=6.35 kw=120
New Load.house bus1=c.1 phases=1 kv=.23 kw=1
"""
SOUTH, SOURCE = "New Line.south bus1=a bus2=b c1=0 c0=0 ", "New Vsource.second bus1=b basekv=11 pu=.99 "


def voltages(body):
    result = pipeline.solve(body.encode(), Options(v_min_pu=0.5, v_max_pu=1.5)).result
    assert result["status"] == "optimal"
    return {f"{node['bus']}.{node['node']}".upper(): 1e3 * node["v_kv"] for node in result["nodes"]}


@pytest.mark.parametrize("huge", ["1e12", "1e20", "1e99"])
@pytest.mark.parametrize(
    "typed",
    [
        SOUTH + "r1={0} r0={0}",
        SOUTH + "switch=yes r1=({0} 1000 *) r0=({0} 1000 *) c1=0 c0=0",
        SOUTH + "r1=1 x1=2 r0=3 x0={0}",
        SOUTH + "rmatrix=[1|0 {0}|0 0 1] xmatrix=[2|1 2|1 1 2] cmatrix=[0|0 0|0 0 0]",
        SOUTH + "normamps={0}",
        SOURCE + "r1=1 x1=9 r0=0 x0={0}",
        SOURCE + "z1=[1 9] z0=[{0} {0}]",
        SOURCE + "r1={0} x1=0 r0={0} x0=0",
        "Edit Transformer.t wdg=2 rneut={0} normhkva={0}",
        "Edit Transformer.t wdg=2 rneut=0 xneut={0}",
        "New Reactor.x bus1=a bus2=b r={0} x=0",
        "New Reactor.x bus1=a bus2=b r=1 x=2 rp={0}",
        "New Reactor.x bus1=a bus2=b z1=[1 2] z0=[0 {0}]",
        "New Fault.x bus1=b.1 r={0}",
        "Edit Load.works vmaxpu={0}",
        "New Generator.g bus1=b kv=11 kw=100 maxkvar={0} minkvar=-{0}",
        "New Storage.s bus1=b kv=11 kvar=20 kvarmax={0}",
    ],
)
def test_a_huge_number_gives_the_voltages_of_a_large_one(typed, huge):
    """The engine gets 1e8, because beyond about 1e15 it loses the smaller impedances to rounding."""
    circuit = run(RING + typed.format("1e8")).ActiveCircuit
    want = dict(zip(circuit.YNodeOrder, abs(complexes(circuit.YNodeVarray)), strict=True))
    script = RING + typed.format(huge)
    assert voltages(script) == pytest.approx(want, rel=1e-6, abs=1e-3)
    assert voltages(json.dumps(convert(script.encode(), Options())[0])) == pytest.approx(want, rel=1e-6, abs=1e-3)


@pytest.mark.parametrize("typed", ["mvasc3=1e99 mvasc1=1e99", "r1=0 x1=.01 r0=0 x0=1e99"])
def test_the_only_source_may_be_ideal_or_unearthed(typed):
    script = f"""New Circuit.works basekv=.4 bus1=a {typed}
        New Transformer.t buses=[a b] conns=[delta wye] kvs=[.4 .4] kvas=[100 100] xhl=4
        New Load.lamp bus1=b.1 phases=1 kv=.23 kw=9"""
    want = abs(complexes(run(script.replace("1e99", "1e6")).ActiveCircuit.YNodeVarray))
    assert list(voltages(script).values()) == pytest.approx(want, rel=1e-5)
