"""Selects the parts of a result that a stored network keeps as its latest setpoints and schedule."""

from typing import Any

from opfd import pipeline
from opfd.schemas.networks import LatestSchedule, LatestSetpoints


def latest_of(result: dict[str, Any]) -> tuple[bytes, bytes]:
    """Return the JSON documents of the setpoints and of the schedule. The second is empty without a horizon."""
    kept = result | {"violations": _now_or_worst(result["violations"])}
    setpoints, schedule = (
        {name: kept[name] for name in model.model_fields if name in kept} for model in (LatestSetpoints, LatestSchedule)
    )
    return pipeline.to_json(setpoints), pipeline.to_json(schedule) if "schedule" in schedule else b""


def _now_or_worst(violations: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Keep the first period's violations and each limit's worst one, so that polling stays cheap."""
    worst = {(one["table"], one["id"], one["limit"]): one for one in reversed(violations)}
    return [one for one in violations if not one.get("period") or one is worst[one["table"], one["id"], one["limit"]]]
