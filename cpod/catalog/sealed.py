"""Queries on the recipient lists of sealed policies."""

from sqlalchemy import Connection, select

from cpod.catalog.tables import holder_lists


def get_recipient_list(db: Connection, key_id: str) -> str | None:
    """Returns a generation's recipient list as unverified JSON, or None if it has none."""
    return db.scalar(select(holder_lists.c.document).where(holder_lists.c.key_id == key_id))


def put_recipient_list(db: Connection, key_id: str, document: str) -> None:
    db.execute(holder_lists.delete().where(holder_lists.c.key_id == key_id))
    db.execute(holder_lists.insert().values(key_id=key_id, document=document))
