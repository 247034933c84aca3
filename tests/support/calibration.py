"""Judges the stated deviations and confidence of a result by the power flow of the real grid."""

import math
import traceback
from collections import Counter
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple

from tests.support.real_flows import ENDS
from tests.support.replay import setpoints_of
from tests.support.solving import by_id, solved, warnings_of

KINDS = ("voltages", "loadings", "loads")
# The two power flows agree to within these, in pu, percentage points and kW. A smaller deviation counts as none.
RESOLUTION = {"voltages": 1e-5, "loadings": 0.01, "loads": 1e-4}
KEPT = 1e-5  # a limit is kept if its excess is below this
GROSS = 6.0  # an error of this many stated deviations is a fault
# These warnings say that a meter or the model is wrong, which is never so in a metered grid.
ALARMS = ("meter_rejected", "model_far_off", "meter_stuck", "meters_not_used", "implausible_meter")


@dataclass
class Judgement:
    """What one grid has shown. Limits are judged only if the result is optimal and reaches its confidence."""

    model: str
    confidence: float
    status: str
    is_reached: bool = True  # false after the warning confidence_not_reached
    alarms: list[str] = field(default_factory=list)
    kept: list[bool] = field(default_factory=list)  # by binding limit that has a margin
    excess: dict = field(default_factory=dict)  # the worst of the "voltages" in pu, and of the "flows" as a share
    scores: dict = field(default_factory=dict)  # by kind and element, the real error over the stated deviation
    faults: list[str] = field(default_factory=list)


def judge(grid):
    """Solve a MeteredGrid, and compare the result with the real grid at the result's setpoints and taps."""
    confidence = grid.options["confidence_percent"]
    try:
        result = solved(grid.snapshot, **grid.options)
    except Exception:
        return Judgement(grid.model, confidence, "exception", faults=[traceback.format_exc(-2)])
    warnings = warnings_of(result)
    found = Judgement(grid.model, confidence, result["status"], "confidence_not_reached" not in warnings)
    found.alarms = [code for code in ALARMS if code in warnings] + ["correction"] * bool(result.get("model_errors"))
    if found.status != "optimal":
        plain = solved(grid.snapshot, **grid.options | {"confidence_percent": 50})["status"]
        if plain == "optimal" or found.status != "infeasible":
            found.faults.append(f"the status is {found.status}, and without margins it is {plain}")
    elif (flow := grid.flow(setpoints_of(result), result.get("taps") or ())) is None:
        found.status = "optimal, but no real power flow"
    else:
        _judge_deviations(found, _comparisons(result, grid.real, flow))
        if found.is_reached:
            _judge_limits(found, result, flow)
    return found


def _comparisons(result, real, flow):
    """Yield the kind, name, expected value, stated deviation and real value of everything that is energised."""
    for row in result.get("nodes") or result["buses"]:
        if (key := (row.get("bus") or row["id"], row.get("node"))) in flow.vm_pu:
            yield "voltages", key, row["vm_pu"], row.get("vm_std_pu"), flow.vm_pu[key]
    for table in ENDS:
        for row in result[table]:
            if (key := (table, row["id"], row.get("phase"))) in flow.loading_percent and row["loading_percent"]:
                yield "loadings", key, row["loading_percent"], row.get("loading_std_percent"), flow.loading_percent[key]
    loads = by_id(real["loads"])
    for row in result.get("loads") or ():
        for value, std in (("p_kw", "p_std_kw"), ("q_kvar", "q_std_kvar")):
            yield "loads", (row["id"], value), row[value], row[std], loads[row["id"]][value]


def _judge_deviations(found, comparisons):
    missing, gross = [], []
    for kind, key, expected, std, real in comparisons:
        if expected is None or std is None or not math.isfinite(expected + std):
            missing.append(key)
            continue
        score = (real - expected) / max(std, RESOLUTION[kind])
        if std > RESOLUTION[kind]:
            found.scores.setdefault(kind, {})[key] = score
        if abs(score) > GROSS:
            gross.append((abs(score), f"{key}, which is {real:.6g} and was stated as {expected:.6g} ± {std:.2g}"))
    if missing:
        found.faults.append(f"{len(missing)} energised elements have no value or no deviation, such as {missing[0]}")
    if gross:
        found.faults.append(f"{len(gross)} errors are gross, with {max(gross)[0]:.1f} deviations at {max(gross)[1]}")


def _judge_limits(found, result, flow):
    binding = [row for row in result["binding"] if row.get("margin", 0) > 10 * KEPT * max(abs(row["bound"]), 1)]
    found.kept = [flow.excess[row["table"], row["id"], row["limit"], row.get("phase")] < KEPT for row in binding]
    for (_, _, limit, _), excess in flow.excess.items():
        kind = "voltages" if limit.startswith("v_") else "flows"
        found.excess[kind] = max(found.excess.get(kind, 0.0), excess)


class Tally(NamedTuple):
    """The figures of many grids. Each grid counts once in a mean, because its limits and errors are correlated."""

    statuses: Counter
    not_reached: int
    alarms: Counter  # how many grids have each
    binding: int
    kept: float  # the mean over the grids of the share of their binding limits that hold
    kept_error: float  # the standard error of that mean
    unbroken: float  # the share of grids in which every limit holds, whether it binds or not
    excess: dict
    rms: dict  # by kind, the root mean square of the scores


def tally(judgements):
    """Return the Tally of these judgements. A figure that no grid contributes to is NaN."""
    shares = [fmean(one.kept) for one in judgements if one.kept]
    excesses, kept = [one.excess for one in judgements if one.excess], _mean(shares)
    squares = {
        kind: [fmean(score**2 for score in one.scores[kind].values()) for one in judgements if kind in one.scores]
        for kind in KINDS
    }
    return Tally(
        Counter(one.status for one in judgements),
        sum(not one.is_reached for one in judgements),
        Counter(alarm for one in judgements for alarm in one.alarms),
        sum(len(one.kept) for one in judgements),
        kept,
        math.sqrt(_mean([(share - kept) ** 2 for share in shares]) / max(len(shares) - 1, 1)),
        _mean([max(one.values()) < KEPT for one in excesses]),
        {kind: max((one.get(kind, 0.0) for one in excesses), default=math.nan) for kind in ("voltages", "flows")},
        {kind: math.sqrt(_mean(own)) for kind, own in squares.items()},
    )


def _mean(values):
    return fmean(values) if values else math.nan
