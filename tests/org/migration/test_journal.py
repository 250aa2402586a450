"""Triggers and flows change values while a job writes their records. None may be lost."""

import json
import time
from types import SimpleNamespace

import pytest

from cpod.catalog import Catalog
from cpod.catalog.claims import now_ms
from cpod.catalog.epochs import publish_epoch, wait_for_proxies
from cpod.catalog.tables import rewrite_fences
from cpod.home import Home
from cpod.org import bulk
from cpod.org.job_keys import open_job_keys
from cpod.org.migration import history
from cpod.org.session import OrgError
from tests.org.migration.helpers import causes, column, journal_of, once_before
from tests.support.forked import Forked
from tests.support.operators import Team
from tests.support.stack import deployed

POLICY = "policy: main\nobjects: {Contact: {fields: [LastName, Phone, Email]}}"
PHONES = ("--field", "Contact.Phone")
PHONE, NEWER = "+1 555-0100", "+1 555-0199"
MIGRATE, RELEASE = ("migrate", *PHONES), ("release", *PHONES, "--yes")


@pytest.fixture
def stack(tmp_path):
    with deployed(tmp_path, POLICY, lease_seconds=2, settle_seconds=1, upkeep_seconds=0) as running:
        yield running


def write(stack, record_id, *, direct=True, **fields):
    assert stack.call("PATCH", f"sobjects/Contact/{record_id}", json=fields, direct=direct).ok


def contact(stack, *, is_clear=True):
    """A contact with an encrypted name."""
    record_id = stack.create("Contact", LastName="Annson", Phone=PHONE)
    if is_clear:
        write(stack, record_id, Phone=PHONE)
    return record_id


def blanking_phones(stack):
    return stack.sandbox.add_trigger("Contact", lambda new, old: new.update(Phone=None))


def capitalising_names(stack):
    return stack.sandbox.add_trigger("Contact", lambda new, old: new.update(LastName=new["LastName"].upper()))


def test_a_trigger_that_keeps_the_digits_of_40_phones_in_100_loses_none(stack, run):
    phones = [f"555{number:07}" for number in range(100)]
    for number, phone in enumerate(phones):
        stack.create(
            "Contact", direct=True, LastName="L", Phone=phone, Title="US" if number % 5 > 2 else "EU"
        )

    def keep_digits(new, old):
        if new["Title"] == "US":
            new["Phone"] = "".join(filter(str.isdigit, new["Phone"]))

    switch_off = stack.sandbox.add_trigger("Contact", keep_digits)
    done = run(*MIGRATE)
    assert (done.code, "put back in 40 of 40" in done.said) == (1, True)
    assert (column(stack, "Phone"), journal_of(stack)) == (phones, [])
    switch_off()
    assert run(*MIGRATE).code == 0
    assert (column(stack, "Phone"), journal_of(stack)) == (phones, [])
    assert all(phone.startswith("cpod") for phone in column(stack, "Phone", direct=True))


@pytest.mark.parametrize("command", [MIGRATE, RELEASE], ids=["migrate", "release"])
def test_a_flow_that_also_changes_what_is_put_back_loses_no_other_field(stack, run, command):
    ids = [contact(stack, is_clear=command is MIGRATE) for _ in range(2)]
    switch_off = capitalising_names(stack)
    done = run(*command, "--batch-size", 1)
    assert done.code == 1
    assert "Switch off the automation that writes Contact.LastName" in done.said
    assert column(stack, "LastName")[1] == "Annson"
    assert causes(run("migrate", "--put-back", "--json")) == {ids[0]: "CHANGED_AGAIN"}
    assert run(*command).code == 1
    switch_off()
    assert run(*command).code == 0
    assert (column(stack, "LastName"), column(stack, "Phone")) == (["Annson"] * 2, [PHONE] * 2)
    assert journal_of(stack) == []


