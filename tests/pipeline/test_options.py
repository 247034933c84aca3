"""Each option of a solve does what it says. The time limit is among the fall-backs."""

import pytest

from opfd import pipeline
from opfd.schemas.options import Options
from opfd.schemas.result import Result
from tests.support.snapshots import as_body
from tests.support.solving import changed, newton_steps, solved, street, warm_up

each_formulation = pytest.mark.parametrize("formulation", ["bus", "line_end"])


@each_formulation
def test_a_tighter_tolerance_takes_more_steps_to_smaller_residuals(formulation):
    tolerances = (1e-2, 1e-6, 1e-9)
    results = [solved(street(), tolerance=tolerance, formulation=formulation) for tolerance in tolerances]
    for tolerance, result in zip(tolerances, results, strict=True):
        assert (result["status"], result["within_limits"]) == ("optimal", True)
        assert result["residuals"]["stationarity"]["value"] <= tolerance
        assert result["residuals"]["complementarity"]["value"] <= tolerance
        assert result["history"][-1]["residual"] <= min(tolerance, 1e-6)
    assert newton_steps(results[0]) < newton_steps(results[2])


@each_formulation
def test_rho_starts_and_grows_as_told(formulation):
    result = solved(street(), rho_initial=500, rho_growth=4, formulation=formulation)
    assert [row["rho"] for row in result["history"][:3]] == [500, 2000, 8000]
    assert result["welfare"] == pytest.approx(solved(street())["welfare"], 1e-5)


@each_formulation
def test_at_a_fixed_rho_the_multipliers_alone_reach_the_optimum(formulation):
    result = solved(street(), rho_initial=1e4, rho_growth=1, formulation=formulation)
    assert result["status"] == "optimal"
    assert {row["rho"] for row in result["history"]} == {1e4}


@each_formulation
def test_with_the_multipliers_clipped_a_fixed_rho_is_only_a_penalty(formulation):
    options = {"rho_initial": 1e4, "rho_growth": 1, "multiplier_bound": 1e-3}
    result = solved(street(), formulation=formulation, **options)
    assert result["status"] == "stalled"
    assert result["history"][-1]["multiplier_change"] < 1e-10
    assert result["history"][-1]["residual"] > 1e-6


@each_formulation
def test_the_run_stops_at_the_first_small_change_of_the_multipliers(formulation):
    options = {"rho_initial": 30, "rho_growth": 1, "formulation": formulation}
    changes = [row["multiplier_change"] for row in solved(street(), **options)["history"]]
    run = solved(street(), multiplier_tolerance=0.01, **options)["runs"][0]
    assert run["stop"] == "multipliers_settled"
    assert changes[run["iterations"] - 1] < 0.01 <= min(changes[: run["iterations"] - 1])


@each_formulation
def test_max_iterations_counts_multiplier_updates(formulation):
    result = solved(street(), max_iterations=3, formulation=formulation)
    assert result["status"] == "iteration_limit"
    assert [row["iteration"] for row in result["history"]] == [1, 2, 3]


@each_formulation
def test_the_history_ends_at_the_answer(formulation):
    result = solved(street(), formulation=formulation)
    times = [row["elapsed_ms"] for row in result["history"]]
    assert result["history"][-1]["welfare"] == pytest.approx(result["welfare"], 1e-6)
    assert sum(row["newton_steps"] for row in result["history"]) == newton_steps(result)
    assert times == sorted(times)
    assert times[-1] <= result["timing"]["solve_ms"] <= result["timing"]["total_ms"]


def test_detail_setpoints_leaves_out_the_tables_and_nothing_else():
    full, brief = solved(street()), solved(street(), detail="setpoints")
    assert full.keys() - brief.keys() == {"buses", "lines", "transformers", "sources", "binding"}
    assert brief["setpoints"] == full["setpoints"]


@pytest.mark.parametrize("load", [2, 60, 2000])
@pytest.mark.parametrize("options", [{}, {"max_iterations": 1}, {"formulation": "line_end"}])
def test_every_outcome_fits_the_schema(load, options):
    Result.model_validate_json(pipeline.to_json(solved(changed(street(), "loads", p_kw=load), **options)), strict=True)


@each_formulation
def test_a_monitor_sees_progress_and_can_end_the_solve(formulation):
    def cancel(progress):
        if progress.iteration == 2:
            raise InterruptedError(progress.newton_steps)

    warm_up()
    with pytest.raises(InterruptedError) as caught:
        pipeline.solve(as_body(street()), Options(formulation=formulation), monitor=cancel)
    assert caught.value.args[0] >= 2
