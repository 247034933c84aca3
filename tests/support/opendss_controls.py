"""Random feeders with local controls, and the comparison of their steady state with the OpenDSS engine's."""

import random
import re
from collections import defaultdict
from contextlib import suppress

import numpy as np
from dss import DSS, DSSException

from tests.support.opendss_feeders import random_feeder
from tests.support.solving import solved

# The engine's inverters are iterated slowly and to the end, so that it reaches the steady state of their curves.
PATIENT = (
    "deltaq_factor=0.1 deltap_factor=0.1 varchangetolerance=1e-7 voltagechangetolerance=1e-8 "
    "activepchangetolerance=1e-7"
)
MODES = ("mode=voltvar", "mode=voltwatt", "combimode=vv_vw", "mode=wattvar", "mode=wattpf")
CURVES = """
New XYCurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[0.6 0.6 0 0 -0.6 -0.6]
New XYCurve.vw npts=3 xarray=[0.5 1.02 1.12] yarray=[1 1 0.2]
New XYCurve.wv npts=3 xarray=[0 0.4 1] yarray=[0 0 -0.35]
New XYCurve.wp npts=3 xarray=[0 0.4 1] yarray=[-1 -1 -0.92]
"""
USES_CURVES = f"vvc_curve1=vv voltwatt_curve=vw wattvar_curve=wv wattpf_curve=wp {PATIENT}"
_TO_EARTH = re.compile(r"New PVSystem\.(\w+) (?:phases=\d )?bus1=\w+(?:\.\d)? kv=[\d.]+ (?:conn=wye )?kva")


def controlled_feeder(seed):
    """Return a random feeder whose PV systems to earth have InvControls, and which may have a switched bank."""
    script, chance = random_feeder(seed).script, random.Random(seed)
    lines = [script, CURVES, "BatchEdit PVSystem..* vminpu=0.5 vmaxpu=1.5"]
    for name in _TO_EARTH.findall(script):
        lines.append(f"Edit PVSystem.{name} {chance.choice(['pf=1', 'pf=1', 'pf=-0.95', 'wattpriority=yes'])}")
        words = f"refreactivepower={chance.choice(['varaval', 'varmax'])} {USES_CURVES}"
        words += f" voltwattyaxis={chance.choice(['pmpppu', 'pavailablepu', 'pctpmpppu', 'kvaratingpu'])}"
        lines.append(f"New InvControl.{name} derlist=[pvsystem.{name}] {chance.choice(MODES)} {words}")
    trunk = re.findall(r"New Line\.(\w+) bus1=\w+ bus2=(m\d+) ", script)
    if trunk and chance.random() < 0.7:
        lines += _switched_bank(chance, *chance.choice(trunk), float(re.search(r"basekv=(\S+)", script)[1]))
    return "\n".join(lines)


def _switched_bank(chance, line, bus, kv):
    steps, conn = chance.choice([(1, "wye"), (1, "delta"), (3, "wye")])
    states = sorted((chance.randint(0, 1) for _ in range(steps)), reverse=True)
    level, kvar = chance.uniform(117, 125), chance.uniform(-100, 200)
    phase = chance.choice(["1", "2", "avg", "max", "min"])
    ratio = kv / (0.12 if conn == "delta" and phase.isdigit() else 0.12 * 3**0.5)
    settings = chance.choice(
        [
            f"type=voltage terminal=2 on={level} off={level + 3}",
            f"type=kvar on={kvar} off={kvar - 400}",
            f"type=current ctratio=2 ctphase={phase} on={chance.uniform(8, 30)} off={chance.uniform(0, 2)}",
            "type=pf on=0.97 off=-0.9",
        ]
    )
    override = f"voltoverride=yes vmin={level - 3} vmax={level + 3}" if chance.random() < 0.3 else ""
    return [
        f"New Capacitor.bank bus1={bus} kv={kv} kvar=240 conn={conn} numsteps={steps} states={states}",
        f"New CapControl.bank capacitor=bank element=line.{line} {settings} ptratio={ratio} ptphase={phase} {override}",
    ]


def engine_voltages(script, mode="static"):
    """Return the phasor of each node in kV with the controls in this mode, or None if the engine does not settle."""
    for tolerance in (1e-10, 1e-7):  # A switch of a micro-ohm leaves more noise than the first allows.
        engine = DSS.NewContext()
        engine.AllowEditor = engine.AllowChangeDir = engine.AllowForms = False
        for line in ("set defaultbasefrequency=60", *script.splitlines()):
            engine.Text.Command = line
        engine.Text.Command = f"set mode=snap controlmode={mode} maxiterations=500 maxcontroliter=1000"
        with suppress(DSSException):
            engine.Text.Command = f"solve tolerance={tolerance}"
            if (circuit := engine.ActiveCircuit).Solution.Converged:
                return dict(zip(circuit.AllNodeNames, np.array(circuit.AllBusVolts).view(complex) / 1e3, strict=True))
    return None


def state_of(document, **options):
    return solved(document.encode() if isinstance(document, str) else document, goal="state", **options)


def voltages_of(result):
    rows = result["nodes"]
    return {
        f"{row['bus']}.{row['node']}": (row["v_kv"] or 0) * np.exp(1j * np.radians(row["va_deg"] or 0)) for row in rows
    }


def difference(result, reference):
    """Return the largest difference of a voltage between two nodes of a bus, as a share of the highest there.

    The voltage to earth counts only at a bus with one node, because in a grid without an earth it means nothing.
    """
    ours, by_bus, largest = voltages_of(result), defaultdict(list), 0.0
    for node, kv in reference.items():
        by_bus[node.partition(".")[0]].append((ours[node], kv))
    for pairs in by_bus.values():
        phasors = np.array(pairs + [(0, 0)] * (len(pairs) == 1))
        sizes = abs(phasors[:, None] - phasors)
        largest = max(largest, abs(sizes[..., 0] - sizes[..., 1]).max() / max(sizes.max(), 1e-3))
    return largest
