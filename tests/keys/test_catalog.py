import importlib
import pkgutil
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

import cpod.keys.catalog
from cpod.errors import CpodError, Unavailable
from cpod.keys.catalog import Catalog, bulk, epochs, tables


@pytest.fixture
def file(tmp_path):
    return tmp_path / "catalog.db"


@pytest.fixture
def catalog(file):
    with Catalog.create(f"sqlite:///{file}") as made:
        yield made


def publish(catalog):
    with catalog.write() as db:
        return epochs.publish(db)


def checkpoint(file):
    with closing(sqlite3.connect(file)) as db:
        db.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def copy(source, target):
    """In another process, since closing the file here would drop SQLite's locks."""
    script = "import shutil, sys; shutil.copyfile(*sys.argv[1:])"
    subprocess.run([sys.executable, "-Sc", script, source, target], check=True)


def test_migrations_produce_exactly_the_tables(catalog):
    for module in pkgutil.iter_modules(cpod.keys.catalog.__path__):
        importlib.import_module(f"cpod.keys.catalog.{module.name}")
    with catalog.read() as db:
        context = MigrationContext.configure(db, opts={"compare_server_default": True})
        assert compare_metadata(context, tables.metadata) == []
        assert context.get_current_revision() == tables.REVISION


def test_a_newer_catalog_is_refused_and_left_alone(catalog, file):
    with catalog.write() as db:
        db.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(CpodError, match="newer cpod"):
        Catalog.open(f"sqlite:///{file}")
    with catalog.read() as db:
        assert MigrationContext.configure(db).get_current_revision() == "9999"


def test_a_missing_catalog_is_never_recreated(file):
    with pytest.raises(Unavailable, match="no catalog"):
        Catalog.open(f"sqlite:///{file}")
    assert list(file.parent.iterdir()) == []


def test_an_existing_catalog_is_never_created_over(catalog, file):
    with pytest.raises(CpodError, match="already exists"):
        Catalog.create(f"sqlite:///{file}")


@pytest.mark.parametrize("name", ["catalog.db", "catalog.db-wal"])
def test_a_commit_to_a_removed_file_is_not_called_durable(catalog, file, name):
    with pytest.raises(Unavailable, match="no catalog"), catalog.write() as db:
        epochs.publish(db)
        file.with_name(name).unlink()


def test_a_replaced_catalog_is_refused(catalog, file):
    shutil.copyfile(file, file.with_name("copy")).replace(file)
    with pytest.raises(Unavailable, match="replaced"):
        publish(catalog)


def test_an_older_copy_written_over_the_file_is_refused(catalog, file):
    checkpoint(file)
    copy(file, file.with_name("copy"))
    publish(catalog)
    checkpoint(file)
    publish(catalog)
    copy(file.with_name("copy"), file)
    with pytest.raises(Unavailable, match="older copy"):
        publish(catalog)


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
        assert epochs.poll(db, "proxy") == (epoch, False)
        epochs.acknowledge(db, "proxy", epoch, 0.01)
        assert epochs.poll(db, "proxy") == (epoch, True)
        epochs.publish(db)
        assert epochs.poll(db, "proxy") == (epoch + 1, False)
    epochs.wait_for_proxies(catalog, epoch + 1)
    with catalog.read() as db:
        assert db.execute(tables.proxies.select()).all() == []


def test_an_expired_bulk_job_is_forgotten_with_all_that_it_left(catalog):
    job = bulk.StoredJob("Contact", "insert", "", "CSV", ",")
    with catalog.write() as db:
        for name, expires in (("old", 10), ("young", 30)):
            bulk.add_job(db, name, job, now=0, expires=expires)
            bulk.add_minted(db, name, "batch", [bulk.Minted("key", 1, "policy", "contact")])
            bulk.add_sent(db, name, [b"token"])
        bulk.add_job(db, "new", job, now=20, expires=50)
        left = [
            (bulk.find_job(db, name), bulk.unbound_batches(db, name), bulk.sent_tokens(db, name))
            for name in ("old", "young")
        ]
    assert left == [(None, set(), set()), (job, {"batch"}, {b"token"})]
