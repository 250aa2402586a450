"""An erasure takes one round of approvals, however many objects and policies it concerns."""

import itertools
import json
from contextlib import suppress
from unittest import mock

import pytest
from typer.testing import CliRunner

import cpod
from cpod.admin import approve
from cpod.admin.approvals.request import ApprovalRequest, RequestGroup
from cpod.admin.erasure import approval as erasure_approval
from cpod.admin.erasure import erase as erasure
from cpod.admin.init import init_home
from cpod.admin.policies.apply import apply_policies
from cpod.admin.rotation import relabel
from cpod.auth.operators import files
from cpod.catalog import erasures
from cpod.catalog.policies import get_policy
from cpod.cli.main import app
from cpod.cli.operator_login import log_out
from cpod.config import Config
from cpod.errors import CpodError
from cpod.home import Home
from cpod.policy import PolicyFiles
from cpod.proof.verifier import Questions
from cpod.runtime.encrypt import RecordKey, ValueToEncrypt, encrypt_values
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import FragmentState, StoreCluster
from tests.support.admin import run_admin
from tests.support.erasure import Crash, World, crashing_at, quick_keys, record
from tests.support.operators import PASSPHRASE, Team
from tests.support.sealed import SealedWorld

POLICIES = {"contacts": "Contact", "leads": "Lead"}
RECORDS = {
    "dana": {"contact": "003000000000001", "lead": "00Q000000000001"},
    "eli": {"contact": "003000000000002", "lead": "00Q000000000002"},
    "fay": {"contact": "003000000000003", "lead": "00Q000000000003"},
}


def run_cpod(world, *arguments, typed=None, code=0):
    log_out()
    env = {"CPOD_HOME": str(world.home.path), "CPOD_PASSPHRASE": PASSPHRASE}
    result = CliRunner().invoke(app, list(map(str, arguments)), env=env, input=typed)
    assert code in (None, result.exit_code), (result.output, result.exception)
    return result


def sign(world, request_id, name, code=0):
    result = run_cpod(world, "approve", request_id, "--operator", name, "--yes", "--json", code=code)
    return json.loads(result.stdout)


def waiting(world):
    return json.loads(run_cpod(world, "approve", "--json").stdout)["requests"]


class People(World):
    """Three people, each a Contact and a Lead under two policies, and 2 of 3 operators."""

    def __init__(self, folder, like=None):
        if like:
            super().__init__(folder, like)
            self.first_keys, self.team = like.first_keys, like.team
            return
        self.folder, self.upstream, self.history, self.copies = folder, {}, {}, []
        self.keyrings_seen = set()
        init_home(folder / "home", Config(upstream="https://example.invalid", lease_seconds=2))
        self.home = Home.open(folder / "home")
        texts = {
            name: f"policy: {name}\nobjects: {{{kind}: {{fields: [Description]}}}}"
            for name, kind in POLICIES.items()
        }
        run_admin(self.home, apply_policies, PolicyFiles(texts))
        self.team = Team(self.home)
        self.first_keys = [manifest_of(self.ask(get_policy, name)) for name in POLICIES]
        self.run(self._add_people)

    async def _add_people(self, keys):
        snapshot = await keys.snapshot()
        for person, ids in RECORDS.items():
            for kind, record_id in ids.items():
                key = RecordKey(snapshot.by_name[f"{kind}s"], kind, record_id)
                value = ValueToEncrypt(key, f"{kind}.description", person, 255, is_indexed=False)
                await encrypt_values(keys, snapshot, [value])
                self.upstream[record_id] = value.token

    def erase_person(self, person):
        """Returns the ids of the erasure's requests."""

        def mark(context):
            before = erasure_approval.request_approvals(context)
            with context.change() as db:
                for kind, record_id in RECORDS[person].items():
                    erasures.erase_records(db, kind, [record_id])
            return [
                each.request.id for each in erasure_approval.request_approvals(context) if each not in before
            ]

        return run_admin(self.home, mark)

    def readable(self):
        """The people whose values can be read, once for each record."""
        return sorted(filter(None, self.read().values()))

    def first_keys_alive(self):
        with StoreCluster.open(self.home) as cluster:
            return [FragmentState.PRESENT in cluster.fragment_states(key).values() for key in self.first_keys]

    def pending(self):
        return sum(self.ask(erasure.count_pending_erasures).values())


