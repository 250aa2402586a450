"""Helpers for the tests of `cpod migrate` and `cpod release`."""

from cpod.audit import log as audit_log
from cpod.catalog import Catalog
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


def count_logged(stack, kind):
    """Adds up the values in the `Migration` or `Release` statements of the policy named main."""
    with Catalog.open(Home.open(stack.home).catalog_url) as catalog, catalog.read() as db:
        found = audit_log.entries(db, get_policy(db, "main").id, kind).values()
    return sum(field.values for each in found for field in each.fields)
