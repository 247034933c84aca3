"""Generators of model 3, which hold their voltage."""

import pytest

from opfd import pipeline
from opfd.formats.load import convert
from opfd.schemas.options import Options
from opfd.studies.setpoints import study
from tests.support.opendss_engine import complexes, run
from tests.support.opendss_scripts import read
from tests.support.solving import warnings_of

VALLEY = """New Circuit.valley basekv=11 bus1=a mvasc3=120 mvasc1=100
New Transformer.t buses=[a r] kvs=[11 11] kvas=[8000 8000] xhl=1
New Line.upper bus1=r bus2=b r1=1.5 x1=3 r0=4 x0=9
New Line.lower bus1=b bus2=c r1=2 x1=2.5 r0=5 x0=8
New Load.town bus1=b kv=11 kw=1500 pf=.9
New Load.farm bus1=c.2 phases=1 kv=6.35 kw=150
"""
WEIR = "New Generator.weir bus1=c kv=11 model=3 "
WIDE = "maxkvar=2000 minkvar=-2000 "


def injected(feeder):
    return {load.id: -load.kva for load in feeder.loads if load.id.startswith("generator.")}


@pytest.mark.parametrize(
    "generators",
    [
        WEIR + f"kw=600 {WIDE}",
        WEIR + f"kw=600 vpu=.96 conn=delta {WIDE}",
        WEIR + f"kw=0 vpu=.98 {WIDE}\nSet genmult=.5",
        WEIR + "kw=600 vpu=1.05 maxkvar=300",
        WEIR + "kw=600 vpu=.9 minkvar=-100",
        WEIR + f"{WIDE} kw=300 pf=-.99 vpu=1.02\nSet genmult=.5",
        WEIR + "kw=300 pf=1",
        f"New Generator.one phases=1 bus1=c.2 kv=6.35 model=3 kw=100 vpu=.97 {WIDE}",
        f"{WEIR}kw=600 {WIDE}\nNew Generator.mill bus1=b kv=11 model=3 kw=200 vpu=.99 {WIDE}",
        f"{WEIR}kw=600 {WIDE}\nNew Generator.twin bus1=c kv=11 model=3 kw=200 vpu=1.01 maxkvar=150",
        f"{WEIR}kw=600 {WIDE}\nNew PVSystem.field bus1=b kv=11 kva=900 pmpp=900",
    ],
)
def test_it_settles_at_the_engines_power(generators):
    circuit = run(VALLEY + generators + "\nSet maxiterations=5000 tolerance=1e-11\nSolve").ActiveCircuit
    for name, kva in injected(read(VALLEY + generators)).items():
        circuit.SetActiveElement(name)
        assert kva == pytest.approx(-complexes(circuit.ActiveCktElement.Powers).sum(), abs=0.01)


@pytest.mark.parametrize("taps", ["file", "held", "optimised"])
def test_it_holds_its_voltage_behind_a_regulator(taps):
    script = f"{VALLEY}{WEIR}kw=600 {WIDE}\nNew RegControl.r transformer=t winding=2 vreg=108 ptratio=60"
    feeder = read(script, taps=taps)
    tap, [kva] = feeder.transformers[0].windings[1].tap, injected(feeder).values()
    assert (tap > 1) == (taps == "file")
    assert kva == pytest.approx(
        injected(read(f"{script}\nTransformer.t.wdg=2 tap={tap}", taps="held"))["generator.weir"]
    )


SUNNY = f"{VALLEY}{WEIR}kw=600 {WIDE}\nNew Line.spur c d r1=4 x1=2 r0=9 x0=6\nNew PVSystem.p 3 d 11 kva=1500 pmpp=1200"


@pytest.mark.parametrize("v_max_pu", [1.1, 1.05, 1.04])
def test_the_setpoints_keep_the_band_after_it_has_responded_to_them(v_max_pu):
    result = pipeline.solve(SUNNY.encode(), Options(v_max_pu=v_max_pu)).result
    assert (result["status"], list(warnings_of(result))) == ("optimal", [])
    [point] = result["setpoints"]
    circuit = run(f"{SUNNY}\nEdit PVSystem.p %pmpp={point['p_kw'] / 12} kvar={point['q_kvar']}").ActiveCircuit
    real_kv = abs(complexes(circuit.YNodeVarray)) / 1e3
    assert [node["v_kv"] for node in result["nodes"]] == pytest.approx(real_kv, rel=1e-6)
    assert real_kv[-3:].max() * 3**0.5 / 11 < v_max_pu + 1e-6


def test_a_result_that_it_would_still_respond_to_is_warned_of(monkeypatch):
    monkeypatch.setattr(study, "MOST_RESPONSES", 0)
    assert list(warnings_of(pipeline.solve(SUNNY.encode(), Options(v_max_pu=1.04)).result)) == ["regulator_would_move"]


def test_a_conversion_keeps_its_power_and_says_that_it_is_fixed():
    script = f"{VALLEY}{WEIR}kw=600 {WIDE}"
    document, notices = convert(script.encode(), Options())
    assert -document["loads"][-1]["q_kvar"] == pytest.approx(injected(read(script))["generator.weir"].imag)
    assert [notice.code for notice in notices] == ["regulators_fixed"]