@pytest.fixture
def people(tmp_path):
    with quick_keys():
        yield People(tmp_path)


def both_records_of(*names):
    return sorted(names * 2)


def test_a_contact_and_a_lead_under_two_policies_take_two_commands_and_two_logins(people, tmp_path):
    first, second = people.erase_person("dana")
    assert len(run_cpod(people, "approve").stdout.splitlines()) == 1

    with mock.patch.object(files, "unlock_key_file", wraps=files.unlock_key_file) as logins:
        commands = [
            run_cpod(people, "approve", request_id, "--operator", name, typed="approve\n")
            for request_id, name in ((first, "ann"), (second, "cy"))
        ]
    assert logins.call_count == 2
    for command in commands:
        assert command.output.count("Type approve to sign") == 1
        for name, key in zip(POLICIES, people.first_keys, strict=True):
            assert f"ERASE for good, in {name}" in command.stderr
            assert f"DESTROY old keys of {name}" in command.stderr
            assert f"generation 1 ({key.key_id[:16]})" in command.stderr
        assert all(f"{kind} {record_id}" in command.stderr for kind, record_id in RECORDS["dana"].items())
    assert "1 of 2 approvals (ann)" in commands[0].stdout
    assert commands[1].stdout.count("Records erased for good: 1.") == 2

    assert (waiting(people), people.pending(), people.first_keys_alive()) == ([], 0, [False, False])
    assert people.readable() == both_records_of("eli", "fay")
    run_cpod(people, "trust", "--out", tmp_path / "trust.json")
    for kind, record_id in RECORDS["dana"].items():
        run_cpod(people, "proof", f"{kind}s", "--out", tmp_path / kind)
        salts = people.ask(erasures.salts_of_records, kind, [record_id])
        asked = Questions(records=list(salts.items()))
        assert cpod.verify(tmp_path / kind / "proof.json", tmp_path / "trust.json", asked)


def test_one_operator_cannot_count_twice_through_the_other_id(people):
    first, second = people.erase_person("dana")
    assert sign(people, first, "ann")["group"] == [first, second]
    again = run_cpod(people, "approve", second, "--operator", "ann", "--yes", code=1)
    assert "already approved" in str(again.exception)
    assert people.first_keys_alive() == [True, True]


def test_rejecting_cancels_the_whole_erasure_with_its_signatures_and_no_other(people):
    first, second = people.erase_person("dana")
    others = people.erase_person("eli")
    sign(people, first, "ann")
    run_cpod(people, "approve", second, "--reject")
    assert people.readable() == both_records_of("dana", "fay")
    assert sorted(each["id"] for each in waiting(people)) == sorted(others)
    assert "0 of 2 approvals" in run_cpod(people, "rotate", "contacts", code=1).stdout


def test_signatures_for_different_erasures_do_not_add_up_to_destroy_a_key(people):
    sign(people, people.erase_person("dana")[0], "ann")
    sign(people, people.erase_person("eli")[0], "bob")
    run_cpod(people, "upkeep", code=1)
    assert "0 of 2 approvals" in run_cpod(people, "rotate", "contacts", code=1).stdout
    assert people.first_keys_alive() == [True, True]


def test_a_later_erasure_does_not_ride_along(people):
    meant, _ = people.erase_person("dana")
    sign(people, meant, "ann")
    mistake, _ = people.erase_person("eli")
    assert sign(people, meant, "bob")["final"]
    run_cpod(people, "approve", mistake, "--reject")
    assert people.readable() == both_records_of("eli", "fay")


def test_an_operator_who_signed_for_keys_since_replaced_is_asked_once_more(people):
    dana, eli = (people.erase_person(person)[0] for person in ("dana", "eli"))
    for request_id in (dana, eli):
        sign(people, request_id, "ann")
    assert sign(people, dana, "bob")["final"]

    assert not sign(people, eli, "bob")["final"]
    assert [each["approvers"] for each in waiting(people)] == [["bob"], ["bob"]]
    assert "no longer be rejected" in str(run_cpod(people, "approve", eli, "--reject", code=1).exception)
    assert sign(people, eli, "ann")["final"]
    assert (waiting(people), people.pending(), people.readable()) == ([], 0, both_records_of("fay"))


