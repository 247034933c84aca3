"""A local search from the posted states of the lines and switches to the best ones.

A state is judged by the search for taps and banks at that state, which is a single solve if there are none.

1. If the limits cannot be kept as posted, branch exchanges reduce the violation.
2. Buses without supply get it back, all at once if the limits then hold or exchanges can make them hold. Otherwise
   the supply is extended section by section, and then sections are given up in favour of others with more load.
3. Branch exchanges raise the score.

A linear network from the multipliers of the last solve proposes the exchanges, and a solve confirms each proposal.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.case import Case
from opfd.solver.answer import Run
from opfd.solver.problem import count_nodes
from opfd.studies.discrete.search import LOOP_STEP_COST
from opfd.studies.discrete.study import SAME_VIOLATION, Chosen
from opfd.studies.discrete.switching.exchanges import Loops, Move
from opfd.studies.discrete.switching.graph import Graph, toggled
from opfd.studies.discrete.switching.restoration import Restoration
from opfd.studies.discrete.switching.safety import Safety
from opfd.studies.discrete.switching.slopes import slopes_of
from opfd.studies.discrete.switching.verdicts import Verdict, Verdicts
from opfd.studies.outcome import Job

# An operation costs at least this share of the score, so that the nearest of equally good states wins.
LEAST_OPERATION_COST = 2e-7
# The search gives up on a kind of move after so many have failed that they add up to this many nodes, but after no
# fewer and no more moves than the two bounds.
PATIENCE_NODES, LEAST_PATIENCE, MOST_PATIENCE = 4000, 8, 60
REGROWING_PATIENCE = 5  # giving up restored load for other load may judge this many times as many states
SECOND_EXCHANGES = 4  # a second exchange is tried after this many of the best first ones that have failed
LESS_VIOLATION = 0.999  # a move must shrink a violation by this factor, and all moves together by the next, to count
CLEARLY_LESS_VIOLATION = 0.8
SAME_KW = 1e-6


class Switched(NamedTuple):
    """The result of a search."""

    operations: Indices  # as `Change.operations`
    cost: float  # the least gain in score that makes them worth while, or −inf if they are needed to open a loop
    runs: list[Run]
    is_finished: bool
    out_of_phase: list[str]  # the ids of the ties that are never closed


class SwitchSearch:
    """The search of one case."""

    def __init__(self, case: Case, job: Job, choose: Callable[[Case], Chosen], limit_s: float) -> None:
        """Set up a search that ends `limit_s` after the job's start. `choose` judges the case at one state."""
        self._job, self._limit_s, self._graph = job, limit_s, Graph(case.grid)
        self._safety = Safety(self._graph, case)
        self._verdicts = Verdicts(case, self._safety, choose)
        self._costs = np.array([one.cost for one in case.grid.switchables])
        self._restoration = Restoration(self._graph, case, self._costs)
        nodes = count_nodes(case.problem) * len(case.periods)
        self._patience = min(max(PATIENCE_NODES // nodes, LEAST_PATIENCE), MOST_PATIENCE)
        self._allowed = 0.0  # the violation that a state may have

    def best(self) -> Switched:
        """Return the best state found by the stages in the module's docstring."""
        graph, start = self._graph, self._safety.without_temporary_loops()
        self._safety.compare_with(start, *(self._verdicts.solved(start).priced(kind) for kind in (True, False)))
        here = posted = self._verdicts.of(start)
        ties = max(int((~start).sum()), 1)
        share = max(LOOP_STEP_COST / (2 * ties) * self._job.steady, LEAST_OPERATION_COST)
        self._costs = np.maximum(self._costs, share * abs(np.nan_to_num(posted.score, neginf=0.0)) + 1e-9)
        if posted.violation:
            self._relieved(posted)
            here = min(
                (one for one in self._verdicts.known.values() if not one.breaks_more), key=lambda one: one.violation
            )
            here = here if here.violation < CLEARLY_LESS_VIOLATION * posted.violation else posted
        if here.violation < np.inf:
            self._allowed = SAME_VIOLATION * here.violation
            here = self._improved(self._restored(here))
        cost = self._cost_of(here.state) if np.array_equal(start, graph.posted) else -np.inf
        is_finished = self._has_time() and here.violation < np.inf
        operations = graph.in_order(here.state, self._safety.keeps_supply)
        return Switched(operations, cost, self._verdicts.runs, is_finished, self._safety.out_of_phase())

    def _has_time(self) -> bool:
        return self._job.clock.elapsed_s() < self._limit_s

    def _cost_of(self, state: Flags) -> float:
        return float(self._costs @ (state != self._graph.posted))

    def _is_allowed(self, verdict: Verdict) -> bool:
        return verdict.violation <= self._allowed and not verdict.breaks_more

    def _net(self, verdict: Verdict) -> float:
        return verdict.score - self._cost_of(verdict.state) if self._is_allowed(verdict) else -np.inf

    def _relieved(self, here: Verdict, is_thorough: bool = True) -> Verdict:
        """Make exchanges that reduce the violation, until it is allowed or none does."""

        def is_better(other: Verdict) -> bool:
            return other.violation < LESS_VIOLATION * here.violation

        while not self._is_allowed(here):
            if not (better := self._better(here, is_better, set(), is_thorough)):
                break
            here = better
        return here

    def _improved(self, here: Verdict) -> Verdict:
        """Make exchanges that raise the net score, until none does."""
        failed = set[Move]()

        def is_better(other: Verdict) -> bool:
            return self._net(other) > self._net(here) and other.unserved_kw < here.unserved_kw + SAME_KW

        while better := self._better(here, is_better, failed):
            here = better
        return here

    def _restored(self, here: Verdict) -> Verdict:
        """Run stage 2."""

        def is_better(other: Verdict) -> bool:
            return other.unserved_kw < here.unserved_kw - SAME_KW

        if np.array_equal(everything := self._restoration.with_everything(here.state), here.state):
            return here
        if self._is_allowed(whole := self._relieved(self._verdicts.of(everything))):
            return whole
        here = self._extended(here)
        most_states = len(self._verdicts.known) + REGROWING_PATIENCE * self._patience
        while better := self._first(self._regrown(here, most_states), is_better):
            here = better
        return here

    def _extended(self, here: Verdict, barred: Flags | None = None) -> Verdict:
        """Extend the supply for as long as the limits allow, but not to the `barred` buses."""
        failed = set[tuple[int, bool]]()
        while self._has_time():
            waiting = (one for one in self._restoration.extensions(here.state) if one[1:] not in failed)
            if (extension := next(waiting, None)) is None:
                break
            failed.add(extension[1:])
            if barred is None or not (self._graph.supplied(extension.state) & barred).all(where=barred):
                there = self._verdicts.of(extension.state)
                there = there if extension.is_whole else self._relieved(there, is_thorough=False)
                here = there if self._is_allowed(there) else here
        return here

    def _regrown(self, here: Verdict, most_states: int) -> Iterator[Flags]:
        """Yield the states that result if some restored load is given up, and the supply is extended elsewhere."""
        supplied, withdrawals = self._graph.supplied(here.state), self._restoration.withdrawals(here.state)
        for _, state in sorted(withdrawals, key=lambda one: one[0]):
            if len(self._verdicts.known) > most_states:
                break
            if self._is_allowed(smaller := self._verdicts.of(state)):
                yield self._extended(self._extended(smaller, supplied & ~self._graph.supplied(state))).state

    def _better(
        self, here: Verdict, is_better: Callable[[Verdict], bool], failed: set[Move], is_thorough: bool = True
    ) -> Verdict | None:
        """Return the first neighbour that is better. The moves in `failed` have failed before, and are tried last.

        Unless it `is_thorough`, the search tries only the few exchanges that promise the most.
        """
        tried, patience = list[Verdict](), self._patience

        def judged(start: Verdict, moves: Iterable[Move]) -> Iterator[Flags]:
            for move in moves:
                yield (state := toggled(start.state, *move))
                failed.add(move)
                tried.append(self._verdicts.of(state))

        if not self._has_time():
            return None
        loops = self._loops(here)
        promising, others = loops.ranked()
        promising.sort(key=failed.__contains__)

        def neighbours() -> Iterator[Flags]:
            yield from judged(here, _shortened(loops.descent(self._has_time)))
            if not is_thorough:
                yield from judged(here, promising[:LEAST_PATIENCE])
                return
            yield from judged(here, promising[: max(patience, int((~here.state).sum()))])
            if self._is_allowed(here):
                yield from (state for kw, state in self._restoration.withdrawals(here.state) if not kw)
            gained, detours = loops.detours(self._has_time)
            yield from judged(here, _shortened(gained))
            if self._job.steady and self._is_allowed(here):  # noise would decide among such small gains
                return
            of_meshes = [(edge,) for edge in self._graph.on_loops(self._graph.tree(here.state))]
            yield from judged(here, chain(of_meshes[:patience], others[:patience], detours[: patience // 2]))
            firsts = sorted(tried, key=lambda one: (max(one.violation, self._allowed), -self._net(one)))
            broken = [one for one in firsts if self._allowed < one.violation < np.inf and self._is_allowed(here)]
            for first in [*firsts[:SECOND_EXCHANGES], *broken[:SECOND_EXCHANGES]] if patience > LEAST_PATIENCE else ():
                yield from judged(first, islice(chain(*self._loops(first).ranked()), patience // SECOND_EXCHANGES))

        return self._first(neighbours(), is_better)

    def _first(self, states: Iterator[Flags], is_better: Callable[[Verdict], bool]) -> Verdict | None:
        """Judge states for as long as there is time, and return the first that is better."""
        while self._has_time() and (state := next(states, None)) is not None:
            if is_better(verdict := self._verdicts.of(state)):
                return verdict
        return None

    def _loops(self, here: Verdict) -> Loops:
        """Return the loops of a state, with the slopes of its score, or of its violation if that is too large."""
        graph, chosen, is_allowed = self._graph, self._verdicts.solved(here.state), self._is_allowed(here)
        tree, priced = graph.tree(here.state), chosen.priced(not is_allowed)
        costs: Floats = np.where(here.state == graph.posted, self._costs, -self._costs) * is_allowed
        return Loops(
            graph, tree, self._safety.ties(here.state, priced), slopes_of(graph, tree, chosen.case, priced), costs
        )


def _shortened(move: Move) -> Iterator[Move]:
    """Yield a sequence of exchanges, its first half, its first quarter and so on."""
    while move:
        yield move
        move = move[: len(move) // 4 * 2]
