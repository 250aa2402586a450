"""What the deployment has signed about each client token, and the keys of short-lived JWTs."""

from sqlalchemy import BigInteger, Column, Connection, LargeBinary, Table, Text, select

from cpod.catalog.database import insert_new
from cpod.catalog.tables import metadata

clients = Table(
    "clients", metadata, Column("id", Text, primary_key=True), Column("statement", Text, nullable=False)
)

# One key for all JWTs that expire within an hour, counted from 1970.
jwt_keys = Table(
    "jwt_keys",
    metadata,
    Column("hour", BigInteger, primary_key=True, autoincrement=False),
    Column("secret", LargeBinary, nullable=False),
)


def list_statements(db: Connection) -> dict[str, str]:
    return {row.id: row.statement for row in db.execute(select(clients))}


def put_statement(db: Connection, client_id: str, statement: str) -> None:
    db.execute(clients.delete().where(clients.c.id == client_id))
    db.execute(clients.insert().values(id=client_id, statement=statement))


def list_jwt_keys(db: Connection) -> dict[int, bytes]:
    return {row.hour: row.secret for row in db.execute(select(jwt_keys))}


def add_jwt_key(db: Connection, hour: int, secret: bytes) -> dict[int, bytes]:
    """The first offer for an hour stands. Returns all keys."""
    db.execute(insert_new(db, jwt_keys).values(hour=hour, secret=secret))
    return list_jwt_keys(db)


def drop_jwt_keys(db: Connection, before_hour: int) -> None:
    db.execute(jwt_keys.delete().where(jwt_keys.c.hour < before_hour))
