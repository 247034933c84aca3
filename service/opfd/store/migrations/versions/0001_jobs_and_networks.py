"""Create the tables of jobs and networks."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    _create_jobs()
    _create_networks()
    if op.get_bind().dialect.name == "postgresql":
        # Every measurement post rewrites these columns, so compressing them would slow the loop.
        for column in ("setpoints", "readings"):
            op.execute(f"ALTER TABLE networks ALTER COLUMN {column} SET STORAGE EXTERNAL")


def _create_jobs() -> None:
    op.create_table(
        "jobs",
        sa.Column("id", sa.String(32), primary_key=True),
        sa.Column("kind", sa.String(16), nullable=False),
        sa.Column("state", sa.String(16), nullable=False),
        sa.Column("status", sa.String(16)),
        sa.Column("network_id", sa.Text),
        sa.Column("options", sa.Text, nullable=False),
        sa.Column("error", sa.Text),
        sa.Column("submitted_at", sa.Double, nullable=False),
        sa.Column("started_at", sa.Double),
        sa.Column("finished_at", sa.Double),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("claim", sa.String(32)),
        sa.Column("lease_until", sa.Double),
        sa.Column("idempotency_key", sa.String(64)),
        sa.Column("fingerprint", sa.String(64)),
        sa.Column("size", sa.BigInteger, nullable=False),
    )
    op.create_index("jobs_by_state", "jobs", ["state", "id"])
    op.create_index("jobs_by_age", "jobs", ["kind", "finished_at", "size"])
    op.create_index("jobs_by_key", "jobs", ["idempotency_key"], unique=True)
    for name in ("job_inputs", "job_results"):
        op.create_table(
            name,
            sa.Column("job_id", sa.String(32), sa.ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
            sa.Column("data", sa.LargeBinary, nullable=False),
        )


def _create_networks() -> None:
    op.create_table(
        "networks",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("edition", sa.String(32), nullable=False),
        sa.Column("revision", sa.String(32)),
        sa.Column("timestamp", sa.Text),
        sa.Column("buses", sa.Integer, nullable=False),
        sa.Column("devices", sa.Integer, nullable=False),
        sa.Column("stored_at", sa.Double, nullable=False),
        sa.Column("updated_at", sa.Double, nullable=False),
        sa.Column("setpoints", sa.LargeBinary),
        sa.Column("readings", sa.LargeBinary),
    )
    op.create_table(
        "network_snapshots",
        sa.Column("network_id", sa.Text, sa.ForeignKey("networks.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("data", sa.LargeBinary, nullable=False),
    )
