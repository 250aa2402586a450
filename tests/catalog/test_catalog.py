import importlib
import pkgutil
import random
import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

import cpod.catalog
from cpod.audit import log as audit_log
from cpod.catalog import Catalog, bulk, epochs, records, sealed, tables
from cpod.errors import CpodError, Unavailable
from tests.support.postgres import shared_server


@pytest.fixture
def file(tmp_path):
    return tmp_path / "catalog.db"


@pytest.fixture(params=["sqlite", "postgres"])
def url(request, file):
    return f"sqlite:///{file}" if request.param == "sqlite" else shared_server().database()


@pytest.fixture
def catalog(url):
    with Catalog.create(url) as made:
        yield made


sqlite_only = pytest.mark.parametrize("url", ["sqlite"], indirect=True)


def publish(catalog):
    with catalog.write() as db:
        return epochs.publish_epoch(db)


def checkpoint(file):
    with closing(sqlite3.connect(file)) as db:
        db.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def copy(source, target):
    """In another process, since closing the file here would drop SQLite's locks."""
    script = "import shutil, sys; shutil.copyfile(*sys.argv[1:])"
    subprocess.run([sys.executable, "-Sc", script, source, target], check=True)


def test_migrations_produce_exactly_the_tables(catalog):
    for module in pkgutil.iter_modules(cpod.catalog.__path__):
        importlib.import_module(f"cpod.catalog.{module.name}")
    with catalog.read() as db:
        opts = {"compare_server_default": True, "include_name": lambda name, *_: name != "commits"}
        context = MigrationContext.configure(db, opts=opts)
        assert compare_metadata(context, tables.metadata) == []
        assert context.get_current_revision() == tables.REVISION


def test_a_newer_catalog_is_refused_and_left_alone(catalog, url):
    with catalog.write() as db:
        db.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(CpodError, match="newer cpod"):
        Catalog.open(url)
    with catalog.read() as db:
        assert MigrationContext.configure(db).get_current_revision() == "9999"


def test_a_missing_catalog_is_never_recreated(file, url):
    with pytest.raises(Unavailable, match="no catalog"):
        Catalog.open(url)
    assert list(file.parent.iterdir()) == []


def test_an_existing_catalog_is_never_created_over(catalog, url):
    with pytest.raises(CpodError, match="already exist"):
        Catalog.create(url)


@sqlite_only
@pytest.mark.parametrize("name", ["catalog.db", "catalog.db-wal"])
def test_a_commit_to_a_removed_file_is_not_called_durable(catalog, file, name):
    with pytest.raises(Unavailable, match="no catalog"), catalog.write() as db:
        epochs.publish_epoch(db)
        file.with_name(name).unlink()


@sqlite_only
def test_a_replaced_catalog_is_refused(catalog, file):
    shutil.copyfile(file, file.with_name("copy")).replace(file)
    with pytest.raises(Unavailable, match="replaced"):
        publish(catalog)


@sqlite_only
def test_an_older_copy_written_over_the_file_is_refused(catalog, file):
    checkpoint(file)
    copy(file, file.with_name("copy"))
    publish(catalog)
    checkpoint(file)
    publish(catalog)
    copy(file.with_name("copy"), file)
    with pytest.raises(Unavailable, match="older copy"):
        publish(catalog)


@sqlite_only
def test_checkpoints_and_the_count_wrapping_around_are_not_taken_for_a_restore(catalog, file):
    first = publish(catalog)
    for count in (2**29, 2**30, 3 * 2**29, 2**31 - 1):
        with closing(sqlite3.connect(file)) as db:
            db.execute(f"PRAGMA user_version = {count}")
        checkpoint(file)
        publish(catalog)
    checkpoint(file)
    assert publish(catalog) == first + 5


def test_a_proxy_that_is_behind_or_struck_off_must_acknowledge_again(catalog):
    epoch = publish(catalog)
    with catalog.write() as db:
        assert epochs.poll_epoch(db, "proxy") == (epoch, False)
        epochs.acknowledge_epoch(db, "proxy", epoch, 0.01)
        assert epochs.poll_epoch(db, "proxy") == (epoch, True)
        epochs.publish_epoch(db)
        assert epochs.poll_epoch(db, "proxy") == (epoch + 1, False)
    epochs.wait_for_proxies(catalog, epoch + 1)
    with catalog.read() as db:
        assert db.execute(tables.proxies.select()).all() == []


def test_an_expired_bulk_job_is_forgotten_with_all_that_it_left(catalog):
    job = bulk.StoredJob("Contact", "insert", "", "CSV", ",")
    with catalog.write() as db:
        for name, expires in (("old", 10), ("young", 30)):
            bulk.add_job(db, name, job, now=0, expires=expires)
            bulk.add_keys(db, name, "batch", [bulk.BulkKey("key", 1, "policy", "contact")])
            bulk.add_sent_tokens(db, name, [b"token"])
        bulk.add_job(db, "new", job, now=20, expires=50)
        left = [
            (bulk.find_job(db, name), bulk.unbound_batches(db, name), bulk.sent_tokens(db, name))
            for name in ("old", "young")
        ]
    assert left == [(None, set(), set()), (job, {"batch"}, {b"token"})]


def test_writers_take_turns_and_a_reader_sees_one_moment(catalog, url):
    def append(_):
        with Catalog.open(url) as own:
            for _ in range(10):
                with own.write() as db:
                    db.execute(tables.events.insert().values(position=audit_log.size(db), entry=""))

    with catalog.read() as before, ThreadPoolExecutor(4) as pool:
        list(pool.map(append, range(4)))
        assert audit_log.size(before) == 0
    with catalog.read() as after:
        assert audit_log.size(after) == 40


def test_a_turn_is_one_process_s_until_it_ends(catalog, url):
    with Catalog.open(url) as other:
        with (
            catalog.named_lock("a") as first,
            other.named_lock("a") as second,
            other.named_lock("b") as apart,
        ):
            assert (first, second, apart) == (True, False, True)
        with other.named_lock("a") as later:
            assert later


def test_only_a_record_s_first_key_is_current_and_a_taken_reference_is_noticed(catalog):
    keys = ["a" * 14, "b" * 14]
    with catalog.write() as db:
        records.bind_keys(db, [records.Binding(key, "record", "policy", "contact") for key in keys])
        assert records.current_keys(db, ["record"]) == {("record", "policy"): keys[0]}
        assert records.records_of_keys(db, keys) == dict.fromkeys(keys, "record")
        records.add_held_tokens(db, [records.HeldToken("reference", keys[0], "token")])
        with pytest.raises(Unavailable, match="same short reference"):
            records.add_held_tokens(
                db, [records.HeldToken("reference", keys[1], "other"), records.HeldToken("new", keys[1], "t")]
            )


def test_long_tokens_wait_for_a_holder_and_come_back_once_each(catalog):
    rows = [
        sealed.DeferredEntry(random.Random(n).randbytes(20_000).hex(), "policy", "a.b", "key")
        for n in range(5)
    ]
    with catalog.write() as db:
        sealed.add_deferred_entries(db, rows + rows[:1])
        first = sealed.list_deferred_entries(db, "policy", "", 2)
        rest = sealed.list_deferred_entries(db, "policy", first[-1].token, 9)
        assert sorted(first + rest) == sorted(rows)
        sealed.remove_deferred_entries(db, [row.token for row in first])
        assert sealed.list_deferred_entries(db, "policy", "", 9) == rest
