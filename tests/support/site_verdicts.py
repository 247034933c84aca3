"""Judges setpoints, schedules and envelopes of grids with sites, by Ipopt and by another tool's power flow."""

import numpy as np

from opfd.schemas.problem import InputError
from tests.support import contract, days, verdicts
from tests.support.curve_verdicts import engine_of, settled_in_engine, settled_in_pandapower
from tests.support.curved_grids import curved_grid, is_unbalanced
from tests.support.grids import random_snapshot
from tests.support.ipopt_days import DayProgram, judge_day
from tests.support.replay import replay
from tests.support.sites import corner_of, with_sites
from tests.support.solving import solved, warnings_of
from tests.support.verdicts import Kind, Verdict

EXPORTING = (1, 0, 0.5, 0.5, 0.8, 0.2)  # the chance that a party exports, at each sampled corner


def judge_setpoints(seed):
    grid = with_sites(random_snapshot(seed), seed)
    result = solved(grid)
    if "guarantee_not_kept" in warnings_of(result):
        return _judge_shortfall(verdicts.peer_answer(grid))
    return verdicts.judge(grid, result, verdicts.peer_answer(grid))


def judge_schedule(seed):
    day = with_sites(days.random_day(seed), seed)
    result = solved(day)
    if "guarantee_not_kept" in warnings_of(result):
        return _judge_shortfall(DayProgram(day).solver(tol=1e-8)())
    return judge_day(day, result)


def _judge_shortfall(peer):
    """Judge the claim that the guarantees cannot be kept."""
    return Verdict(Kind.FALSE_INFEASIBLE if peer.converged else Kind.BOTH_INFEASIBLE, f"Ipopt: {peer.verdict}")


def envelope_grid(seed):
    """Return a grid with sites. Odd seeds have curves, and those that are multiples of three too are unbalanced."""
    is_curved = seed % 2
    return with_sites(
        curved_grid(seed) if is_curved else random_snapshot(seed), seed, not (is_curved and is_unbalanced(seed))
    )


def worst_at_corners(seed, grid, result):
    """Return the worst excess over a limit at some corners of the envelopes, in pu or as a share of the limit."""
    rng = np.random.default_rng(seed)
    acting = [one for one in contract.rows(grid, "devices") if one["s_max_kva"] and contract.acts_by_itself(one)]
    acting = [one | {"controllable": True} for one in acting]  # each may give anything up to its most
    worst = -np.inf
    for real, setpoints in (corner_of(grid, result, share, rng) for share in EXPORTING):
        if seed % 2 and is_unbalanced(seed):
            excess = settled_in_engine(engine_of(seed), acting, result, setpoints)
        else:
            excess = (first := replay(real, setpoints)) and settled_in_pandapower(real, first, acting, setpoints)
        worst = max(worst, max(excess) if excess else -np.inf)
    return worst


def judge_envelopes(seed):
    """Return what became of one grid's envelopes, and for optimal ones the value of `worst_at_corners`."""
    try:
        result = solved(grid := envelope_grid(seed), goal="envelopes", taps="held")
    except InputError:
        return "refused", None
    is_judged = result["status"] == "optimal" and grid["sites"]
    return result["status"], worst_at_corners(seed, grid, result) if is_judged else None
