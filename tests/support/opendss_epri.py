"""EPRI's OpenDSS as the judge of opfd's reader. It runs only scripts that the tests themselves have written.

Each script gets a process of its own, because this engine changes the working folder, keeps settings after `Clear`,
and may crash. That process runs this file.
"""

import json
import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

_SOLVE = ("set controlmode=off tolerance=1e-10 maxiterations=500", "solve")


def epri(script):
    """Return the engine's names, and its `volts` and `elements` after this script and one power flow."""
    import pytest

    if not find_spec("py_dss_interface"):
        pytest.skip("EPRI's engine is not installed; its wheels are for x86-64 only")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "script").write_text(script)
        command, at_home = [sys.executable, "-P", __file__], os.environ | {"HOME": folder}
        subprocess.run(command, cwd=folder, env=at_home, input=b"", capture_output=True, check=True, timeout=60)
        return json.loads(Path(folder, "answer").read_text())


def _element(engine, name):
    engine.circuit.set_active_element(name)
    element = engine.cktelement
    buses = [bus.partition(".")[0].lower() for bus in element.bus_names]
    return {
        "terminals": [(buses[k // element.num_conductors], node) for k, node in enumerate(element.node_order)],
        "matrix": element.y_prim,
        "powers": element.powers,
        "amps": element.norm_amps,
    }


def _properties(engine, name):
    engine.text(f"select {name}")
    return [one.lower() for one in engine.dsselement.property_names]


def _answer(folder):
    from py_dss_interface import DSS

    engine = DSS()
    os.chdir(folder)
    engine.dssinterface.allow_forms = 0
    lines = ["set defaultbasefrequency=60", *(folder / "script").read_text().splitlines(), *_SOLVE]
    for line in lines:
        engine.text(line.strip())
    executive, circuit = engine.dssexecutive, engine.circuit
    defined = [line.split()[1].lower() for line in lines if line.startswith("New ") and "Circuit." not in line]
    kinds = ("line.", "transformer.", "capacitor.", "reactor.", "fault.", "vsource.", "load.", "generator.")
    names = [one for one in map(str.lower, circuit.elements_names) if one.startswith((*kinds, "storage.", "pvsystem."))]
    flat = circuit.y_node_varray
    return {
        "volts": dict(zip(map(str.lower, circuit.y_node_order), zip(flat[::2], flat[1::2], strict=True), strict=True)),
        "elements": {name: _element(engine, name) for name in names},
        "properties": {name.partition(".")[0]: _properties(engine, name) for name in defined},
        "classes": [one.lower() for one in engine.dssinterface.classes],
        "commands": [executive.command(str(k + 1)).lower() for k in range(executive.num_commands)],
        "options": [executive.option(str(k + 1)).lower() for k in range(executive.num_options)],
    }


if __name__ == "__main__":
    here = Path.cwd()
    (here / "answer").write_text(json.dumps(_answer(here)))
    os._exit(0)  # The engine's own shutdown may hang.
