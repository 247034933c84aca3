"""What the measurement loop remembers about a network, and how that is recorded in the database."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from opfd.arrays import Floats
from opfd.control.step_memory import StepMemory
from opfd.control.tap_holds import TapHolds
from opfd.formats.snapshot.columns import SnapshotTables
from opfd.formats.snapshot.stored_readings import dump_readings, notes_in, with_readings
from opfd.formats.snapshot.timeline import Timeline
from opfd.studies.corrections.outputs import Setpoints
from opfd.studies.observation import Known

_ADDED = ("taps", "export_kw", "import_kw", "site_kw")  # fields of Setpoints that an earlier release's record lacks
_NO_STEPS = StepMemory()


@dataclass(frozen=True, slots=True)
class State:
    """Everything that one post passes on to the next, which any replica may answer."""

    tables: SnapshotTables
    timeline: Timeline
    known: Known
    setpoints: Setpoints
    earlier: Setpoints  # the setpoints in force at `told_at`, for a post that repeats that timestamp
    holds: TapHolds
    told_at: float  # the timestamp of the post that gave `setpoints`; posts with goal=state may have followed it
    steps: StepMemory = _NO_STEPS

    def in_force(self, timestamp: float) -> Setpoints:
        """Return the setpoints that the devices had when the readings with this timestamp were taken."""
        return self.earlier if timestamp == self.told_at else self.setpoints

    def dump(self) -> bytes:
        """Return the record for the database. The keys of `notes` are part of the stored format."""
        parts: dict[str, Mapping[str, Floats | float]] = {
            "order": {"last": self.timeline.last, "not_before": self.timeline.not_before, "told_at": self.told_at},
            "heard": self.timeline.heard,
            **{
                part: table._asdict()
                for part, table in self.known._asdict().items()
                if part == "meters" or len(table[0])
            },
            "setpoints": self.setpoints._asdict(),
            "earlier": self.earlier._asdict(),
            "rests": self.holds._asdict(),
            **{f"steps.{part}": own._asdict() for part, own in self.steps._asdict().items() if any(map(len, own))},
        }
        notes = {f"{part}/{name}": np.atleast_1d(own[name]) for part, own in parts.items() for name in own}
        return dump_readings(self.tables, notes)

    @classmethod
    def restore(cls, stored: SnapshotTables, readings: bytes, now: float) -> "State":
        """Rebuild the state from a snapshot and its record, which is empty before the first post."""
        tables, notes = (with_readings(stored, readings), notes_in(readings)) if readings else (stored, {})
        if not notes:
            nothing, timeline = Setpoints.none(len(tables.devices)), Timeline.inferred(stored, tables, now)
            return cls(tables, timeline, Known.none(), nothing, nothing, TapHolds.none(), timeline.last)
        order = _part(notes, "order")
        timeline = Timeline(order["last"].item(), order["not_before"].item(), _part(notes, "heard"))
        none = np.zeros(0)
        setpoints, earlier = (
            Setpoints(own["p"], own["q"], own["valid_until"].item(), *(own.get(name, none) for name in _ADDED))
            for own in (_part(notes, "setpoints"), _part(notes, "earlier"))
        )
        holds = TapHolds.none()._replace(**_part(notes, "rests"))
        told_at = order.get("told_at", order["last"]).item()  # an earlier release gave setpoints at every post
        known = Known._make(table._replace(**_part(notes, part)) for part, table in Known.none()._asdict().items())
        steps = (own._replace(**_part(notes, f"steps.{part}")) for part, own in _NO_STEPS._asdict().items())
        return cls(tables, timeline, known, setpoints, earlier, holds, told_at, StepMemory._make(steps))


def _part(notes: Mapping[str, Floats], part: str) -> dict[str, Floats]:
    """Return the notes whose keys begin with `part/`, without that prefix."""
    return {name.partition("/")[2]: values for name, values in notes.items() if name.startswith(f"{part}/")}
