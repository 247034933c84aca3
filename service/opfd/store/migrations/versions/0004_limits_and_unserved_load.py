"""Whether each network's latest setpoints keep the limits, and how much of its load is disconnected."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    # SQLite adds a column that is never null only if it has a default, so this is the one that claims nothing.
    op.add_column("network_outcomes", sa.Column("within_limits", sa.Boolean, nullable=False, server_default=sa.false()))
    # Up to revision 0003, a result was within its limits exactly if it had no violation. Revision 0002 counts one for
    # setpoints that were outside the limits and whose violations were not kept.
    op.execute("UPDATE network_outcomes SET within_limits = (violations = 0)")
    # This stays null until the next post. It was never computed, and a zero could hide a blackout.
    op.add_column("network_outcomes", sa.Column("unserved_kw", sa.Double))
