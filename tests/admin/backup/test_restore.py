"""Restores of a deployment whose values are written and read through a proxy."""

import json
import shutil
import zipfile
from dataclasses import replace

import pytest
from sqlalchemy import select

from cpod.admin.backup.archive import make_backup, unpack_backup, verify_backup
from cpod.admin.backup.restore import stage_restore
from cpod.admin.erasure import erase as erasure
from cpod.admin.init import init_home
from cpod.admin.lifecycle import revocation
from cpod.admin.policies.apply import apply_files
from cpod.admin.rotation.rotate import rotate_key
from cpod.admin.upkeep import run_upkeep
from cpod.catalog import Catalog, dump, epochs, erasures
from cpod.catalog.tables import seen_fields
from cpod.config import Config
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org.logins import Login
from cpod.org.session import connect
from cpod.sandbox import Sandbox
from tests.support.admin import run_admin
from tests.support.forked import run_cpod

PEOPLE = """
policy: people
key: {algorithm: rsa-3072+ml-kem-768}
objects: {Contact: {fields: {Email: {search: true}, Description: {}}}}
"""
LOGIN = Login(token="sandbox-token")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    with Sandbox().running() as url:
        init_home(folder / "home", Config(upstream=url))
        home = Home.open(folder / "home")
        apply(home, PEOPLE)
        yield home, write(home, "ann@example.com", "bob@example.com")


@pytest.fixture
def home(original, tmp_path):
    return Home.open(shutil.copytree(original[0].path, tmp_path / "a home?%20"))


@pytest.fixture
def ids(original):
    return original[1]


@pytest.fixture
def backup(home):
    return run_admin(home, make_backup)


def apply(home, text):
    (home.path.parent / "policy.yaml").write_text(text)
    run_admin(home, apply_files, [home.path.parent / "policy.yaml"])


def write(home, *emails):
    with connect(home, LOGIN) as org, org.through_proxy() as clear:
        return [clear.client.Contact.create({"LastName": "X", "Email": email})["id"] for email in emails]


def read(home, *ids):
    with connect(home, LOGIN) as org, org.through_proxy() as clear:
        return [clear.client.Contact.get(record_id)["Email"] for record_id in ids]


def restore(home, backup, *, force=False):
    with stage_restore(home, backup) as staged:
        return staged.findings, staged.replace_catalog(force=force)


def refused(home, backup):
    before = rows(home.catalog_url)
    with stage_restore(home, backup) as staged, pytest.raises(CpodError, match="--force"):
        staged.replace_catalog()
    assert rows(home.catalog_url) == before
    assert not list(home.path.glob(".restoring-*"))
    return " ".join(staged.findings.losses)


def rows(url):
    with Catalog.open(url) as catalog, catalog.read() as db:
        return {table.name: set(db.execute(select(table))) for table in dump.reflect_tables(db)}


def cpod(home, *arguments, answer=""):
    return run_cpod("--home", home.path, *arguments, input=answer)


def test_a_backup_is_private_and_holds_every_row_and_no_value(home, backup, tmp_path):
    assert (backup.stat().st_mode & 0o777, backup.parent.stat().st_mode & 0o777) == (0o600, 0o700)
    assert list(backup.parent.iterdir()) == [backup]
    unpack_backup(home, backup, f"sqlite:///{tmp_path}/copy.db")
    assert rows(f"sqlite:///{tmp_path}/copy.db") == rows(home.catalog_url)
    with zipfile.ZipFile(backup) as archive:
        assert set(archive.namelist()) == {
            "backup.json",
            *(f"{name}.jsonl" for name in rows(home.catalog_url)),
        }
        assert not any(b"example.com" in archive.read(name) for name in archive.namelist())
    with pytest.raises(CpodError, match="exists already"):
        run_admin(home, make_backup, backup)


def test_a_backup_is_of_one_moment_and_holds_up_no_writer(home, monkeypatch, tmp_path):
    before, dump_rows = rows(home.catalog_url), dump.dump_rows

    def with_a_write(db, table):
        with Catalog.open(home.catalog_url) as catalog, catalog.write() as other:
            other.execute(seen_fields.insert().values(origin=table.name))
        return dump_rows(db, table)

    monkeypatch.setattr(dump, "dump_rows", with_a_write)
    unpack_backup(home, run_admin(home, make_backup, tmp_path), f"sqlite:///{tmp_path}/copy.db")
    assert rows(f"sqlite:///{tmp_path}/copy.db") == before != rows(home.catalog_url)


