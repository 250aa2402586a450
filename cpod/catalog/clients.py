"""Queries on the signed statements about client tokens, and on the secrets of short-lived JWTs."""

from sqlalchemy import Connection, select

from cpod.catalog.database import insert_new
from cpod.catalog.tables import clients, jwt_keys


def list_statements(db: Connection) -> dict[str, str]:
    """Returns the statement about each client token, as unverified JSON, by the client's id."""
    return {row.id: row.statement for row in db.execute(select(clients))}


def put_statement(db: Connection, client_id: str, statement: str) -> None:
    db.execute(clients.delete().where(clients.c.id == client_id))
    db.execute(clients.insert().values(id=client_id, statement=statement))


def list_jwt_keys(db: Connection) -> dict[int, bytes]:
    """Returns each secret by its hour, as `cpod.auth.jwt.hour_of` counts them."""
    return {row.hour: row.secret for row in db.execute(select(jwt_keys))}


def add_jwt_key(db: Connection, hour: int, secret: bytes) -> dict[int, bytes]:
    """Stores a secret for an hour, unless another proxy has done so first. Returns all the secrets."""
    db.execute(insert_new(db, jwt_keys).values(hour=hour, secret=secret))
    return list_jwt_keys(db)


def drop_jwt_keys(db: Connection, before_hour: int) -> None:
    db.execute(jwt_keys.delete().where(jwt_keys.c.hour < before_hour))
