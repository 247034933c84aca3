"""The setpoints of one instant."""

from opfd.grid.case import Case
from opfd.solver.answer import Answer
from opfd.studies.fallback import retreat
from opfd.studies.outcome import Job, Outcome, Start
from opfd.studies.setpoints import optimum

# The setpoints are optimised again each time that voltage-controlling generators respond to them, at most this many
# times, and only during this share of the time limit.
MOST_RESPONSES = 200
RESPONSE_TIME_SHARE = 0.5


def find_setpoints(case: Case, job: Job, start: Start) -> Outcome:
    """Find the setpoints that give the most welfare within the limits. Raises InputError."""
    answer = optimum.optimise(*job.driver(case.problem, start.memory))
    for _ in range(MOST_RESPONSES):
        # A generator that holds its voltage may undo what the setpoints do, so they must hold after it has responded.
        if job.clock.elapsed_s() > job.options.time_limit_s * RESPONSE_TIME_SHARE:
            break
        if (responded := case.responding_to(answer.solution, answer.memory)) is None:
            break
        case, answer = responded, optimum.optimise(*job.driver(responded.problem, answer.memory))

    def outcome(answer: Answer) -> Outcome:
        return Outcome(answer, [case], [answer.solution])

    return outcome(answer)._replace(retreat=lambda: outcome(retreat(case.problem, answer)))
