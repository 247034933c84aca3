"""Why there is no optimum, in words. No result says only that it did not converge."""

from collections.abc import Sequence

import numpy as np

from opfd.arrays import Floats
from opfd.report.check import Violation
from opfd.report.findings import Findings
from opfd.schemas.options import Options
from opfd.schemas.result import Notice
from opfd.solver.answer import Answer, Doubt, Origin
from opfd.solver.problem import Status
from opfd.solver.subproblem import Stop
from opfd.wording import name_some, quoted

_IF_NEAREST_ZERO = {
    False: "The setpoints are the best known to keep the limits.",
    True: "No setpoints are known to keep the limits, so each device is at its point nearest zero.",
}
_NO_FLOW_AT_A_CORNER = (
    "No power flow was found at a corner of the envelopes. Look for a branch that is too weak for the power behind it, "
    "and give it a current limit, or lower load_margin_percent."
)
_AS_NEAR = "The store comes as near to that as its own power and the grid's limits allow."
_IF_FINISHED = {
    True: "The devices that have an effect on it relieve it, and the others are used as their own limits allow.",
    False: "The search for the best use of the devices did not finish, so some may give less than they could.",
}


def explain(
    options: Options, answer: Answer, found: Findings, violations: Sequence[Violation], refuted: Sequence[Violation]
) -> list[Notice]:
    notices = []
    if options.goal == "envelopes" and answer.status is not Status.OPTIMAL:
        notices += _of_envelopes(options, answer, violations, refuted)
    elif answer.status is Status.OPTIMAL:
        if not answer.accuracy.prices_resolved:
            message = (
                "A device's marginal welfare is over 10⁸ times below what is typical of the devices at half output. "
                "Its setpoint keeps every limit, but may be well short of its best. Lower alpha, or bring the weights "
                "closer together."
            )
            notices.append(Notice(code="weights_too_far_apart", message=message))
    elif answer.status is not Status.INFEASIBLE:
        message = f"{_stopped(options, answer, refuted)} {_IF_NEAREST_ZERO[answer.origin is Origin.NEAREST_ZERO]}"
        if answer.origin is not Origin.NEAREST_ZERO and violations and _is_energy(violations[0]):
            message += f" That holds for the grid, and not for {_worst(violations)}."
        notices.append(Notice(code=answer.status.value, message=message))
    elif broken := [violation for violation in violations if violation["limit"] != "power_balance"]:
        is_energy = answer.doubt is None and _is_energy(broken[0])
        outcome = _AS_NEAR if is_energy else _IF_FINISHED[answer.doubt is None]
        subject = "schedule keeps" if "period" in broken[0] else "setpoints keep"
        message = f"No {subject} every limit; the worst is {_worst(broken)}. {outcome}"
        notices.append(Notice(code="infeasible", message=message))
    if found.unbalanced:
        certain = answer.status is Status.INFEASIBLE
        opening = "No power flow exists" if certain else "No power flow was found for these setpoints"
        opening += "" if found.is_dark else f" in the island of {quoted(violations[0]['id'])}"
        opening += f" in period {violations[0]['period']}" if "period" in violations[0] else ""
        notices.append(Notice(code="no_power_flow", message=f"{opening}. {found.likely_cause()}"))
    return notices


def _of_envelopes(
    options: Options, answer: Answer, violations: Sequence[Violation], refuted: Sequence[Violation]
) -> list[Notice]:
    if answer.status is Status.INFEASIBLE:
        if not (broken := [violation for violation in violations if violation["limit"] != "power_balance"]):
            return []
        message = (
            f"A limit is broken with every device at its point nearest zero; the worst is {_worst(broken)}. The "
            "devices that would make it worse get no room that way, and the others' envelopes keep all other limits."
        )
    else:
        cause = _NO_FLOW_AT_A_CORNER if answer.doubt is Doubt.UNSTABLE else _stopped(options, answer, refuted)
        kept = answer.origin is not Origin.NEAREST_ZERO
        message = f"{cause} {'The envelopes are safe, but may be too narrow.' if kept else 'The envelopes are empty.'}"
    return [Notice(code=answer.status.value, message=message)]


def _is_energy(violation: Violation) -> bool:
    return bool(violation["unit"] == "kWh")


def _worst(violations: Sequence[Violation]) -> str:
    worst = violations[0]
    unit = "" if worst["unit"] == "none" else f" {worst['unit']}"
    phase = f", phase {worst['phase']}" if "phase" in worst else ""
    period = f", in period {worst['period']}" if "period" in worst else ""
    return (
        f"{worst['limit']} of {worst['id'][:60]!r} in {worst['table']}{phase}{period}, at {worst['value']:.6g}{unit} "
        f"against {worst['bound']:.6g}"
    )


def _stopped(options: Options, answer: Answer, refuted: Sequence[Violation]) -> str:
    if answer.doubt is Doubt.FAILED_CHECK:
        return f"The solver's optimum failed the independent check, on {_worst(refuted)}."
    if answer.doubt is Doubt.UNSTABLE:
        return (
            "The optimum that was found lies beyond the point of voltage collapse, where the grid would not stay. "
            "Look for a branch that is too weak for the power behind it, and give it a current limit."
        )
    if answer.status is Status.TIME_LIMIT:
        return f"The solve passed time_limit_s of {options.time_limit_s:g}."
    if answer.status is Status.ITERATION_LIMIT:
        return f"The solve used all of max_iterations, {options.max_iterations}, before it reached the optimum."
    if any(run.stop is Stop.MULTIPLIERS_SETTLED for run in answer.runs):
        return (
            "The multipliers stopped changing before the residuals met the tolerance. Lower multiplier_tolerance, or "
            "raise multiplier_bound."
        )
    return (
        "The Newton steps stopped making progress before the residuals met the tolerance; `history` and `residuals` "
        "show how far they got. Look for an alpha above 16, or for impedances, weights or limits many powers of ten "
        "from the rest."
    )


def overloaded(ids: list[str], size: Floats, rated: float, name: str) -> str:
    """`size` is each bus's load, and `rated` what the branches at the sources are rated for."""
    largest = int(size.argmax())
    hint = "check its unit: a value typed in watts is 1,000 times too large."
    if size[largest] > size.sum() / 2 and np.count_nonzero(size) > 2:
        return (
            f"Bus {name_some(ids[largest : largest + 1])} alone takes {size[largest]:.6g} kVA, more than all others "
            f"together; {hint}"
        )
    if size.sum() > 2 * rated > 0:
        return (
            f"The load is {size.sum():.6g} kVA, {size.sum() / rated:.3g} times what the branches at the sources are "
            f"rated for; {hint}"
        )
    return (
        f"The grid cannot carry its load of {size.sum():.6g} kVA and its fixed generation, least of all at "
        f"{name[:60]!r}. Check for powers typed in watts, impedances given per km or in mΩ, "
        "and wrong voltage levels."
    )
