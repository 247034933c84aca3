"""Each kind of passive element against the matrix of DSS C-API, where that reads it as EPRI's OpenDSS does."""

import numpy as np
import pytest

from tests.support.opendss_engine import complexes, engine_matrices, matrix_errors, run
from tests.support.opendss_feeders import LIBRARY
from tests.support.opendss_scripts import as_typed

HEAD = "New Circuit.test basekv=11 bus1=a\n" + LIBRARY
HEAD += """New LineCode.fifty r1=.3 x1=.4 r0=.6 x0=1.2 c1=9 c0=4 units=mi basefreq=50 normamps=90
New LineSpacing.arm nconds=4 nphases=3 x=[-4 0 3 0] h=[28 28 28 24]
New XfmrCode.pole phases=1 windings=3 kvs=[6.35 .12 .12] kva=25 %rs=[.6 1.2 1.2] xhl=2 xht=2.1 xlt=1.4 %imag=.5 ppm=2
"""
LINE, TRANSFORMER = "New Line.x bus1=a bus2=b ", "New Transformer.x buses=[a b] kvs=[11 .4] kvas=[400 400] xhl=4 "
GEOMETRY = "New LineGeometry.g nconds=3 nphases=2 "
ELEMENTS = [
    LINE,
    LINE + "r1=.2 x1=.1 r0=.9 x0=.4 length=200 units=m",
    LINE + "phases=1 r1=.2 x1=.1 r0=.9 x0=.4 b1=30 b0=20",
    LINE + "phases=2 rmatrix=[2 | 1 2] xmatrix=(3 9 | 1 3) cmatrix='900 | -100 900'",
    LINE + "linecode=mv3 length=2500 units=ft",
    LINE + "units=kft length=3 linecode=fifty",
    LINE + "linecode=triplex length=.03",
    LINE + "linecode=mv3 switch=yes",
    "New Line.x a.1.2.3.4 b.3.1.2.0 lv4 0.3\nOpen Line.x 2 2",
    LINE + "linecode=mv3\nOpen Line.x 1",
    LINE + "linecode=mv3\nOpen Line.x 1\nClose Line.x term=1 cond=3",
    LINE + "linecode=mv3\nNew SwtControl.s Line.x 2 state=open",
    LINE + "linecode=mv3\nNew Fuse.s monitoredobj=Line.x state=[closed open closed]",
    LINE + "linecode=mv2 length=2\nNew Line.y like=x bus1=b bus2=c",
    *(f"Set EarthModel={model}\n{LINE}geometry=pole length=2 units=km" for model in ("fullcarson", "deri")),
    LINE + "geometry=pole rho=20 length=900",
    f"Set EarthModel=fullcarson\n{LINE}spacing=arm wires=[phase phase phase neutral] units=km\n"
    "New Line.y bus1=b bus2=c spacing=arm wires=[phase phase phase phase] units=km",
    LINE + "spacing=trench cncables=[concentric concentric concentric] units=km",
    LINE + "spacing=single tscables=[taped] wires=[neutral] units=km",
    f"{GEOMETRY}cond=1 cncable=concentric x=0 h=-4 cond=2 cncable=concentric x=.5 h=-4 cond=3 wire=neutral x=1 h=-4\n"
    f"{LINE}geometry=g units=mi",
    f"New LineGeometry.g nconds=4 nphases=3 spacing=arm wires=[phase phase phase neutral]\n{LINE}geometry=g units=km",
    f"Set EarthModel=carson\nNew LineGeometry.g like=pole\n{LINE}geometry=g units=km",
    f"New LineGeometry.g like=pole cond=4 wire=phase\n{LINE}geometry=g units=km earthmodel=fullcarson",
    *(f"{TRANSFORMER}conns=[{a} {b}] leadlag={c}" for a in ("wye", "ll") for b in ("y", "d") for c in ("lag", "euro")),
    "New Transformer.x buses=[b a] kvs=[.4 11] conns=[wye delta] %noloadloss=.3 %imag=1 taps=[1.05 .98]",
    TRANSFORMER + "wdg=2 bus=b.1.2.3.4 rneut=2 xneut=1 %r=.9",
    TRANSFORMER + "basefreq=50 xrconst=yes %imag=2",
    TRANSFORMER + "\nNew RegControl.r transformer=x winding=2 tapnum=-5",
    "New Transformer.x phases=2 buses=[a.1.2 b.1.2.3] conns=[wye delta] kvs=[11 .4]",
    "New Transformer.x phases=1 buses=[a.1.2 b.2.3] conns=[delta delta] kvs=[11 .4]",
    "New Transformer.x xfmrcode=pole buses=[a.2 b.1.0 b.0.2]",
    "New Transformer.x windings=4 buses=[a b c d] kvs=[11 4 2 .4] conns=[d y y d] xscarray=[5 8 9 6 7 4]",
    "New Capacitor.x bus1=a kv=11 kvar=300",
    "New Capacitor.x bus1=a kv=11 kvar=300 conn=delta r=2 xl=30",
    "New Capacitor.x bus1=a.1.2 phases=1 kv=11 kvar=100 conn=delta",
    "New Capacitor.x bus1=a phases=2 kv=11 kvar=100 conn=delta",
    "New Capacitor.x bus1=a bus2=a.4.4.4 kv=11 kvar=900 numsteps=3 states=[1 0 1] harm=[4.7 4.7 4.7]",
    "New Capacitor.x bus1=a bus2=a.4.4.4 kv=11 kvar=300\n~ bus1=a",
    "New Capacitor.x bus1=a conn=delta kv=11 kvar=300 numsteps=3",
    LINE + "linecode=mv2\nNew Line.y like=x bus1=b bus2=c\n~ length=2",
    "New Capacitor.x bus1=a bus2=b cuf=400",
    "New Capacitor.x bus1=a phases=2 cmatrix=[4 | -1 4]",
    "New Capacitor.x bus1=a kv=11 kvar=300 basefreq=50",
    "New Reactor.x bus1=a kv=11 kvar=200 conn=delta",
    "New Reactor.x bus1=a kv=11 kvar=200 conn=delta conn=wye",
    "New Capacitor.x bus1=a kv=11 kvar=300 conn=delta\n~ conn=wye",
    "New Capacitor.x kv=11 kvar=300 conn=delta\n~ conn=wye bus1=a",
    "New Capacitor.x bus1=a kv=11 kvar=300 conn=delta\nNew Capacitor.y like=x bus1=b conn=wye",
    "New Reactor.x bus1=a bus2=b r=.1 x=2 rp=50",
    "New Reactor.x bus1=a bus2=b z1=[1 2] z0=[3 7] z2=[1 3]",
    "New Reactor.x bus1=a bus2=b phases=2 rmatrix=[2|1 2] xmatrix=[5|2 5]",
    "New Reactor.x bus1=a bus2=b phases=2 rmatrix=[2|1 2] xmatrix=[5|2 5] parallel=yes",
    "New Reactor.x bus1=a.4 phases=1 lmh=3",
    "New Fault.x bus1=a.2 r=40",
    "New Fault.x bus1=a.2 r=40 ontime=.2",
    "New Fault.x bus2=a.1 bus1=a.2 r=40",
    "New Fault.x bus1=a.2 bus2=a.1 r=40\n~ bus1=a.3",
    "Edit Vsource.source mvasc3=200 mvasc1=150 x1r1=6 x0r0=2",
    "Edit Vsource.source isc3=3000 isc1=5\n~ basekv=12",
    "Edit Vsource.source z1=[1 4] z2=[1 5] z0=[2 9]",
    "Edit Vsource.source puz1=[.01 .1] basemva=10",
    "Edit Vsource.source model=ideal",
    "Edit Circuit.test mvasc3=200 mvasc1=150",
    f"{LINE}\nNew Line.y bus1=b bus2=c\nBatchEdit Line.x length=2\n~ length=3",
    f"{LINE}\nNew Line.y enabled=no like=x bus1=b bus2=c",
    "New Vsource.x phases=1 bus1=b.1 bus2=b.2 basekv=.24 mvasc3=5 mvasc1=5",
]


