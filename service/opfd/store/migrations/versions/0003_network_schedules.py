"""Add each network's latest schedule."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("networks", sa.Column("schedule", sa.LargeBinary))
