"""Power flows at moved taps are those of equations that are built for these taps."""

import numpy as np
import pytest

from opfd.grid.unbalanced.case import FeederCase
from opfd.grid.unbalanced.tap_flows import TapFlows
from tests.support.opendss_scripts import read

NO_OUTPUTS = np.empty(0, complex)


def regulated(xhl, conn="wye"):
    return f"""New Circuit.x basekv=11 pu=0.95 bus1=a
New Transformer.t buses=[a b] conns=[{conn} {conn}] kvs=[11 11] xhl={xhl} %loadloss={xhl} %noloadloss=0.2
New RegControl.r transformer=t winding=2 vreg=120 band=1 ptratio={52.92 if conn == "wye" else 91.66} r=2 x=1
New Line.l bus1=b bus2=c
New Load.l bus1=c.1.2 phases=1 kv=11 kw=300"""


@pytest.mark.parametrize(("xhl", "conn"), [(4, "wye"), (4, "delta"), (0.001, "wye"), (0.001, "delta")])
def test_moved_taps_give_the_flow_of_new_equations(xhl, conn):
    feeder = read(regulated(xhl, conn))
    flows = TapFlows(FeederCase.of(feeder))
    before = flows.solve(NO_OUTPUTS)[0]
    feeder.transformers[0].windings[1].tap -= 0.05
    volts, amperes = flows.solve(NO_OUTPUTS)
    want_volts, want_amperes = TapFlows(FeederCase.of(feeder)).solve(NO_OUTPUTS)
    assert abs(volts - before).max() > 100
    assert flows.has_floating_nodes == (conn == "delta")
    if conn == "delta":  # Compare the voltages between the phases of each bus.
        volts, want_volts = (np.diff(one[:-1].reshape(-1, 3)) for one in (volts, want_volts))
    assert volts == pytest.approx(want_volts, abs=0.05)
    assert amperes == pytest.approx(want_amperes, abs=1e-3)


def test_a_regulator_that_is_too_stiff_for_that_still_settles():
    stiff, usual = read(regulated(1e-11)), read(regulated(0.001))
    assert stiff.taps == usual.taps
    assert stiff.taps[0].position > 4
    assert not stiff.warnings
