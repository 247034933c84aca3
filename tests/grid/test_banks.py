"""Banks with steps, in both network models."""

import json
from dataclasses import replace

import numpy as np
import pytest

from opfd import pipeline
from opfd.formats.snapshot.measurements import apply_measurements, dump_readings, to_document, with_readings
from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.formats.snapshot.writer.document import write_snapshot
from opfd.grid.balanced.conversion_details import Details
from opfd.grid.banks import Bank
from opfd.grid.injections import Demand
from opfd.grid.model import Change
from opfd.grid.network_models import build_case
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError
from tests.support.solving import warm_up

MODELS = pytest.mark.parametrize("phases", [None, "abc", "ab"])


def lane(phases, **bank):
    """A roof at the end of a cable, whose voltage limit binds, and a lossy reactor beside it.

    Unequal loads make only one phase bind, so that the multipliers are unique.
    """
    wiring = {"phases": phases} if phases else {}
    line = {"id": "cable", "from_bus": "a", "to_bus": "b", "r_ohm": 0.3, "x_ohm": 0.2, "r0_ohm": 0.9, "x0_ohm": 0.6}
    return {
        "buses": [{"id": "a", "vn_kv": 0.4}, {"id": "b", "vn_kv": 0.4, "v_max_pu": 1.05}],
        "sources": [{"id": "grid", "bus": "a"}],
        "lines": [line],
        "loads": [{"id": phase, "bus": "b", "p_kw": 2, "phases": phase} for phase in "bc" if phases],
        "shunts": [{"id": "bank", "bus": "b", "p_kw": 0.5, "q_kvar": 4, "steps": 40} | wiring | bank],
        "devices": [{"id": "roof", "bus": "b", "s_max_kva": 60, "pf_min": 1}],
    }


def grid_of(snapshot):
    return network_from_snapshot(read_snapshot(json.dumps(snapshot).encode()))


def at(grid, step):
    return grid.changed(Change(bank_steps=np.array([step])))


def solve_held(grid):
    warm_up()
    return pipeline.solve_network(replace(grid, banks=[], set_banks=[]), Options())


def welfare(grid):
    return solve_held(grid).result["welfare"]


@MODELS
@pytest.mark.parametrize("step", [0, 10])
def test_a_step_gives_its_share_of_the_power(phases, step):
    fixed = welfare(grid_of(lane(phases, steps=1, p_kw=0.5 * step / 40, q_kvar=4 * step / 40)))
    assert welfare(grid_of(lane(phases, step=step))) == pytest.approx(fixed, rel=1e-7)
    grid = grid_of(lane(phases, step=5, step_controllable=True))
    assert welfare(at(at(grid, 30), step)) == pytest.approx(fixed, rel=1e-7)


@MODELS
@pytest.mark.parametrize("step", [0, 20])
def test_the_slope_is_that_of_the_welfare(phases, step):
    grid = grid_of(lane(phases, step_controllable=True))
    here, next_one, third = (welfare(at(grid, step + more)) for more in range(3))
    case = build_case(at(grid, step))
    optimum = solve_held(case.grid).checked[0].outcome.solutions[0]
    assert case.bank_slopes(optimum) == pytest.approx([2 * next_one - 1.5 * here - 0.5 * third], rel=2e-3)


def test_equal_steps_share_a_feeders_equations_and_other_steps_do_not():
    grid = grid_of(lane("abc", step_controllable=True))
    case = build_case(at(grid, 3))
    assert build_case(at(grid, 3), case).equations is case.equations
    assert build_case(at(grid, 4), case).equations is not case.equations


@MODELS
def test_every_period_has_the_banks_that_are_in_service_in_any(phases):
    horizon = {"step_s": 900, "shunts": [{"id": "bank", "in_service": [False, True]}]}
    first, second = at(grid_of(lane(phases, step_controllable=True) | {"horizon": horizon}), 3).periods
    assert first.set_banks == second.set_banks == [("bank", 3)]
    assert not first.banks[0].admittance
    assert second.banks[0].admittance
    assert not grid_of(lane(phases, step_controllable=True, in_service=False)).banks


@pytest.mark.parametrize("bank", [{"step": 41}, {"step": 1.5}, {"step": -1}, {"steps": 0}, {"steps": 2.5}])
def test_a_step_that_cannot_be_is_refused(bank):
    with pytest.raises(InputError) as raised:
        grid_of(lane(None, **bank))
    assert [fault.pointer for fault in raised.value.faults] == [f"/shunts/0/{name}" for name in bank]


@pytest.mark.parametrize(("step", "kept", "codes"), [(7, 7, []), (41, 5, ["implausible_reading"])])
def test_a_posted_step_is_stored(step, kept, codes):
    tables = read_snapshot(json.dumps(lane(None, step=5, step_controllable=True)).encode())
    post = {"timestamp": "2026-06-21T12:00:00Z", "shunts": [{"id": "bank", "step": step}]}
    applied = apply_measurements(tables, json.dumps(post).encode())
    restored = with_readings(tables, dump_readings(applied.tables))
    assert [notice.code for notice in applied.warnings] == codes
    assert network_from_snapshot(restored).banks[0].posted == to_document(restored)["shunts"][0]["step"] == kept


@pytest.mark.parametrize("step", [0, 5])
def test_a_conversion_keeps_a_bank(step):
    grid = grid_of(lane("ab", step=step, step_controllable=True, step_cost=2))
    (shunt,) = write_snapshot(grid)[0]["shunts"]
    assert shunt.items() >= {"q_kvar": 4, "steps": 40, "step": step, "step_controllable": True, "step_cost": 2}.items()
    assert "in_service" not in shunt
    (held,) = write_snapshot(replace(grid, banks=[], held_banks=grid.banks))[0]["shunts"]
    assert held == {name: value for name, value in shunt.items() if not name.startswith("step_")}


def test_a_conversion_keeps_the_bank_of_a_balanced_file():
    shunts = Demand(["bank"], np.array([1]), np.array([True]), np.array([-10j]))
    banks = [Bank("bank", 1, 4, row=1, admittance=40j)]
    (shunt,) = write_snapshot(replace(grid_of(lane(None)), details=Details([shunts]), held_banks=banks))[0]["shunts"]
    assert shunt == {"id": "bank", "bus": "b", "p_kw": 0, "q_kvar": -40, "steps": 4, "step": 1}
