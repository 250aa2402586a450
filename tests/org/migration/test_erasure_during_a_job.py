"""A record is erased at each step of a job. If the erasure exits with 0, its values stay gone."""

import pytest

from cpod.home import Home
from cpod.org import bulk
from cpod.org.job_keys import open_job_keys
from cpod.org.migration.journal import Journal
from cpod.org.walk import tokens_in_text
from tests.org.migration.helpers import causes, column, journal_of, once_after, once_before
from tests.support.stack import deployed

POLICY = "policy: main\nobjects: {Contact: {fields: [Phone, Description]}, Lead: {fields: [Phone]}}"
ANN, BOB = "+1 555 0100", "+1 555 0199"
STEPS = {
    "before the journal": (once_before, Journal, "add"),
    "before the upload": (once_before, bulk, "upload_records"),
    "after the upload": (once_after, bulk, "upload_records"),
    "before the start": (once_before, bulk, "start_job"),
    "in the queue": (once_after, bulk, "start_job"),
}


@pytest.fixture
def stack(tmp_path):
    with deployed(tmp_path, POLICY, lease_seconds=2, settle_seconds=1, upkeep_seconds=0) as running:
        yield running


def erase(stack, *arguments, login=True):
    env = {"CPOD_SF_ACCESS_TOKEN": stack.sandbox.token} if login else {"LANG": "C.UTF-8"}
    return stack.cpod("erase", *arguments, "--yes", check=False, env=env)


def at_step(stack, monkeypatch, step, action):
    """Runs `action` at that step of the next job, and returns a list that then gets its result."""
    (hook, owner, name), results = STEPS[step], []

    def run():
        results.append(action())
        stack.sandbox.run_jobs()

    stack.sandbox.pause_jobs()
    hook(monkeypatch, owner, name, run)
    return results


def decryptable_values(stack):
    """The values of all tokens that were ever sent to Salesforce or are in the journal."""
    texts = [request.body.decode(errors="replace") for request in stack.sandbox.requests]
    found = {token for text in texts for token in tokens_in_text(text)}
    with open_job_keys(Home.open(stack.home)) as keys:
        return set(keys.decrypt(found | {entry.token for entry in journal_of(stack)}).values())


@pytest.mark.parametrize("step", STEPS)
def test_a_migration_gives_no_live_key_to_an_erased_record_that_had_none(stack, run, monkeypatch, step):
    ann, bob = (stack.create("Contact", direct=True, LastName="L", Phone=phone) for phone in (ANN, BOB))
    erased = at_step(stack, monkeypatch, step, lambda: erase(stack, "Contact", ann, login=False))
    done = run("migrate", "--json")
    assert len(erased) == 1
    assert decryptable_values(stack) == {BOB}
    if step in ("before the start", "in the queue"):
        assert (done.code, column(stack, "Phone")) == (0, [None, BOB])
    else:
        assert causes(done) == {ann: "ERASED"}
    assert stack.stored("Contact", bob)["Phone"].startswith("cpod")


@pytest.mark.parametrize("login", [True, False], ids=["with a login", "without"])
@pytest.mark.parametrize("step", STEPS)
def test_a_token_that_is_being_indexed_stays_erased(stack, run, monkeypatch, step, login):
    ann, _ = (stack.create("Contact", LastName="L", Phone=phone) for phone in (ANN, BOB))
    stack.apply(POLICY.replace("[Phone, Description]", "{Phone: {search: true}, Description: {}}"))
    erased = at_step(stack, monkeypatch, step, lambda: erase(stack, "Contact", ann, login=login))
    assert (run("migrate").code, erased[0].returncode) == (0, 0)
    assert (column(stack, "Phone"), decryptable_values(stack)) == ([None, BOB], {BOB})


