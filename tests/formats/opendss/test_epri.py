"""Spellings, orders of properties and names of version 10, against EPRI's OpenDSS."""

import random

import pytest

from opfd.formats.opendss.commands import COMMANDS, OPTIONS
from opfd.formats.opendss.elements.classes import CLASSES
from opfd.schemas.problem import InputError
from tests.formats.opendss.test_matrices import HEAD, LINE, TRANSFORMER
from tests.support.opendss_engine import epri_matrices, feeder_matrices, matrix_errors
from tests.support.opendss_epri import epri
from tests.support.opendss_scripts import as_typed, codes, over_lines, refusal

CODED, POLE = LINE + "linecode=mv3 length=2 ", LINE + "geometry=pole units=km "
ARM = "spacing=arm wires=[phase phase phase neutral] units=km "
NO_SEMICON, MIXED = "CNData.concentric.semiconlayer=no\n", "CNData.concentric TSData.taped CNData.concentric"
BANKS = ("New Capacitor.x bus1=a kv=11 kvar=300 ", "New Reactor.x bus1=a kv=11 kvar=300 ")

# The start of a command, two endings that mean the same, and the warning that the first one gets.
SYNONYMS = [
    *((CODED, f"units={word}", "units=m", None) for word in ("meters", "metres")),
    (CODED, "units=inches", "units=in", None),
    (CODED, "units=kfeet", "units=kft", None),
    (CODED, "units=millimeters", "units=mi", "opendss_quirk"),
    *((CODED, f"units={word}", "units=none", "unknown_unit") for word in ("f", "feet", "kilometers")),
    *((TRANSFORMER, f"conns=[delta {word}]", "conns=[delta wye]", None) for word in ("yg", "wye-g")),
    (TRANSFORMER, "conns=[dy wye]", "conns=[delta wye]", None),
    (TRANSFORMER, "conns=[delta star]", "conns=[delta wye]", "opendss_quirk"),
    (TRANSFORMER, "conns=[d y] leadlag=leading", "conns=[d y] leadlag=lead", None),
    (TRANSFORMER, "conns=[d y] leadlag=lagging", "conns=[d y]", None),
    (TRANSFORMER, "xhl=0", "xhl=7", "opendss_quirk"),
    (TRANSFORMER, "xht=0 xlt=0", "", None),
    (TRANSFORMER + "windings=3 buses=[a b c] ", "x13=0 x23=0", "xht=35 xlt=30", "opendss_quirk"),
    (POLE, "earthmodel=carsons", "earthmodel=carson", None),
    (POLE, "earthmodel=simple", "earthmodel=carson", "opendss_quirk"),
    ("Edit Vsource.source ", "model=idealised", "model=ideal", None),
    *((bank, "conn=delta phases=3", "phases=3 conn=delta", "engines_differ") for bank in BANKS),
    (BANKS[0], "conn=yg", "conn=wye", None),
]


def worst_error(script):
    return max(matrix_errors(as_typed(script)[0], epri_matrices(epri(script))).values())


@pytest.mark.parametrize(("start", "typed", "plain", "warning"), SYNONYMS)
def test_another_spelling_means_the_same(start, typed, plain, warning):
    feeder = as_typed(HEAD + start + typed)[0]
    assert feeder_matrices(feeder) == feeder_matrices(as_typed(HEAD + start + plain)[0])
    assert codes(feeder) == [warning] * bool(warning)


@pytest.mark.parametrize(
    "element",
    [
        *(start + typed for start, typed, _, _ in SYNONYMS),
        *(bank + "phases=1 conn=delta phases=3" for bank in BANKS),
        f"{POLE}earthmodel=carson\nNew Line.y bus1=b bus2=c geometry=pole units=km",
        TRANSFORMER + "\n~ xscarray=[0]",
        "New XfmrCode.z windings=3 xhl=2 xht=2 xlt=0\nNew Transformer.x xfmrcode=z buses=[a b c]",
        POLE + "epsrmedium=2.5",
        f"{POLE}epsrmedium=2.5\nNew Line.y bus1=b bus2=c geometry=pole units=km",
        f"{LINE}{ARM}epsrmedium=2.5",
        CODED + "epsrmedium=2.5 heightoffset=3 heightunit=ft",
        LINE + "spacing=arm conductors=[WireData.phase WireData.phase WireData.phase WireData.neutral] units=km",
        f"{NO_SEMICON}New LineGeometry.g 3 3 spacing=trench conductors=[{MIXED}]\n{LINE}geometry=g units=km",
        f"{NO_SEMICON}{LINE}spacing=trench cncables=[concentric concentric concentric] units=km epsrmedium=2",
        CODED + "switch=yes length=30 units=m",
        f"New LineCode.c rmatrix=[1|.2 1|.2 .2 1] c0=7\n{LINE}linecode=c",
        f"New LineCode.c rmatrix=[1|.2 1|.2 .2 1] nphases=3\n{LINE}linecode=c",
    ],
)
def test_an_element_has_the_engines_matrix(element):
    assert worst_error(HEAD + element) < 2e-6


