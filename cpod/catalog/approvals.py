"""Queries on the requests that wait for operators' approval.

A row grants nothing, since anyone with the catalog can write one. Only the signatures in its document count.
"""

from typing import NamedTuple

from sqlalchemy import Connection, select

from cpod.catalog.tables import approval_requests


class RequestRow(NamedTuple):
    """A stored approval request. Its fields are in the order of the table's columns."""

    subject: str  # The digest that operators sign.
    document: str  # The request with its approvals so far, as JSON.
    summary: str  # What to tell an operator about it.
    on_approval: str  # An `OnApproval`, as JSON.


def list_requests(db: Connection) -> list[RequestRow]:
    query = select(approval_requests).order_by(approval_requests.c.subject)
    return [RequestRow(*row) for row in db.execute(query)]


def put_request(db: Connection, row: RequestRow) -> None:
    """Stores a request, in place of any with the same subject."""
    remove_request(db, row.subject)
    db.execute(approval_requests.insert().values(tuple(row)))


def remove_request(db: Connection, subject: str) -> None:
    db.execute(approval_requests.delete().where(approval_requests.c.subject == subject))


def remove_all_requests(db: Connection) -> None:
    db.execute(approval_requests.delete())