def test_a_rotation_that_waits_already_is_signed_in_the_same_round(people):
    run_cpod(people, "rotate", "contacts", code=1)
    request_id, _ = people.erase_person("dana")
    sign(people, request_id, "ann")
    assert sign(people, request_id, "bob")["final"]
    assert manifest_of(people.ask(get_policy, "contacts")).generation == 3
    assert (waiting(people), people.pending()) == ([], 0)


def test_a_cancel_in_between_voids_the_signature_on_that_policys_order(people):
    request_id, _ = people.erase_person("dana")
    sign(people, request_id, "ann")
    run_cpod(people, "cancel", "leads")
    assert not sign(people, request_id, "bob")["final"]
    assert people.first_keys_alive() == [False, True]
    assert sign(people, request_id, "cy")["final"]
    assert people.first_keys_alive() == [False, False]


def test_a_change_of_operators_in_between_starts_the_round_again(people):
    request_id, _ = people.erase_person("dana")
    sign(people, request_id, "ann")
    roster = json.loads(run_cpod(people, "operator", "remove", "cy", "--json", code=1).stdout)["request"]
    for name in ("ann", "bob"):
        sign(people, roster, name)
    run_cpod(people, "upkeep", code=1)
    assert sign(people, request_id, "bob")["approvers"] == ["bob"]
    assert people.first_keys_alive() == [True, True]
    assert sign(people, request_id, "ann")["final"]


def test_a_policy_that_is_revoked_in_between_leaves_the_group(people):
    request_id, _ = people.erase_person("dana")
    sign(people, request_id, "ann")
    asked = json.loads(run_cpod(people, "revoke", "leads", "--now", "--yes", "--json", code=1).stdout)
    for name in ("ann", "bob"):
        sign(people, asked["requests"][0]["id"], name)
    (left,) = waiting(people)
    assert [each["policy"] for each in sign(people, left["id"], "bob")["rotations"]] == ["contacts"]
    assert (people.first_keys_alive(), people.readable()) == ([False, False], ["eli", "fay"])


def test_a_failed_copy_destroys_nothing_and_a_rerun_needs_no_signature(people):
    request_id, _ = people.erase_person("dana")
    sign(people, request_id, "ann")
    with mock.patch.object(relabel.Relabeller, "copy", side_effect=CpodError("The disk is full.")):
        failed = sign(people, request_id, "bob", code=1)
    assert (failed["done"], failed["final"], people.first_keys_alive()) == (False, False, [True, True])
    assert json.loads(run_cpod(people, "approve", request_id, "--json").stdout)["final"]
    assert (waiting(people), people.readable()) == ([], both_records_of("eli", "fay"))


def test_after_a_crash_at_any_step_no_operator_signs_for_the_erasure_again(people, tmp_path):
    request_id, _ = people.erase_person("dana")
    sign(people, request_id, "ann")
    members = run_admin(people.home, approve.find_requests, request_id)
    signed = run_admin(people.home, approve.requests_to_sign, members)
    signed = signed.approved_by("bob", people.team["bob"].signing_key)
    approved = run_admin(people.home, approve.add_group_approvals, signed)[0]

    for step in itertools.count(0, 3):
        with quick_keys():
            copy, result = People(tmp_path / f"crash-{step}", like=people), None
        with crashing_at(step), suppress(Crash):
            result = run_admin(copy.home, approve.carry_out, approved)
        if result:
            break
        run_cpod(copy, *(["upkeep"] if step % 2 else ["approve", request_id]), code=None)
        for stray in (each for each in waiting(copy) if not each["approvers"]):
            assert "never recorded" in stray["summary"]
            for name in ("ann", "bob"):
                sign(copy, stray["id"], name)
        run_cpod(copy, "upkeep")
        assert (waiting(copy), copy.pending(), copy.first_keys_alive()) == ([], 0, [False, False])
        assert copy.readable() == both_records_of("eli", "fay")
    assert step > 20