def test_a_change_that_a_person_may_have_made_is_replaced_only_on_request_and_only_as_reported(stack, run):
    blanked, rewritten, typed, accepted = (contact(stack) for _ in range(4))
    switch_off = blanking_phones(stack)
    assert "put back in 0 of 4" in run(*MIGRATE).said
    switch_off()
    assert [place for place in stack.places_holding(PHONE) if str(stack.folder) in place] == []
    write(stack, rewritten, direct=False, Phone=NEWER)
    write(stack, typed, Phone=NEWER)
    stopped = run(*MIGRATE, "--json")
    assert "--put-back" in stopped.said and "--put-back" in stopped.report["obstacle"]
    assert (stopped.code, stopped.report["complete"]) == (1, False) and blanked in causes(stopped)
    assert run("migrate", "--keep-changes", "--record", accepted, "--json").report["forgotten"] == 1
    for _ in range(2):
        assert causes(run("migrate", "--put-back", "--json")) == {typed: "CHANGED_SINCE"}
    assert column(stack, "Phone") == [PHONE, NEWER, NEWER, None]
    assert "no value of record" in run("migrate", "--put-back", "--record", blanked).said
    assert run("migrate", "--put-back", "--record", typed).code == 0
    assert (stack.read("Contact", typed)["Phone"], journal_of(stack)) == (PHONE, [])


def test_a_write_just_before_the_value_is_put_back_is_kept(stack, run):
    record_id = contact(stack)
    switch_off = blanking_phones(stack)
    run(*MIGRATE)
    switch_off()

    def overtake(request):
        if "If-Unmodified-Since" in request.headers:
            write(stack, record_id, Phone=NEWER)

    stack.sandbox.on_request(overtake)
    assert causes(run("migrate", "--put-back", "--json")) == {record_id: "CHANGED_SINCE"}
    assert column(stack, "Phone") == [NEWER]


def test_a_write_that_a_trigger_undoes_is_reported(stack, run):
    record_id = contact(stack)
    stack.sandbox.add_trigger("Contact", lambda new, old: new.update(Phone=old["Phone"]))
    done = run(*MIGRATE, "--json")
    assert (causes(done), done.report["written"]) == ({record_id: "NOT_SAVED"}, {})


def kill_once_the_job_is_queued(stack, command, tmp_path):
    started = []

    def kill(request):
        if b"UploadComplete" in request.body:
            started.append(request)
        elif started:
            process.kill()

    stack.sandbox.pause_jobs()
    stop_watching = stack.sandbox.on_request(kill)
    with (tmp_path / "output").open("w+") as output:
        env = {"CPOD_SF_ACCESS_TOKEN": stack.sandbox.token}
        process = Forked(["--home", stack.home, *command], output, output, output, env)
        assert process.wait(60) == -9
    stop_watching()


@pytest.mark.parametrize("command", [MIGRATE, RELEASE], ids=["migrate", "release"])
def test_the_next_run_reports_what_the_job_of_a_killed_one_overwrote(stack, run, tmp_path, command):
    stack.sandbox.track_history("Contact", True)
    edited, _ = (contact(stack, is_clear=command is MIGRATE) for _ in range(2))
    kill_once_the_job_is_queued(stack, command, tmp_path)
    write(stack, edited, Phone=NEWER)
    stack.sandbox.run_jobs()
    done = run(*command)
    assert (done.code, "1 left, OVERWRITTEN" in done.said, f"{edited} Phone" in done.said) == (1, True, True)
    assert "interrupted run had written: 2." in done.said
    assert "Nothing was written" not in done.said
    assert run(*command).code == 0


def test_the_next_run_reads_the_history_that_one_could_not(stack, run, monkeypatch):
    stack.sandbox.track_history("Contact", True)
    record_id = contact(stack)

    def fail():
        raise OrgError(403, [{"errorCode": "REQUEST_LIMIT_EXCEEDED"}])

    once_before(monkeypatch, bulk, "start_job", lambda: write(stack, record_id, Phone=NEWER))
    once_before(monkeypatch, history, "find_overwritten", fail)
    assert "REQUEST_LIMIT_EXCEEDED" in run(*MIGRATE).said
    assert causes(run(*MIGRATE, "--json")) == {record_id: "OVERWRITTEN"}


