"""The access log: how many values of each field each caller was shown, by the hour."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from sqlalchemy import BigInteger, Column, Connection, Table, Text, func, or_, select

from cpod.catalog.database import insert_new
from cpod.catalog.tables import metadata

RETENTION = timedelta(days=400)  # A year, and time to audit it.
_KEY = ("hour", "user_id", "token_id", "field")

accesses = Table(
    "accesses",
    metadata,
    *(Column(name, Text, primary_key=True) for name in _KEY),
    Column("username", Text, nullable=False),
    Column("token_name", Text, nullable=False),
    Column("opened", BigInteger, nullable=False),
    Column("restricted", BigInteger, nullable=False),
    sqlite_with_rowid=False,
)


class AccessRow(NamedTuple):
    hour: str
    user_id: str
    token_id: str  # Empty without a client token.
    field: str  # Lower-case "object.field".
    username: str
    token_name: str
    opened: int = 0
    restricted: int = 0


def hour_of(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H}:00:00Z"


def add_counts(db: Connection, rows: Sequence[AccessRow]) -> None:
    """Adds to the counts, which other proxies may be adding to as well, and drops what is too old."""
    for row in sorted(rows):  # In one order everywhere, so that two proxies cannot deadlock.
        db.execute(insert_new(db, accesses).values(row._replace(opened=0, restricted=0)._asdict()))
        db.execute(
            accesses.update()
            .where(*(accesses.c[name] == getattr(row, name) for name in _KEY))
            .values(opened=accesses.c.opened + row.opened, restricted=accesses.c.restricted + row.restricted)
        )
    db.execute(accesses.delete().where(accesses.c.hour < hour_of(datetime.now(UTC) - RETENTION)))


def find_accesses(
    db: Connection,
    limit: int,
    *,
    since: datetime | None = None,
    user: str | None = None,
    token: str | None = None,
    field: str | None = None,
) -> list[AccessRow]:
    """Newest first. `field` may be an object's name, for all of its fields."""
    column = accesses.c
    query = select(accesses).order_by(column.hour.desc(), column.username, column.token_name, column.field)
    if since:
        query = query.where(column.hour >= hour_of(since))
    if user:
        query = query.where(or_(func.lower(column.username) == user.lower(), column.user_id == user[:15]))
    if token:
        query = query.where(or_(column.token_name == token, column.token_id == token))
    if field:
        of_object = column.field.startswith(f"{field.lower()}.", autoescape=True)
        query = query.where(or_(column.field == field.lower(), of_object))
    return [AccessRow(*row) for row in db.execute(query.limit(limit))]


def list_hours(db: Connection, first: str, until: str) -> Iterator[AccessRow]:
    """The rows from the hour `first` up to, but not of, the hour `until`, oldest first."""
    query = select(accesses).where(accesses.c.hour >= first, accesses.c.hour < until)
    ordered = query.order_by(*accesses.primary_key).execution_options(yield_per=1000)
    return (AccessRow(*row) for row in db.execute(ordered))