@pytest.mark.parametrize("login", [True, False], ids=["with a login", "without"])
@pytest.mark.parametrize("step", STEPS)
def test_a_release_leaves_no_erased_value_in_the_org(stack, run, monkeypatch, step, login):
    ann, _ = (stack.create("Contact", LastName="L", Phone=phone) for phone in (ANN, BOB))
    erased = at_step(stack, monkeypatch, step, lambda: erase(stack, "Contact", ann, login=login))
    done = run("release", "--field", "Contact.Phone", "--yes", "--json")
    assert erased[0].returncode == (0 if login else 1)
    assert (column(stack, "Phone"), column(stack, "Phone", direct=True)[1]) == ([None, BOB], BOB)
    if not login and step in ("before the start", "in the queue"):  # Nothing could stop the job in time.
        assert "how some earlier writes ended" in erased[0].stdout + erased[0].stderr
        assert causes(done) == {ann: "ERASED"}
    else:
        assert done.code == 0
        assert ANN not in str(stack.sandbox.rows("ContactHistory"))
    assert stack.call("GET", "jobs/ingest", direct=True).json()["records"] == []


def test_a_release_aborts_its_queued_job_for_an_erasure_without_a_login(stack, run, monkeypatch):
    ann = stack.create("Contact", LastName="L", Phone=ANN)
    stack.sandbox.pause_jobs()
    once_after(monkeypatch, bulk, "start_job", lambda: erase(stack, "Contact", ann, "--no-wait", login=False))
    assert run("release", "--field", "Contact.Phone", "--yes").code == 0
    stack.sandbox.run_jobs()
    assert ANN not in str([stack.sandbox.rows("Contact"), stack.sandbox.rows("ContactHistory")])


def test_a_release_that_runs_inside_an_erasure_leaves_its_record_alone(stack, run):
    ann, runs = stack.create("Contact", LastName="L", Phone=ANN), []

    def release_after_the_record_was_read(request):
        if "ContactHistory" in request.target and ann[:15] in request.target and not runs:
            runs.append(None)
            runs.append(run("release", "--field", "Contact.Phone", "--yes", "--json"))

    stack.sandbox.on_request(release_after_the_record_was_read)
    assert erase(stack, "Contact", ann).returncode == 0
    assert (causes(runs[1]), column(stack, "Phone")) == ({ann: "BEING_ERASED"}, [None])
    assert run("release", "--field", "Contact.Phone", "--yes").code == 0


@pytest.mark.parametrize("step", STEPS)
def test_a_copy_that_is_erased_with_its_source_stays_gone(stack, run, monkeypatch, step):
    ann = stack.create("Contact", LastName="L", Phone=ANN)
    stack.sandbox.clone(ann)
    erased = at_step(stack, monkeypatch, step, lambda: erase(stack, "Contact", ann, "--copies", "erase"))
    run("migrate")
    assert erased[0].returncode == 0
    assert (column(stack, "Phone"), decryptable_values(stack)) == ([None, None], set())


def test_a_migrated_clone_is_still_named_by_its_sources_erasure(stack, run):
    stack.sandbox.fail_next("POST", "/sobjects/Contact$", 503, after_saving=True)
    stack.call("POST", "sobjects/Contact", json={"LastName": "L", "Phone": ANN})
    ann = stack.sandbox.rows("Contact")[0]["Id"]
    clone = stack.sandbox.clone(ann)
    assert run("migrate", "--json").report["written"] == {"Contact.Phone": {"copied": 1}}
    refused = erase(stack, "Contact", ann)
    assert (refused.returncode, clone[:15] in refused.stdout + refused.stderr) == (1, True)
    assert erase(stack, "Contact", ann, "--copies", "keep").returncode == 0
    assert column(stack, "Phone") == [None, ANN]


@pytest.mark.parametrize("login", [True, False], ids=["with a login", "without"])
def test_a_converted_leads_migrated_contact_is_still_erased_with_it(stack, run, login):
    lead = stack.create("Lead", LastName="L", Company="Acme", Phone=ANN)
    stack.sandbox.convert_lead(lead)
    assert run("migrate", "--json").report["written"] == {"Contact.Phone": {"copied": 1}}
    assert erase(stack, "Lead", lead, login=login).returncode == 0
    assert (column(stack, "Phone"), decryptable_values(stack)) == ([None], set())
