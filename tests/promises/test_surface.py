"""A program written against a release keeps working in every later one."""

import copy

import pytest

from tests.promises import releases
from tests.promises.surface import breaks, surface


@pytest.mark.parametrize("release", releases.RELEASES)
def test_nothing_that_was_released_is_gone(release):
    assert breaks(releases.read_json(release, "surface"), surface()) == []


def model(name, *path):
    return "openapi", "components", "schemas", name, *path


GONE = object()


@pytest.mark.parametrize(
    ("path", "value", "named"),
    [
        (("openapi", "paths", "/v1/validate"), GONE, "POST /v1/validate"),
        (("openapi", "paths", "/v1/solve", "post", "parameters", 0), GONE, "POST /v1/solve ?format"),
        (model("Setpoint", "properties", "q_kvar"), GONE, "Setpoint.q_kvar"),
        (model("Setpoint", "properties", "p_kw", "type"), "string", "Setpoint.p_kw: its type"),
        (model("Run", "properties", "purpose", "enum", 0), "tepid", "Run.purpose: its choices"),
        (model("Load", "required"), ["id", "bus", "p_kw", "q_kvar"], "Load.q_kvar: whether it is required"),
        (model("Bus", "properties", "vn_kv", "maximum"), 100, "Bus.vn_kv: its bounds"),
        (model("Bus", "properties", "v_max_pu", "default"), 1.05, "Bus.v_max_pu: its default"),
        (("commands", "solve", "--json"), GONE, "opfd solve --json"),
        (("exit_codes", "INFEASIBLE"), 5, "exit code INFEASIBLE"),
        (("settings", 0), "renamed", "setting allow_unauthenticated"),
        (("names", "opfd.validate"), GONE, "opfd.validate"),
        (("names", "opfd.client.Client", "calls", "solve", 1, "name"), "net", "opfd.client.Client.solve"),
    ],
)
def test_each_kind_of_break_is_noticed(path, value, named):
    released = releases.read_json("ac36f4b", "surface")
    owner = changed = copy.deepcopy(released)
    for step in path[:-1]:
        owner = owner[step]
    if value is GONE:
        del owner[path[-1]]
    else:
        owner[path[-1]] = value
    assert breaks(released, changed) == [named]
