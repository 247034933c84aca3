"""How a script may be typed, what is refused, and what is only warned of."""

import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opfd.formats.opendss.syntax import pairs_of
from opfd.schemas.problem import InputError
from tests.support.opendss_engine import feeder_matrices
from tests.support.opendss_scripts import CABLES, HEAD, HOUSES, LANE, as_typed, codes, read, refusal

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=100)


def essence(feeder):
    return feeder_matrices(feeder), feeder.loads, feeder.device_connections, [bus.id for bus in feeder.buses]


@pytest.mark.parametrize(
    "house",
    [
        "NEW LOAD.HOUSE PHASES=1 BUS1=B.1 KV=0.23 KW=3 PF=0.95",
        "new object = 'load.house' ph = 1 , bus = b.1\tk = .23 kw= 3 pf =.95 ! pf=1",
        "n load.house 1 b.1 0.23 3 0.95 // kw=9",
        "New Load.house phases=1 b.1 (230 1000 /) kw={9 sqrt} pf=[0.95]",
        "New Load.house phases=1\n/* New Load.no\nkw=7 */\n~ bus1=b.1\nmore kv=0.23\n~kw=3\npf=0.95",
        "New Load.house phases=1 bus1=b.1 kv=0.23\nNew Monitor.m Line.first 1\nLoad.house.kw=3 pf=.95",
        "New Load.house phases=1 bus1=b.1.0 kv=0.23\nBatchEdit Load.^H\\D+e$ kw=3 pf=.95\nBatchEdit Load.x.* kw=9",
        "var @kw=1.5 @at=b\nNew Load.house phases=1 bus1=@at.1 kv=0.23 kw=(@kw 2 *) pf=.95",
        "New Load.house phases=1 bus1=b.1 kv=0.23 kw=6 pf=.95\nSolve\nShow voltages\nPlot\nSet loadm=p loadmu=.5",
    ],
)
def test_every_spelling_gives_one_feeder(house):
    assert essence(read(HEAD + CABLES + house + "\n" + HOUSES.partition("\n")[2])) == essence(read(LANE))


@pytest.mark.parametrize(
    "line",
    [
        "Spectrum.defaultload.numharm=1",
        "Edit Spectrum.pwm6 numharm=1\n~ %mag=[100]",
        "Edit TCC_Curve.tlink npts=2",
        "Edit LoadShape.default npts=2 mult=[1 2]",
        "New LoadShape.mine like=default",
        "Select GrowthShape.default",
    ],
)
def test_a_built_in_object_can_be_edited(line):
    assert essence(read(LANE + line)) == essence(read(LANE))


def test_a_built_in_shape_in_actual_kw_gives_its_peak():
    assert read(LANE + "Edit LoadShape.default mult=[2 5] useactual=y\nLoad.house.daily=default").loads[0].kva.real == 5


def test_clear_forgets_the_circuit():
    assert essence(read(f"{HEAD}New Load.old bus1=z\nSet loadmult=3\nClear\n{LANE}")) == essence(read(LANE))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("New Load.x bus1=b kww=3", "Did you mean 'kw'"),
        ("New Lode.x bus1=b\n~ kw=3", "Did you mean 'load'"),
        ("Frobnicate", "no command"),
        ("Set loadmultt=1", "no option"),
        ("New Line.x bus1=b bus2=c linecode=cabel", "Did you mean 'cable'"),
        ("Edit Load.hose kw=1", "Did you mean 'house'"),
        ("New Load.x bus1=b kw=lots", "neither a number"),
        ("New Load.x bus1=b kw=(1 0 /)", "neither a number"),
        ("New Load.x bus1=b kw=nan", "not a number"),
        ("New Load.x bus1=b pf=0", "pf is 0"),
        ("New Load.x bus1=b kv=0", "kv must"),
        ("New Load.x bus1=b.one", "whole numbers"),
        ("New Load.x bus1=b phases=1000000", "from 1 to 24"),
        ("New Load.x bus1=b model=8", "zipv"),
        ("New Load.x bus1=b\nOpen Load.x 1 2", "Open all or none"),
        ("New Line.x bus1=b bus2=c phases=2 rmatrix=[1|1 1] xmatrix=[1|1 1]", "no inverse"),
        ("New Line.x bus1=b bus2=c phases=2 rmatrix=[1 0 1]", "3 entries"),
        ("New Line.x bus1=b bus2=c length=-1", "negative"),
        ("New Transformer.x buses=[b c] xscarray=[0] %loadloss=0", "no inverse"),
        ("New Load.x bus1=b kw=1e99", "not a number between"),
        ("Edit Spectrum.mine numharm=1", "no spectrum"),
        ("New Transformer.x windings=3 buses=[b c d] %rs=[0 0 0] xhl=1 xht=1 xlt=4", "no inverse"),
        ("New Generator.x bus1=b model=6", "control=sgens"),
        ("New Generator.x bus1=b model=3 kvar=-5", "minkvar is above"),
        ("New UPFC.x bus1=b.1 bus2=c.1", "not supported"),
        ("New Isource.x bus1=b amps=3", "not supported"),
        ("New Vsource.x bus1=b frequency=50", "50 Hz"),
        ("New Circuit.second", "Clear"),
        ("Reduce", "drops Open and LoadMult, and invents ratings of 400 A"),
        ("Set cktmodel=positive", "changes the circuit"),
        ("Open Line.first 3", "no terminal 3"),
        ("Redirect lines.dss", "Send a ZIP"),
        ("BatchEdit Load.(a+)+$ kw=1", "could take very long"),
        ("BatchEdit Load.(a kw=1", "not a valid regular expression"),
    ],
)
def test_what_cannot_be_honoured_is_refused_with_its_line(line, words):
    [fault] = refusal(LANE + line).faults
    assert (fault.file, fault.line) == ("script", 6)
    assert words in fault.message


