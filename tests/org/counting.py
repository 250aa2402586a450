"""Helpers for the tests of what `--changed` costs."""

import time
from contextlib import contextmanager

from cpod.org.session import Org

SETTLE_SECONDS = 1


def let_changes_age():
    """Waits until the next run's overlap with the past no longer reaches what has been written."""
    time.sleep(SETTLE_SECONDS + 1.1)


@contextmanager
def counting_rows(monkeypatch):
    """Yields a list that gets each row that the org returns to a command in this process."""
    rows, real = [], Org.query

    def query(*arguments, **options):
        for row in real(*arguments, **options):
            if row["attributes"]["type"] != "UserPermissionAccess":
                rows.append(row)
            yield row

    with monkeypatch.context() as patch:
        patch.setattr(Org, "query", query)
        yield rows
