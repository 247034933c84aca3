"""Solves a grid at one state of its lines and switches after another, and remembers how good each is."""

from collections.abc import Callable
from functools import lru_cache
from statistics import fmean
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags
from opfd.grid.case import Case
from opfd.grid.model import Change
from opfd.solver.answer import Run
from opfd.studies.discrete.study import Chosen
from opfd.studies.discrete.switching.safety import Safety

KEPT_SOLVES = 8  # a solve takes much memory, so an older one is repeated if its multipliers are needed


class Verdict(NamedTuple):
    """How good one state is."""

    state: Flags
    violation: float  # infinite if the state has no power flow or is not safe
    breaks_more: bool  # whether it breaks a limit that holds as posted
    unserved_kw: float
    score: float  # before the cost of the operations


class Verdicts:
    """The states of one case that have been judged."""

    def __init__(self, case: Case, safety: Safety, choose: Callable[[Case], Chosen]) -> None:
        """`choose` finds the best taps and banks of the case at one state."""
        self._case, self._safety, self._choose = case, safety, choose
        self._posted = np.array([one.posted for one in case.grid.switchables])
        self._solved = lru_cache(KEPT_SOLVES)(self._solve)
        self.known: dict[bytes, Verdict] = {}
        self.runs: list[Run] = []

    def solved(self, state: Flags) -> Chosen:
        return self._solved(state.tobytes())

    def of(self, state: Flags) -> Verdict:
        if (key := state.tobytes()) not in self.known:
            chosen = self._solved(key)
            violation = chosen.violation if self._safety.allows(state, chosen.case) else np.inf
            breaks_more = 0 < violation < np.inf and self._safety.breaks_more(chosen.priced(True))
            unserved_kw = fmean(one.unserved_kw for one in chosen.case.periods)
            self.known[key] = Verdict(state, violation, breaks_more, unserved_kw, chosen.net)
        return self.known[key]

    def _solve(self, state: bytes) -> Chosen:
        operations = np.flatnonzero(np.frombuffer(state, np.bool_) != self._posted)
        chosen = self._choose(self._case.changed(Change(operations=operations)))
        like = (self.runs or chosen.runs)[:1]  # a result needs only the histories, so all runs share one solution
        self.runs += [run._replace(problem=like[0].problem, solution=like[0].solution) for run in chosen.runs]
        return chosen