def test_one_file_carries_the_whole_erasure_to_another_machine(people, tmp_path):
    request_id, _ = people.erase_person("dana")
    file = tmp_path / "request.json"
    run_cpod(people, "approve", request_id, "--export", file)
    for name in ("ann", "bob"):
        key = people.team.key_file(name)
        away = run_cpod(people, "approve", "--file", file, "--key", key, "--yes", "--home", tmp_path / "none")
        assert (away.stderr.count("ERASE"), away.stderr.count("DESTROY")) == (2, 2)
    assert json.loads(run_cpod(people, "approve", "--import", file, "--json").stdout)["final"]
    assert people.first_keys_alive() == [False, False]
    assert "No request" in str(run_cpod(people, "approve", "--import", file, code=1).exception)


def test_the_file_of_a_rejected_erasure_approves_nothing_else(people, tmp_path):
    request_id, _ = people.erase_person("dana")
    file = tmp_path / "request.json"
    run_cpod(people, "approve", request_id, "--export", file)
    for name in ("ann", "bob"):
        run_cpod(people, "approve", "--file", file, "--operator", name, "--yes")
    run_cpod(people, "approve", request_id, "--reject")
    run_cpod(people, "rotate", "contacts", code=1)
    assert "No request" in str(run_cpod(people, "approve", "--import", file, code=1).exception)
    assert people.first_keys_alive() == [True, True]


@pytest.mark.parametrize("change", ["an order without its erasure", "a revocation"])
def test_a_file_with_more_than_the_erasure_is_not_signed(people, tmp_path, change):
    file = tmp_path / "request.json"
    run_cpod(people, "approve", people.erase_person("dana")[0], "--export", file)
    group = json.loads(file.read_text())
    if change == "a revocation":
        group["requests"][1]["statement"]["reason"] = "revocation"
    else:
        del group["requests"][2]
    file.write_text(json.dumps(group))
    refused = run_cpod(people, "approve", "--file", file, "--operator", "ann", "--yes", code=1)
    assert "tampered" in str(refused.exception)


def test_a_signature_on_the_erase_request_alone_still_counts(people, tmp_path):
    request_id, _ = people.erase_person("dana")
    file = tmp_path / "request.json"
    run_cpod(people, "approve", request_id, "--export", file)
    for request in RequestGroup.from_json(file.read_text()).requests[::2]:
        file.write_text(request.to_json())
        run_cpod(people, "approve", "--file", file, "--operator", "ann", "--yes")
        assert ApprovalRequest.from_json(file.read_text()).approvers == ["ann"]
        run_cpod(people, "approve", "--import", file)
    declined = run_cpod(people, "approve", request_id, "--operator", "bob", typed="no\n", code=1)
    assert "Approved by: ann (in part)." in declined.stderr
    approved = sign(people, request_id, "bob")
    assert (approved["done"], approved["final"], people.first_keys_alive()) == (True, False, [True, True])
    assert sign(people, request_id, "ann")["final"]


@pytest.fixture
def sealed(tmp_path):
    with quick_keys():
        world = SealedWorld(tmp_path)
        world.write({record(1): "erased", record(2): "kept"})
        erased = run_cpod(world, "erase", "A__c", record(1), "--yes", "--json", code=1)
        (request,) = json.loads(erased.stdout)["requests"]
        yield world, request["id"]


def test_the_last_operators_key_rotates_a_sealed_policy(sealed):
    world, request_id = sealed
    sign(world, request_id, "ann")
    assert sign(world, request_id, "bob")["final"]
    assert world.read_as(world.ann) == {record(1): None, record(2): "kept"}


@pytest.mark.parametrize("logs_in", [True, False])
def test_a_sealed_policy_that_is_approved_elsewhere_needs_one_login_here(sealed, tmp_path, logs_in):
    world, request_id = sealed
    file = tmp_path / "request.json"
    run_cpod(world, "approve", request_id, "--export", file)
    for name in ("ann", "bob"):
        run_cpod(world, "approve", "--file", file, "--operator", name, "--yes")
    imported = run_cpod(world, "approve", "--import", file, *(["--operator", "ann"] if logs_in else []))
    if not logs_in:
        assert "NOT FINAL" in imported.stdout
        assert sign(world, request_id, "ann")["final"]
    assert world.ask(erasure.count_pending_erasures) == {}
    assert world.read_as(world.ann) == {record(1): None, record(2): "kept"}
