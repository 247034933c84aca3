"""What `warm_up` compiles serves every input, so that no request waits for the compiler."""

import json
import subprocess
import sys

import pandapower
import pandapower.networks
from numba.core.dispatcher import Dispatcher

from opfd import pipeline
from opfd.formats.snapshot.measurements import apply_measurements, dump_readings, with_readings
from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.schemas.options import Options
from tests.support.feeders import everything, lane
from tests.support.grids import random_snapshot
from tests.support.matpower_cases import MATPOWER
from tests.support.opendss_feeders import random_feeder
from tests.support.service import environment
from tests.support.snapshots import EXAMPLES, hamlet


def versions():
    """The compiled versions of each kernel that Python calls."""
    modules = [module for name, module in sys.modules.items() if name.startswith("opfd.")]
    kernels = {value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)}
    return {
        f"{kernel.__module__}.{kernel.__name__}": len(kernel.overloads)
        for kernel in kernels
        if kernel.targetoptions.get("inline") != "always"
    }


def test_each_kernel_is_compiled_once_and_by_the_warm_up():
    pipeline.warm_up()
    pipeline.warm_up_unbalanced()
    warm = versions()
    counts = dict(warm)
    assert counts.pop("opfd.jit.pinning._pin_from_python") == 3  # the ordering, and each network model's problem
    assert set(counts.values()) == {1, 2}  # the kernels that take a model have a version for each network model

    lone_bus = {"buses": [{"id": "a", "vn_kv": 20}], "sources": [{"id": "grid", "bus": "a"}]}
    bodies = [json.dumps(grid).encode() for grid in (hamlet(), lone_bus, *map(random_snapshot, range(20)))]
    bodies.append(bodies[0].replace(b'"p_kw"', b'"P_KW"'))
    bodies += [(MATPOWER / "data" / f"{name}.m").read_bytes() for name in ("case30pwl", "case85")]
    bodies.append(pandapower.to_json(pandapower.networks.example_multivoltage()).encode())
    for body in bodies:
        pipeline.validate(body, Options())
        pipeline.solve(body, Options())
        pipeline.solve(body, Options(max_iterations=1))
    pipeline.solve(bodies[0], Options(formulation="line_end"))
    stored = read_snapshot((EXAMPLES / "village.json").read_bytes())
    measured = apply_measurements(stored, (EXAMPLES / "village-measurements.json").read_bytes()).tables
    pipeline.solve_network(network_from_snapshot(with_readings(stored, dump_readings(measured))), Options())

    for seed in range(8):
        pipeline.solve(random_feeder(seed).script.encode(), Options(v_max_pu=1.02))
    islands = lane(copies=2)
    islands.loads[1].kva *= 1000
    for feeder in (everything(), islands, lane(0)):
        pipeline.solve_network(feeder, Options())

    assert versions() == warm


def test_a_balanced_grid_waits_for_nothing_of_the_unbalanced_model():
    code = (
        "import sys, opfd; from opfd.solver.newton.steps import maximise; opfd.solve(sys.argv[1]); "
        "print(len(maximise.overloads), 'scipy.sparse' in sys.modules)"
    )
    command = [sys.executable, "-c", code, EXAMPLES / "village.json"]
    assert subprocess.check_output(command, env=environment(), text=True).split() == ["1", "False"]