def test_faults_are_listed_together_and_only_up_to_a_bound():
    faults = refusal(LANE + "New Load.x kww=1\nNew Load.y bus1=b\n~ pff=1").faults
    assert [(fault.line, fault.id) for fault in faults] == [(6, "load.x"), (8, "load.y")]
    assert len(refusal(LANE + "Frobnicate\n" * 1000).faults) == 50


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("New CapControl.c capacitor=x\nNew InvControl.i", "ignored_control", "capcontrol.c, invcontrol.i"),
        ("Set DefaultBaseFrequency=50", "late_frequency", "line 6"),
        ("Edit Vsource.source frequency=50", "late_frequency", "50 Hz"),
        ("Solve mode=yearly", "one_instant", "line 6"),
        ("Update Load.house kw=9", "no_effect", "line 6"),
        ("Edit Circuit.lane pu=1.03", "no_effect", "line 6"),
        ("Edit Line.first units=feet", "unknown_unit", "line 6"),
        ('Edit Load.house yearly="" kw=9', "ignored_values", "line 6"),
        ("New Load.house kw=9", "defined_twice", "load.house"),
        ("Buscoords nowhere.csv", "no_coordinates", "line 6"),
        ("New Load.x bus1=b.1.2.3.4 kv=.4 rneut=1", "opendss_quirk", "load.x"),
    ],
)
def test_what_may_surprise_is_warned_of(line, code, words):
    [notice] = as_typed(LANE + line)[0].warnings
    assert (notice.code, words in notice.message) == (code, True)


def test_a_late_frequency_counts_from_the_start():
    fifty = "Set DefaultBaseFrequency=50\n"
    assert essence(read(LANE + fifty)) == essence(read(fifty + LANE)) != essence(read(LANE))


def test_an_element_that_is_not_modelled_may_be_disabled():
    assert codes(read(LANE + "New UPFC.x bus1=b.1\nDisable UPFC.x")) == []


def test_a_bus_has_the_nearest_base_or_else_its_own_voltage():
    script = """New Circuit.x basekv=11 pu=1.04 bus1=a
        New Transformer.t buses=[a b] kvs=[11 .42]
        New Transformer.u buses=[a c] kvs=[11 3]
        New Line.off bus1=b bus2=d enabled=no
        New Load.alone bus1=e kv=.69
        Set VoltageBases=[11 .4]"""
    levels = {bus.id: bus.vn_kv for bus in read(script).buses}
    assert levels == pytest.approx({"a": 11, "b": 0.4, "c": 3.12, "d": 0.4, "e": 0.69}, rel=1e-3)


@SEEDED
@given(
    st.lists(
        st.tuples(st.sampled_from(["", "kw", "%r"]), st.lists(st.sampled_from("ab1 .,=!/|")).map("".join)), max_size=5
    )
)
def test_quoted_values_come_back_whatever_is_in_them(pairs):
    pairs = [(name, value.strip()) for name, value in pairs if value.strip()]
    assert pairs_of(" ".join(f"{name}{'=' * bool(name)}[{value}]" for name, value in pairs) + " ! x=1") == pairs


@SEEDED
@given(
    st.lists(st.tuples(st.integers(0, len(LANE)), st.integers(0, 4), st.sampled_from([*' \n=.~(["|-0', "e99", "e-99"])))
)
def test_a_damaged_script_is_read_soundly_or_refused(changes):
    script = LANE
    for at, cut, put in changes[:3]:
        script = script[:at] + put + script[at + cut :]
    with contextlib.suppress(InputError):
        assert all(0 < bus.vn_kv < math.inf for bus in read(script).buses)