@pytest.mark.parametrize("is_killed", [False, True])
def test_an_older_token_that_a_flow_restores_is_a_change(stack, run, tmp_path, is_killed):
    record_id = contact(stack)
    older = stack.stored("Contact", record_id)["LastName"]
    write(stack, record_id, direct=False, LastName="Newname")
    switch_off = stack.sandbox.add_trigger("Contact", lambda new, old: new.update(LastName=older))
    if is_killed:
        kill_once_the_job_is_queued(stack, MIGRATE, tmp_path)
        stack.sandbox.run_jobs()
    for _ in range(2):
        assert "1 left, CHANGED_AFTER" in run(*MIGRATE).said
    assert causes(run("migrate", "--put-back", "--json")) == {record_id: "CHANGED_AGAIN"}
    switch_off()
    assert run("migrate", "--put-back").code == 0
    assert column(stack, "LastName") == ["Newname"]


@pytest.mark.parametrize("newer", [NEWER, None])
def test_a_clients_write_after_a_killed_runs_lock_has_expired_is_not_put_back(stack, run, tmp_path, newer):
    written, _ = contact(stack), contact(stack)
    switch_off = blanking_phones(stack)
    kill_once_the_job_is_queued(stack, MIGRATE, tmp_path)
    stack.sandbox.run_jobs()
    switch_off()
    time.sleep(3.1)  # The job's own writes must be older than the margin for the two clocks.
    with Catalog.open(Home.open(stack.home).catalog_url) as catalog:
        with catalog.write() as db:
            db.execute(rewrite_fences.update().values(expires_ms=now_ms()))
            epoch = publish_epoch(db)
        wait_for_proxies(catalog, epoch)
    write(stack, written, direct=False, Phone=newer)
    said = run(*MIGRATE).said
    assert ("1 left, CHANGED_UNLOCKED" in said, "1 left, CHANGED_AFTER" in said) == (True, True)
    assert causes(run("migrate", "--put-back", "--json"))[written] == "CHANGED_UNLOCKED"
    assert column(stack, "Phone") == [newer, PHONE]
    assert run("migrate", "--put-back", "--record", written).code == 0
    assert column(stack, "Phone") == [PHONE, PHONE]


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_clear_value_that_a_trigger_puts_in_an_empty_field_is_reported(stack, run, tmp_path, is_killed):
    record_id = contact(stack)
    switch_off = stack.sandbox.add_trigger("Contact", lambda new, old: new.update(Email="ann@example.com"))
    if is_killed:
        kill_once_the_job_is_queued(stack, MIGRATE, tmp_path)
        stack.sandbox.run_jobs()
    done = run(*MIGRATE, "--json")
    assert (done.code, causes(done)) == (1, {record_id: "FILLED"})
    switch_off()
    assert run("migrate", "--json").report["written"] == {"Contact.Email": {"clear": 1}}


def test_status_and_scan_tell_of_the_journal_until_it_is_empty(stack, run):
    _, purged = contact(stack), contact(stack)
    switch_off = blanking_phones(stack)
    said = run(*MIGRATE).said
    assert ("run it again to go on" in said, "as tokens" in said) == (False, False)
    switch_off()
    assert json.loads(stack.cpod("status", "--json").stdout)["journalled"] == 2
    assert "journal of a migration or release: 2." in run("status").said
    scanned = run("scan", "--quiet")
    assert (scanned.code, "release: 2." in scanned.said, "NOT CLEAN" in scanned.said) == (1, True, True)
    assert stack.call("DELETE", f"sobjects/Contact/{purged}", direct=True).ok
    stack.sandbox.purge(purged)
    said = run("migrate", "--put-back").said
    assert f"{purged[:15]} were dropped" in said
    assert "In the clear again: 1. Run `cpod migrate`" in said
    assert (run(*MIGRATE).code, run("scan").code, "journal" in run("status").said) == (0, 0, False)


def test_a_stopped_release_warns_that_tokens_go_back_and_dead_ones_are_not_counted(stack, run):
    erased, _ = (contact(stack, is_clear=False) for _ in range(2))
    switch_off = blanking_phones(stack)
    assert "go back as tokens" in run(*RELEASE).said
    switch_off()
    write(stack, erased, Phone=journal_of(stack)[0].token.upper())
    stack.cpod("erase", "Contact", erased, "--now", "--yes", env={"LANG": "C.UTF-8"}, check=False)
    assert run("migrate", "--put-back", "--json").report["put_back"] == 1
    assert (column(stack, "Phone"), journal_of(stack)) == ([None, PHONE], [])


