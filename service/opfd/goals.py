"""Runs the studies that a request's `goal` calls for, and checks what they return."""

from opfd.grid.case import Case
from opfd.grid.model import Change
from opfd.grid.taps import nearest_posted
from opfd.report.check import Checked, check_or_retreat
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError
from opfd.studies.discrete.study import choose_taps
from opfd.studies.outcome import Job, Outcome, Start
from opfd.studies.schedules.study import find_schedule
from opfd.studies.setpoints.study import find_setpoints
from opfd.studies.state.study import find_state


def pursue(case: Case, job: Job, start: Start) -> tuple[list[Checked], float]:
    """Run the studies for the job's goal, and check their outcomes. Raises InputError.

    Returns the checked outcomes, which together cover all periods, and the seconds elapsed when the last study ended.
    """
    ended_s = 0.0

    def checked(outcome: Outcome) -> Checked:
        nonlocal ended_s
        ended_s = job.clock.elapsed_s()
        return check_or_retreat(outcome)

    if job.options.goal == "envelopes":
        from opfd.studies.envelopes.study import find_envelopes  # only envelopes need SciPy's dense algebra

        return [checked(find_envelopes(period, job, start)) for period in case.periods], ended_s
    refuse_load_margin(job.options)
    if job.options.goal == "state":
        return [checked(find_state(case, job, start, job.outputs))], ended_s
    study = find_schedule if case.grid.horizon else find_setpoints
    if not case.grid.tap_changers:
        return [checked(study(case, job, start))], ended_s

    taps, posted = choose_taps(case, job, start), nearest_posted(case.grid.tap_changers)
    best = checked(study(taps.case, job, taps.start))
    best = best._replace(outcome=best.outcome._replace(warnings=taps.warnings))
    if best.violations and (taps.positions != posted).any():
        held = checked(study(case.changed(Change(taps=posted)), job, Start()))
        if {one.of.key for one in best.violations} - {one.of.key for one in held.violations}:
            best = held  # moving the taps would violate a limit that the posted positions keep
    best.outcome.answer.runs[:0] = taps.runs
    return [best], ended_s


def refuse_load_margin(options: Options) -> None:
    """Raise InputError if the options have a load margin, which only envelopes take."""
    if options.load_margin_percent:
        raise InputError(422, "load_margin_percent needs goal=envelopes. Set that goal, or leave the margin out.")
