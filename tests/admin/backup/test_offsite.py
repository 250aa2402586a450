"""Scheduled backups and recovery kits in a folder outside the home."""

import json
import shutil
import tarfile
from io import BytesIO
from pathlib import Path
from unittest import mock

import pyrage
import pytest

from cpod.admin import upkeep
from cpod.admin.backup import scheduled
from cpod.admin.backup.recover import stage_recovery
from cpod.admin.backup.settings_file import with_settings
from cpod.admin.backup.source import Source
from cpod.admin.offsite import kit_format, kits, recovery_key
from cpod.admin.offsite.recovery_key import RecoveryKey
from cpod.config import Config
from cpod.errors import CpodError
from cpod.home import Home
from cpod.proxy import counts
from cpod.proxy.health import ProcessReport
from cpod.proxy.process import metrics, monitoring
from cpod.stores.identity import DeploymentIdentity
from tests.support.admin import run_admin
from tests.support.erasure import record
from tests.support.forked import run_cpod
from tests.support.site import Site


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("template"))
    site.write({record(1): "one"})
    return site


@pytest.fixture
def site(template, tmp_path):
    site = Site(tmp_path, template)
    site.far, keys = tmp_path / "far", []
    site.home = scheduled.set_destination(site.home, site.far)
    scheduled.make_recovery_key(site.home, keys.append)
    site.key = keys[0]
    return site


def configure(site, **settings):
    file = site.home.path / "cpod.yaml"
    file.write_text(with_settings(file.read_text(), settings))
    site.home = Home.open(site.home.path)


def files(site, suffix="backup"):
    return sorted(site.far.glob(f"*.cpod-{suffix}"))


def rehearse(site, place=None, key=None):
    source = Source.parse(str(place or site.far))
    with stage_recovery(site.folder / "new", source, lambda: key or site.key, dry_run=True) as plan:
        return " ".join(plan.findings.losses + plan.findings.notes)


