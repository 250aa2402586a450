"""Requests that wait for operators. A row is no authority: only the signatures in its document count."""

from typing import NamedTuple

from sqlalchemy import Column, Connection, Table, Text, select

from cpod.catalog.tables import metadata

approval_requests = Table(
    "approval_requests",
    metadata,
    Column("subject", Text, primary_key=True),
    Column("document", Text, nullable=False),
    Column("summary", Text, nullable=False),
    Column("sequel", Text, nullable=False),
)


class RequestRow(NamedTuple):
    subject: str
    document: str
    summary: str
    sequel: str


def list_requests(db: Connection) -> list[RequestRow]:
    query = select(approval_requests).order_by(approval_requests.c.subject)
    return [RequestRow(*row) for row in db.execute(query)]


def put_request(db: Connection, row: RequestRow) -> None:
    remove_request(db, row.subject)
    db.execute(approval_requests.insert().values(row._asdict()))


def remove_request(db: Connection, subject: str) -> None:
    db.execute(approval_requests.delete().where(approval_requests.c.subject == subject))


def remove_all(db: Connection) -> None:
    db.execute(approval_requests.delete())
