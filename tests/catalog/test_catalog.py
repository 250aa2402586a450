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

from cpod.audit import log as audit_log
from cpod.catalog import Catalog, bulk, deferred, epochs, erasures, records, tables
from cpod.catalog.database import add_rows
from cpod.catalog.refs import Binding
from cpod.crypto.pages import page_of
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


def test_a_proxy_that_is_behind_or_was_removed_must_acknowledge_again(catalog):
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


def test_one_writer_runs_at_a_time_and_a_reader_sees_one_moment(catalog, url):
    def append(_):
        with Catalog.open(url) as own:
            for _ in range(10):
                with own.write() as db:
                    audit_log.append_texts(db, [(None, "")])

    with catalog.read() as before, ThreadPoolExecutor(4) as pool:
        list(pool.map(append, range(4)))
        assert audit_log.size(before) == 0
    with catalog.read() as after:
        assert audit_log.size(after) == 40


def test_a_named_lock_is_exclusive_until_its_block_ends(catalog, url):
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
        records.bind_keys(db, [Binding(key, "record", "policy", "contact") for key in keys])
        assert records.current_keys(db, ["record"]) == {("record", "policy"): keys[0]}
        assert records.records_of_keys(db, keys) == dict.fromkeys(keys, "record")
        records.add_held_tokens(db, [records.HeldToken("reference", keys[0], "token")])
        with pytest.raises(Unavailable, match="same short reference"):
            records.add_held_tokens(
                db, [records.HeldToken("reference", keys[1], "other"), records.HeldToken("new", keys[1], "t")]
            )


def test_long_tokens_are_deferred_and_come_back_once_each(catalog):
    rows = [
        deferred.DeferredEntry(random.Random(n).randbytes(20_000).hex(), "policy", "a.b", "key")
        for n in range(5)
    ]
    with catalog.write() as db:
        deferred.add_entries(db, rows + rows[:1])
        first = deferred.next_entries(db, "policy", 2)
        deferred.remove_entries(db, list(first))
        rest = deferred.next_entries(db, "policy", 9)
        assert (len(first), sorted([*first.values(), *rest.values()])) == (2, sorted(rows))


def test_adding_rows_skips_and_counts_alike_on_both_engines(catalog):
    rows = [("k1", "r", "p", "o", True), ("k2", "r", "p", "o", True), ("k3", "r", "p", "o", None)]
    with catalog.write() as db:
        assert [add_rows(db, tables.bindings, some) for some in ([], rows[:1], rows)] == [0, 1, 1]
    with catalog.read() as db:
        assert sorted(map(tuple, db.execute(tables.bindings.select()))) == [rows[0], rows[2]]


def test_a_rejected_row_s_key_is_discarded_unless_another_row_or_writer_may_use_it(catalog):
    own, shared, repeated = "a" * 14, "b" * 14, "c" * 14
    keys = [
        bulk.BulkKey(own, 1, "policy", "contact"),
        bulk.BulkKey(shared, 2, "policy", "contact", is_shared=True),
        bulk.BulkKey(repeated, 3, "policy", "contact"),
        bulk.BulkKey(repeated, 4, "policy", "contact"),
    ]
    with catalog.write() as db:
        bulk.add_keys(db, "job", "batch", keys)
        bulk.mark_rejected_by_row(db, "job", "batch", [1, 2, 3])
        assert erasures.erased_among(db, [own, shared, repeated]) == set()
        bulk.forget_job(db, "job")
        assert erasures.erased_among(db, [own, shared, repeated]) == {own}
        assert not erasures.has_records_after(db, "policy", 0)


@pytest.mark.parametrize("is_approved", [True, False])
def test_an_erasure_that_awaits_approval_is_beyond_any_rotation(catalog, is_approved):
    key = "a" * 14
    page = page_of(key.encode())
    with catalog.write() as db:
        records.bind_keys(db, [Binding(key, "record", "policy", "contact")])
        erasures.erase_records(db, "contact", ["record"], has_operators=True)
        asked = epochs.publish_epoch(db)
        assert db.execute(tables.erased_keys.select()).one().epoch == 2**62 + asked  # A released format.
        assert erasures.list_unapproved(db) == [("policy", asked)]
        assert erasures.erased_by_page(db, [page.decode()]) == {page: [key.encode()]}
        assert erasures.erased_by_page(db, [page.decode()], until=asked + 1000) == {}

        (erasures.approve_erasure if is_approved else erasures.cancel_erasure)(db, "policy", asked)
        decided = epochs.publish_epoch(db)
        assert (erasures.list_unapproved(db), erasures.latest_erasure_epoch(db)) == ([], decided)
        dropped = erasures.erased_by_page(db, [page.decode()], until=decided)
        assert dropped == ({page: [key.encode()]} if is_approved else {})
        assert bool(erasures.salts_of_records(db, "contact", ["record"])) == is_approved
