"""Add the outcome of each network's last post, and add the violations and warnings to its latest setpoints."""

from datetime import datetime
from typing import Any

import orjson
import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

_LATEST = sa.text(
    "SELECT setpoints, data FROM networks LEFT JOIN job_results ON job_id = revision WHERE networks.id = :network"
)
_NOT_KEPT = {
    "code": "details_not_kept",
    "message": "The violations and warnings of these setpoints were not kept. The next post will bring its own.",
}


def upgrade() -> None:
    outcomes = op.create_table(
        "network_outcomes",
        sa.Column("network_id", sa.Text, sa.ForeignKey("networks.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("status", sa.String(16), nullable=False),
        sa.Column("violations", sa.Integer, nullable=False),
        sa.Column("warnings", sa.Integer, nullable=False),
        sa.Column("valid_until", sa.Double, nullable=False),
    )
    connection = op.get_bind()
    for network in connection.scalars(sa.text("SELECT id FROM networks WHERE setpoints IS NOT NULL")).all():
        latest = _completed(*connection.execute(_LATEST, {"network": network}).one())
        update = sa.text("UPDATE networks SET setpoints = :latest WHERE id = :network")
        connection.execute(update, {"network": network, "latest": orjson.dumps(latest)})
        outcome = {
            "network_id": network,
            "status": latest["status"],
            "violations": max(len(latest["violations"]), int(not latest["within_limits"])),
            "warnings": len(latest["warnings"]),
            "valid_until": datetime.fromisoformat(latest["valid_until"]).timestamp(),
        }
        connection.execute(outcomes.insert(), outcome)


def _completed(setpoints: bytes, record: bytes | None) -> dict[str, Any]:
    """Return the setpoints with the violations and warnings from their solve's record, if that still exists."""
    result = orjson.loads(record) if record else {"violations": [], "warnings": [_NOT_KEPT]}
    latest: dict[str, Any] = orjson.loads(setpoints)
    return latest | {name: result[name] for name in ("violations", "warnings")}
