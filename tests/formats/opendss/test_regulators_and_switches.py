"""Where regulators and switches come to rest, against the engine with its controls on."""

import pytest

from tests.support.opendss_engine import run
from tests.support.opendss_feeders import LIBRARY
from tests.support.opendss_scripts import as_typed, codes, read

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


TIED = FEEDER + "New Line.tie bus1=r bus2=e switch=yes\nNew "
SECOND_TIE = "New Line.two bus1=r bus2=e switch=yes\nNew "
NO_TRIP = "phasetrip=9000 groundtrip=9000"


@pytest.mark.parametrize(
    "control",
    [
        "SwtControl.x Line.tie 1 normal=open",
        "SwtControl.x Line.tie 1 open",
        "SwtControl.x Line.tie 1 normal=open state=closed",
        "SwtControl.x Line.tie 1 normal=closed action=open",
        "SwtControl.x Line.tie 1 action=open normal=closed",
        "SwtControl.x Line.tie 1 state=open lock=yes",
        f"Relay.x Line.tie 1 {NO_TRIP} normal=open",
        f"Relay.x Line.tie 1 Line.main 2 {NO_TRIP} state=open",
        f"Recloser.x Line.tie 1 Line.main 1 {NO_TRIP} action=open",
        "Fuse.x Line.tie 1 Line.main 1 ratedcurrent=9000 state=[open closed open]",
        "Fuse.x Line.tie 1 ratedcurrent=9000 state=open",
        "SwtControl.x Line.tie 1 lock=yes\n~ lock=no state=open",
        "SwtControl.x Line.tie 2\nNew SwtControl.y like=x state=open",
        f"SwtControl.x Line.tie 2 action=open\n{SECOND_TIE}SwtControl.y like=x switchedobj=Line.two",
        f"SwtControl.x Line.tie 2 normal=open\n{SECOND_TIE}SwtControl.y like=x switchedobj=Line.two action=close",
        f"SwtControl.x Line.tie 2 state=open\n{SECOND_TIE}SwtControl.y like=x switchedobj=Line.two",
        f"Relay.x Line.tie 2 {NO_TRIP} state=open\n{SECOND_TIE}Relay.y like=x monitoredobj=Line.two",
        f"Recloser.x Line.tie 2 {NO_TRIP}\nNew Recloser.y like=x state=open",
    ],
)
def test_a_control_opens_what_it_opens_in_the_engine(control):
    assert "locked_switch" not in codes(opened_as_in_the_engine(TIED + control))


@pytest.mark.parametrize(
    "words",
    [
        "lock=yes state=open",
        "state=open lock=yes state=closed",
        "lock=yes state=open lock=no",
        "lock=yes\nNew SwtControl.y like=x state=open",
    ],
)
def test_a_locked_switch_keeps_its_state(words):
    assert "locked_switch" in codes(opened_as_in_the_engine(f"{TIED}SwtControl.x Line.tie 1 {words}"))


def opened_as_in_the_engine(script):
    engine, feeder = controlled(script), as_typed(script)[0]
    for line in feeder.lines:
        engine.ActiveCircuit.SetActiveElement(line.id)
        is_open = engine.ActiveCircuit.ActiveCktElement.IsOpen
        theirs = [tuple(k for k in range(3) if is_open(terminal, k + 1)) for terminal in (1, 2)]
        assert [opened for _, _, opened in line.ends] == theirs
    return feeder


def test_a_fuses_action_opens_every_phase():
    """Not run in the engine, where this writes past the end of an array and may crash a later test."""
    main, tie = as_typed(TIED + "Fuse.x Line.tie 1 action=open")[0].lines
    assert (main.ends[0].open, tie.ends[0].open) == ((), (0, 1, 2))


@pytest.mark.parametrize("words", ["lock=yes", "enabled=no", "\nDisable SwtControl.x", "\nSet ControlMode=off"])
def test_a_switch_that_the_engine_would_leave_alone_is_warned_of(words):
    assert "locked_switch" in codes(as_typed(f"{TIED}SwtControl.x Line.tie 1 action=open {words}")[0])
