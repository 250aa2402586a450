"""Homes whose embedded stores use OpenBao, lost at the worst moments."""

import shutil
import time
from contextlib import ExitStack
from datetime import timedelta
from unittest import mock

import pytest

from cpod import Deployment
from cpod.admin.backup import scheduled
from cpod.admin.backup.recover import stage_recovery
from cpod.admin.backup.safety import assess_safety
from cpod.admin.backup.source import Source
from cpod.admin.context import AdminContext
from cpod.admin.init import init_home
from cpod.admin.offsite import kits
from cpod.admin.rotation import retire
from cpod.admin.status import read_status
from cpod.config import Config
from cpod.errors import CpodError
from cpod.home import Home
from cpod.stores.cluster import FragmentState, StoreCluster
from tests.support.admin import run_admin
from tests.support.erasure import Crash, record
from tests.support.key_services import openbao
from tests.support.site import Site

VALUES = {record(1): "one", record(2): "two"}


@pytest.fixture(scope="module")
def bao(tmp_path_factory):
    with openbao(tmp_path_factory.mktemp("bao")) as server:
        yield server


class KeptElsewhere(Site):
    """With `catalog_survives`, the catalog is outside the home, as one in PostgreSQL is."""

    def __init__(self, folder, service, catalog_survives):
        self.folder, self.far, self.upstream, self.history, keys = folder, folder / "far", {}, {}, []
        catalog = f"sqlite:///{folder}/catalog.db" if catalog_survives else None
        config = Config(upstream="https://example.invalid", lease_seconds=1, catalog=catalog)
        self.home = scheduled.set_destination(init_home(folder / "home", config, [service]), self.far)
        scheduled.make_recovery_key(self.home, keys.append)
        self.key = keys[0]
        self.apply("key: {fragments: {k: 2, n: 3}}")
        self.write(VALUES)

    def recover(self, place=None):
        shutil.rmtree(self.home.path)
        with stage_recovery(self.home.path, Source.parse(str(place or self.far)), lambda: self.key) as plan:
            plan.put_in_place()
        self.home = Home.open(self.home.path)


@pytest.fixture
def make(bao, tmp_path, monkeypatch):
    for name, value in bao.env.items():
        monkeypatch.setenv(name, value)
    return lambda catalog_survives=False: KeptElsewhere(tmp_path, bao.spec, catalog_survives)


@pytest.mark.parametrize("catalog_survives", [False, True])
def test_a_host_that_is_lost_just_after_it_destroyed_the_old_key(make, catalog_survives):
    site, destroy = make(catalog_survives), StoreCluster.destroy
    # A backup by itself, whose own kit is too old. A catalog that survives needs none.
    place = None if catalog_survives else shutil.copy(site.backup(), site.folder / "older")

    def destroy_and_die(*arguments):
        destroy(*arguments)
        raise Crash

    with mock.patch.object(StoreCluster, "destroy", destroy_and_die), pytest.raises(Crash):
        site.erase(2, now=True)
    site.recover(place)
    assert site.read() == VALUES | {record(2): None}
    assert site.rotate().error is None
    assert len(site.live_keks()) == 1 and not site.upkeep().waiting


@pytest.mark.parametrize("last_step", ["wait_for_leases", "sync_log"])
def test_recovered_stores_learn_of_receipts_that_were_logged_after_the_last_kit(make, last_step):
    site, destroy = make(catalog_survives=True), StoreCluster.destroy
    owner, destroyed = {"wait_for_leases": retire, "sync_log": AdminContext}[last_step], []
    with ExitStack() as patches:

        def destroy_and_die_soon(cluster, key, *arguments):
            destroyed.append(key)
            patches.enter_context(mock.patch.object(owner, last_step, side_effect=Crash))
            return destroy(cluster, key, *arguments)

        with mock.patch.object(StoreCluster, "destroy", destroy_and_die_soon), pytest.raises(Crash):
            site.erase(2, now=True)
    site.recover()
    assert not site.upkeep().waiting
    with StoreCluster.open(site.home) as cluster:
        assert set(cluster.fragment_states(destroyed[0]).values()) == {FragmentState.DESTROYED}
    assert site.read() == VALUES | {record(2): None}


