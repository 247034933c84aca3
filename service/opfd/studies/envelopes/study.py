"""The envelopes of one period."""

from functools import partial
from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.grid.case import Case
from opfd.grid.installed import as_installed
from opfd.grid.quantities import NONE
from opfd.schemas.problem import InputError
from opfd.solver.answer import Answer, Doubt, Memory, Origin
from opfd.solver.driver import recall
from opfd.solver.network_models import held_by_devices, load_nodes
from opfd.solver.problem import Solution, Status, joined_nodes
from opfd.solver.subproblem import Accuracy
from opfd.studies.envelopes.corners import Corner, Corners
from opfd.studies.envelopes.load_margins import LoadMargins, load_margins
from opfd.studies.envelopes.netting import Netting
from opfd.studies.envelopes.score import Score, score_of
from opfd.studies.envelopes.search import Neighbour, OutOfTimeError, Search
from opfd.studies.envelopes.sharing import LEAST_PRICE
from opfd.studies.infeasibility.relief import EFFECTIVE
from opfd.studies.infeasibility.unsolvable_islands import emptied, unsolvable_nodes
from opfd.studies.outcome import Envelopes, Job, Outcome, SiteEnvelopes
from opfd.wording import name_some

MOST_SLOPES = 40_000_000  # the most parties times limits, because the screen keeps a slope for each pair in memory

_NO_FLOW = Solution._make([np.full((1, 2), np.nan)] * len(Solution._fields))


class Known(NamedTuple):
    """What the envelopes of another period or tap position can reuse. What does not fit is ignored."""

    memory: Memory | None = None  # of the case as it is shown
    netted: Memory | None = None
    neighbour: Neighbour | None = None


class Found(NamedTuple):
    """One period's envelopes, how good they are, and what a similar period can start from."""

    outcome: Outcome
    score: Score
    known: Known


def find_envelopes(posted: Case, job: Job, known: Known) -> Found:
    """Compute the envelopes of a case that has one period. Raises InputError."""
    refuse_unsuited(posted, job.options.formulation)
    neighbour = known.neighbour
    netting = Netting(posted, job.options.load_margin_percent, neighbour.parties.units if neighbour else None)
    problem, parties = netting.case.problem, netting.parties
    if len(parties.units) * (limits := len(problem.band) + problem.flow_limit.size) > MOST_SLOPES:
        message = f"For envelopes, the number of devices and sites times that of limits may be at most {MOST_SLOPES:,}"
        raise InputError(
            413, f"{message}. This grid has {len(parties.units):,} times {limits:,}. Send each feeder by itself."
        )
    pattern = job.driver(problem, known.netted or known.memory)[0].pattern
    margins = load_margins(netting.case, job.options.load_margin_percent)
    neighbour = neighbour if neighbour and neighbour.suits(problem, parties) else None
    period = _Period(
        netting,
        margins,
        Corners(problem, pattern, parties, margins.swings, neighbour and neighbour.middle.flow),
        job,
        known,
    )
    return period.found(neighbour)