def test_the_next_run_rechecks_the_journal_of_a_killed_one(stack, run, tmp_path):
    contact(stack)
    switch_off, started = capitalising_names(stack), []

    def kill_after_the_job(request):
        if b"UploadComplete" in request.body:
            started.append(request)
        elif started:
            process.kill()

    stop_watching = stack.sandbox.on_request(kill_after_the_job)
    with (tmp_path / "output").open("w+") as output:
        env = {"CPOD_SF_ACCESS_TOKEN": stack.sandbox.token}
        process = Forked(["--home", stack.home, *MIGRATE], output, output, output, env)
        assert process.wait(60) == -9
    stop_watching()
    switch_off()
    assert column(stack, "LastName") != ["Annson"]
    assert "nothing was dropped" in run("migrate", "--keep-changes").said
    assert run(*MIGRATE, "--json").report["put_back"] == 1
    assert (column(stack, "LastName"), column(stack, "Phone")) == (["Annson"], [PHONE])


@pytest.mark.parametrize("ending", ["erase", "revoke"])
def test_erasure_and_revocation_destroy_the_journals_values(stack, run, ending):
    stack.apply(POLICY, "policy: other\nobjects: {Lead: {fields: [Phone]}}")
    record_id = stack.create("Contact", direct=True, LastName="Annson", Phone=PHONE)
    switch_off = blanking_phones(stack)
    run(*MIGRATE)
    switch_off()

    def decrypted():
        with open_job_keys(Home.open(stack.home)) as keys:
            return list(keys.decrypt([entry.token for entry in journal_of(stack)]).values())

    assert decrypted() == [PHONE]
    stack.cpod(
        *(("erase", "Contact", record_id) if ending == "erase" else ("revoke", "main")),
        "--now",
        "--yes",
        env={"LANG": "C.UTF-8"},
    )
    assert decrypted() == []
    assert run("migrate", "--put-back").code == 0
    assert (column(stack, "Phone", direct=True), journal_of(stack)) == ([None], [])


def test_a_backup_has_the_journal_and_a_restore_revives_no_finished_entry(stack, run, tmp_path):
    contact(stack)
    switch_off = blanking_phones(stack)
    run(*MIGRATE)
    switch_off()
    stack.stop()
    stack.cpod("backup", "--out", tmp_path / "backup")
    catalog = Home.open(stack.home).catalog_url
    if catalog.startswith("sqlite"):
        for file in stack.home.glob("catalog.*"):
            file.unlink()
        stack.cpod("restore", tmp_path / "backup", "--yes")
    assert run("migrate", "--put-back", "--json").report["put_back"] == 1
    assert column(stack, "Phone", direct=True) == [PHONE]
    stack.cpod("restore", tmp_path / "backup", "--yes")
    assert journal_of(stack) == []


def test_the_values_of_a_locked_policy_are_journalled_too(stack, run, monkeypatch):
    home = Home.open(stack.home)
    team = Team(home)
    stack.apply(
        POLICY,
        "policy: vault\nobjects: {Contact: {fields: [Title]}}\naccess: {sealed: true, read: [{role: hr}]}",
    )
    record_id = contact(stack)
    write(stack, record_id, Title="Treasurer")
    switch_off = stack.sandbox.add_trigger("Contact", lambda new, old: new.update(Title=None))
    assert "put back in 0 of 1" in run(*MIGRATE).said
    switch_off()
    assert causes(run("migrate", "--put-back", "--json")) == {record_id: "LOCKED"}
    unlocked = SimpleNamespace(recipient_key=team.keys["ann"].recipient_key)
    monkeypatch.setattr("cpod.cli.migrate.log_in", lambda home, name: unlocked)
    assert run("migrate", "--put-back", "--operator", "ann").code == 0
    assert column(stack, "Title", direct=True) == ["Treasurer"]


@pytest.mark.parametrize(
    "arguments",
    [
        ("--put-back", "--keep-changes"),
        ("--put-back", "--dry-run"),
        ("--keep-changes", "main"),
        ("--record", "003000000000001"),
        ("--put-back", "--record", "Ann"),
    ],
)
def test_options_that_do_not_go_together_are_refused(cpod, tmp_path, arguments):
    assert cpod(tmp_path, "migrate", *arguments).code == 2