def worst_error(script):
    errors = matrix_errors(as_typed(script)[0], engine_matrices(run(script).ActiveCircuit))
    return max((error, name) for name, error in errors.items())


@pytest.mark.parametrize("element", ELEMENTS)
def test_an_element_has_the_engines_matrix(element):
    assert worst_error(HEAD + element)[0] < 2e-6


@pytest.mark.parametrize("words", ["pu=1.04 angle=30", "sequence=negative", "sequence=zero", "phases=1", "phases=2"])
def test_a_source_has_the_engines_voltages(words):
    script = f"New Circuit.test basekv=11 {words} bus1=a r1=1 x1=1 r0=1 x0=1"
    volts = complexes(run(script).ActiveCircuit.YNodeVarray)
    np.testing.assert_allclose(1e3 * as_typed(script)[0].source_circuits[0].kv, volts, atol=1e-3)


@pytest.mark.parametrize(
    ("words", "amps"),
    [
        ("", np.inf),
        ("normamps=50", 50),
        ("linecode=mv1", np.inf),
        ("linecode=mv3", 260),
        ("linecode=mv3 normamps=0", np.inf),
        ("geometry=pole", 300),
        ("normamps=50 geometry=pole", 50),
        ("spacing=trench cncables=[concentric concentric concentric]", 250),
    ],
)
def test_a_line_has_a_current_limit_only_where_one_is_typed(words, amps):
    assert as_typed(HEAD + LINE + words)[0].lines[0].i_max_a == amps