class _Period:
    """The search of one period, and the outcome that is made from it."""

    def __init__(self, netting: Netting, margins: LoadMargins, corners: Corners, job: Job, known: Known) -> None:
        self._netting, self._margins, self._corners, self._clock = netting, margins, corners, job.clock
        self._search, self._has_all_islands = Search(corners, job.clock), True
        self._netted = self._memory = Memory(joined_nodes(corners.problem), corners.pattern, None)
        if netting.shown is not netting.case and (pattern := recall(netting.shown.problem, known.memory)[0]):
            self._memory = Memory(joined_nodes(netting.shown.problem), pattern, None)

    def found(self, neighbour: Neighbour | None) -> Found:
        """Run the search, warm if there is a neighbour, and return its outcome."""
        status, doubt = Status.OPTIMAL, None
        try:
            reaches = self._search.warm(neighbour) if neighbour else None
            if reaches is None:
                idle = self._idle(is_fresh=neighbour is not None)
                status, reaches, doubt = self._search.cold(idle)
        except OutOfTimeError:
            status, reaches = Status.TIME_LIMIT, None
        search = self._search
        if status is Status.OPTIMAL and (len(search.broken.limit) or not self._has_all_islands):
            status = Status.INFEASIBLE
        if reaches is None:
            outcome = self._empty(status, doubt)
        else:
            outcome = self._outcome(status, reaches, [*search.checked, *search.at_fault], doubt)
            outcome = outcome._replace(retreat=partial(self._empty, Status.STALLED, Doubt.FAILED_CHECK))
        neighbour = search.neighbour(reaches) if reaches is not None and status is Status.OPTIMAL else None
        score = score_of(self._netting.case, self._corners, search, reaches)
        return Found(outcome, score, Known(self._memory, self._netted, neighbour))

    def _idle(self, is_fresh: bool = False) -> Corner:
        """Return the power flow at zero output. An island without one is emptied, so that the others get envelopes."""
        problem, pattern, parties, swings = (
            self._corners.problem,
            self._corners.pattern,
            self._corners.parties,
            self._corners.swings,
        )
        if is_fresh:  # a neighbour's voltages might lead to another solution than the flat start does
            self._start_again(Corners(problem, pattern, parties, swings))
        if idle := self._corners.at(np.zeros(len(parties.units))):
            return idle
        unsolvable = unsolvable_nodes(problem, self._clock)
        unsolvable |= not unsolvable.any()
        swings = swings.multiply(~unsolvable[load_nodes(problem), None]).tocsr()
        parties = parties.only_with(~unsolvable[problem.unit_node[parties.units]])
        self._start_again(Corners(emptied(problem, unsolvable), pattern, parties, swings))
        if (idle := self._corners.at(np.zeros(len(parties.units)))) is None:
            raise InputError(
                422, "The grid has no power flow even without its loads. Check its sources and transformers."
            )
        self._has_all_islands = False
        return idle

    def _start_again(self, corners: Corners) -> None:
        self._corners, self._search = corners, Search(corners, self._clock)

    def _empty(self, status: Status, doubt: Doubt | None) -> Outcome:
        """Return envelopes with no headroom, for a search that has found none that are known to be safe."""
        at_fault = self._search.at_fault
        return self._outcome(status, None, [self._idle(), *at_fault], doubt)

    def _outcome(self, status: Status, reaches: Floats | None, corners: list[Corner], doubt: Doubt | None) -> Outcome:
        """Build the outcome. The first corner has every party at its export limit."""
        netting, search, runs = self._netting, self._search, self._search.runs
        flow, is_found = corners[0].flow, reaches is not None
        prices = search.prices if is_found and len(search.prices) else 0 * flow.limit_price
        priced = flow._replace(limit_price=prices, node_price=np.nan * flow.node_price)
        reaches = 0 * netting.parties.most if reaches is None else reaches
        sites, limiting = None, search.limiting(reaches)
        if netting.shown.grid.sites:
            site_kw = netting.site_envelopes_kw(reaches)
            sites = SiteEnvelopes(
                site_kw, netting.spare_kw(site_kw), self._possible_kw(), netting.limits_of_sites(limiting)
            )
        export_kw, import_kw = kw = netting.device_envelopes_kw(reaches, sites.kw if sites and is_found else None)
        shown = self._shown_flow(export_kw) if sites else priced
        accuracy = (runs[-1].accuracy if runs else Accuracy())._replace(least_price=LEAST_PRICE)
        origin = Origin.SOLVED if reaches.any() else Origin.NEAREST_ZERO
        answer = Answer(status, shown, origin, accuracy, runs[-1].history if runs else [], runs, self._memory, doubt)
        checked = [(one.flow, self._margins.load_kva(one.shifts)) for one in {id(one): one for one in corners}.values()]
        is_verified, limited_by = is_found or not sites, netting.limits_of_devices(limiting, kw, sites)
        envelopes = Envelopes(export_kw, import_kw, netting.case, priced, checked, sites, is_verified, limited_by)
        return Outcome(answer, [netting.shown.showing(behaviours=netting.behaviours)], [shown], envelopes=envelopes)

    def _shown_flow(self, export_kw: Floats) -> Solution:
        """Return the power flow of the grid as posted, with each device at its export limit."""
        flow = self._netting.shown.power_flow(export_kw.astype(np.complex128), self._memory)
        return flow._replace(node_price=np.nan * flow.node_price, power=np.nan_to_num(flow.power))

    def _possible_kw(self) -> Floats:
        """Estimate how much of each guarantee the grid could keep, if all that break a limit were cut by one share.

        It is infinite for a guarantee that has no real effect on a broken limit.
        """
        netting, broken, parties = self._netting, self._search.broken, self._corners.parties
        sites = netting.shown.grid.sites
        assert sites is not None
        possible, base_kva = np.full(sites.most_kw.shape, np.inf), netting.case.base_kva
        optional = np.minimum(netting.spare_kw(sites.guaranteed_kw), sites.guaranteed_kw).clip(min=0)
        least = base_kva * netting.of_sites(parties.least)
        each = zip(parties.by_reach(broken.slopes, parties.least), broken.values(parties, parties.least), strict=True)
        for (by_reach, excess), steepest in zip(each, broken.steepest, strict=True):
            slopes = np.nan_to_num(netting.of_sites(by_reach * parties.least) / least)
            at_fault = optional * (base_kva * slopes > EFFECTIVE * steepest)
            share = min(excess / (slopes * at_fault).sum(), 1.0)
            possible = np.where(at_fault > 0, np.minimum(possible, sites.guaranteed_kw - share * at_fault), possible)
        return possible


def unsolved(posted: Case) -> Outcome:
    """Return the outcome of a period that there was no time for. The sites get their guarantees, and nothing else."""
    sites, none = posted.grid.sites, np.zeros(len(posted.grid.devices.ids))
    of_sites = None
    if sites:
        kw = sites.guaranteed_kw
        of_sites = SiteEnvelopes(kw, 0 * kw, kw, np.full(kw.shape, NONE))
    answer = Answer(Status.TIME_LIMIT, _NO_FLOW, Origin.NEAREST_ZERO, Accuracy(), [], [], None)  # type: ignore[arg-type]
    envelopes = Envelopes(none, none, posted, _NO_FLOW, [], of_sites, False, np.full((2, len(none)), NONE))
    return Outcome(answer, [posted], [_NO_FLOW], envelopes=envelopes)


def refuse_unsuited(case: Case, formulation: str) -> None:
    """Raise an InputError if envelopes cannot be computed for this case."""
    problem, devices, cause = case.problem, as_installed(case.grid.devices), None
    if formulation != "bus":
        cause = f"cannot be computed with formulation={formulation}. Leave that option out"
    elif not problem.is_source.any():
        cause = "need a source that balances whatever the devices do, and this grid has only generators"
    elif devices.transfers or devices.p_curves or devices.q_curves:
        cause = "cannot be computed for DC lines, or for devices with piecewise-linear costs. Use goal=setpoints"
    elif len(rows := (devices.in_service & (devices.q_range * (1, -1) > 0).any(axis=1)).nonzero()[0]):
        cause = f"assume Q = 0, which is outside the range of {name_some([devices.ids[row] for row in rows])}"
    elif held_by_devices(problem).any():
        cause = "assume Q = 0, so no device can hold a voltage. Give every bus a band of some width"
    if cause:
        raise InputError(422, f"Envelopes {cause}.")
