"""A catalog that is older than a policy must never let that policy's fields go up in the clear."""

import json
import shutil
from contextlib import contextmanager

import pytest

from cpod import Deployment
from cpod.admin import approve, upkeep
from cpod.admin.approvals.queue import ApprovalNeeded
from cpod.admin.approvals.request import describe_request
from cpod.admin.backup.archive import make_backup
from cpod.admin.backup.restore import stage_restore
from cpod.admin.context import AdminContext
from cpod.admin.init import init_home
from cpod.admin.lifecycle import revocation
from cpod.admin.policies import recover, release
from cpod.admin.policies.apply import apply_files
from cpod.admin.policies.drop import drop_field
from cpod.admin.rotation.rotate import rotate_key
from cpod.admin.status import read_status
from cpod.audit import witnesses
from cpod.catalog.policies import get_policy
from cpod.config import Config
from cpod.errors import CpodError, Unavailable
from cpod.home import Home
from cpod.org.private_proxy import run_private_proxy
from cpod.runtime.leases import clock as real_clock
from cpod.runtime.manager import KeyManager
from cpod.salesforce.values_in_requests import query_has_values
from tests.support import bulk, soap
from tests.support.admin import run_admin
from tests.support.forked import run_cpod
from tests.support.operators import Team
from tests.support.stack import BILLING, CONTACTS, deployed, error_code

CARD = "4111111111111111"
LOST = (503, "CPOD_POLICIES_LOST")


def policy(name, *fields):
    return f"policy: {name}\nobjects: {{Lead: {{fields: [{', '.join(fields)}]}}}}"


def restore(home, backup):
    for file in home.path.glob("catalog.db*"):
        file.unlink()
    with stage_restore(home, backup) as staged:
        staged.replace_catalog(force=True)


@contextmanager
def down(home, *numbers):
    stores = [home.path / "fragments" / f"store-{number}" for number in numbers]
    for store in stores:
        store.rename(store.with_suffix(".away"))
    yield
    for store in stores:
        store.with_suffix(".away").rename(store)


class Site:
    """A home with the policy `first`, and a backup of that."""

    def __init__(self, folder):
        self.home = init_home(folder / "home", Config(upstream="https://a.example"))
        self.apply(policy("first", "Email", "Fax"))
        self.backup = self.run(make_backup)

    def run(self, action, *arguments):
        return run_admin(self.home, action, *arguments)

    def apply(self, *policies):
        (file := self.home.path.parent / "policies.yaml").write_text("\n---\n".join(policies))
        return " ".join(self.run(apply_files, [file]).warnings)

    def restore(self):
        restore(self.home, self.backup)

    def lost(self):
        lost = self.run(recover.find_lost)
        return lost and (lost.changed, lost.missing)

    def confirm(self):
        self.run(recover.confirm_policies, self.run(recover.find_lost))


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def test_a_proxy_refuses_values_until_the_lost_policy_is_applied_again(tmp_path):
    with deployed(tmp_path, CONTACTS, catalog="sqlite:///catalog.db") as stack:
        home, contact = Home.open(stack.home), stack.create("Contact", LastName="Lee")
        backup = run_admin(home, make_backup)
        stack.apply(BILLING)
        stack.stop()
        for file in stack.home.glob("catalog.db*"):
            file.unlink()
        assert "proxies WILL REFUSE values" in stack.cpod("restore", backup, "--yes").stdout

        with down(home, 1, 2, 3):
            stack.start()
            reply = stack.call("POST", "sobjects/Billing__c", json={"CardNumber__c": CARD})
            assert error_code(reply) == (503, "CPOD_UNAVAILABLE")
        card, search = {"CardNumber__c": CARD}, f"SELECT Id FROM Billing__c WHERE CardNumber__c = '{CARD}'"
        create = {"method": "POST", "url": "/services/data/v59.0/sobjects/Billing__c", "referenceId": "a"}
        for method, path, options in (
            ("POST", "sobjects/Billing__c", {"json": card}),
            ("GET", f"sobjects/Billing__c/CardNumber__c/{CARD}", {}),
            ("GET", "query", {"params": {"q": search}}),
            ("GET", "search", {"params": {"q": f"FIND {{{CARD}}}"}}),
            ("POST", "composite", {"json": {"compositeRequest": [create | {"body": card}]}}),
            ("POST", "jobs/query", {"json": {"operation": "query", "query": search}}),
            ("POST", "ui-api/records", {"json": {"apiName": "Billing__c", "fields": card}}),
        ):
            assert error_code(stack.call(method, path, **options)) == LOST, path
        rows = f"CardNumber__c\n{CARD}\n"
        assert error_code(bulk.upload(stack, bulk.open_job(stack, direct=True), rows)) == LOST
        batch = bulk.v1(stack, "POST", f"{bulk.open_v1_job(stack, 'CSV')}/batch", rows, "CSV")
        assert LOST[1] in batch.text
        for call in (
            f"<create>{soap.record('Billing__c', **card)}</create>",
            f"<query><queryString>{search}</queryString></query>",
        ):
            reply = stack.call("POST", soap.PARTNER, data=soap.envelope(call), headers=soap.HEADERS)
            assert LOST[1] in soap.texts(reply, "faultcode")[0]
        with pytest.raises(CpodError, match="lacks 1 whole policy"), run_private_proxy(home):
            pass

        assert stack.read("Contact", contact)["LastName"] == "Lee"
        found = stack.client().query(f"SELECT LastName FROM Contact WHERE Id = '{contact}' LIMIT 5")
        assert found["records"][0]["LastName"] == "Lee"

        assert "Proxies refuse every request" in " ".join(stack.cpod("status").stdout.split())
        (file := tmp_path / "contacts.yaml").write_text(CONTACTS)
        applied = stack.cpod("policy", "apply", file, check=False)
        assert applied.returncode == 1 and "STILL REFUSE" in applied.stdout
        assert error_code(stack.call("POST", "sobjects/Billing__c", json=card)) == LOST
        stack.apply(BILLING)
        assert stack.read("Billing__c", stack.create("Billing__c", **card))["CardNumber__c"] == CARD
        assert stack.places_holding(CARD) == []


