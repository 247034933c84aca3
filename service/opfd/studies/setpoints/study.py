"""The setpoints of one instant."""

from opfd.grid.case import Case
from opfd.solver.answer import Answer
from opfd.studies.fallback import retreat
from opfd.studies.outcome import Job, Outcome, Start
from opfd.studies.setpoints import optimum


def find_setpoints(case: Case, job: Job, start: Start) -> Outcome:
    """Find the setpoints that give the most welfare within the limits. Raises InputError."""
    answer = optimum.optimise(*job.driver(case.problem, start.memory))

    def outcome(answer: Answer) -> Outcome:
        return Outcome(answer, [case], [answer.solution])

    return outcome(answer)._replace(retreat=lambda: outcome(retreat(case.problem, answer)))
