"""Homes with three stores at OpenBao and two in files, so that a recovery has no fragment to spare."""

import shutil
import time
from unittest import mock

import pytest

from cpod.admin.backup import scheduled
from cpod.admin.backup.recover import stage_recovery
from cpod.admin.backup.safety import assess_safety
from cpod.admin.backup.source import Source
from cpod.admin.init import init_home
from cpod.admin.offsite import kits
from cpod.admin.status import read_status
from cpod.config import Config
from cpod.errors import CpodError
from cpod.home import Home
from cpod.stores import cluster
from cpod.stores.identity import DeploymentIdentity
from cpod_keystore.service_medium import ServiceMedium
from tests.support import key_services
from tests.support.admin import run_admin
from tests.support.erasure import record
from tests.support.site import Site

VALUES = {record(1): "one", record(2): "two"}
AFTER_ERASURE = VALUES | {record(2): None}


@pytest.fixture(scope="module")
def bao(tmp_path_factory):
    with key_services.openbao(tmp_path_factory.mktemp("bao")) as server:
        yield server


class Mixed(Site):
    """store-2 and store-5 keep their keys in files. `old` has the stores' folders from before an erasure."""

    def __init__(self, folder, service):
        self.folder, self.far, self.upstream, self.history, keys = folder, folder / "far", {}, {}, []
        config = Config(upstream="https://example.invalid", lease_seconds=1)
        home = init_home(folder / "home", config, [service, "file", service])
        self.home = scheduled.set_destination(home, self.far)
        scheduled.make_recovery_key(self.home, keys.append)
        self.key = keys[0]
        self.apply("key: {fragments: {k: 3, n: 5}}")
        self.write(VALUES)
        self.backup()
        self.old = shutil.copytree(self.home.path / "fragments", folder / "old")
        assert self.erase(2, now=True).error is None
        for file in self.far.glob("*-rotation-*"):  # As when upkeep makes the erasure final.
            file.unlink()

    def put_back(self, *numbers):
        for number in numbers:
            shutil.rmtree(self.store(number))
            shutil.copytree(self.old / f"store-{number}", self.store(number))

    def staged(self):
        shutil.rmtree(self.home.path, ignore_errors=True)
        return stage_recovery(self.home.path, Source.parse(str(self.far)), lambda: self.key)

    def recover(self):
        with self.staged() as plan:
            assert plan.findings.losses == []
            plan.put_in_place()
        self.home = Home.open(self.home.path)
        return plan.findings

    def disk_loss(self):
        return run_admin(self.home, assess_safety).disk_loss


@pytest.fixture
def site(bao, tmp_path, monkeypatch):
    for name, value in bao.env.items():
        monkeypatch.setenv(name, value)
    for module in ("safety", "archive"):
        monkeypatch.setattr(f"cpod.admin.backup.{module}.is_offsite", lambda _: True)
    return Mixed(tmp_path, bao.spec)


def test_a_slow_key_service_is_waited_for_and_one_that_refuses_is_named(site, bao):
    with bao.denying(), site.staged() as plan:
        (loss,) = plan.findings.losses
        with pytest.raises(CpodError, match="Try again") as refusal:
            plan.put_in_place()
    assert "--force" not in str(refusal.value)
    assert "generation 2" in loss and "its key service" in loss and not plan.findings.killed

    def slowly(*arguments, decrypt=ServiceMedium.decrypt):
        time.sleep(cluster.READ_TIMEOUT_SECONDS + 0.1)
        return decrypt(*arguments)

    with mock.patch.object(ServiceMedium, "decrypt", slowly):
        site.recover()
    assert site.read() == AFTER_ERASURE


def test_an_old_folder_is_warned_of_and_an_older_kit_makes_up_for_it(site):
    assert site.disk_loss() is None
    site.put_back(1)
    assert site.disk_loss() == "Losing this disk loses the data. Run `cpod rotate p`."
    assert "`cpod rotate p` gives" in " ".join(run_admin(site.home, read_status)[0].warnings)
    for _ in range(6):
        kits.send_kit(site.home)
    assert "store-1 had lost" in " ".join(site.recover().notes)
    assert site.read() == AFTER_ERASURE


def test_a_store_that_replaces_an_old_folder_has_a_key_service_too(site):
    site.put_back(1)
    DeploymentIdentity(site.home.path).retire_store("store-1")
    result = site.rotate()
    assert result.error is None and "New stores: store-6." in " ".join(result.notes)
    assert site.disk_loss() is None


def test_old_copies_of_every_folder_do_not_make_the_newest_kit(site):
    site.put_back(1, 2, 3, 4, 5)
    for _ in range(6):
        with pytest.raises(CpodError, match="old copies"):
            kits.require_sent(site.home)
    site.recover()
    assert site.read() == AFTER_ERASURE
