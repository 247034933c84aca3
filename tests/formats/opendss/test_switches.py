"""What switches, fuses, relays and reclosers leave open."""

import pytest

from tests.support.opendss_engine import epri_matrices, matrix_errors
from tests.support.opendss_epri import epri
from tests.support.opendss_scripts import as_typed, codes

TIED = """New Circuit.x basekv=12.47 bus1=r
New Line.main bus1=r bus2=e
New Line.tie bus1=r bus2=e
New Line.two bus1=r bus2=e
"""
SWITCH, RELAY, FUSE = (f"New {kind}.x Line.tie 1 " for kind in ("SwtControl", "Relay", "Fuse"))
ALL = (0, 1, 2)
TIE, TIE_AND_TWO = {("tie", 1): ALL}, {("tie", 1): ALL, ("two", 1): ALL}

# Each script, the phases that are open by line and terminal, and the warning that it gets.
AS_IN_EPRIS_ENGINE = [
    (SWITCH + "state=open", TIE, None),
    (SWITCH + "action=open", TIE, None),
    (SWITCH + "normal=open", {}, "engines_differ"),
    (SWITCH + "normal=open\nSolve", {}, "engines_differ"),
    (SWITCH + "action=open normal=closed", TIE, "engines_differ"),
    (SWITCH + "normal=open state=closed", {}, None),
    (SWITCH + "normal=open state=open", TIE, None),
    (SWITCH + "normal=open\nReset", TIE, "opendss_quirk"),
    (SWITCH + "normal=open\nReset Monitors", {}, "engines_differ"),
    (SWITCH + "normal=open\nSolve mode=snap", TIE, "opendss_quirk"),
    (SWITCH + "normal=open lock=yes\nReset", {}, "engines_differ"),
    (SWITCH + "normal=open\n~ reset=yes", TIE, None),
    (SWITCH + "state=open\nSet mode=snap", TIE, None),
    (SWITCH + "state=closed\n~ state=open\nSet mode=snap", {}, "opendss_quirk"),
    (SWITCH + "state=open lock=yes", TIE, None),
    (SWITCH + "lock=yes state=open", {}, "locked_switch"),
    (SWITCH + "lock=yes action=open", {}, "locked_switch"),
    (SWITCH + "state=open lock=yes state=closed", TIE, "locked_switch"),
    (SWITCH + "action=open lock=yes", TIE, "locked_switch"),
    (SWITCH + "action=open\nSet ControlMode=off", TIE, "locked_switch"),
    (SWITCH + "state=open\nNew SwtControl.y like=x switchedobj=Line.two", TIE_AND_TWO, None),
    (SWITCH + "\nOpen Line.tie 1", TIE, None),
    (SWITCH + "\nOpen Line.tie 1\nDisable SwtControl.*\nReset", TIE, None),
    ("Open Line.tie 1\n" + SWITCH, {}, "opendss_quirk"),
    ("Open Line.tie 2\n" + SWITCH, {("tie", 2): ALL}, None),
    ("Open Line.tie 1\n" + FUSE, {}, "opendss_quirk"),
    (RELAY + "normal=open", {}, None),
    (RELAY + "Line.main 2 action=trip", {("main", 2): ALL}, None),
    (RELAY + "\nOpen Line.tie 1\nSet mode=snap", {}, "opendss_quirk"),
    (RELAY + "state=open\nNew Relay.y like=x monitoredobj=Line.two", TIE_AND_TWO, None),
    (FUSE + "state=[open closed open]", {("tie", 1): (0, 2)}, None),
    (FUSE + "state=open", {("tie", 1): (0,)}, "opendss_quirk"),
]
# The engine's build for Linux does not follow these as its manual says, or may crash on them.
AS_DOCUMENTED = [
    (SWITCH + "state=[open closed open]", {("tie", 1): (0, 2)}, None),
    (SWITCH + "open", TIE, "engines_differ"),
    (FUSE + "action=open", TIE, None),
    ("New Recloser.x Line.tie 1 Line.main 1 action=open", {("main", 1): ALL}, None),
    ("New Recloser.x Line.tie 1 reset=15 state=[closed open closed]", {("tie", 1): (1,)}, None),
    ("New Recloser.x Line.tie 1 lock=yes state=open", {}, "locked_switch"),
]


@pytest.mark.parametrize(("typed", "opened", "warning"), AS_IN_EPRIS_ENGINE + AS_DOCUMENTED)
def test_a_control_opens_the_right_phases_and_warns_of_a_surprise(typed, opened, warning):
    feeder = as_typed(TIED + typed)[0]
    ends = {(line.id[5:], terminal): end for line in feeder.lines for terminal, end in enumerate(line.ends, 1)}
    assert {where: end.open for where, end in ends.items() if end.open} == opened
    assert set(codes(feeder)) - {"ignored_control"} == {warning} - {None}


@pytest.mark.parametrize("typed", [typed for typed, _, _ in AS_IN_EPRIS_ENGINE])
def test_epris_engine_opens_the_same(typed):
    errors = matrix_errors(as_typed(TIED + typed)[0], epri_matrices(epri(TIED + typed)))
    assert max(errors.values()) < 2e-6