def test_a_damaged_edited_or_foreign_backup_is_refused(home, backup, tmp_path):
    good, bad = backup.read_bytes(), tmp_path / "bad"
    for content in (b"", b"not a backup", good[: len(good) // 2], good[:60] + bytes(200) + good[260:]):
        bad.write_bytes(content)
        with pytest.raises(CpodError, match="damaged"):
            restore(home, bad, force=True)
    with zipfile.ZipFile(backup) as source, zipfile.ZipFile(bad, "w") as edited:
        for name in source.namelist():
            edited.writestr(name, source.read(name).replace(b"Description", b"Descripti0n"))
    with pytest.raises(CpodError, match="damaged"):
        verify_backup(home, bad)
    init_home(tmp_path / "other", home.config)
    with pytest.raises(CpodError, match="another deployment"):
        verify_backup(Home.open(tmp_path / "other"), backup)


@pytest.mark.parametrize("remains", [None, b"", b"garbage" * 1000])
def test_a_lost_or_ruined_catalog_comes_back(home, backup, ids, remains):
    home.catalog_file.unlink() if remains is None else home.catalog_file.write_bytes(remains)
    findings, kept = restore(home, backup)
    assert "cannot tell" in " ".join(findings.notes)
    assert (kept and (kept / "catalog.db").read_bytes()) == remains
    assert home.catalog_file.stat().st_mode & 0o777 == 0o600
    assert read(home, *ids) == ["ann@example.com", "bob@example.com"]


def test_later_values_stop_a_restore_and_survive_a_forced_one_in_the_kept_catalog(home, backup, ids):
    (later,) = write(home, "cy@example.com")
    assert "Key pages made since the backup: 1." in refused(home, backup)
    _, kept = restore(home, backup, force=True)
    assert read(home, ids[0], later) == ["ann@example.com", "[unreadable]"]
    (kept / "catalog.db").replace(home.catalog_file)
    assert read(home, later) == ["cy@example.com"]


def test_a_backup_from_before_an_erasure_restores_without_the_erased_record(home, backup, ids):
    run_admin(home, erasure.erase_records, "Contact", ids[:1], now=True)
    assert run_admin(home, rotate_key, "people").backup.exists()
    for has_live_catalog in (True, False):
        if not has_live_catalog:
            home.catalog_file.unlink()
        done = cpod(home, "restore", backup, "--yes", "--json")
        assert (done.returncode, json.loads(done.stdout)["losses"]) == (0, [])
        assert read(home, *ids) == [None, "bob@example.com"]
        assert json.loads(cpod(home, "status", "--json").stdout)["policies"][0]["pending_erasures"] == 0
    with connect(home, LOGIN) as org, org.through_proxy() as clear:
        found = clear.client.query(
            "SELECT Id FROM Contact WHERE Email IN ('ann@example.com', 'bob@example.com')"
        )
    assert [row["Id"] for row in found["records"]] == ids[1:]


def test_a_backup_whose_flat_pages_a_rotation_killed_says_so_and_the_rotations_own_works(tmp_path, original):
    init_home(tmp_path / "flat", original[0].config.model_copy(update={"backups": tmp_path / "backups"}))
    home = Home.open(tmp_path / "flat")
    apply(home, PEOPLE.replace("key: {", "key: {keys_per_wrap: 1, "))
    ids, backup = write(home, "flat@example.com"), run_admin(home, make_backup)
    fresh = run_admin(home, rotate_key, "people").backup
    done = cpod(home, "restore", backup, "--yes", "--json")
    report = json.loads(done.stdout)
    assert (done.returncode, report["killed"], report["restored"]) == (1, ["people"], False)
    home.catalog_file.unlink()
    with pytest.raises(CpodError, match="--force"):
        restore(home, backup)
    restore(home, backup, force=True)
    assert "without --merge" in cpod(home, "restore", fresh, "--merge").stdout
    restore(home, fresh)
    assert read(home, *ids) == ["flat@example.com"]


def test_the_commands_for_missing_pages(home, backup, ids):
    (later,) = write(home, "merged@example.com")
    newer = run_admin(home, make_backup)
    run_admin(home, rotate_key, "people")
    home.catalog_file.unlink()
    assert "--merge" in cpod(home, "restore", backup, "--yes").stdout
    erased = cpod(home, "erase", "Contact", ids[0], "--yes", "--out", home.path.parent / "erasure")
    assert erased.returncode == 1 and "--drop-missing-pages" in erased.stdout + erased.stderr
    assert (
        "Nothing was changed" in cpod(home, "rotate", "people", "--drop-missing-pages", answer="yes\n").stderr
    )
    assert cpod(home, "restore", backup, "--merge").returncode == 1
    assert json.loads(cpod(home, "restore", newer, "--merge", "--dry-run", "--json").stdout)["pages"] == 1
    assert read(home, later) == ["[unreadable]"]
    assert cpod(home, "restore", newer, "--merge").returncode == 0
    assert read(home, later, ids[0]) == ["merged@example.com", None]


def test_stores_out_of_reach_are_not_taken_for_a_rotation(home, backup):
    (home.path / "fragments").rename(home.path / "away")
    losses = refused(home, backup)
    assert "within reach" in losses and "killed" not in losses


def test_a_pending_erasure_is_carried_over(home, backup, ids):
    salts = run_admin(home, erasure.erase_records, "Contact", ids[:1]).salts
    findings, _ = restore(home, backup)
    assert "stay erased" in " ".join(findings.notes)
    assert read(home, *ids) == [None, "bob@example.com"]
    with Catalog.open(home.catalog_url) as catalog, catalog.read() as db:
        assert list(erasure.count_pending_erasures(db).values()) == [1]
        assert erasures.salts_of_records(db, "contact", list(salts)) == salts
    assert [outcome.error for outcome in run_admin(home, erasure.run_due_rotations)] == [None]
    with Catalog.open(home.catalog_url) as catalog, catalog.read() as db:
        assert erasure.count_pending_erasures(db) == {}


def test_a_suspension_is_carried_over(home, backup, ids):
    assert cpod(home, "suspend", "people").returncode == 0
    restore(home, backup)
    assert read(home, ids[0]) == ["[restricted]"]


@pytest.mark.parametrize("rotations", [0, 1])
def test_a_revoked_policy_stays_destroyed(home, backup, ids, rotations):
    for _ in range(rotations):
        run_admin(home, rotate_key, "people")
    run_admin(home, revocation.revoke, ["people"])
    findings, _ = restore(home, backup)
    assert findings.killed == [] and "stays so" in " ".join(findings.notes)
    run_admin(home, run_upkeep)
    assert read(home, ids[0]) == [None]


def test_later_policies_and_fields_are_not_silently_forgotten(home, backup):
    apply(
        home,
        PEOPLE.replace("Description", "Phone") + "---\n{policy: leads, objects: {Lead: {fields: [Email]}}}",
    )
    losses = refused(home, backup)
    assert "Policy leads is not in the backup" in losses and "Policy people has changed" in losses


def test_a_running_proxy_allows_only_a_dry_run(home, backup, ids):
    with connect(home, LOGIN) as org, org.through_proxy() as clear:
        done = cpod(home, "restore", backup, "--yes", "--force")
        assert done.returncode == 1 and "Stop `cpod serve`" in done.stderr
        with stage_restore(home, backup, dry_run=True) as staged:
            assert staged.findings.losses == []
        assert clear.client.Contact.get(ids[0])["Email"] == "ann@example.com"


def test_a_change_while_the_administrator_decides_stops_the_restore(home, backup):
    with stage_restore(home, backup) as staged:
        with Catalog.open(home.catalog_url) as catalog, catalog.write() as db:
            epochs.publish_epoch(db)
        with pytest.raises(CpodError, match="changed meanwhile"):
            staged.replace_catalog()


def test_the_commands(home, tmp_path):
    file = json.loads(cpod(home, "backup", "--out", tmp_path, "--json").stdout)["file"]
    assert "Nothing was replaced" in cpod(home, "restore", file).stderr
    assert "The replaced catalog is in" in cpod(home, "restore", file, answer="yes\n").stdout


def test_a_backup_of_an_older_schema_is_migrated(home, monkeypatch, tmp_path):
    old = replace(home, config=home.config.model_copy(update={"catalog": "sqlite:///old.db"}))
    with Catalog.create(old.catalog_url, "0001") as catalog, catalog.write() as db:
        db.execute(seen_fields.insert().values(origin="contact.email"))
    with monkeypatch.context() as patch:
        patch.setattr(Catalog, "open", Catalog)
        backup = run_admin(old, make_backup, tmp_path)
    old.catalog_file.unlink()
    assert verify_backup(old, backup).revision == "0001"
    restore(old, backup)
    assert rows(old.catalog_url)["seen_fields"] == {("contact.email",)}
    assert rows(old.catalog_url).keys() == rows(home.catalog_url).keys()