def test_a_revocation_after_the_last_kit_is_named_as_a_cause_and_can_be_repeated(make):
    site = make()
    site.backup()
    with mock.patch.object(kits, "require_sent"), Deployment.open(site.home) as deployment:
        deployment.revoke("p", now=True)
    shutil.rmtree(site.home.path)
    with stage_recovery(site.home.path, Source.parse(str(site.far)), lambda: site.key) as plan:
        (loss,) = plan.findings.losses
        assert "`cpod revoke p --now`" in loss and "Bring the stores back" not in loss
        plan.put_in_place(force=True)
    with Deployment.open(site.home.path) as deployment:
        deployment.revoke("p", now=True)
    assert not site.upkeep().waiting and not site.live_keks()


def test_the_old_key_stays_until_the_keyring_has_left(make):
    site, retire_old_keys = make(), retire.retire_old_keys
    site.backup()

    def with_destination_down(*arguments, **options):
        site.far.rename(site.folder / "away")
        site.far.write_text("in the way")
        return retire_old_keys(*arguments, **options)

    with mock.patch.object(retire, "retire_old_keys", with_destination_down):
        assert "kept until the recovery kit has left" in site.erase(2, now=True).error
    assert len(site.live_keks()) == 2
    site.far.unlink()
    (site.folder / "away").rename(site.far)
    assert not site.upkeep().waiting and len(site.live_keks()) == 1
    with (
        mock.patch("cpod.admin.backup.safety.is_offsite"),
        mock.patch("cpod.admin.backup.archive.is_offsite"),
    ):
        site.backup()
        assert run_admin(site.home, assess_safety).disk_loss is None


def test_a_stale_copy_of_the_home_never_makes_the_newest_kit(make):
    site = make()
    site.backup()
    stale = Home.open(shutil.copytree(site.home.path, site.folder / "stale"))
    site.rotate()
    for _ in range(6):
        with pytest.raises(CpodError, match="Another copy of this home"):
            kits.require_sent(stale)
    site.recover()
    assert site.read() == VALUES


@pytest.mark.parametrize("catalog_survives", [False, True])
def test_an_old_kit_does_not_bring_back_a_cancelled_date(make, catalog_survives):
    site = make(catalog_survives)
    with Deployment.open(site.home) as deployment:
        deployment.revoke("p", wait=timedelta(days=1))
        old = shutil.copy(site.backup(), site.folder / "older")
        deployment.cancel("p")
    shutil.rmtree(site.far)
    shutil.rmtree(site.home.path)
    real = time.time
    with mock.patch("time.time", lambda: real() + 2 * 86400):
        with stage_recovery(site.home.path, Source.parse(str(old)), lambda: site.key) as plan:
            assert bool(plan.findings.losses) != catalog_survives
            plan.put_in_place(force=True)
        with Deployment.open(site.home.path) as deployment:
            if not catalog_survives:
                deployment.cancel("p")
    assert site.read() == VALUES


def test_a_backup_from_before_an_erasure_and_a_second_policy_takes_the_new_key(make):
    site = make()
    site.backup()
    site.erase(2, now=True)
    site.apply("key: {fragments: {k: 2, n: 3}}\n---\npolicy: q\nobjects: {C__c: {fields: [D__c]}}")
    site.recover()
    assert site.read() == VALUES | {record(2): None}


def test_status_says_why_the_key_service_refuses(make, monkeypatch):
    site = make()
    monkeypatch.setenv("BAO_TOKEN", "wrong")
    (status,) = run_admin(site.home, read_status)
    assert "The token has expired" in " ".join(status.warnings)
