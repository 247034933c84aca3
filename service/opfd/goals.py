"""Runs the studies that a request's `goal` calls for, and checks what they return."""

from collections.abc import Callable
from functools import partial

from opfd.confidence import with_confidence
from opfd.grid.case import Case
from opfd.guarantees import with_guarantees
from opfd.reconfiguration import with_switching
from opfd.report.check import Checked, check_or_retreat
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError
from opfd.studies.discrete.study import Chosen, choose, choose_as_posted, has_choices
from opfd.studies.estimation.inputs import exact_loads
from opfd.studies.observation import Observed
from opfd.studies.outcome import Job, Outcome, Start
from opfd.studies.schedules.study import find_schedule
from opfd.studies.setpoints.study import find_setpoints
from opfd.studies.state.study import find_state


def pursue(observed: Observed, job: Job, start: Start) -> tuple[list[Checked], float]:
    """Run the studies for the job's goal, and check their outcomes. Raises InputError.

    Returns the checked outcomes, which together cover all periods, and the seconds elapsed when the last study ended.
    """
    if observed.case.grid.switchables and job.options.goal != "state":
        checked = with_switching(observed, job, start, lambda own, start: pursue(own, job, start)[0])
        return checked, job.clock.elapsed_s()
    if job.options.goal == "envelopes":
        from opfd.envelopes import find_all_envelopes  # only envelopes need SciPy's dense algebra

        return find_all_envelopes(observed, job, start), job.clock.elapsed_s()
    refuse_load_margin(job.options)
    ended_s = 0.0

    def check(outcome: Outcome) -> Checked:
        nonlocal ended_s
        ended_s = job.clock.elapsed_s()
        return check_or_retreat(outcome)

    def solve(case: Case, start: Start) -> Checked:
        if job.options.goal == "state":
            state = find_state(case, job, start, observed.outputs)
            return check(state if observed.estimate else state._replace(estimated=exact_loads(case)))
        return with_guarantees(case, start, partial(_best_setpoints, job, check))

    if observed.estimate:
        return [with_confidence(observed.case, observed.estimate, job, start, solve)[0]], job.clock.elapsed_s()
    return [solve(observed.case, start)], ended_s


def _best_setpoints(job: Job, checked: Callable[[Outcome], Checked], case: Case, start: Start) -> Checked:
    """Find the setpoints or the schedule, together with the positions of the taps and banks and the output steps."""
    study = find_schedule if case.grid.horizon else find_setpoints
    if not has_choices(case.grid):
        return checked(study(case, job, start))

    def solved(chosen: Chosen) -> Checked:
        return checked(chosen.reported(study(chosen.case, job, chosen.start)))

    chosen = choose(case, job, start)
    best = solved(chosen)
    best = best._replace(outcome=best.outcome._replace(warnings=[*best.outcome.warnings, *chosen.warnings]))
    if best.violations and chosen.has_moved:
        held = solved(choose_as_posted(case, job))
        if {one.of.key for one in best.violations} - {one.of.key for one in held.violations}:
            best = held  # moving the taps or banks would violate a limit that the posted positions keep
    best.outcome.answer.runs[:0] = chosen.runs
    return best


def refuse_load_margin(options: Options) -> None:
    """Raise InputError if the options have a load margin, which only envelopes take."""
    if options.load_margin_percent:
        raise InputError(422, "load_margin_percent needs goal=envelopes. Set that goal, or leave the margin out.")
