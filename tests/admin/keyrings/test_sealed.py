"""An old backup of a sealed policy, under dual control."""

import pytest

from cpod.admin import approve as approving
from cpod.admin.approvals.queue import ApprovalNeeded
from cpod.admin.rotation.rotate import rotate_key
from tests.support.admin import run_admin
from tests.support.erasure import quick_keys, record
from tests.support.sealed import SealedWorld
from tests.support.site import Site

ANN, BOB, CY = map(record, range(3))


class SealedSite(SealedWorld, Site):
    def rotate_to_the_end(self):
        assert self.rotate().awaits_approval
        self.approve()
        assert self.rotate().error is None

    def erase_to_the_end(self, number):
        self.erase(number)
        self.approve()
        pending = run_admin(self.home, approving.list_pending_requests)[0]
        run_admin(self.home, approving.carry_out, pending, self.ann)
        self.approve()
        assert self.rotate().erased == 1


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.delenv("CPOD_TEST_CATALOG", raising=False)
    with quick_keys():
        made = SealedSite(tmp_path)
        made.as_holder(made.ann, lambda keys: made.put(keys, {ANN: "ann", BOB: "bob"}))
        yield made


def test_it_opens_for_todays_recipients_and_for_nobody_else(site):
    former = site.token("former")
    site.sync()
    old = site.backup()
    site.revoke_token("former")
    site.sync()
    site.approve()
    site.rotate()
    site.erase_to_the_end(0)
    later = site.token("later")
    site.sync()

    assert site.restore(old).losses == []
    assert (site.unlocks(former), site.unlocks(later)) == (False, True)
    assert site.read_as(site.ann) == {ANN: None, BOB: "bob"}
    assert site.as_holder(site.ann, lambda keys: site.find(keys, "bob")) == {BOB}
    assert site.as_holder(site.ann, lambda keys: site.find(keys, "ann")) == set()


def test_a_backup_restored_while_a_rotation_waits_for_approval_takes_the_new_key(site):
    old = site.backup()
    waiting = site.rotate()
    assert site.restore(old).losses == []
    assert site.manifest() == waiting.manifest
    site.rotate_to_the_end()
    assert len(site.live_keks()) == 1
    assert site.read_as(site.ann) == {ANN: "ann", BOB: "bob"}


def test_dropping_missing_pages_takes_approval(site):
    old = site.backup()
    site.write({CY: "cy"})
    site.rotate_to_the_end()
    site.restore(old)

    def drop():
        return run_admin(site.home, rotate_key, "p", drop_missing_pages=True, recipient_key=site.ann)

    before = site.manifest()
    with pytest.raises(ApprovalNeeded, match="missing key pages"):
        drop()
    assert site.manifest() == before
    site.approve()
    assert drop().awaits_approval
    site.approve()
    assert site.rotate().notes == ()
