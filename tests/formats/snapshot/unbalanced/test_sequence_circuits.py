"""A transformer with `z0_percent` is modelled by its sequence circuits."""

import json

import pytest

from opfd.pipeline import solve
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError


def solved(**fields):
    plate = {"sn_kva": 250, "vn_hv_kv": 20, "vn_lv_kv": 0.4, "vk_percent": 5, "vkr_percent": 3, "pfe_kw": 0.5}
    snapshot = {
        "buses": [{"id": "mv", "vn_kv": 20}, {"id": "lv", "vn_kv": 0.4}],
        "sources": [{"id": "grid", "bus": "mv", "r_ohm": 1, "x_ohm": 8}],
        "transformers": [{"id": "t", "hv_bus": "mv", "lv_bus": "lv"} | plate | fields],
        "loads": [{"id": "oven", "bus": "lv", "phases": "a", "p_kw": 30}],
    }
    return solve(json.dumps(snapshot).encode(), Options()).result


@pytest.mark.parametrize("group", ["Dyn11", "Dyn5", "YNyn0", "YNyn4"])
def test_equal_sequences_give_the_same_as_the_coils(group):
    coils, circuits = solved(vector_group=group), solved(vector_group=group, z0_percent=[[1.5, 2], [1.5, 2]])
    for column, tolerance in (("vm_pu", 1e-6), ("va_deg", 1e-4)):
        want = [row[column] for row in coils["nodes"]]
        assert [row[column] for row in circuits["nodes"]] == pytest.approx(want, abs=tolerance)


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"vector_group": "Dyn", "z0_percent": [[0, 0], [0, 0]]}, "impedance of zero"),
        ({"vector_group": "Yyn0", "z0_percent": [[1, 2], [1, 2]]}, "add the magnetising branch"),
        ({"vector_group": "Dyn", "z0_percent": [[-1, 2], [1, 2]]}, "negative resistance"),
        ({"vector_group": "Dyn5", "shift_deg": 30, "z0_percent": [[1, 2], [1, 2]]}, "lags by 150"),
        ({"vector_group": "Dyn", "z0_percent": [[1, 2]]}, "z0_percent"),
        ({"vector_group": "Dyn"}, "clock number"),
    ],
)
def test_a_wrong_circuit_is_refused(fields, complaint):
    with pytest.raises(InputError) as refusal:
        solved(**fields)
    assert complaint in refusal.value.faults[0].message