def test_every_name_of_the_engine_is_known_and_in_its_order():
    read = [kind for kind, reader in CLASSES.items() if reader.PROPERTIES]
    new = [f"New {kind}.x" + " transformer=x" * (kind == "regcontrol") for kind in read]
    answer = epri("\n".join(["New Circuit.x", *new]))
    assert answer["properties"] == {
        kind: [name.lstrip("-") for name in CLASSES[kind].PROPERTIES.split()] for kind in read
    }
    assert set(answer["classes"]) == {*CLASSES, "solution"}
    for ours, theirs in ((COMMANDS.names, answer["commands"]), (OPTIONS.names, answer["options"])):
        assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize(
    "line",
    [
        "Set giscolor=FF0000 opendssviewer=no ncimqgain=2 ignoregenqlimits=no",
        "Set pypath=python debug=yes",
        "Transformer.x.bhpoints=2 bhcurrent=[0 1] bhflux=[0 1]",
        "New LoadShape.s mode=carryover",
        "New LineSpacing.unused detailed=no eqdistphph=4",
        "New RegControl.r transformer=x idle=yes fwdthreshold=50",
        "CountObj",
        "New DynamicExp.e varnames=[speed mass]\nNew Generator.g bus1=a DynamicEq=e speed=0 mass=(2 3 *)",
    ],
)
def test_what_is_new_in_version_10_and_changes_nothing_is_accepted(line):
    script = f"{HEAD}{TRANSFORMER}\n"
    assert feeder_matrices(as_typed(script + line)[0]) == feeder_matrices(as_typed(script)[0])


@pytest.mark.parametrize(
    "lines",
    [
        POLE + "heightoffset=3",
        f"LineSpacing.arm.detailed=no\n{LINE}{ARM}",
        LINE + "spacing=arm wires=[phase none phase neutral]",
        f"{LINE}\nBatchEdit Line..* length=3 where length>2",
        f"{TRANSFORMER}\nNew RegControl.r transformer=x reversible=yes idleforward=yes",
        "Set StateVar=Generator.g Frequency 59",
        "Set IgnoreGenQLimits=yes",
    ],
)
def test_what_is_new_in_version_10_and_is_not_modelled_is_refused_as_not_supported(lines):
    assert "not supported" in refusal(HEAD + lines).faults[0].message


PROPERTIES = {
    LINE: "linecode=mv3 linecode=fifty linecode=mv1 geometry=pole length=3 units=km units=ft r1=.5 x0=2 c1=12 b0=3 "
    "switch=y phases=1 phases=3 rmatrix=[1|.2,1|.2,.2,1] cmatrix=[9|-1,9|-1,-1,9] basefreq=50 rho=30",
    f"New LineCode.c {{}}\n{LINE}linecode=c length=2 units=km": "nphases=2 nphases=3 r1=.5 x0=2 c1=12 c0=7 b1=3 "
    "units=mi rmatrix=[1|.2,1|.2,.2,1] xmatrix=[2|1,2|1,1,2] cmatrix=[9|-1,9|-1,-1,9] basefreq=50 kron=y like=mv3",
    TRANSFORMER: "windings=2 windings=3 wdg=1 wdg=2 kv=6 kva=90 kvas=[50,60] %r=1 %loadloss=3 %rs=[1,2] tap=1.1 conn=d "
    "xhl=3 xht=9 xscarray=[5,6,7] xfmrcode=pole phases=1 %imag=2 normhkva=70",
    "New Capacitor.x ": "bus1=a bus1=a.2 bus2=b phases=1 phases=3 kv=11 kvar=200 cuf=3 conn=d numsteps=2 r=1 xl=9",
    "New Reactor.x ": "bus1=a bus2=b phases=1 phases=3 kv=11 kvar=200 conn=d r=1 x=9 z=[2,3] lmh=4 rp=90",
    "Edit Vsource.source ": "basekv=20 mvasc3=900 mvasc1=800 isc3=9000 isc1=8000 x1r1=7 r1=.4 x1=2 x0=3 z1=[1,2] "
    "z0=[2,5] puz1=[.1,.3] basemva=50",
}


def shuffled(start, seed):
    chance = random.Random(seed)
    typed = chance.choices(PROPERTIES[start].split(), k=chance.randint(2, 6))
    words = over_lines(typed, chance)
    return start.format(words) if "{}" in start else start + words


@pytest.mark.parametrize("start", PROPERTIES)
def test_properties_in_any_order_mean_what_they_mean_to_the_engine(start):
    compared = 0
    for seed in range(12):
        element = shuffled(start, seed)
        try:
            error = worst_error(HEAD + element)
        except InputError:
            continue
        compared += 1
        assert error < 2e-6, element
    assert compared >= 6
