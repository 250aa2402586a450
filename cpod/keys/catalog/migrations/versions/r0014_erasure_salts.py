"""Each erased key keeps the salt of the request that closed it."""

from alembic import op
from sqlalchemy import Column, Text

revision = "0014"
down_revision = "0013"


def upgrade() -> None:
    op.add_column("erased_keys", Column("salt", Text))
    op.execute(
        "UPDATE erased_keys SET salt = (SELECT salt FROM erased_records "
        "WHERE record_id = erased_keys.record_id AND object = erased_keys.object)"
    )
