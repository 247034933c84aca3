"""Where regulators come to rest, against the engine with its controls on."""

import pytest

from tests.support.opendss_engine import run
from tests.support.opendss_feeders import LIBRARY
from tests.support.opendss_scripts import codes, read

FEEDER = f"""New Circuit.x basekv=12.47 bus1=s mvasc3=200 mvasc1=180{LIBRARY}
New Transformer.t buses=[s r] kvs=[12.47 12.47] kvas=[8000 8000] xhl=1 %loadloss=.1
New Line.main bus1=r bus2=e linecode=mv3 length=6 units=km
New Load.a bus1=e.1 phases=1 kv=7.2 kw=900 pf=.9
New Load.b bus1=e.2 phases=1 kv=7.2 kw=500 pf=.9
New Load.c bus1=e.3 phases=1 kv=7.2 kw=700 pf=.95
"""
REGULATED = FEEDER + "New RegControl.r transformer=t winding=2 vreg=122 band=2 ptratio=60 ctprim=300 "


def controlled(script):
    engine = run("New Circuit.none")
    for line in ("Clear", *script.splitlines(), "Solve maxcontroliter=100"):
        engine.Text.Command = line
    return engine


def engine_tap(script):
    engine = controlled(script)
    transformers = engine.ActiveCircuit.Transformers
    transformers.Name, transformers.Wdg = "t", 2
    return transformers.Tap


@pytest.mark.parametrize(
    ("words", "warnings"),
    [
        ("r=3 x=6 ptphase=max", []),
        ("r=5 x=9 vlimit=125", []),
        ("bus=e.3", []),
        ("bus=e ptphase=max", ["opendss_quirk"]),
        ("bus=e.3.1.2 ptphase=min", ["opendss_quirk"]),
    ],
)
def test_a_regulator_settles_at_the_engines_tap(words, warnings):
    feeder = read(REGULATED + words)
    assert feeder.transformers[0].windings[1].tap == pytest.approx(engine_tap(REGULATED + words))
    assert codes(feeder) == warnings


@pytest.mark.parametrize(
    "commands",
    [
        "Solve\nBatchEdit RegControl..* enabled=no",
        "Solve\nRegControl.r.maxtapchange=0",
        "Solve\nRegControl.r.band=2",
        "Disable RegControl.r\nSolve",
        "Solve controlmode=off\nDisable RegControl.r",
        "CalcVoltageBases\nDisable RegControl.r",
    ],
)
def test_a_tap_that_only_an_earlier_solve_has_moved_is_warned_of(commands):
    feeder = read(script := f"{REGULATED}r=3 x=6\n{commands}")
    differs = feeder.transformers[0].windings[1].tap != pytest.approx(engine_tap(script))
    assert codes(feeder) == ["stopped_regulator"] * differs
