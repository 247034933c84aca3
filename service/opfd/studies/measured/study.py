"""One post's measured values, from the comparison with the model to the grid that is to be solved."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.grid.network import Injections, Network
from opfd.grid.topology import Topology, find_topology
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.result import Notice
from opfd.solver.answer import Memory
from opfd.studies.measured.balanced.points import NetworkPoints
from opfd.studies.measured.balanced.restate import move_network
from opfd.studies.measured.meters import Comparison, Meters, When, compared
from opfd.studies.measured.outputs import Setpoints, outputs_at
from opfd.studies.measured.points import Moved, Points
from opfd.studies.measured.restate import model_errors

_POST_OUTPUTS = "Post measured_p_kw and measured_q_kvar with them"
_NO_OUTPUTS = f"The measured values are not used, because there are no setpoints yet to compare at. {_POST_OUTPUTS}."
_FREE_OUTPUTS = (
    "The measured values are not used, because a device may be anywhere inside its envelope. Post measured_p_kw for "
    "every device with them."
)
_NO_FLOW = (
    "Measured values are not used in an island where the model has no power flow at the devices' outputs. "
    "Check those and the loads."
)
_DOUBTFUL_OUTPUTS = (
    "The devices have no valid setpoints to compare at, so measured values are used only where they are worse than "
    f"the model's. {_POST_OUTPUTS}, or give a valid_for_s that lasts until the next post."
)


class Post(NamedTuple):
    metered: Mapping[str, Floats]  # by field, a value or NaN for each row of its table, or each phase of each bus
    setpoints: Setpoints  # in force when they were taken
    when: When
    switched: bool  # it has changed what is connected


class Corrected(NamedTuple):
    network: Network | Feeder  # with its limits moved
    meters: Meters  # for the next post
    model_errors: list[dict[str, Any]]
    moved: Moved | None = None

    def restate(self, result: dict[str, Any]) -> None:
        """Puts the result of `network` into the terms of the real grid."""
        if self.moved:
            with np.errstate(all="ignore"):
                self.moved.restate(result)
        result["model_errors"] = self.model_errors


def correct(
    network: Network | Feeder, meters: Meters, post: Post, topology: Topology | None, memory: Memory | None
) -> Corrected:
    """Adds to the warnings of `network`. `topology` and `memory` are the last solve's, and only save time."""
    if not post.metered and not len(meters.point):
        return Corrected(network, meters, [])
    with np.errstate(all="ignore"):  # what is not measured or not rated is NaN or inf throughout
        points, move = _of_model(network, topology)
        if post.switched:
            meters = meters.after_switching(points)
        if post.metered:
            meters, warnings = _compared(meters, points, network.devices, post, memory)
            network.warnings += warnings
        in_use = meters.in_use(points, post.when)
        if not len(in_use.point):
            return Corrected(network, meters, [])
        corrections = np.full(len(points.modelled), np.nan)
        corrections[in_use.points] = in_use.correction
        moved = move(corrections)
        return Corrected(moved.network, meters, model_errors(in_use, points, post.when.time), moved)


def _of_model(network: Network | Feeder, topology: Topology | None) -> tuple[Points, Callable[[Floats], Moved]]:
    """Its points, and what moves its limits by a correction or NaN for each. Only a feeder needs SciPy at once."""
    if isinstance(network, Network):
        points = NetworkPoints(network, find_topology(network, topology))
        return points, partial(move_network, points)
    from opfd.studies.measured.unbalanced.limits import move_feeder
    from opfd.studies.measured.unbalanced.points import FeederPoints

    by_phase = FeederPoints(network)
    return by_phase, partial(move_feeder, by_phase)


def _compared(
    meters: Meters, points: Points, devices: Injections, post: Post, memory: Memory | None
) -> tuple[Meters, list[Notice]]:
    outputs, certain, warnings = outputs_at(devices, post.metered, post.setpoints, post.when.time)
    measured = points.measured(post.metered)
    if np.isnan(measured).all():
        return meters, warnings
    if outputs is None:
        message = _FREE_OUTPUTS if len(post.setpoints.export_kw) else _NO_OUTPUTS
        return meters, [*warnings, Notice(code="meters_not_used", message=message)]
    modelled = points.flow(outputs, memory)
    without_flow = np.isfinite(measured) & np.isnan(modelled)
    measured[without_flow] = np.nan
    doubts = ((_NO_FLOW, without_flow.any()), (_DOUBTFUL_OUTPUTS, not certain))
    warnings += [Notice(code="meters_not_used", message=message) for message, holds in doubts if holds]
    meters, more = compared(meters, points, Comparison(measured, modelled, certain, post.when))
    return meters, warnings + more
