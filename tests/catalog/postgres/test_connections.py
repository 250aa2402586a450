"""TLS to the database, PgBouncer in front of it, and passwords."""

import os
import shutil
import subprocess
import time
from contextlib import contextmanager, suppress

import psycopg
import pytest

from cpod.admin.init import init_home
from cpod.catalog import Catalog, epochs, replace_postgres
from cpod.catalog.errors import CatalogInUse
from cpod.config import Config, check_postgres_url
from cpod.errors import Unavailable
from tests.support.postgres import execute, name_in, shared_server
from tests.support.replication import Server, debian_program, free_port


def publish(catalog):
    with catalog.write() as db:
        return epochs.publish_epoch(db)


@contextmanager
def pgbouncer(url, mode, **settings):
    """Yields the URL of a database of the shared server, through a PgBouncer."""
    program, server, port = debian_program("pgbouncer"), shared_server(), free_port()
    settings |= {"listen_addr": "127.0.0.1", "listen_port": port, "unix_socket_dir": "", "auth_type": "any"}
    lines = ["[databases]", f"{name_in(url)} = host=127.0.0.1 port={server.port} user=cpod", "[pgbouncer]"]
    lines += [f"{name} = {value}" for name, value in (settings | {"pool_mode": mode}).items()]
    (file := server.folder / f"pgbouncer-{port}.ini").write_text("\n".join(lines) + "\n")
    pooled = f"postgresql://cpod@127.0.0.1:{port}/{name_in(url)}"
    user = ["-u", "nobody"] if os.geteuid() == 0 else []
    with subprocess.Popen([program, "-q", *user, file]) as process:
        try:
            deadline = time.monotonic() + 60
            while True:
                with suppress(psycopg.OperationalError):
                    execute(pooled, "SELECT 1")
                    break
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.05)
            yield pooled
        finally:
            process.kill()


def test_locks_hold_through_a_pooler_in_session_mode():
    with pgbouncer(shared_server().database(), "session") as url:
        with Catalog.create(url) as one, Catalog.open(url) as other:
            with one.named_lock("job") as first, other.named_lock("job") as second:
                assert (first, second, publish(one), publish(other)) == (True, False, 1, 2)
            with other.named_lock("job") as is_taken:
                assert is_taken
            with pytest.raises(CatalogInUse):
                replace_postgres.commits_while_idle(url)
        assert replace_postgres.commits_while_idle(url) == 3


@pytest.mark.parametrize(("mode", "in_turn"), [("transaction", 0), ("transaction", 1), ("statement", 0)])
def test_a_pooler_that_shares_sessions_is_refused_and_keeps_no_lock(mode, in_turn):
    Catalog.create(direct := shared_server().database()).close()
    with pgbouncer(direct, mode, server_round_robin=in_turn) as url:
        if in_turn:
            with psycopg.connect(url) as busy:  # So that the pool has two servers.
                busy.execute("SELECT 1")
                execute(url, "SELECT 1")
        with pytest.raises(Unavailable, match="pool_mode = session"):
            Catalog.open(url)
        assert replace_postgres.commits_while_idle(direct) == 1


def test_tls_verifies_the_server(tmp_path):
    programs = debian_program("postgres").parent
    ours, theirs = (init_home(tmp_path / name, Config(upstream="https://a.example")) for name in "ab")
    with Server(programs=programs) as server:
        url, owner = server.database(), server.data.stat()
        server.kill()
        for name in ("server.crt", "server.key"):
            shutil.copy(ours.path / "tls" / "server.pem", file := server.data / name)
            file.chmod(0o600)
            os.chown(file, owner.st_uid, owner.st_gid)
        server.configure(ssl="on")
        server.start()

        trusted = f"{url}?sslmode=verify-full&sslrootcert={ours.ca_file}"
        with Catalog.create(check_postgres_url(trusted)) as catalog, catalog.write() as db:
            assert db.exec_driver_sql("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()").scalar()
        with pytest.raises(Unavailable, match="certificate verify failed"):
            Catalog.open(f"{url}?sslmode=verify-full&sslrootcert={theirs.ca_file}")
        with pytest.raises(Unavailable, match="does not match host name"):
            Catalog.open(f"{trusted.replace('127.0.0.1', 'db.example')}&hostaddr=127.0.0.1")


def test_an_empty_password_is_accepted_and_hides_no_other(monkeypatch):
    Catalog.create(url := shared_server().database()).close()
    execute(url, "DROP ROLE IF EXISTS guarded; CREATE ROLE guarded LOGIN SUPERUSER PASSWORD 'sesame-1'")
    monkeypatch.setenv("PGPASSWORD", "sesame-1")
    try:
        for empty in (url.replace("cpod@", "guarded:@"), url.replace("cpod@", "guarded@") + "?password="):
            Catalog.open(check_postgres_url(empty)).close()
    finally:
        execute(url, "DROP ROLE guarded")
    for secret in ("cpod:x@", "cpod:@x@"):
        with pytest.raises(ValueError, match="password"):
            check_postgres_url(url.replace("cpod@", secret))
