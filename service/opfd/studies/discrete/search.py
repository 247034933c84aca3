"""A local search from the posted positions of the taps and banks to the best ones, and to the best output steps.

A bank is treated as a tap throughout. The powers of stepped devices are continuous until stage 4.

1. If the limits cannot be kept as posted, all taps step down the slope of the least violation until they can.
2. All taps whose slope promises more than a step costs take that step together, for as long as that gains welfare.
3. Each neighbour is tried: one step up or down of one tap, of a family, or of all taps. A better one leads back to 2.
4. The powers are rounded to steps. With few stepped devices, other steps are tried for as long as the multipliers of
   all trials so far leave room for a gain.
5. Stage 4 is repeated at each neighbour whose continuous optimum is better than the best steps so far.

The multipliers of one solve give the slopes of all taps, so many taps take few more solves than one.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.solver.limits import split_limits
from opfd.solver.problem import AnyProblem
from opfd.studies.discrete.choices import Choices
from opfd.studies.discrete.output_steps import CONTINUOUS, OutputSteps
from opfd.studies.discrete.step_moves import FEW_STEPS, StepMoves
from opfd.studies.discrete.trials import MANY_TAPS, Trial, Trials
from opfd.studies.infeasibility.diagnosis import SPREAD_SHARE
from opfd.studies.infeasibility.relief import WIDE_MARGIN
from opfd.studies.infeasibility.unsolvable_islands import emptied, unsolvable_nodes
from opfd.studies.outcome import Job
from opfd.studies.relaxation import excesses, ranked, relaxed_to, without

# A step costs at least this share of the welfare, so that the nearest of equally good positions wins.
LEAST_STEP_COST = 2e-6
# In the measurement loop a step costs at least this share of the welfare, divided among the taps, so that noise does
# not make a tap hunt.
LOOP_STEP_COST = 2e-3
# Each neighbour takes a solve. So with more taps than this, only the neighbours whose slopes promise a gain are tried.
FEW_TAPS = 4
# With more than MANY_TAPS taps, neighbours are tried only until the whole search has taken this many runs.
ENOUGH_RUNS = 12
# A tap is moved to reduce a violation only if its slope is more than this share of the steepest tap's.
LEAST_SLOPE_SHARE = 0.02
WORTH_A_TRIAL = 2e-5  # other output steps are tried only if they may gain this share of the welfare
MOST_ROUNDINGS = 12  # the most positions of the taps at which the powers are rounded
# The search may use this share of the time limit, which leaves the rest for the solve at the chosen positions.
TIME_SHARE = 0.7


class Choice(NamedTuple):
    """The result of a search."""

    trial: Trial  # at the chosen positions; its memory serves the solve there
    levels: Indices
    net: float  # the trial's score minus the cost of its moves
    limiting: Trial  # the trial for the least violation if the limits cannot be kept, and otherwise `trial`
    is_finished: bool

    @property
    def violation(self) -> float:
        """The least violation that the search has found, which is 0 if the limits can be kept."""
        if self.limiting is not self.trial:
            return -self.limiting.score
        return self.trial.violation if self.trial.score > -np.inf else np.inf


class Search:
    """The search for discrete choices. In this class, a "tap" is a bank, or a group of taps that move together."""

    def __init__(self, choices: Choices, trials: Trials, job: Job, time_share: float = TIME_SHARE) -> None:
        _, self._posted, self._lowest, self._highest, self._own_cost, self._families = choices
        self._trials, self._clock, self._steady = trials, job.clock, job.steady
        self._limit_s, self._cost = time_share * job.options.time_limit_s, np.zeros(len(self._posted))
        self._level_costs = np.zeros(trials.steps.kw.shape if trials.steps else (0, 0, 0))  # of leaving a step
        self._start = self._posted.round().astype(np.int64).clip(self._lowest, self._highest)
        self._limiting: Trial | None = None  # the least violation of the limits as they were posted, if there is any

    def best(self) -> Choice:
        """Return the best positions found by the stages in the module's docstring."""
        start = self._start
        here = self._trials.first(start)
        if here.score == -np.inf:
            here = self._trials.welfare(self._within_limits(start))
        if here.score > -np.inf:
            share = max(LOOP_STEP_COST / max(len(start), 1) * self._steady, LEAST_STEP_COST)
            self._cost = np.maximum(self._own_cost, share * abs(here.score) + 1e-9)
            here = self._climb(here, self._trials.welfare)
            while better := self._better_neighbour(here):
                here = self._climb(better, self._trials.welfare)
        is_solved, levels = here.score > -np.inf, here.levels
        if (steps := self._trials.steps) and is_solved:
            here = self._best_on_steps(steps, here)
            levels = here.levels
        elif steps:
            levels = steps.lowest
        return Choice(here, levels, self._net(here), self._limiting or here, is_solved and self._has_time())

    def _best_on_steps(self, steps: OutputSteps, continuous: Trial) -> Trial:
        """Run stages 4 and 5 from the best trial with continuous powers."""
        if self._steady:
            has_moved = np.arange(steps.kw.shape[2]) != steps.present[:, None]
            cost = LOOP_STEP_COST / steps.lowest.size * abs(continuous.score)
            self._level_costs[0] = cost * (has_moved & (steps.present != CONTINUOUS)[:, None])
        best, seen = self._on_steps(steps, continuous), {continuous.positions.tobytes()}
        waiting = [continuous] if len(self._cost) <= FEW_TAPS and steps.lowest.size <= FEW_STEPS else []
        for _ in range(MOST_ROUNDINGS):
            if not waiting or not self._has_time():
                break
            here = waiting.pop()
            if here is not continuous:
                best = max(best, self._on_steps(steps, here, self._to_beat(best)), key=self._net)
            for move in self._moves():
                there = here.positions + move
                if there.tobytes() not in seen and self._gains(here, here.slopes, move).sum() > -np.inf:
                    seen.add(there.tobytes())
                    waiting.append(self._trials.welfare(there, here))
            waiting = sorted((one for one in waiting if self._net(one) > self._to_beat(best)), key=self._net)
        return best

    def _on_steps(self, steps: OutputSteps, continuous: Trial, to_beat: float = -np.inf) -> Trial:
        """Run stage 4 at the positions of a continuous optimum. `to_beat` is a net score that is known already."""
        moves = StepMoves(steps, self._trials, continuous, self._level_costs)
        rounded = moves.rounded(self._has_time)
        is_safe = moves.keeps_limits(rounded, is_likely=True)
        kept = np.vstack((np.where(steps.present == CONTINUOUS, rounded[0], steps.present), rounded[1:]))
        may_stay = steps.present.max() != CONTINUOUS and moves.keeps_limits(kept)
        if not (is_safe or may_stay or moves.keeps_limits(moves.rounded_down())):
            moves.keeps_limits(steps.lowest)
        if moves.has_continuous_devices or not may_stay:  # otherwise, only the rounding leaves headroom for noise
            paid = float(self._move_costs(continuous.positions).sum())
            for _ in range(moves.most_trials):
                least = max([to_beat, *map(self._to_beat, moves.optima)]) + paid
                if not self._has_time() or (levels := moves.most_promising(least)) is None:
                    break
                moves.keeps_limits(levels)
        return max(moves.optima, key=self._net) if moves.optima else moves.least_harmful()

    def _to_beat(self, trial: Trial) -> float:
        """Return the net score above which other output steps are worth a trial."""
        return self._net(trial) + WORTH_A_TRIAL * abs(trial.score) if trial.score > -np.inf else -np.inf

    def _has_time(self) -> bool:
        return self._clock.elapsed_s() < self._limit_s

    def _move_costs(self, positions: Indices) -> Floats:
        """Return each tap's cost of moving from its posted position to this one."""
        paid: Floats = self._cost * abs(positions - self._posted)
        return paid

    def _net(self, trial: Trial) -> float:
        """Return a trial's score minus the cost of its moves."""
        net = trial.score - float(self._move_costs(trial.positions).sum())
        if trial.levels.size and trial.levels.min() != CONTINUOUS:
            net -= float(np.take_along_axis(self._level_costs, trial.levels[..., None], 2).sum())
        return net

    def _gains(self, here: Trial, slopes: Floats, move: Indices) -> Floats:
        """Estimate from the slopes what each tap gains by this move, after its cost."""
        there = here.positions + move
        gains: Floats = slopes * move - self._move_costs(there) + self._move_costs(here.positions)
        return np.where((there < self._lowest) | (there > self._highest), -np.inf, gains)

    def _climb(self, here: Trial, solve: Callable[[Indices, Trial | None], Trial]) -> Trial:
        """Step all taps along their slopes until no step gains, and return the best trial.

        A tap that has overshot or has broken a limit is not taken to that position again.
        """
        of_violation, up = solve == self._trials.violation, np.ones(len(self._cost), np.int64)
        floor, ceiling = self._lowest.copy(), self._highest.copy()
        while self._has_time() and not (of_violation and here.score == 0):
            rising = np.where(here.positions < ceiling, self._gains(here, here.slopes, up), 0.0)
            falling = np.where(here.positions > floor, self._gains(here, here.slopes, -up), 0.0)
            gains = np.maximum(rising, falling)
            moving = gains > (LEAST_SLOPE_SHARE * abs(here.slopes).max(initial=0) if of_violation else 0.0)
            if not moving.any():
                break
            move = np.where(rising > falling, 1, -1) * moving
            there = solve(here.positions + move, here)
            is_better = self._net(there) > self._net(here)
            harmful = moving & self._harmful(here, there, move)
            if not (is_better or harmful.any()):
                harmful = moving & (gains <= np.median(gains[moving]))
            kept = np.where(harmful, here.positions, there.positions)
            ceiling, floor = (
                np.where(harmful & (move > 0), kept, ceiling),
                np.where(harmful & (move < 0), kept, floor),
            )
            if is_better:
                floor, ceiling = (
                    np.where(~harmful & (move > 0), kept, floor),
                    np.where(~harmful & (move < 0), kept, ceiling),
                )
                here = there
        return here

    def _harmful(self, here: Trial, there: Trial, move: Indices) -> Flags:
        """Mark the taps whose part in a move has turned out to do harm."""
        if there.score > -np.inf:
            return self._gains(here, (here.slopes + there.slopes) / 2, move) <= 0
        if np.count_nonzero(move) == 1:
            return move.astype(np.bool_)
        back = -move * self._trials.violation(there.positions).slopes
        harmful: Flags = back > LEAST_SLOPE_SHARE * back.max()
        return harmful

    def _moves(self) -> list[Indices]:
        """List the moves to neighbours: one tap, one family or all taps. With up to two, list every combination."""
        count = len(self._cost)
        if count <= 2:
            return [np.array(move) for move in product((0, -1, 1), repeat=count)][1:]
        sets = np.r_[np.eye(count), self._families == np.unique(self._families)[:, None], np.ones((1, count))]
        return [sign * move for move in np.unique(sets.astype(np.int64), axis=0) for sign in (-1, 1)]

    def _better_neighbour(self, here: Trial) -> Trial | None:
        """Try the neighbours, most promising first, and return the first that is better, or None."""
        promises = [(self._gains(here, here.slopes, move).sum(), move) for move in self._moves()]
        least = 0.0 if self._steady or len(self._cost) > FEW_TAPS else -np.inf
        for promise, move in sorted(promises, key=lambda one: -one[0]):
            is_spent = len(self._cost) > MANY_TAPS and len(self._trials.runs) >= ENOUGH_RUNS
            if promise <= least or is_spent or not self._has_time():
                break
            if self._net(there := self._trials.welfare(here.positions + move, here)) > self._net(here):
                return there
        return None

    def _within_limits(self, start: Indices) -> Indices:
        """Find positions at which the limits can be kept.

        If there are none, later trials leave out the flow limits that stay broken, because a tap has little effect on
        them. They hold each voltage as near its band as the taps can bring it.
        """
        if (first := self._trials.violation(start)).score == -np.inf:
            unsolvable = unsolvable_nodes(first.run.problem, self._clock)
            if unsolvable.any() and not unsolvable.all():
                self._limiting = first
                self._trials.change_limits(lambda one: emptied(one, unsolvable))
        while True:
            posted = self._trials.violation(start)
            best = self._least_violation(posted)
            if best.score in (0, -np.inf):
                return best.positions
            self._limiting = self._limiting or best
            problem = best.run.problem
            rank = ranked(problem, excesses(problem, best.run.solution))
            of_flows = (rank > SPREAD_SHARE * rank.max()) & posted.broken
            split_limits(problem, of_flows).band[:] = False
            flow = split_limits(problem, of_flows).flow
            flow[:] = flow.any(axis=1, keepdims=True)
            if not (of_flows.any() and self._has_time()):
                break
            self._trials.change_limits(lambda one, gone=of_flows: without(one, gone))  # type: ignore[misc]
        while (best.broken & ~posted.broken).any():  # no limit is broken to relieve another
            best = self._trials.violation(best.positions + self._step_back(best, posted))
        self._trials.change_limits(lambda one: _relaxed_like(one, best))
        return best.positions

    def _least_violation(self, here: Trial) -> Trial:
        """Return the trial with the least violation that the slopes and the neighbours lead to from `here`."""
        here = self._climb(here, self._trials.violation)
        for move in self._moves() if len(self._cost) <= MANY_TAPS else ():
            if -np.inf < here.score < 0 and self._gains(here, here.slopes, move).sum() > 0 and self._has_time():
                there = self._trials.violation(here.positions + move)
                if there.score > here.score:
                    return self._least_violation(there)
        return here

    def _step_back(self, best: Trial, posted: Trial) -> Indices:
        """Return a step towards the posted positions for the taps that affect the violation, or else for all."""
        back: Indices = np.sign(posted.positions - best.positions)
        pulled = (back != 0) & (abs(best.slopes) > LEAST_SLOPE_SHARE * abs(best.slopes).max())
        return back * pulled if pulled.any() else back


def _relaxed_like(problem: AnyProblem, trial: Trial) -> AnyProblem:
    """Relax the problem's limits so that the violations of this trial are allowed."""
    own = trial.run.problem
    moved = relaxed_to(own, trial.run.solution, trial.broken, WIDE_MARGIN)
    looser = np.where(own.flow_limit < np.inf, moved.flow_limit / own.flow_limit, 1.0)
    ranges = {name: getattr(moved, name) for name in ("band", "angle_limit", "p_range", "q_range")}
    return problem._replace(flow_limit=problem.flow_limit * looser, **ranges)
