"""Helpers for the tests of `cpod migrate` and `cpod release`."""

from cpod.audit import log as audit_log
from cpod.catalog import Catalog, rewrite_journal
from cpod.catalog.policies import get_policy
from cpod.home import Home


def once_after(monkeypatch, owner, name, action):
    """Runs `action` when the next call of the function `owner.name` returns."""
    real = getattr(owner, name)

    def wrapped(*arguments):
        monkeypatch.setattr(owner, name, real)
        result = real(*arguments)
        action()
        return result

    monkeypatch.setattr(owner, name, wrapped)


def once_before(monkeypatch, owner, name, action):
    """Runs `action` when the function `owner.name` is next called."""
    real = getattr(owner, name)

    def wrapped(*arguments, **options):
        monkeypatch.setattr(owner, name, real)
        action()
        return real(*arguments, **options)

    monkeypatch.setattr(owner, name, wrapped)


def causes(done):
    return {one["id"]: one["cause"] for one in done.report["first_left"]}


def journal_of(stack):
    with Catalog.open(Home.open(stack.home).catalog_url) as catalog, catalog.read() as db:
        return rewrite_journal.list_entries(db)


def column(stack, name, *, direct=False):
    """One field of every contact, in order of id."""
    query = {"q": f"SELECT {name} FROM Contact ORDER BY Id"}
    return [row[name] for row in stack.call("GET", "query", params=query, direct=direct).json()["records"]]


def count_logged(stack, kind):
    """Adds up the values in the `Migration` or `Release` statements of the policy named main."""
    with Catalog.open(Home.open(stack.home).catalog_url) as catalog, catalog.read() as db:
        found = audit_log.entries(db, get_policy(db, "main").id, kind).values()
    return sum(field.values for each in found for field in each.fields)