def test_only_the_newest_version_mends_a_changed_policy(site):
    site.apply(policy("first", "Email", "Fax", "Phone"))
    site.run(drop_field, "first", "Lead.Fax")
    site.apply(policy("first", "Email", "Phone", "Title"))
    for _ in range(2):  # What mended one restore says nothing about the next.
        site.restore()
        assert site.lost() == (["first"], 0)
        assert "lacks the newest fields of first" in site.apply(policy("first", "Email", "Fax", "Phone"))
        site.run(upkeep.run_upkeep)
        assert site.lost() == (["first"], 0)
        assert "lacks" not in site.apply(policy("first", "Email", "Phone", "Title"))
        assert site.lost() is None
    site.apply(policy("first", "City"))
    assert site.lost() is None


def test_a_catalog_that_has_lost_no_protection_is_not_refused(site):
    site.run(rotate_key, "first")
    site.run(drop_field, "first", "Lead.Fax")
    site.restore()
    assert site.lost() is None
    site.run(upkeep.run_upkeep)
    with down(site.home, 1, 2):
        assert site.lost() is None


def test_a_cancelled_release_is_protection_too(site):
    with AdminContext.open(site.home) as context:
        with context.catalog.read() as db:
            rules = release.select_rules(release.current_snapshot(db), "first", ["Lead.Fax"])
        release.begin_release(context, rules)
        site.backup = make_backup(context)
        release.cancel_release(context, rules)
    site.restore()
    assert site.lost() == (["first"], 0)
    site.run(release.cancel_release, rules)
    assert site.lost() is None


