"""PostgreSQL servers with standbys.

with Replicated() as pair:
    url = pair.database()    # It names both servers.
    pair.fail_over()         # As often as you like.
"""

import itertools
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest

from tests.support.postgres import Postgres, execute


class Server(Postgres):
    """A server with further settings, or a standby of `primary`. `programs` is another version's folder."""

    def __init__(self, *, primary=None, programs=None, **settings):
        super().__init__()
        self.data = self.folder / "data"
        if primary:
            self.follow(primary)
            return
        self.kill()
        if programs:
            self._programs = programs
            self._make_data("initdb", "-U", "cpod", "-E", "UTF8", "--no-locale")
        with (self.data / "pg_hba.conf").open("a") as access:
            access.write("host replication cpod 127.0.0.1/32 trust\n")
        self.configure(**settings)
        self.start()

    def configure(self, **settings):
        """They take effect at the next start."""
        with (self.data / "postgresql.conf").open("a") as file:
            file.writelines(f"{name} = '{value}'\n" for name, value in settings.items())

    def follow(self, primary):
        """Throws its data away, and starts again on the same port as a standby of `primary`."""
        self.kill()
        self._make_data("pg_basebackup", "-d", primary.url(), "--checkpoint=fast", "--no-manifest")
        (self.data / "standby.signal").touch()
        self.configure(primary_conninfo=f"{primary.url()}?application_name=standby")
        self.start()

    def promote(self):
        assert execute(self.url(), "SELECT pg_promote()") == [(True,)]

    def _make_data(self, program, *arguments):
        shutil.rmtree(self.data)
        command = [self._programs / program, "-D", self.data, "--no-sync", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, **self._as_user)
        assert done.returncode == 0, done.stderr


class Replicated:
    """A primary with a synchronous standby. They keep their two ports, and swap roles at each failover."""

    def __init__(self):
        # The standby copies the setting, so once promoted it confirms nothing until it has a standby itself.
        self.primary = Server(
            synchronous_standby_names="standby", wal_keep_size="64MB", wal_retrieve_retry_interval="100ms"
        )
        self.standby = Server(primary=self.primary)
        self._hosts = f"127.0.0.1:{self.primary.port},127.0.0.1:{self.standby.port}"
        self._numbers = itertools.count(1)
        self.wait_for_standby()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def database(self):
        """The URL of a new, empty database. It names both servers."""
        name = f"catalog_{next(self._numbers)}"
        execute(self.primary.url(), f"CREATE DATABASE {name} TEMPLATE template0")
        return f"postgresql://cpod@{self._hosts}/{name}"

    def fail_over(self):
        """Kills the primary, promotes the standby, and makes the old primary its standby."""
        self.primary.kill()
        self.standby.promote()
        self.primary, self.standby = self.standby, self.primary
        self.standby.follow(self.primary)
        self.wait_for_standby()

    def wait_for_standby(self):
        deadline = time.monotonic() + 90
        while not execute(self.primary.url(), "SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync'"):
            assert time.monotonic() < deadline, self.standby.log.read_text()
            time.sleep(0.05)

    def close(self):
        self.standby.close()
        self.primary.close()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def debian_program(name):
    """The path of a program from Debian's postgresql or pgbouncer. The wheel's server has no TLS."""
    found = [*Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), *Path("/usr/sbin").glob(name)]
    if not found:
        stop = pytest.fail if os.environ.get("CPOD_REQUIRE_POSTGRES") == "1" else pytest.skip
        stop("needs Debian's postgresql and pgbouncer")
    return max(found)
