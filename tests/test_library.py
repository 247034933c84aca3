import gzip
import json
import logging
import subprocess
import sys
import threading
import time
from datetime import UTC, datetime
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pytest

import opfd
import opfd.client
from opfd import library, pipeline
from tests.support.matpower_cases import THREE_BUSES
from tests.support.service import environment
from tests.support.street import streets

VILLAGE = Path(__file__).parents[1] / "examples" / "village.json"


def test_the_public_names():
    assert opfd.__all__ == ["InputError", "Options", "Result", "Validation", "__version__", "solve", "validate"]
    assert opfd.client.__all__ == ["Client", "ClientError", "JobError", "RefusedError", "UnreachableError"]


def test_importing_loads_no_solver():
    code = "import sys, opfd, opfd.client, opfd.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], env=environment(), text=True).split()
    assert "opfd.client.routes" in loaded
    assert not {"numpy", "numba", "scipy", "opfd.solver", "opfd.pipeline"} & set(loaded)


def test_a_path_bytes_and_a_mapping_give_the_same_result():
    content = VILLAGE.read_bytes()
    first = opfd.solve(VILLAGE)
    assert isinstance(first, opfd.Result)
    assert (first.status, first.within_limits, len(first.setpoints)) == ("optimal", True, 22)
    for grid in (str(VILLAGE), content, gzip.compress(content), MappingProxyType(json.loads(content))):
        assert opfd.solve(grid).setpoints == first.setpoints


def test_a_mapping_may_hold_numpy_numbers_and_a_datetime():
    snapshot = streets(timestamp=datetime(2026, 6, 21, 12, tzinfo=UTC))
    snapshot["devices"][0] |= {"s_max_kva": np.int64(15), "p_max_kw": np.float32(14), "in_service": np.True_}
    result = opfd.solve(snapshot)
    assert result.timestamp == "2026-06-21T12:00:00+00:00"
    assert result.setpoints == opfd.solve(streets()).setpoints


@pytest.mark.parametrize("missing", [float("nan"), np.float32("nan")])
def test_a_limit_of_nan_does_not_become_no_limit(missing):
    snapshot = streets()
    snapshot["lines"][2]["i_max_a"] = missing
    with pytest.raises(opfd.InputError) as refusal:
        opfd.solve(snapshot)
    assert [fault.pointer for fault in refusal.value.faults] == ["/lines/2/i_max_a"]


def test_options_reach_the_solver():
    result = opfd.solve(streets(), max_iterations=1, rho_initial=7, detail="setpoints")
    assert (result.status, result.buses, result.history[0].rho) == ("iteration_limit", None, 7)


def test_every_wrong_option_is_named():
    with pytest.raises(opfd.InputError) as refusal:
        opfd.solve(VILLAGE, time_limit=5, tolerance=-1)
    assert "There is no option 'time_limit'. Did you mean 'time_limit_s'?" in str(refusal.value)
    assert "The option tolerance is -1." in str(refusal.value)


@pytest.mark.parametrize(("grid", "advice"), [('{"buses": []}', "encode"), (THREE_BUSES, "encode"), (0, "not int")])
def test_what_is_no_grid_is_a_type_error(grid, advice):
    with pytest.raises(TypeError, match=advice):
        opfd.solve(grid)


def test_validate_counts_and_refuses():
    validation = opfd.validate(THREE_BUSES.encode())
    assert (validation.format, validation.counts["buses"], validation.islands[0].meshed) == ("matpower", 3, True)
    with pytest.raises(opfd.InputError):
        opfd.validate(THREE_BUSES.encode(), format="snapshot")


def test_compiling_is_announced_once_and_is_outside_the_time_limit(monkeypatch, caplog):
    pipeline.warm_up()
    monkeypatch.setattr(library, "_warm", threading.Event())
    monkeypatch.setattr(pipeline, "kernels_are_compiled", lambda: False)
    monkeypatch.setattr(pipeline, "warm_up", lambda: time.sleep(1.1))
    with caplog.at_level(logging.WARNING, "opfd"):
        assert [opfd.solve(streets(), time_limit_s=1).status for _ in range(2)] == ["optimal", "optimal"]
    assert [record.message.startswith("Compiling") for record in caplog.records] == [True]
