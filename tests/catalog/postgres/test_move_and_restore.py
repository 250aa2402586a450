"""One deployment goes from SQLite to PostgreSQL, and is restored there."""

import shutil
import zipfile
from dataclasses import replace

import pytest

from cpod.admin.backup import move_to_postgres
from cpod.admin.backup import restore as restoring
from cpod.admin.backup.archive import make_backup
from cpod.catalog import Catalog, clients, dump, epochs
from cpod.errors import CpodError, Unavailable
from cpod.home import Home
from tests.support.admin import run_admin
from tests.support.catalogs import query
from tests.support.postgres import execute, name_in, shared_server
from tests.support.stack import CONTACTS, deployed

TABLES = "SELECT tablename FROM pg_tables WHERE schemaname = 'public'"
JWT_SECRET = b"an hour's secret"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("move"), CONTACTS, catalog="sqlite:///catalog.db") as stack:
        stack.record = stack.create("Contact", LastName="Åberg", Email="a@example.com")
        stack.stop()
        with Catalog.open(Home.open(stack.home).catalog_url) as catalog, catalog.write() as db:
            clients.add_jwt_key(db, 2**40, JWT_SECRET)
        shutil.copytree(stack.home, stack.folder / "first")
        yield stack


@pytest.fixture
def home(site):
    site.stop()
    shutil.rmtree(site.home)
    shutil.copytree(site.folder / "first", site.home)
    return Home.open(site.home)


@pytest.fixture
def url():
    return shared_server().database()


@pytest.fixture
def moved(home, url):
    move_to_postgres.move_catalog(home, url)
    return Home.open(home.path)


def restore(home, backup, **options):
    with restoring.stage_restore(home, backup) as plan:
        return plan.replace_catalog(**options)


def test_the_move_keeps_the_data_and_retires_the_file(site, home, url):
    settings = home.path / "cpod.yaml"
    settings.write_text("# Ours.\n" + settings.read_text())
    backup = run_admin(home, make_backup)
    assert "Start the proxies again" in site.cpod("catalog", "move", url).stdout
    assert settings.read_text().startswith("# Ours.\n")
    assert query(site, "SELECT secret FROM jwt_keys") == [(JWT_SECRET,)]
    assert JWT_SECRET not in home.catalog_file.read_bytes()
    site.start()
    assert site.read("Contact", site.record)["LastName"] == "Åberg"
    for use_old_settings in (
        lambda: Catalog.open(home.catalog_url),
        lambda: restore(home, backup, force=True),
    ):
        with pytest.raises(CpodError, match=f"has moved to {url}"):
            use_old_settings()


def test_a_move_that_fails_changes_neither_side(home, url, monkeypatch):
    with Catalog.open(home.catalog_url), pytest.raises(CpodError, match="Stop `cpod serve`"):
        move_to_postgres.move_catalog(home, url)
    load_rows, copy_all = dump.load_rows, dump.copy_all

    def lose_a_row(db, table, columns, lines):
        load_rows(db, table, columns, list(lines)[table.name == "bindings" :])

    def write_meanwhile(source, target):
        with Catalog.open(home.catalog_url) as catalog, catalog.write() as db:
            epochs.publish_epoch(db)
        return copy_all(source, target)

    for name, fault, cause in (
        ("load_rows", lose_a_row, "differs"),
        ("copy_all", write_meanwhile, "meanwhile"),
    ):
        with monkeypatch.context() as patch, pytest.raises(CpodError, match=cause):
            patch.setattr(dump, name, fault)
            move_to_postgres.move_catalog(home, url)
        assert (execute(url, TABLES), Home.open(home.path)) == ([], home)
    assert move_to_postgres.move_catalog(home, url).rows["bindings"] == 1


def test_a_move_cut_short_before_the_settings_is_finished_by_the_next(home, url):
    before = (home.path / "cpod.yaml").read_text()
    move_to_postgres.move_catalog(home, url)
    (home.path / "cpod.yaml").write_text(before)
    with pytest.raises(CpodError, match="has moved"):
        move_to_postgres.move_catalog(home, url + "_other")
    assert move_to_postgres.move_catalog(home, url).rows is None
    assert Home.open(home.path).catalog_url == url


def test_a_backup_holds_no_jwt_secret(home):
    with zipfile.ZipFile(run_admin(home, make_backup)) as archive:
        assert archive.read("pages.jsonl") and not archive.read("jwt_keys.jsonl")


def test_a_restore_needs_everyone_out_and_keeps_what_it_replaces(site, moved, url):
    backup = run_admin(moved, make_backup)
    site.start()
    later = site.create("Contact", LastName="Later")
    with pytest.raises(CpodError, match="on every machine"):
        restore(moved, backup, force=True)
    site.stop()
    with pytest.raises(CpodError, match="--force"):
        restore(moved, backup)
    with Catalog.open(url) as cut_off:
        sessions = f"pg_stat_activity WHERE datname = '{name_in(url)}'"
        execute(shared_server().url(), f"SELECT pg_terminate_backend(pid) FROM {sessions}")
        (kept,) = restore(moved, backup, force=True).iterdir()
        with pytest.raises(Unavailable, match="older copy"), cut_off.read():
            pass
    assert query(site, "SELECT record_id FROM bindings") == [(site.record[:15],)]
    restore(moved, kept)
    site.start()
    assert site.read("Contact", later)["LastName"] == "Later"


def test_a_lost_database_is_restored_into_an_empty_one(site, moved):
    backup = run_admin(moved, make_backup)
    absent = replace(moved, config=moved.config.model_copy(update={"catalog": moved.catalog_url + "_absent"}))
    with pytest.raises(Unavailable, match="does not exist"):
        restore(absent, backup, force=True)
    site.configure(catalog=shared_server().database())
    assert restore(Home.open(site.home), backup) is None
    site.start()
    assert site.read("Contact", site.record)["Email"] == "a@example.com"
