"""Add whether each network's latest setpoints keep the limits, and how much of its load is disconnected."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    # SQLite can add a NOT NULL column only with a default. False is the safe one, since it promises nothing.
    op.add_column("network_outcomes", sa.Column("within_limits", sa.Boolean, nullable=False, server_default=sa.false()))
    # Up to revision 0003, a result was within its limits exactly if it had no violation. Revision 0002 counts one for
    # setpoints that were outside the limits and whose violations were not kept.
    op.execute("UPDATE network_outcomes SET within_limits = (violations = 0)")
    # This stays null until the next post. It was never computed, and a zero could hide a blackout.
    op.add_column("network_outcomes", sa.Column("unserved_kw", sa.Double))