@pytest.mark.parametrize("step", ["cpod.admin.policies.apply.publish_epoch", "cpod.audit.witnesses.sync_log"])
def test_a_crash_during_apply_is_no_loss(site, monkeypatch, step):
    def crash(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(step, crash)
    with pytest.raises(KeyboardInterrupt):
        site.apply(policy("second", "Phone"))
    assert site.lost() is None


def test_stores_that_are_down_hide_no_loss(site):
    with down(site.home, 1, 2):
        assert "witnessed" not in site.apply(policy("first", "Phone"))
    site.restore()
    with down(site.home, 3, 4):
        assert site.lost() == (["first"], 0)
    with down(site.home, 1, 2, 3, 4, 5):
        with pytest.raises(Unavailable, match="Too few stores"):
            site.lost()
        assert "Too few stores have witnessed" in site.apply(policy("first", "Title"))
    site.run(upkeep.run_upkeep)
    assert site.lost() == (["first"], 0)


def test_a_lost_policy_that_was_revoked_comes_back_as_revoked(site):
    site.apply(policy("second", "Phone"))
    site.run(rotate_key, "second")
    site.run(revocation.revoke, ["second"])
    site.restore()
    for text, lost in ((policy("second", "Title"), ([], 1)), (policy("second", "Phone"), None)):
        with pytest.raises(CpodError, match="never reused"):
            site.apply(text)
        assert site.lost() == lost
    assert site.run(upkeep.run_upkeep).errors == []
    with AdminContext.open(site.home) as context, context.catalog.read() as db:
        assert get_policy(db, "second").state == "destroyed"


def test_confirming_gives_up_only_what_is_lost_so_far(site):
    site.apply(policy("second", "Phone"))
    site.restore()
    refused = run_cpod("--home", site.home.path, "policy", "confirm", input="no\n")
    assert (refused.returncode, site.lost()) == (1, ([], 1))
    done = run_cpod("--home", site.home.path, "policy", "confirm", "--yes", "--json")
    assert "1 whole policy" in json.loads(done.stdout)["given_up"]
    assert site.lost() is None
    site.backup = site.run(make_backup)
    site.apply(policy("first", "Title"))
    site.restore()
    assert site.lost() == (["first"], 0)


def test_operators_must_approve_a_confirmation(site):
    site.apply(policy("second", "Phone"))
    site.restore()
    team = Team(site.home)
    with pytest.raises(ApprovalNeeded):
        site.confirm()
    (pending,) = site.run(approve.list_pending_requests)
    assert "in the clear" in " ".join(describe_request(pending.request))
    assert site.lost()
    approvals = [team.approval(name, pending.request.statement) for name in ("ann", "bob")]
    site.run(approve.carry_out, site.run(approve.add_approvals, pending.request.subject, approvals))
    site.confirm()
    assert site.lost() is None


def test_any_loss_from_a_log_without_marks_needs_confirming(tmp_path, monkeypatch):
    with monkeypatch.context() as first_release:
        first_release.setattr(AdminContext, "sync_log", lambda it: witnesses.sync_log(it.catalog, it.cluster))
        site = Site(tmp_path)
        site.apply(policy("second", "Phone"))
    assert site.lost() is None
    site.restore()
    assert site.run(recover.find_lost).is_unmarked
    assert "cpod policy confirm" in site.apply(policy("second", "Phone"))
    site.confirm()
    assert site.lost() is None


async def test_a_running_proxy_asks_again_only_when_it_may_have_missed_a_change(site, monkeypatch):
    with down(site.home, 1, 2):
        site.apply(policy("first", "Phone"))
    site.restore()
    # Of the three stores that know, one has lost its memory and two are down.
    stores = site.home.path / "fragments"
    shutil.copy(stores / "store-1" / "witness.db", stores / "store-3" / "witness.db")
    async with KeyManager(site.home) as keys:
        with down(site.home, 4, 5):
            assert await keys.policy_check.find_lost() is None
        assert await keys.policy_check.find_lost() is None
        monkeypatch.setattr("cpod.runtime.manager.clock", lambda: real_clock() + 60)
        await keys.follow()
        assert (await keys.policy_check.find_lost()).changed == ["first"]


@pytest.mark.parametrize(
    ("condition", "has_values"),
    [
        ("LIMIT 5 OFFSET 5", False),
        ("WHERE Id NOT IN ('a', 'b') AND SystemModstamp > 2024-01-01T00:00:00Z AND Fax != null", False),
        ("WHERE Id = 'a' OR Fax IN ('b')", True),
        ("WHERE CVV__c = 123", True),
        ("WHERE Id IN (SELECT Id FROM Lead WHERE Fax LIKE '1%')", True),
        ("WHERE Fax = 'unclosed", True),
    ],
)
def test_which_queries_could_have_a_value(condition, has_values):
    assert query_has_values(f"SELECT Id FROM Lead {condition}") == has_values


def test_status_shows_a_revocation_under_a_key_that_the_catalog_lacks(site):
    site.run(rotate_key, "first")
    with Deployment.open(site.home) as deployment:
        deployment.revoke("first", now=True)
    site.restore()
    (status,) = site.run(read_status)
    assert (status.state, status.warnings) == ("destroyed", [])