def test_a_default_home_is_told_the_truth(tmp_path):
    def cpod(*arguments):
        done = run_cpod("--home", tmp_path / "home", *arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    cure = "Run `cpod store move SERVICE`, then `cpod backup --to URL`."
    line = f"Warning: Losing this disk loses the data. {cure}"
    for arguments in (["init", "--upstream", "https://example.invalid"], ["status"], ["backup"]):
        assert line in cpod(*arguments).splitlines()
    # A folder on the same disk cures nothing.
    made = json.loads(cpod("backup", "--to", tmp_path / "near", "--json"))
    assert made["warnings"] == [line.removeprefix("Warning: ")]
    assert json.loads(cpod("status", "--json"))["offsite_backup"]["created_at"] is None
    assert "recovery_key" not in json.loads(cpod("backup", "--to", tmp_path / "near", "--json"))


def test_upkeep_backs_up_when_due_and_prunes_only_its_own(site):
    by_hand, released = site.backup(), site.far / "2020-01-01T000000Z-aaaaaa.cpod-backup"
    released.write_bytes(b"")
    assert "backup" not in run_admin(site.home, upkeep.list_due_work)
    configure(site, backup_seconds=0.001, backups_kept=1)
    assert "backup" in run_admin(site.home, upkeep.list_due_work)
    for _ in range(4):
        assert not site.upkeep().errors
    assert files(site)[:2] == [released, by_hand]
    assert files(site)[-1].name.startswith("n00000005.") and len(files(site)) <= 5
    assert not list(site.far.glob("n00000004.*")) or not list(site.far.glob("n00000003.*"))


def test_a_restored_older_catalog_displaces_nothing_until_it_is_merged(site):
    configure(site, backup_seconds=0.001, backups_kept=1)
    older = site.backup()
    site.write({record(2): "two"})
    site.upkeep()
    newest = files(site)[-1]
    site.restore(older)
    for _ in range(3):
        assert "--supersede" in " ".join(site.upkeep().waiting)
    assert files(site)[-1] == newest
    assert "Another copy of the catalog made" in rehearse(site)
    assert not site.merge(newest).problems
    assert not site.upkeep().waiting
    assert files(site)[-2] == newest and site.read() == {record(1): "one", record(2): "two"}


def test_age_opens_a_kit_which_has_no_fragment(site):
    site.backup()
    plain = pyrage.decrypt(
        files(site, "kit")[-1].read_bytes(), [pyrage.x25519.Identity.from_str(site.key.secret)]
    )
    with tarfile.open(fileobj=BytesIO(plain)) as archive:
        assert {"cpod.yaml", "deployment.key", "stores.json", "tls/ca.key"} <= set(archive.getnames())
        assert not [name for name in archive.getnames() if "fragment" in name]
    told = rehearse(site)
    assert "within reach have 0" in told and "Stores that were lost with the home" in told


def test_a_forged_or_renamed_file_is_never_taken_for_the_newest(site, tmp_path):
    first, _ = site.backup(), site.backup()
    real = kit_format.parse_names(file.name for file in site.far.iterdir())[-1]
    (tmp_path / "other").mkdir()
    other, known = DeploymentIdentity.create(tmp_path / "other"), recovery_key.read_record(site.home.path)
    claimed = known.model_copy(update={"deployment_key": other.trust().deployment_key})
    name = real._replace(serial=99)
    contents = {"cpod.yaml": b"upstream: https://forged.invalid\n"}
    forgeries = [
        kit_format.pack_kit(name, "2030-01-01T00:00:00Z", each, contents, other.sign)
        for each in (known, claimed)
    ]
    for forged in (*forgeries, (site.far / str(real)).read_bytes(), b"junk"):
        (site.far / str(name)).write_bytes(forged)
        assert f"The newer kit {name} is damaged, forged" in rehearse(site)
    renamed = shutil.copy(first, site.far / first.name.replace("n00000001", "n00000009"))
    assert f"The newer backup {renamed.name} is damaged or forged" in rehearse(site)
    with pytest.raises(CpodError, match="opens no authentic kit"):
        rehearse(site, key=RecoveryKey.generate())
    assert not (site.folder / "new").exists()


def test_a_recovery_that_is_cut_short_can_be_run_again_and_brings_named_files(site, tmp_path):
    outside = shutil.copy(site.home.ca_file, tmp_path / "corporate.pem")
    configure(site, upstream_ca=str(outside))
    lone = shutil.copy(site.backup(), tmp_path / "lone")
    outside.unlink()
    shutil.rmtree(site.far)
    new, rename = tmp_path / "new", Path.rename

    def recover():
        with stage_recovery(new, Source.parse(str(lone)), lambda: site.key) as plan:
            plan.put_in_place(force=True)

    def die_at_the_end(self, target):
        if target == new / "cpod.yaml":
            shutil.copytree(new, tmp_path / "as it was left")
            raise KeyboardInterrupt
        return rename(self, target)

    with mock.patch.object(Path, "rename", die_at_the_end), pytest.raises(KeyboardInterrupt):
        recover()
    (tmp_path / "as it was left").rename(new)
    assert (new / "deployment.key").exists()
    recover()
    assert Home.open(new).config.upstream_ca.read_bytes() == site.home.ca_file.read_bytes()


def test_no_key_is_used_or_destroyed_while_what_it_needs_cannot_leave(site):
    site.backup()
    site.far.rename(site.folder / "away")
    site.far.write_text("in the way")
    assert "until there is a backup" in site.rotate().error
    assert len(site.live_keks()) == 2
    site.write({record(2): "two"})
    assert site.erase(2, now=True).error is None  # The kit has not changed, so nothing needs to leave.
    DeploymentIdentity(site.home.path).retire_store("store-1")
    with pytest.raises(CpodError, match="cannot be used"):
        site.rotate()
    assert site.read() == {record(1): "one", record(2): None}


def test_the_metric_and_a_disk_that_is_not_mounted(site):
    def metric():
        page = metrics.render(
            ProcessReport(counts.current_counts(), None), monitoring._read_key_metrics(site.home)
        )
        return float(page.decode().split("\ncpod_offsite_backup_timestamp_seconds ")[1].split()[0])

    site.backup()
    assert metric() == 0
    with mock.patch("cpod.admin.backup.archive.is_offsite"), mock.patch.object(kits, "is_offsite"):
        file = site.backup()
    assert abs(metric() - file.stat().st_mtime) < 180
    with pytest.raises(CpodError, match="Mount that disk"):
        site.backup()


@pytest.mark.parametrize(
    "place", ["s3://key:secret@bucket", "s3://bucket?sig=secret", "https://host/a", "s3://a/../b"]
)
def test_a_url_with_a_secret_or_another_scheme_is_refused(place):
    with pytest.raises(CpodError, match="must be a folder") as refused:
        Config.from_yaml(f"upstream: https://example.invalid\nbackups: {place}\n", "cpod.yaml")
    assert "secret" not in str(refused.value)
