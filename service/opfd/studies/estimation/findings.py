"""The warnings about the meters that an estimate has not simply used."""

from typing import NamedTuple

from opfd.arrays import Flags, Floats
from opfd.grid.case import Case
from opfd.grid.profiles import Profiles
from opfd.grid.readings import Readings
from opfd.schemas.result import Notice
from opfd.studies.estimation.sensors import element_of, field_of
from opfd.wording import some_of

MOST_WARNINGS = 20  # so many elements with a rejected meter get a warning each, and the rest get one together
_REVERSED_WITHIN = 0.25  # a meter's sign is suspected if its negative is within this share of the estimate


class Findings(NamedTuple):
    """What the estimate has found about each reading."""

    estimated: Floats  # what the model and the other meters say
    rejected: Flags
    heeded: Flags  # rejected, but the limits are kept in case it is right
    believed: Flags  # although it is far from the profiles
    stuck: Flags
    dead: Flags  # it shows a value where the model has none
    without_flow: Flags
    is_settled: bool  # whether the fit has converged


def warnings_of(case: Case, profiles: Profiles, readings: Readings, found: Findings) -> list[Notice]:
    """Return a warning for each element with a rejected meter, and one for each other kind of finding."""
    estimated = found.estimated

    def names(which: Flags) -> str:
        rows = which.nonzero()[0].tolist()
        return some_of([f"{field_of(readings, at)} of {element_of(case, profiles, readings, at)}" for at in rows])

    by_element: dict[tuple[int, int], list[int]] = {}
    for at, table in zip(found.rejected.nonzero()[0].tolist(), readings.table[found.rejected].tolist(), strict=True):
        by_element.setdefault((table, readings.row.item(at)), []).append(at)
    elements, warnings = list(by_element.values()), []
    for own in elements[:MOST_WARNINGS]:
        values = some_of([_COMPARED.format(field_of(readings, k), readings.value[k], estimated[k]) for k in own])
        is_reversed = abs(readings.value[own] + estimated[own]) < _REVERSED_WITHIN * abs(estimated[own])
        advice = (
            "Its sign seems to be reversed." if is_reversed.any() else "Check the meter, its unit and its deviation."
        )
        advice = _HEEDED if found.heeded[own].any() else advice
        message = (
            f"The meter of {element_of(case, profiles, readings, own[0])} is left out, because it is too far from what "
            f"the profiles and the other meters say: {values}. {advice}"
        )
        warnings.append(Notice(code="meter_rejected", message=message))
    if more := [element_of(case, profiles, readings, own[0]) for own in elements[MOST_WARNINGS:]]:
        message = f"The meters of these elements are left out as well: {some_of(more)}."
        warnings.append(Notice(code="meter_rejected", message=message))
    if not found.is_settled:
        warnings.append(Notice(code="confidence_not_reached", message=_NOT_SETTLED))
    others = (
        ("model_far_off", found.believed, _BELIEVED),
        ("meter_stuck", found.stuck, _STUCK),
        ("meters_not_used", found.dead, _DEAD),
        ("meters_not_used", found.without_flow, _WITHOUT_FLOW),
    )
    return warnings + [
        Notice(code=code, message=text.format(names(which))) for code, which, text in others if which.any()
    ]


_COMPARED = "{} is {:.5g} against an estimate of {:.4g}"
_HEEDED = (
    "An error of the model would explain it too, so the limits are kept in either case. Check the meter, the tap_pos "
    "and the impedances, or give the source a vm_std_pu."
)
_NOT_SETTLED = (
    "The estimate has not converged, so neither its values nor its margins can be relied on. Check for deviations that "
    "are far larger than the grid could carry, and for meters in the wrong unit."
)
_BELIEVED = (
    "These meters are far from the model, and are believed, because they show a violation or other readings support "
    "them: {}. Check the loads near them, with their phases and deviations, and the impedances."
)
_STUCK = (
    "These meters seem to be stuck, because their readings stayed the same while the model's values moved. They are "
    "not used until they change: {}."
)
_DEAD = (
    "These meters are not used, because the model has no value for them: {}. Their element is out of service or has no "
    "path to a source, is a line with neither impedance nor limit, or is an unearthed bus that is measured in kV."
)
_WITHOUT_FLOW = (
    "These meters are not used, because the model has no power flow in their island at the profiles and the devices' "
    "outputs: {}. Check the outputs and the loads."
)
