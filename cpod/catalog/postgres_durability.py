"""What a PostgreSQL server says about keeping its commits through a crash or a failover."""

import re
from typing import NamedTuple

from sqlalchemy import Connection

# Any role sees the rows of pg_stat_replication, though not their state. A base backup has a row too.
_QUERY = """
    SELECT current_setting('fsync')::boolean, current_setting('synchronous_standby_names'),
        (SELECT count(*) FROM pg_stat_replication WHERE application_name <> 'pg_basebackup')
"""


class Durability(NamedTuple):
    """The settings and standbys that decide whether a commit can be lost."""

    has_fsync: bool
    awaited: int  # How many standbys must have a commit before it returns.
    standbys: int  # How many are connected.


def read_durability(db: Connection) -> Durability:
    has_fsync, names, standbys = db.exec_driver_sql(_QUERY).one()
    return Durability(has_fsync, count_awaited(names), standbys)


def count_awaited(names: str) -> int:
    """The number of standbys that a value of synchronous_standby_names makes a commit wait for."""
    counted = re.match(r"\s*(?:FIRST|ANY)?\s*(\d+)\s*\(", names, re.IGNORECASE)
    return int(counted[1]) if counted else int(bool(names.strip()))
