"""Explains in words why there is no optimum. No result says only that the solve did not converge."""

from collections.abc import Sequence

from opfd.report.check import Checked, Violation, has_no_voltage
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
_GUARANTEES = ("export_min", "import_min")
_AS_NEAR = "The storage device comes as near to that energy as its own power and the grid's limits allow."
_IF_FINISHED = {
    True: "The devices that affect this limit relieve it, and the rest are used as the other limits allow.",
    False: "The search for the best use of the devices did not finish, so some may give less than they could.",
}


def explain(options: Options, checked: Checked) -> list[Notice]:
    """Return the warnings that say why an outcome is not simply optimal, and what its setpoints are."""
    answer, violations, refuted, notices = checked.outcome.answer, checked.violations, checked.refuted, []
    if options.goal == "envelopes" and answer.status is not Status.OPTIMAL:
        notices += _of_envelopes(options, checked)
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
            message += f" They keep the grid's limits, but not {_worst(violations)}."
        notices.append(Notice(code=answer.status.value, message=message))
    elif broken := [violation for violation in violations if violation.of.limit != "power_balance"]:
        notices.append(Notice(code="infeasible", message=_not_kept(options, checked, broken)))
    period = violations[0].of.period if violations else None
    case, state = checked.outcome.cases[period or 0], checked.states[period or 0]
    if len(state.failing):
        certain = answer.status is Status.INFEASIBLE
        opening = "No power flow exists" if certain else "No power flow was found for these setpoints"
        opening += "" if has_no_voltage(case, state) else f" in the island of {quoted(violations[0].of.name.id)}"
        opening += "" if period is None else f" in period {period}"
        notices.append(Notice(code="no_power_flow", message=f"{opening}. {state.likely_cause()}"))
    return notices


def with_unsolved_counted(options: Options, checked: Sequence[Checked], notices: list[Notice]) -> list[Notice]:
    """Return the warnings of all periods, with one that counts the periods of envelopes that there was no time for."""
    late = [number for number, one in enumerate(checked) if one.outcome.answer.status is Status.TIME_LIMIT]
    if len(checked) == 1 or not late:
        return notices
    message = (
        f"The solve ran out of time: time_limit_s is {options.time_limit_s:g}. {len(late):,} of the {len(checked):,} "
        f"periods {'is' if len(late) == 1 else 'are'} not solved, from period {late[0]} on. {_empty(checked[0])}"
    )
    return [*(one for one in notices if one.code != "time_limit"), Notice(code="time_limit", message=message)]


def _empty(checked: Checked) -> str:
    """Say what the envelopes are where none have been found."""
    if checked.outcome.cases[0].grid.sites:
        return "The sites' envelopes there are their guarantees, which have not been checked, and all others are empty."
    return "The envelopes are empty."


def _not_kept(options: Options, checked: Checked, broken: Sequence[Violation]) -> str:
    """Say which limit an infeasible outcome breaks most, and what its setpoints do about it."""
    if options.goal == "state":
        return f"The present state does not keep every limit; the worst is {_worst(broken)}."
    is_finished = checked.outcome.answer.doubt is None
    outcome = _AS_NEAR if is_finished and _is_energy(broken[0]) else _IF_FINISHED[is_finished]
    subject = "schedule keeps" if checked.outcome.coupling else "setpoints keep"
    return f"No {subject} every limit; the worst is {_worst(broken)}. {outcome}"


def _of_envelopes(options: Options, checked: Checked) -> list[Notice]:
    """Return the warnings that say why envelopes are not optimal, and whether they can still be used."""
    answer, violations = checked.outcome.answer, checked.violations
    if answer.status is not Status.INFEASIBLE:
        cause = _NO_FLOW_AT_A_CORNER if answer.doubt is Doubt.UNSTABLE else _stopped(options, answer, checked.refuted)
        outcome = (
            _empty(checked)
            if answer.origin is Origin.NEAREST_ZERO
            else "The envelopes are safe, but may be too narrow."
        )
        return [Notice(code=answer.status.value, message=f"{cause} {outcome}")]
    guarantees = [one for one in violations if one.of.limit in _GUARANTEES]
    if not (broken := [one for one in violations if one.of.limit not in ("power_balance", *_GUARANTEES)]):
        return []
    smallest = (
        "even inside the smallest envelopes"
        if checked.outcome.cases[0].grid.sites
        else "with every device at its point nearest zero"
    )
    outcome = (
        "At their full size, the grid has no power flow, so no envelope has any headroom."
        if answer.doubt is Doubt.UNSTABLE
        else "Those that would make it worse get no headroom in that direction, and the other envelopes keep all other "
        "limits."
    )
    message = f"A limit is broken {smallest}; the worst is {_worst(broken)}. {outcome}"
    notices = [Notice(code="infeasible", message=message)]
    if guarantees:
        named = name_some(list(dict.fromkeys(one.of.name.id for one in guarantees)))
        message = (
            f"The grid cannot keep the guarantees of {named}. Their envelopes still include them. `violations` lists "
            "each, with roughly the power that the grid could give."
        )
        notices.append(Notice(code="guarantee_not_kept", message=message))
    return notices


def _is_energy(violation: Violation) -> bool:
    return violation.of.unit == "kWh"


def _worst(violations: Sequence[Violation]) -> str:
    """Describe the first of the violations in words."""
    (name, limit, bound, unit, _, period), value, _ = violations[0]
    where = (f", phase {name.phase}" if name.phase else "") + ("" if period is None else f", in period {period}")
    unit = "" if unit == "none" else f" {unit}"
    return f"{limit} of {name.id[:60]!r} in {name.table}{where}, at {value:.6g}{unit} against {bound:.6g}"


def _stopped(options: Options, answer: Answer, refuted: Sequence[Violation]) -> str:
    """Say why a solve has stopped short of its optimum."""
    if answer.doubt is Doubt.FAILED_CHECK:
        return f"The solver's optimum failed the independent check, on {_worst(refuted)}."
    if answer.doubt is Doubt.UNSTABLE:
        return (
            "The optimum that was found lies beyond the point of voltage collapse, where the grid would not stay. "
            "Look for a branch that is too weak for the power behind it, and give it a current limit."
        )
    if answer.status is Status.TIME_LIMIT:
        return f"The solve ran out of time: time_limit_s is {options.time_limit_s:g}."
    if answer.status is Status.ITERATION_LIMIT:
        return f"The solve ran out of iterations: max_iterations is {options.max_iterations}."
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
