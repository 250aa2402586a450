"""`cpod doctor --live`, judged by what the sandbox received and stores."""

import json
import os
import re
import signal
import subprocess
import sys
import threading

import pytest

from cpod.admin.context import AdminContext
from cpod.admin.policies.apply import apply_files
from cpod.catalog import pending_keys
from cpod.org.doctor import live as live_package
from cpod.org.doctor.live import OrgKind, apis
from cpod.org.doctor.live.ledger import open_ledger
from cpod.org.session import connect
from cpod.sandbox.org.errors import ApiError
from cpod.sandbox.org.writes import Writer
from tests.support.admin import run_admin
from tests.support.operators import Team

OBJECTS = ("Account", "Contact", "Lead", "Order", "Billing__c")
PEOPLE = """
policy: people
objects:
  Contact: {fields: {LastName: {}, Email: {search: true}, Phone: {}, Title: {}, Description: {}}}
"""
CREATE = r"/sobjects/Billing__c$"


@pytest.fixture(autouse=True)
def in_a_test_org(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CPOD_TOKEN", raising=False)


def apply(site, text):
    run_admin(site.home, apply_files, [site.write(text)])


def live(site, *options):
    """Runs the check. Returns the exit code, and its problems as (field, api, step, effect, detail)."""
    out = site.path.parent / "result.json"
    out.unlink(missing_ok=True)
    run = site.cpod("doctor", "--live", "--yes", "--json", "--out", out, *options)
    assert run.stdout, run.exception
    site.printed, site.result = json.loads(run.stdout), json.loads(out.read_text())
    assert site.printed["live"] == site.result
    assert not re.search(r"(?i)cpod-test|cpod1~|cpod0|sandbox-token|secret|Sb0000", out.read_text())
    problems = {
        (each["field"], each["api"], each["step"], each["effect"], each["code"] or each["copied_to"])
        for each in site.result["outcomes"]
        if each["effect"] != "ok"
    }
    return run.exit_code, problems


def findings(site, name):
    check = next(each for each in site.printed["checks"] if each["name"] == name)
    return " ".join(f"{each['subject']}: {each['problem']}" for each in check["findings"])


def rows(site):
    return [row for name in OBJECTS for row in site.sandbox.rows(name, deleted=True)]


def pending(site):
    with AdminContext.open(site.home) as context, context.catalog.read() as db:
        return list(pending_keys.list_pending(db))


def call(site, method, path, **options):
    with connect(site.home) as org:
        return org.send(method, path, **options).json()


def assert_nothing_left(site):
    assert (rows(site), pending(site)) == ([], [])
    assert call(site, "GET", "jobs/ingest")["records"] == []
    assert not (site.path / "doctor" / "unfinished.json").exists()


def both(field, effect, detail=None):
    return {(field, api, "create", effect, detail) for api in ("REST", "Bulk")}


def test_every_field_is_tried_by_both_apis_and_nothing_is_left(site):
    apply(site, PEOPLE + "  Order: {fields: [PoNumber]}\n  Account: {fields: [Name]}\n")
    apply(site, "policy: ids\nobjects: {Billing__c: {fields: {SSN__c: {search: true}}}}")
    saved = []
    site.sandbox.on_save(lambda name, row: saved.append(row))
    assert live(site) == (0, set())
    assert_nothing_left(site)
    assert (site.result["is_sandbox"], site.result["edition"]) == (True, "Developer Edition")

    done = {(each["field"], each["api"], each["step"]) for each in site.result["outcomes"]}
    fields = ("LastName", "Email", "Phone", "Title", "Description", "PoNumber", "Name", "CardNumber__c")
    for api in ("REST", "Bulk"):
        assert {(name, api, step) for name in fields for step in ("create", "read")} <= done
        assert {("Email", api, "search"), ("SSN__c", api, "search"), (None, api, "delete")} <= done
    held = {each["field"] for each in site.result["outcomes"] if each["held"]}
    assert held == {"LastName", "Email", "Phone", "PoNumber"}
    cards = [row["CardNumber__c"] for row in saved if "CardNumber__c" in row]
    assert cards
    assert all(card.startswith("cpod1~") for card in cards)
    assert all(row["Name"].startswith("cpod-test-") for row in saved if "CardNumber__c" in row)


def test_routine_checks_do_not_bury_what_it_found(site):
    printed = site.cpod("doctor", "--live", "--yes").stdout
    headings = re.findall(r"^(?:OK|WARNING) +(.*)", printed, re.MULTILINE)
    assert headings == ["live records", "live clean-up"]
    assert "shows the warnings about" in " ".join(printed.split())


def test_each_change_by_a_trigger_is_named(site):
    apply(site, PEOPLE)

    def trigger(new, old):
        if old is None:
            new.update(Department=new["Email"], LastName=new["LastName"].upper(), Phone=None)
            new.update(Title=new["Title"][:40], Description=f"Note: {new['Description']}")

    site.sandbox.add_trigger("Contact", trigger)
    site.sandbox.add_trigger("Billing__c", lambda new, old: new.update(Notes__c=new["CardNumber__c"][-4:]))
    code, problems = live(site)
    assert code == 1
    assert {each for each in problems if each[2] == "create"} == (
        both("LastName", "case_changed")
        | both("Phone", "blanked")
        | both("Title", "truncated")
        | both("Description", "extended")
        | both("Email", "copied", "Contact.Department")
        | both("CardNumber__c", "copied", "Billing__c.Notes__c")
    )
    assert_nothing_left(site)


@pytest.mark.parametrize(
    ("edit", "effect"),
    [(str.lower, "case_changed"), (lambda text: text[:100], "truncated"), (lambda text: "0", "replaced")],
)
def test_a_change_on_update_is_seen(site, edit, effect):
    site.sandbox.add_trigger(
        "Billing__c", lambda new, old: old and new.update(CardNumber__c=edit(new["CardNumber__c"]))
    )
    assert live(site) == (1, {("CardNumber__c", "REST", "update", effect, None)})


def enforce(monkeypatch, rule):
    """Makes the sandbox run `rule(row)` before each save, as a validation or duplicate rule."""
    save = Writer._save

    def checked(self, sobject, row):
        rule(row)
        return save(self, sobject, row)

    monkeypatch.setattr(Writer, "_save", checked)


def test_a_rejection_is_traced_to_its_field_and_its_message_is_dropped(site, monkeypatch):
    apply(site, PEOPLE)

    def rule(row):
        if row.get("Phone") and not row["Phone"].isdigit():
            raise ApiError("FIELD_CUSTOM_VALIDATION_EXCEPTION", f"secret {row['Phone']}", [])

    enforce(monkeypatch, rule)
    assert live(site) == (1, both("Phone", "rejected", "FIELD_CUSTOM_VALIDATION_EXCEPTION"))
    assert "A validation rule" in findings(site, "live records")
    assert "secret" not in json.dumps(site.printed)
    assert {"Title", "Email", "Description"} <= {each["field"] for each in site.result["outcomes"]}
    assert_nothing_left(site)


def test_a_duplicate_rule_that_takes_tokens_for_alike_is_reported(site, monkeypatch):
    starts = {}

    def rule(row):
        if (card := row.get("CardNumber__c")) and starts.setdefault(card[:6], row["Id"]) != row["Id"]:
            raise ApiError("DUPLICATES_DETECTED", "Use one of these records?", [])

    enforce(monkeypatch, rule)
    assert live(site) == (1, {("CardNumber__c", "Bulk", "create", "rejected", "DUPLICATES_DETECTED")})


def test_a_rule_about_another_field_is_met_with_set_or_by_itself(site, monkeypatch):
    def rule(row):
        if row["Id"].startswith("a00") and not row.get("Account__c"):
            raise ApiError("REQUIRED_FIELD_MISSING", "Choose an account", ["Account__c"])
        if row["Id"].startswith("a00") and row.get("Notes__c") != "secret":
            raise ApiError("FIELD_CUSTOM_VALIDATION_EXCEPTION", "No", ["Notes__c"])

    enforce(monkeypatch, rule)
    assert live(site) == (1, both("CardNumber__c", "not_checked", "FIELD_CUSTOM_VALIDATION_EXCEPTION"))
    assert "for Notes__c" in findings(site, "live records")
    assert live(site, "--set", "billing__c.notes__c=secret") == (0, set())
    assert_nothing_left(site)


def test_policies_are_reached_by_their_selectors_and_a_move_is_seen(site):
    account = call(site, "POST", "sobjects/Account", json={"Name": "Acme"})["id"]
    apply(
        site,
        f"policy: acme\nobjects: {{Contact: {{when: {{AccountId: {account}}}, fields: [Title]}}}}\n---\n"
        "policy: rest\nobjects: {Contact: {fields: [Title, Phone]}}",
    )
    seen = set()
    site.sandbox.add_trigger("Contact", lambda new, old: seen.add(new["AccountId"]))
    assert live(site) == (0, set())
    assert seen == {account, None}
    assert [(row["Id"], row["IsDeleted"]) for row in rows(site)] == [(account, False)]

    site.sandbox.add_trigger("Contact", lambda new, old: new.update(AccountId=account))
    assert both("Title", "moved") <= live(site)[1]


def test_what_cannot_be_tried_is_said(site):
    apply(site, "policy: odd\nobjects: {User: {fields: [Username]}, Lead: {fields: [Nope__c]}}")
    apply(site, PEOPLE + "access: {read: [{role: hr}], write: [{role: hr}]}")
    assert site.cpod("suspend", "billing").exit_code == 0
    code, problems = live(site)
    assert code == 1
    assert {each[3] for each in problems} == {"not_checked"}
    assert both("Email", "not_checked", "CPOD_ACCESS_DENIED") <= problems
    for cause in (
        "cannot create records of User",
        "does not show this user the field",
        "billing is suspended",
    ):
        assert cause in findings(site, "live records")
    assert_nothing_left(site)


def test_a_sealed_policy_needs_an_operator(site, monkeypatch):
    team = Team(site.home)
    apply(
        site, "policy: vault\nobjects: {Lead: {fields: [Title]}}\naccess: {sealed: true, read: [{role: hr}]}"
    )
    assert live(site) == (1, {("Title", None, "plan", "not_checked", None)})
    assert "vault is sealed" in findings(site, "live records")
    monkeypatch.setattr("cpod.cli.doctor.log_in", lambda *_: team.keys["ann"])
    assert live(site, "--operator", "ann")[1] == set()
    assert_nothing_left(site)


def test_a_caller_who_may_only_write_is_told_what_was_not_checked(site):
    apply(
        site, "policy: hr\nobjects: {Lead: {fields: {Title: {search: true}}}}\naccess: {read: [{role: hr}]}"
    )
    code, problems = live(site)
    assert (code, {each[2:4] for each in problems}) == (
        1,
        {("read", "not_checked"), ("search", "not_checked")},
    )


def test_require_token_needs_a_token(site, monkeypatch):
    site.configure(require_token=True)
    refused = site.cpod("doctor", "--live", "--yes")
    assert "CPOD_TOKEN" in str(refused.exception)
    made = site.cpod("token", "create", "doctor", "--json")
    monkeypatch.setenv("CPOD_TOKEN", json.loads(made.stdout)["token"])
    assert live(site)[1] == set()


@pytest.mark.parametrize(
    ("kind", "options", "typed", "runs", "said"),
    [
        (OrgKind(True, "Enterprise Edition"), [], "yes\n", True, "a sandbox"),
        (OrgKind(False, "Developer Edition"), [], "", False, "Developer Edition"),
        (OrgKind(False, "Enterprise Edition"), ["--yes"], "", False, "a PRODUCTION org"),
        (OrgKind(False, "Enterprise Edition"), ["--production"], "yes\n", False, "a PRODUCTION org"),
        (OrgKind(False, "Enterprise Edition"), ["--production"], "production\n", True, "a PRODUCTION org"),
        (OrgKind(), ["--yes"], "", False, "possibly a PRODUCTION org"),
    ],
)
def test_it_asks_first_and_says_what_kind_of_org_it_is(site, monkeypatch, kind, options, typed, runs, said):
    monkeypatch.setattr(live_package, "read_org_kind", lambda org: kind)
    run = site.cpod("doctor", "--live", *options, input=typed)
    assert said in run.stderr
    assert (run.exit_code == 0) == runs
    assert any(each.method != "GET" for each in site.sandbox.requests) == runs
    assert len(list(site.path.parent.glob("cpod-live-*.json"))) == runs


@pytest.mark.parametrize("has_clear_mark", [True, False])
def test_a_record_whose_reply_was_lost_is_found_and_no_other_is_deleted(site, has_clear_mark):
    if not has_clear_mark:
        apply(site, "policy: names\nobjects: {Billing__c: {fields: [Name]}}")
    other = call(site, "POST", "sobjects/Billing__c", json={"Notes__c": "cpod-test-0000000000"})["id"]
    site.sandbox.fail_next("POST", CREATE, 503, after_saving=True)
    code, problems = live(site)
    assert (code, {each[1:4] for each in problems}) == (1, {("REST", "create", "not_checked")})
    assert site.result["cleaned_up"]
    assert ([(row["Id"], row["IsDeleted"]) for row in rows(site)], pending(site)) == ([(other, False)], [])


def test_a_write_that_may_still_land_is_remembered_and_holds_up_no_erasure(site):
    site.sandbox.fail_next("POST", CREATE, 503)
    assert live(site)[0] == 1
    assert "may save it within" in findings(site, "live clean-up")
    assert pending(site) == []
    with open_ledger(site.home) as ledger:
        mark = ledger.records[0].mark
    call(site, "POST", "sobjects/Billing__c", json={"Name": mark})
    assert live(site) == (0, set())
    assert_nothing_left(site)


@pytest.mark.parametrize(
    ("method", "path", "after_saving"),
    [("PUT", "/batches", True), ("PATCH", "/jobs/ingest/", True), ("GET", "/successfulResults", False)],
)
def test_a_bulk_job_that_breaks_off_is_cleaned_up(site, method, path, after_saving):
    site.sandbox.fail_next(method, path, 503, after_saving=after_saving)
    assert live(site)[0] == 1
    assert_nothing_left(site)


def test_a_job_that_never_runs_is_aborted(site, monkeypatch):
    monkeypatch.setattr(apis, "JOB_SECONDS", 0)
    site.sandbox.pause_jobs()
    assert live(site)[0] == 1
    site.sandbox.run_jobs()
    assert (rows(site), pending(site)) == ([], [])


def test_a_record_that_cannot_be_deleted_is_named_and_deleted_by_the_next_run(site):
    site.sandbox.fail_next("DELETE", "/sobjects/Billing__c/", 503, times=2)
    assert live(site)[0] == 1
    (left,) = rows(site)
    assert left["Id"] in findings(site, "live clean-up")
    assert not site.result["cleaned_up"]
    assert live(site) == (0, set())
    assert_nothing_left(site)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_is_cleaned_up_by_itself_or_by_the_next(site, number):
    has_signalled = threading.Event()

    def stop(received):
        if received.method == "POST" and re.search(CREATE, received.target) and not has_signalled.is_set():
            has_signalled.set()
            os.kill(process.pid, number)

    site.sandbox.on_request(stop)
    command = [sys.executable, "-m", "cpod", "doctor", "--live", "--yes", "--home", site.path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        printed = process.communicate(timeout=120)[0]
    if number == signal.SIGTERM:
        assert (process.returncode, "interrupted" in printed) == (1, True)
    else:
        assert live(site)[1] == set()
    assert_nothing_left(site)


def test_two_runs_do_not_overlap(site):
    with open_ledger(site.home):
        assert "Another" in str(site.cpod("doctor", "--live", "--yes").exception)


@pytest.mark.parametrize("options", [["--live", "--no-org"], ["--yes"], ["--live", "--set", "Name"]])
def test_options_that_do_not_go_together_are_refused(site, options):
    assert site.cpod("doctor", *options).exit_code == 2
