"""The independent check has the last word: a solver that errs is not believed."""

import re

import pytest

from opfd.solver.problem import Status
from opfd.studies.setpoints import optimum
from tests.support.solving import changed, solved, street, warm_up, warnings_of


@pytest.fixture
def solved_wrongly(monkeypatch):
    """Solves with a solver that is given another problem, or whose answer is tampered with."""
    warm_up()
    honest = optimum.optimise

    def solve(snapshot, problem=lambda problem: problem, answer=lambda answer: answer):
        def wrong(driver, previous):
            return answer(honest(driver.posing(problem(driver.problem)), previous))

        monkeypatch.setattr(optimum, "optimise", wrong)
        return solved(snapshot)

    return solve


def assert_caught(result, table, name, limit):
    """The wrong optimum is named and given up for setpoints that keep the limits."""
    assert (result["status"], result["within_limits"], result["binding"]) == ("stalled", True, [])
    assert f"independent check, on {limit} of {name!r} in {table}" in warnings_of(result)["stalled"]


@pytest.mark.parametrize(
    ("snapshot", "field", "factor", "limit"),
    [
        (street(), "band", (1, 1.00002), ("buses", "n3", "v_max")),
        (street(), "flow_limit", 1.0001, ("lines", "to-s1", "ampacity")),
        (changed(street(), "sources", p_min_kw=-40), "p_range", (1.001, 1), ("sources", "grid", "p_min")),
        (street(), "cuts", (1.0001, 1, 1), ("devices", "pv-n1", "pf_min")),
        (changed(street(), "devices", "pv-n3", pf_min=None), "s_max", 1.0001, ("devices", "pv-n3", "s_max")),
    ],
)
def test_a_limit_that_the_solver_got_slightly_wrong(solved_wrongly, snapshot, field, factor, limit):
    def loosened(problem):
        values = getattr(problem, field) * factor
        if field == "band":
            held = problem.band[:, 0] == problem.band[:, 1]
            values[held] = problem.band[held]
        return problem._replace(**{field: values})

    assert_caught(solved_wrongly(snapshot, problem=loosened), *limit)


@pytest.mark.parametrize(
    ("field", "place", "error"),
    [
        ("variables", (3, 0), 1e-5),
        ("variables", (3, 1), 1e-5),
        ("power", (1, 0), -1e-3),
        ("variables", (3, 0), float("nan")),
    ],
)
def test_numbers_that_are_no_power_flow(solved_wrongly, field, place, error):
    def tampered(answer):
        getattr(answer.solution, field)[place] += error
        return answer

    result = solved_wrongly(street(), answer=tampered)

    assert (result["status"], result["within_limits"]) == ("stalled", True)
    assert "independent check, on power_balance" in warnings_of(result)["stalled"]


def test_a_load_that_the_solver_left_out(solved_wrongly):
    result = solved_wrongly(street(), problem=lambda problem: problem._replace(load=problem.load.real + 0j))
    assert result["status"] == "stalled"
    assert "power_balance" in warnings_of(result)["stalled"]
    left_out = re.search(r"of 's2' in buses, at ([\d.]+) kVA", warnings_of(result)["stalled"])
    assert float(left_out[1]) == pytest.approx(0.5, abs=0.01)


def test_setpoints_that_keep_every_limit_are_not_called_infeasible(solved_wrongly):
    result = solved_wrongly(street(), answer=lambda answer: answer._replace(status=Status.INFEASIBLE))
    assert (result["status"], result["within_limits"]) == ("stalled", True)
