"""Add what each network's latest post with goal=state has found."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.create_table(
        "network_states",
        sa.Column("network_id", sa.Text, sa.ForeignKey("networks.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("revision", sa.String(32), nullable=False),
        sa.Column("state_within_limits", sa.Boolean, nullable=False),
        sa.Column("state_unserved_kw", sa.Double, nullable=False),
    )
