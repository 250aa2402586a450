"""Finding a policy's outstanding generations and its latest rotations, however many it has had."""

from alembic import op
from sqlalchemy import Column, Integer

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.add_column("keks", Column("is_confirmed", Integer, nullable=False, server_default="0"))
    op.create_index("ix_keks_outstanding", "keks", ["policy_id", "is_confirmed", "generation"])
    op.create_index("ix_rotations_phase", "rotations", ["policy_id", "phase", "epoch"])
    op.create_index("ix_rotations_epoch", "rotations", ["epoch"])
    op.drop_index("ix_rotations_policy_id", "rotations")
