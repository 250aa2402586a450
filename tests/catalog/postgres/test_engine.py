"""What can go wrong between a process and its server."""

import time
from contextlib import closing

import pytest

from cpod.catalog import Catalog, epochs, tables
from cpod.catalog.postgres_session import LOCK_NAMESPACE, WRITER_LOCK, open_session
from cpod.config import Config
from cpod.errors import CpodError, Unavailable
from tests.support.forked import run_cpod
from tests.support.postgres import Postgres, execute, name_in


@pytest.fixture(scope="module")
def server():
    with Postgres() as running:
        yield running


@pytest.fixture
def url(server):
    Catalog.create(made := server.database()).close()
    return made


def publish(catalog):
    with catalog.write() as db:
        return epochs.publish_epoch(db)


def epoch(catalog):
    with catalog.read() as db:
        return epochs.poll_epoch(db, "nobody")[0]


def eventually(call):
    deadline = time.monotonic() + 60
    while True:
        try:
            return call()
        except Unavailable:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)


def test_a_crash_loses_no_commit_and_a_restart_goes_unnoticed(server, url):
    execute(url, f"ALTER DATABASE {name_in(url)} SET synchronous_commit = off")
    with Catalog.open(url) as catalog, Catalog.open(url) as idle:
        with catalog.write() as db:
            assert db.exec_driver_sql("SHOW synchronous_commit").scalar() == "on"
            epochs.publish_epoch(db)
        server.kill()
        with pytest.raises(Unavailable, match="cannot be used"):
            publish(catalog)
        server.start()
        assert (publish(idle), publish(catalog)) == (2, 3)


def test_a_stalled_server_times_out_and_what_queued_behind_fails_at_once(server, url):
    with Catalog.open(url, timeout=1) as catalog:
        server.stall()
        try:
            for call in (epoch, publish, epoch):  # A new connection would time out in other words.
                with pytest.raises(Unavailable, match="has not answered"):
                    call(catalog)
        finally:
            server.resume()
        assert eventually(lambda: epoch(catalog)) == 0


def test_a_stalled_writer_is_cut_off_and_commits_nothing(url):
    with Catalog.open(url, timeout=1) as stalled, Catalog.open(url) as other:
        with pytest.raises(Unavailable), stalled.write() as db:
            db.execute(tables.seen_fields.insert().values(origin="stalled"))
            assert publish(other) == 1
        assert execute(url, "SELECT * FROM seen_fields") == []


def test_a_writer_that_stalls_within_a_statement_is_cut_off_too(url):
    with closing(open_session(url, 60)) as stalled, Catalog.open(url, timeout=1) as other:
        stalled.execute(f"BEGIN; SELECT pg_advisory_xact_lock({LOCK_NAMESPACE}, {WRITER_LOCK})")
        stalled.pgconn.send_query(b"SELECT repeat('x', 1000000) FROM generate_series(1, 1000)")
        with pytest.raises(Unavailable, match="kept it locked"):
            publish(other)
        assert epoch(other) == 0
        assert eventually(lambda: publish(other)) == 1


def test_an_error_that_the_caller_swallows_is_not_called_a_commit(url):
    with (
        Catalog.open(url) as catalog,
        pytest.raises(Unavailable, match="failed"),
        catalog.write() as db,
        pytest.raises(Exception, match="duplicate key"),
    ):
        db.execute(tables.deployment.insert().values(id=1, epoch=0))


@pytest.mark.parametrize("later_commits", [0, 5])
def test_a_database_that_went_back_is_refused_even_once_others_have_caught_up(server, url, later_commits):
    older = server.database(like=url)
    with Catalog.open(url) as catalog:
        publish(catalog)
        server.put_back(older, url)
        with Catalog.open(url) as newcomer:
            for _ in range(later_commits):
                publish(newcomer)
        for call in (epoch, publish):
            with pytest.raises(Unavailable, match="older copy"):
                call(catalog)


def test_a_process_that_lost_its_named_lock_commits_nothing(url):
    with Catalog.open(url) as catalog, Catalog.open(url) as other:
        with catalog.named_lock("job") as is_mine:
            assert is_mine
            execute(url, "SELECT pg_terminate_backend(pid) FROM pg_locks WHERE objsubid = 1")
            with other.named_lock("job", 60) as is_taken_over:
                assert is_taken_over
            with pytest.raises(Unavailable):
                publish(catalog)
        assert publish(catalog) == 1


def test_a_database_that_takes_no_writes_is_not_read_either(url):
    execute(url, f"ALTER DATABASE {name_in(url)} SET default_transaction_read_only = on")
    with pytest.raises(Unavailable, match="read-only"):
        Catalog.open(url)


def test_init_takes_the_password_from_the_environment_and_keeps_it_nowhere(server, tmp_path, monkeypatch):
    execute(server.url(), "CREATE ROLE guarded LOGIN PASSWORD 'hunter2'")
    execute(server.url(), "CREATE DATABASE guarded OWNER guarded")
    init = ("init", "--upstream", "https://127.0.0.1:1", "--catalog", server.url("guarded", "guarded"))
    monkeypatch.setenv("PGPASSWORD", "hunter3")
    refused = run_cpod(*init, "--home", tmp_path / "home")
    assert (refused.returncode, "password authentication failed" in refused.stderr) == (1, True)
    monkeypatch.setenv("PGPASSWORD", "hunter2")
    made = run_cpod(*init, "--home", tmp_path / "home")
    assert made.returncode == 0, made.stderr
    again = run_cpod(*init, "--home", tmp_path / "second")
    assert "copy its home" in again.stderr
    written = [file.read_text("latin-1") for file in tmp_path.rglob("*") if file.is_file()]
    assert "hunter" not in "".join([refused.stderr, made.stdout, *written])


@pytest.mark.parametrize(
    ("catalog", "cause"),
    [
        ("postgresql://ann:hunter2@db/cpod", "PGPASSWORD"),
        ("postgres://ann:hunter2/?#@db/cpod", "PGPASSWORD"),
        ("postgresql://db/cpod?sslmode=require&pass%77ord=hunter2", "PGPASSWORD"),
        ("postgresql://db/cpod?sslpassword=hunter2", "PGPASSWORD"),
        ("postgresql://db", "must name a PostgreSQL database"),
        ("mysql://ann:hunter2@db/cpod", "must be postgresql://"),
    ],
)
def test_a_bad_url_is_refused_and_not_echoed(catalog, cause):
    with pytest.raises(CpodError, match=cause) as error:
        Config.from_yaml(f"upstream: https://example.com\ncatalog: {catalog}", "cpod.yaml")
    assert "hunter2" not in str(error.value)
