"""Add the short history of each network's measurement posts."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "network_history",
        sa.Column("network_id", sa.Text, sa.ForeignKey("networks.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("number", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("measured_at", sa.Double, nullable=False),
        sa.Column("unserved_kw", sa.Double, nullable=False),
        sa.Column("curtailed_kw", sa.Double, nullable=False),
        sa.Column("vm_min_pu", sa.Double),
        sa.Column("vm_max_pu", sa.Double),
        sa.Column("loading_percent", sa.Double),
        sa.Column("violations", sa.Integer, nullable=False),
        sa.Column("warnings", sa.Integer, nullable=False),
        sa.Column("within_limits", sa.Boolean, nullable=False),
        sa.Column("recorded", sa.Boolean, nullable=False),
        sa.Column("id", sa.String(32), nullable=False),
        sa.Column("goal", sa.String(16), nullable=False),
        sa.Column("status", sa.String(16), nullable=False),
    )
