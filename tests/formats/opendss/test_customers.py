"""Loads, generators, storage and PV systems against what the engine has them draw."""

import math
import random

import numpy as np
import pytest

from tests.support.opendss_engine import complexes, run
from tests.support.opendss_scripts import STIFF, as_typed, codes, over_lines, read

HEAD = (
    STIFF
    + """New LoadShape.actual npts=3 mult=[3 -5 4] qmult=[2 1 3] useactual=yes
New XYCurve.efficiency npts=3 xarray=[.1 .4 1] yarray=[.86 .93 .97]
New XYCurve.heat npts=2 xarray=[25 75] yarray=[1 .8]
"""
)
LOAD, GENERATOR = "New Load.x bus1=a kv=.4 ", "New Generator.x bus1=a kv=.4 "
PV, STORAGE = "New PVSystem.x bus1=a kv=.4 kva=10 ", "New Storage.x bus1=a kv=.4 kwrated=10 "


def share(model, exponent, m):
    if m > model.most:
        return model.most**model.edge_exponent * (m / model.most) ** 2
    if m > model.least:
        return m**exponent
    if m > model.low:
        return m * np.interp(m, (model.low, model.least), (model.low, model.least ** (model.edge_exponent - 1)))
    return m * m


def assert_draws_as_in_the_engine(script):
    """Compare the power of the script's last element."""
    circuit = run(script).ActiveCircuit
    volts = dict(zip(circuit.YNodeOrder, complexes(circuit.YNodeVarray), strict=True)) | {"A.0": 0}
    circuit.SetActiveElement(last := circuit.AllElementNames[-1].lower())
    feeder, running = as_typed(script)
    drawn = 0
    for load in (one for one in feeder.loads + running if one.id == last):
        for first, second in load.at.ports:
            m, model = abs(volts[f"A.{first}"] - volts[f"A.{second}"]) / (1e3 * load.at.kv), load.model
            p, q = load.kva.real * share(model, model.p_exponent, m), load.kva.imag * share(model, model.q_exponent, m)
            drawn += complex(p, q) / len(load.at.ports)
    assert drawn == pytest.approx(complexes(circuit.ActiveCktElement.Powers).sum(), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("pu", [0.7, 1.03, 1.2])
@pytest.mark.parametrize(
    "element",
    [
        *(f"{LOAD}kw=8 kvar=3 model={model} cvrwatts=.7 cvrvars=3 zipv=[.2 .3 .5 .6 .1 .3 0]" for model in range(1, 9)),
        *(f"{GENERATOR}kw=8 kvar=3 model={model}" for model in (1, 2, 4, 5)),
        STORAGE + "kw=5 pf=.9",
    ],
)
def test_each_model_at_each_voltage(element, pu):
    assert_draws_as_in_the_engine(f"{HEAD}Vsource.source.pu={pu}\n{element}\nSet loadmult=.8 genmult=.6")


CONNECTIONS = (
    *("phases=1 bus1=a.1 kv=.231", "phases=1 bus1=a.1.2", "phases=1 bus1=a.1.2 conn=delta"),
    *("phases=2 bus1=a.1.2", "phases=2 bus1=a.1.2.3 conn=delta", "conn=delta"),
)
INJECTORS = (
    *(f"{GENERATOR}kw=8 kvar=3 model={model}" for model in (1, 2, 4, 5)),
    *(f"{words} model={model}" for words in (PV + "pmpp=8 kvar=3", STORAGE + "kw=5 pf=.9") for model in (1, 2)),
)


@pytest.mark.parametrize("connection", CONNECTIONS)
def test_each_injector_in_each_connection(connection):
    for element in INJECTORS:
        assert_draws_as_in_the_engine(f"{HEAD}Vsource.source.pu=1.03\n{element} {connection}")


@pytest.mark.parametrize("pu", [0.7, 1.2])
@pytest.mark.parametrize("element", INJECTORS)
def test_one_phase_in_wye_follows_the_engine_outside_its_voltages(element, pu):
    assert_draws_as_in_the_engine(f"{HEAD}Vsource.source.pu={pu}\n{element} phases=1 bus1=a.1.2 kv=.4")


@pytest.mark.parametrize(("words", "warnings"), [("kv=.23 phases=1", ["opendss_quirk"]), ("phases=1 kv=.23", [])])
def test_a_generators_kv_before_its_phases_is_named(words, warnings):
    script = f"{HEAD}New Generator.x bus1=a.1 kw=5 {words}"
    assert_draws_as_in_the_engine(script)
    assert codes(read(script)) == warnings


_ANY = "kv=.23 kv=.4 conn=wye model=1 model=2 vminpu=.8 vmaxpu=1.02 pf=.9 pf=-.95 kvar=2 "
_INVERTER = _ANY + "kva=6 kva=12 kvarmax=1 wattpriority=y %cutout=10 %cutin=60 "
PROPERTIES = {
    LOAD: _ANY + "conn=delta kw=5 kva=7 xfkva=20 alloc=.3 kwh=7200 cfactor=3 model=3 model=5 model=6 status=fixed",
    GENERATOR + "kw=3 ": _ANY + "kw=5 kva=7 model=4 model=5 status=fixed",
    PV + "pmpp=9 ": _INVERTER + "pmpp=4 irradiance=.7 %pmpp=60 effcurve=efficiency varfollowinverter=y",
    STORAGE: _INVERTER + "kw=5 kw=-4 kwrated=8 %stored=50 kwhrated=30 state=charging state=dis %discharge=40",
}


def shuffled(start, seed):
    chance = random.Random(seed)
    typed = chance.choices(PROPERTIES[start].split(), k=chance.randint(2, 6))
    typed.insert(chance.randint(0, len(typed)), f"phases={chance.randint(1, 3)}")  # once: twice can crash the engine
    return start + over_lines(typed, chance)


@pytest.mark.parametrize("start", PROPERTIES)
def test_properties_in_any_order_draw_what_they_draw_in_the_engine(start):
    for seed in range(20):
        assert_draws_as_in_the_engine(HEAD + shuffled(start, seed))


@pytest.mark.parametrize(
    ("words", "warnings"),
    [("model=1", ["ignored_limit"]), ("model=2", ["opendss_quirk"]), ("conn=wye", []), ("enabled=no", [])],
)
def test_the_engines_third_in_a_delta_of_one_phase_is_named(words, warnings):
    assert codes(read(f"{HEAD}{GENERATOR}kw=8 phases=1 bus1=a.1.2 conn=delta {words}")) == warnings


@pytest.mark.parametrize(
    "element",
    [
        *(LOAD + words for words in ("", "kvar=1 kw=5", "kvar=1\n~ kw=5", "kw=5 kvar=1 pf=.9", "kva=10 pf=-.9")),
        *(LOAD + words for words in ("xfkva=20", "xfkva=20 pf=.9 alloc=.3", "kwh=7200 kwhdays=20 cfactor=3 pf=.9")),
        *(LOAD + words for words in ("kw=1 pf=.9 yearly=actual", "kw=1 daily=actual", "duty=actual kw=1")),
        *(LOAD + words for words in ("conn=delta", "phases=2", "phases=1 kv=.25", "phases=2 conn=ll bus1=a.1.2.3")),
        *(LOAD + words for words in ("status=fixed\nSet loadmult=.5", "\nSet year=3 %growth=4", "kv=1 vlowpu=.3")),
        *(LOAD + words for words in ("kvar=2 alloc=.3", "kw=5 alloc=.3", "kw=5 kvar=1\nSet AllocationFactors=.9")),
        LOAD + "xfkva=10\nSet AllocationFactors=.9",
        LOAD + "kw=4 kvar=2 model=2\nNew Load.y like=x bus1=a kv=.42\nDisable Load.x\nLoad.x.enabled=y kw=0 kvar=0",
        *(GENERATOR + f"kw=5 status={word}\nSet genmult=.5" for word in ("fixed", "exempt")),
        *(GENERATOR + words for words in ("", "kw=5", "kvar=1 kw=5", "kw=5 pf=-.9", "kw=5 conn=delta kv=.3")),
        *(PV + words for words in ("pmpp=1", "pmpp=1 %cutout=5", "pmpp=12", "pmpp=8 %pmpp=50", "pmpp=8 irrad=1.1")),
        *(PV + "pmpp=10 pf=.8 " + words for words in ("", "wattpriority=y", "pfpriority=y", "kvarmax=2", "kvar=-3")),
        PV + "pmpp=9 irradiance=.7 effcurve=efficiency p-tcurve=heat temperature=45",
        PV + "pmpp=9 p-tcurve=heat temperature=90",
        *(STORAGE + words for words in ("", "kw=15", "kw=-5", "kw=-5 %stored=50", "kvar=2", "kw=5 dispmode=follow")),
        *(
            f"{STORAGE}{asked} {limit}"
            for asked in ("kvar=4", "kvar=-12", "pf=.8", "kvar=4 kw=1", "kvar=4 kw=1 %cutout=20 %cutin=20")
            for limit in ("%pminnovars=15", "%pminkvarmax=50", "kvarmax=2 pfpriority=y", "varfollowinverter=y")
        ),
        STORAGE + "%cutout=10 kvar=2\n~ kw=4 %cutin=60",
        STORAGE + "kw=3 kvar=1\nNew Storage.y like=x bus1=a",
        PV + "pmpp=9 kvar=2 %pmpp=50\nNew PVSystem.y like=x bus1=a",
        *(GENERATOR + words for words in ("kw=5 daily=actual", "yearly=actual kw=5")),
        *(STORAGE + words for words in ("kw=5 kwrated=20", "state=dis pf=.9", "kw=8 %kwrated=50", "kw=8 kva=5")),
        *(
            STORAGE + words
            for words in ("kwhrated=100 kwhstored=10 kw=5", "effcurve=efficiency", "kw=2 %cutout=50 %cutin=50")
        ),
    ],
)
def test_each_way_to_give_a_power(element):
    assert_draws_as_in_the_engine(HEAD + element)


def test_a_pv_system_is_a_device_with_what_is_available():
    devices = read(HEAD + PV + "pmpp=9 irradiance=.5 kvarmax=4 kvarmaxabs=3\nNew PVSystem.off enabled=no").devices
    assert (devices.ids, devices.s_max.tolist()) == (["pvsystem.x"], [10])
    assert (devices.p_range.tolist(), devices.q_range.tolist()) == ([[0, 4.5]], [[-3, 4]])


@pytest.mark.parametrize("words", ["pmpp=1", "pmpp=4 %cutout=50", "pmpp=4 %cutout=50\n~ pf=1"])
def test_a_pv_system_below_its_cut_out_is_named(words):
    feeder = read(HEAD + PV + words)
    assert (feeder.devices.p_range.tolist(), codes(feeder)) == ([[0, 0]], ["cut_out"])


def test_generators_are_devices_only_if_asked():
    script = HEAD + GENERATOR + "kw=5 kva=7"
    assert [(load.id, load.at.band) for load in read(script).loads] == [("generator.x", (0, math.inf))]
    feeder = read(script + " model=3", control="sgens")
    assert (feeder.loads, feeder.devices.s_max.tolist(), feeder.devices.p_range.tolist()) == ([], [7], [[0, 5]])


@pytest.mark.parametrize(
    ("typed", "options", "band"),
    [
        ("", {}, (0.9, 1.1)),
        ("Set NormVminpu=.94", {}, (0.94, 1.1)),
        ("Set NormVminpu=.94 NormVmaxpu=1.04", {"v_max_pu": 1.07}, (0.94, 1.07)),
    ],
)
def test_the_band_is_the_options_or_else_the_files(typed, options, band):
    assert read(f"{HEAD}{LOAD}\n{typed}", **options).loads[0].at.band == band
