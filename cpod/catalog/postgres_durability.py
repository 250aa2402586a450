"""What a PostgreSQL server says about keeping its commits through a crash or a failover."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import Connection

# Any role sees the rows of pg_stat_replication, though not their state. A base backup has a row too.
_QUERY = """
    SELECT current_setting('fsync')::boolean, current_setting('synchronous_standby_names'),
        ARRAY(SELECT application_name FROM pg_stat_replication WHERE application_name <> 'pg_basebackup')
"""
_COUNT = re.compile(r"\s*(?:FIRST|ANY)?\s*(\d+)\s*\(", re.IGNORECASE)
_NAME = re.compile(r'"((?:[^"]|"")*)"|([^\s,()"]+)')


class Durability(NamedTuple):
    """The settings and standbys that decide whether a commit can be lost."""

    has_fsync: bool
    awaited: int  # How many standbys must have a commit before it returns.
    standbys: int  # How many are connected.
    named: int  # How many of those synchronous_standby_names lets a commit wait for.


def read_durability(db: Connection) -> Durability:
    has_fsync, names, standbys = db.exec_driver_sql(_QUERY).one()
    return Durability(has_fsync, count_awaited(names), len(standbys), count_named(names, standbys))


def count_awaited(names: str) -> int:
    """The number of standbys that a value of synchronous_standby_names makes a commit wait for."""
    counted = _COUNT.match(names)
    return int(counted[1]) if counted else int(bool(names.strip()))


def count_named(names: str, standbys: Iterable[str]) -> int:
    """How many of these application names the value lists. PostgreSQL ignores case, even in quotes."""
    counted = _COUNT.match(names)
    found = _NAME.findall(names, counted.end() if counted else 0)
    listed = {(bare or quoted.replace('""', '"')).lower() for quoted, bare in found}
    return sum("*" in listed or name.lower() in listed for name in standbys)
