"""One post's measured values, from the comparison with the model to the grid that is to be solved."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.grid.network import Network
from opfd.grid.topology import Topology, find_topology
from opfd.schemas.result import Notice
from opfd.solver.answer import Memory
from opfd.studies.measured.limits import Corrections, moved, spread
from opfd.studies.measured.meters import Comparison, Meters, When, compared
from opfd.studies.measured.outputs import Setpoints, outputs_at
from opfd.studies.measured.points import Points
from opfd.studies.measured.restate import model_errors, restate

_POST_OUTPUTS = "Post measured_p_kw and measured_q_kvar with them"
_NO_OUTPUTS = f"The measured values are not used, because there are no setpoints yet to compare at. {_POST_OUTPUTS}."
_NO_FLOW = (
    "Measured values are not used in an island where the model has no power flow at the devices' outputs. "
    "Check those and the loads."
)
_DOUBTFUL_OUTPUTS = (
    "The devices have no valid setpoints to compare at, so measured values are used only where they are worse than "
    f"the model's. {_POST_OUTPUTS}, or give a valid_for_s that lasts until the next post."
)


class Post(NamedTuple):
    metered: Mapping[str, Floats]  # by field, a value or NaN for each row of its table
    setpoints: Setpoints  # in force when they were taken
    when: When
    switched: bool  # it has changed what is connected


class Corrected(NamedTuple):
    network: Network  # with its limits moved
    meters: Meters  # for the next post
    model_errors: list[dict[str, Any]]
    moved_by: tuple[Points, Corrections] | None = None

    def restate(self, result: dict[str, Any]) -> None:
        """Puts the result of `network` into the terms of the real grid."""
        if self.moved_by:
            restate(result, self.network, *self.moved_by)
        result["model_errors"] = self.model_errors


def correct(
    network: Network, meters: Meters, post: Post, topology: Topology | None, memory: Memory | None
) -> Corrected:
    """Adds to the warnings of `network`. `topology` and `memory` are the last solve's, and only save time."""
    if not post.metered and not len(meters.point):
        return Corrected(network, meters, [])
    with np.errstate(all="ignore"):  # what is not measured or not rated is NaN or inf throughout
        points = Points(network, find_topology(network, topology))
        if post.switched:
            meters = meters.after_switching(points)
        if post.metered:
            meters, warnings = _compared(meters, points, post, memory)
            network.warnings += warnings
        in_use = meters.in_use(points, post.when)
        if not len(in_use.point):
            return Corrected(network, meters, [])
        corrections = spread(in_use, points)
        errors = model_errors(in_use, points, post.when.time)
        return Corrected(moved(points, corrections), meters, errors, (points, corrections))


def _compared(meters: Meters, points: Points, post: Post, memory: Memory | None) -> tuple[Meters, list[Notice]]:
    outputs, certain, warnings = outputs_at(points.network.devices, post.metered, post.setpoints, post.when.time)
    measured = points.measured(post.metered)
    if np.isnan(measured).all():
        return meters, warnings
    if outputs is None:
        return meters, [*warnings, Notice(code="meters_not_used", message=_NO_OUTPUTS)]
    modelled = points.flow(outputs, memory)
    without_flow = np.isfinite(measured) & np.isnan(modelled)
    measured[without_flow] = np.nan
    doubts = ((_NO_FLOW, without_flow.any()), (_DOUBTFUL_OUTPUTS, not certain))
    warnings += [Notice(code="meters_not_used", message=message) for message, holds in doubts if holds]
    meters, more = compared(meters, points, Comparison(measured, modelled, certain, post.when))
    return meters, warnings + more
