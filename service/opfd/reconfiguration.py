"""Solves a grid at the best states of its switchable lines and switches.

The grid is first solved as it was posted, so that there is a complete answer whenever the time limit ends the search.
The answer at the states that the search has found replaces it only if the independent check shows it to be better.
"""

from collections.abc import Callable

import numpy as np

from opfd.confidence import with_present_margins
from opfd.grid.case import Case
from opfd.grid.model import Change
from opfd.report.check import Checked
from opfd.report.result import worst_status
from opfd.report.welfare import welfare
from opfd.schemas.result import Notice
from opfd.solver.problem import Status
from opfd.studies.discrete.study import Chosen, choose_for, welfare_trials
from opfd.studies.discrete.switching.search import SAME_KW, Switched, SwitchSearch
from opfd.studies.observation import Observed
from opfd.studies.outcome import Job, Start
from opfd.wording import name_some

# The search ends at this share of the time limit, or early enough to leave this many times what the first solve took.
TIME_SHARE, TIME_FOR_THE_LAST_SOLVE = 0.6, 2.0

_SHORTFALLS = {"guarantee_not_kept", "confidence_not_reached"}  # the warnings that make an optimum a worse one
_UNFINISHED = Notice(
    code="switching_unfinished",
    message="The search for the states of the lines and switches ran out of time, or found no states with a power "
    "flow. The result is valid after the operations in `switching`, but other states may be better.",
)

Solve = Callable[[Observed, Start], list[Checked]]


def with_switching(observed: Observed, job: Job, start: Start, solve: Solve) -> list[Checked]:
    """Return the outcomes at the best states. `solve` gives those of a case whose states are fixed."""
    case, limit_s = observed.case, job.options.time_limit_s
    best = posted = solve(observed._replace(case=case.changed(Change(operations=np.zeros(0, np.int64)))), start)
    limit_s = min(TIME_SHARE * limit_s, limit_s - TIME_FOR_THE_LAST_SOLVE * job.clock.elapsed_s())
    found = Switched(np.zeros(0, np.int64), 0.0, [], False, [])
    if job.clock.elapsed_s() < limit_s:
        found = SwitchSearch(case, job, _judge(observed, job, limit_s / job.options.time_limit_s), limit_s).best()
    runs = [*posted[0].outcome.answer.runs, *found.runs]
    if len(found.operations):
        switched = solve(observed.after_switching(case.changed(Change(operations=found.operations))), Start())
        runs += switched[0].outcome.answer.runs
        best = switched if _is_better(switched, posted, found.cost) else posted
    outcome, warnings = best[0].outcome, [_UNFINISHED] * (not found.is_finished) + _phase_warnings(found.out_of_phase)
    outcome = outcome._replace(answer=outcome.answer._replace(runs=runs), warnings=[*outcome.warnings, *warnings])
    return [best[0]._replace(outcome=outcome), *best[1:]]


def _judge(observed: Observed, job: Job, time_share: float) -> Callable[[Case], Chosen]:
    """Return the function that finds the score of the observed case at other states, for the job's goal."""

    def judge(case: Case) -> Chosen:
        switched = observed.after_switching(case)
        if job.options.goal == "envelopes":
            from opfd.envelopes import choose_on_sample  # only envelopes need SciPy's dense algebra

            return choose_on_sample(switched, job, time_share)
        case = with_present_margins(switched.case, observed.estimate, job) if observed.estimate else switched.case
        return choose_for(case, job, welfare_trials(job, None), time_share)

    return judge


def _is_better(switched: list[Checked], posted: list[Checked], cost: float) -> bool:
    """Tell whether switching breaks no further limit, and relieves a limit, restores load or gains more than `cost`."""
    now, before = ({one.of.key for checked in each for one in checked.violations} for each in (switched, posted))
    has_no_flow = any(limit == "power_balance" for _, _, limit, _ in before)
    if worst_status(switched) not in (Status.OPTIMAL, Status.INFEASIBLE) or not (now <= before or has_no_flow):
        return False
    if worst_status(posted) is not Status.OPTIMAL:
        return True
    if worst_status(switched) is not Status.OPTIMAL:
        return False
    if _unserved_kw(switched) < _unserved_kw(posted) - SAME_KW or cost == -np.inf:
        return True
    if _shortfalls(switched) != _shortfalls(posted):
        return _shortfalls(switched) < _shortfalls(posted)
    # The search has compared envelopes by their fairness, which is not the welfare of a result.
    return posted[0].outcome.envelopes is not None or _welfare(switched[0]) - cost > _welfare(posted[0])


def _unserved_kw(checked: list[Checked]) -> float:
    return sum(case.unserved_kw for one in checked for case in one.outcome.cases)


def _shortfalls(checked: list[Checked]) -> set[str]:
    return {warning.code for one in checked for warning in one.outcome.warnings} & _SHORTFALLS


def _welfare(checked: Checked) -> float:
    return float(np.mean(list(map(welfare, checked.outcome.cases, checked.states))))


def _phase_warnings(ids: list[str]) -> list[Notice]:
    message = (
        f"The voltages on the two sides are out of phase, so these stay open: {name_some(ids)}. Closing one would be "
        "a short circuit. Check the vector groups of the transformers and the angles of the sources."
    )
    return [Notice(code="tie_out_of_phase", message=message)] if ids else []
