"""The Python API, through `import cpod` alone, beside a running proxy."""

import json
import logging
import os
import pickle
import re
import shutil
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta
from importlib.metadata import version

import pytest

import cpod
from cpod.org.session import OrgError
from cpod.proof.verifier import Questions
from tests.support.forked import run_cpod
from tests.support.operators import PASSPHRASE, Team
from tests.support.paths import DOCS, ROOT
from tests.support.stack import CONTACTS, deployed, error_code

ACME = "{policy: acme, customer: Acme, objects: {Billing__c: {fields: [SSN__c]}}}"
SEALED = "{policy: secret, access: {sealed: true}, objects: {Lead: {fields: [Phone]}}}"


@pytest.fixture
def stack(tmp_path):
    with deployed(tmp_path, CONTACTS, ACME, upkeep_seconds=0) as running:
        yield running


@pytest.fixture
def deployment(stack):
    with cpod.Deployment.open(str(stack.home)) as opened:
        yield opened


@pytest.fixture
def home(tmp_path):
    """A home with no proxy, and the policy `acme`."""
    assert run_cpod("--home", tmp_path / "home", "init", "--upstream", "https://127.0.0.1:1").returncode == 0
    (tmp_path / "acme.yaml").write_text(ACME)
    with cpod.Deployment.open(tmp_path / "home") as deployment:
        deployment.apply([tmp_path / "acme.yaml"])
    return cpod.Home.open(tmp_path / "home")


def unpickled(error):
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), vars(copy).keys()) == (type(error), str(error), vars(error).keys())
    return copy


def states(deployment):
    return {policy.name: policy.state for policy in deployment.status()}


def test_the_documented_example_prints_what_it_says(tmp_path):
    example = re.search(r"```python\n(.*?)```", (DOCS / "reference/python-api.md").read_text(), re.S)[1]
    shutil.copytree(ROOT / "policies", tmp_path / "policies")
    assert run_cpod("--home", tmp_path / ".cpod", "init", "--upstream", "https://127.0.0.1:1").returncode == 0
    done = subprocess.run(
        [sys.executable, "-c", example],
        cwd=tmp_path,
        env=os.environ | {"HOME": str(tmp_path)},
        umask=0o022,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.splitlines() == re.findall(r"print\(.*  # (.*)", example)
    # Unlike the command, a library leaves the umask alone.
    assert [file for file in (tmp_path / ".cpod").rglob("*") if file.stat().st_mode & 0o077] == []


def test_the_page_names_every_method_and_export():
    page = (DOCS / "reference/python-api.md").read_text()
    methods = {name for name in vars(cpod.Deployment) if name[0] != "_"} - {"open", "close", "home"}
    assert [name for name in methods if f"`{name}(" not in page] == []
    assert [name for name in cpod.__all__ if f"`{name}`" not in page or not hasattr(cpod, name)] == []


def test_the_version_is_the_packages():
    assert cpod.__version__ == version("cpod")


def test_verifying_loads_no_database_library():
    code = "import cpod, sys; cpod.verify; sys.exit('sqlalchemy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_proxy_obeys_each_change_by_the_time_that_it_returns(stack, deployment):
    bill = stack.create("Billing__c", SSN__c="078-05-1120")
    token = deployment.create_token("sync", customer="Acme", attributes={"role": "billing"})

    def read():
        return stack.call("GET", f"sobjects/Billing__c/{bill}", headers={"Cpod-Token": token.secret})

    assert token.secret not in repr(token)
    assert read().json()["SSN__c"] == "078-05-1120"
    deployment.suspend("acme")
    assert read().json()["SSN__c"] != "078-05-1120"
    deployment.resume(customer="Acme")
    assert read().json()["SSN__c"] == "078-05-1120"

    (scheduled,) = deployment.revoke(customer="Acme", wait=timedelta(days=2))
    assert (scheduled.policy, scheduled.state, read().status_code) == ("acme", "scheduled", 403)
    deployment.cancel("acme")
    assert read().json()["SSN__c"] == "078-05-1120"

    deployment.revoke_token("sync")
    assert error_code(read())[0] == 403
    assert [(each.name, each.state, each.secret) for each in deployment.list_tokens()] == [
        ("sync", "revoked", None)
    ]
    deployment.revoke("acme", now=True)
    assert stack.read("Billing__c", bill)["SSN__c"] is None
    assert states(deployment) == {"acme": "destroyed", "contacts": "active"}


def test_an_erasure_can_be_proved_and_an_unknown_id_raises(stack, deployment, tmp_path):
    ann, bob = (stack.create("Contact", LastName=name) for name in ("Annson", "Bobson"))
    trust = deployment.trust(tmp_path / "trust.json")
    assert deployment.erase("Contact", ann, dry_run=True).records == [ann[:15]]
    assert stack.read("Contact", ann)["LastName"] == "Annson"

    with pytest.raises(cpod.Incomplete, match="no key of 1") as raised:
        deployment.erase("Contact", [ann, "003000000000009"], now=True)
    erasure = unpickled(raised.value).result
    assert (erasure.records, erasure.unknown) == ([ann[:15]], ["003000000000009"])
    assert [stack.read("Contact", each)["LastName"] for each in (ann, bob)] == [None, "Bobson"]

    proof = deployment.proof("contacts", tmp_path / "report").files[0]
    salt = erasure.salts[ann[:15]]
    assert cpod.verify(proof, trust, Questions(records=[(ann, salt)]))
    parsed, pinned = json.loads(proof.read_text()), json.loads(trust.read_text())
    assert cpod.verify(parsed, pinned) and cpod.verify(parsed, trust.read_bytes())
    assert not cpod.verify(parsed | {"policy": "other"}, pinned)
    for wrong in ((None, trust), (proof, parsed), ({"a": object()}, trust), (proof, trust, [(ann, salt)])):
        with pytest.raises(cpod.InvalidArgument):
            cpod.verify(*wrong)
    assert not cpod.verify(proof.read_text(), str(trust), Questions(records=[(bob, salt)]))
    assert not cpod.verify(proof.read_bytes().replace(b"contacts", b"contracts"), trust)


def test_a_revocation_that_too_few_stores_confirm_raises(home):
    for number in (1, 2, 3):
        (home.path / f"fragments/store-{number}").rename(home.path / f"away-{number}")
    with cpod.Deployment.open(home) as deployment, pytest.raises(cpod.Incomplete, match="receipts") as raised:
        deployment.revoke("acme", now=True)
    assert [each.state for each in unpickled(raised.value).result] == ["revoking"]


def test_with_operators_a_script_alone_destroys_nothing(home, tmp_path):
    Team(home)
    (tmp_path / "sealed.yaml").write_text(SEALED)
    with cpod.Deployment.open(home) as deployment:
        with pytest.raises(cpod.ApprovalNeeded, match="cpod approve") as raised:
            deployment.revoke("acme", now=True)
        assert unpickled(raised.value).waiting == raised.value.waiting
        with pytest.raises(cpod.Incomplete, match="cpod approve") as raised:
            deployment.revoke("acme", wait="30d")
        assert unpickled(raised.value).result == raised.value.result
        assert states(deployment) == {"acme": "suspended"}

        deployment.apply(tmp_path / "sealed.yaml")
        with pytest.raises(cpod.CpodError, match="sealed"):
            deployment.rotate("secret")
        with pytest.raises(cpod.Incomplete, match="0 of 2 approvals") as raised:
            deployment.rotate("secret", operator=deployment.log_in("ann", PASSPHRASE))
        assert unpickled(raised.value).result.policy == "secret"

        with pytest.raises(cpod.Incomplete, match="cpod sealed sync") as raised:
            deployment.create_token("reader")
        assert raised.value.result.secret.startswith("cpodt1_")


def test_bad_arguments_change_nothing(home):
    with cpod.Deployment.open(home) as deployment:
        for call in (
            deployment.apply,
            deployment.suspend,
            lambda: deployment.revoke("acme", customer="Acme", now=True),
            lambda: deployment.revoke("acme", now=True, wait="1d"),
            lambda: deployment.revoke("acme", wait=timedelta(0)),
            lambda: deployment.revoke("acme", wait="soon"),
            lambda: deployment.create_token("a b"),
            lambda: deployment.create_token("a", attributes={"role": 1}),
            lambda: deployment.create_token("a", expires="2020-01-01"),
            lambda: deployment.create_token("a", expires=datetime(2090, 1, 1)),  # noqa: DTZ001
            lambda: deployment.create_token("a", expires=timedelta.max),
            lambda: deployment.create_token("a", attributes=["a=b"]),
            lambda: deployment.revoke("acme", now="false"),
            lambda: deployment.revoke("acme", now=1),
            lambda: deployment.revoke("acme", wait=30),
            lambda: deployment.suspend(["acme"]),
            lambda: deployment.rotate("acme", operator="ann"),
            lambda: deployment.erase("Billing__c", [None]),
            lambda: deployment.apply([3]),
            lambda: deployment.trust(f"{home.path}/auditor/"),
            lambda: cpod.Deployment.open(None),
            lambda: cpod.Home.open(None),
        ):
            with pytest.raises(cpod.InvalidArgument):
                call()
        assert (states(deployment), deployment.list_tokens()) == ({"acme": "active"}, [])


def test_a_bad_duration_gets_advice_that_fits(home):
    with cpod.Deployment.open(home) as deployment:
        with pytest.raises(cpod.InvalidArgument, match="a duration such as 90d, a date"):
            deployment.create_token("a", expires="soon")
        with pytest.raises(cpod.InvalidArgument, match="wait: must be from 1s to 365d"):
            deployment.revoke("acme", wait=timedelta(days=-1))


def test_what_the_home_lacks_is_a_plain_error(home):
    with cpod.Deployment.open(home) as deployment:
        for call in (
            lambda: deployment.suspend("other"),
            lambda: deployment.suspend(customer="Other"),
            lambda: deployment.erase("Other__c", []),
            lambda: deployment.erase("Billing__c", "no id"),
            lambda: deployment.revoke_token("other"),
            lambda: deployment.log_in("other", PASSPHRASE),
        ):
            with pytest.raises(cpod.CpodError) as raised:
                call()
            assert raised.type is cpod.CpodError


def test_a_token_expires_after_a_duration_or_at_a_date_or_time(home):
    with cpod.Deployment.open(home) as deployment:
        day, time, duration = (
            deployment.create_token(f"token-{number}", expires=expires).expires_at
            for number, expires in enumerate(
                (date(2090, 1, 1), datetime(2090, 1, 1, 17, 0, 0, 5, UTC), timedelta(days=90))
            )
        )
    assert (day, time) == ("2090-01-02T00:00:00Z", "2090-01-01T17:00:00Z")
    assert timedelta(days=89) < datetime.fromisoformat(duration) - datetime.now(UTC) <= timedelta(days=90)


def test_a_backup_into_a_missing_folder_writes_no_file_of_that_name(home, tmp_path):
    folder = tmp_path / "bk"
    done = run_cpod("--home", home.path, "backup", "--out", f"{folder}/")
    assert (done.returncode, "no folder" in done.stderr) == (1, True)
    with cpod.Deployment.open(home) as deployment:
        with pytest.raises(cpod.CpodError, match="no folder"):
            deployment.backup(f"{folder}/")
        folder.mkdir()
        assert deployment.backup(f"{folder}/").parent == folder


def test_errors_survive_pickling(home, tmp_path):
    with cpod.Deployment.open(home) as deployment:
        plan = deployment.apply(tmp_path / "acme.yaml")
    assert unpickled(cpod.Incomplete("Left to do.", plan)).result.updates[0].policy.name == "acme"
    assert unpickled(cpod.InvalidArgument("wait", "is bad.")).argument == "wait"
    assert unpickled(cpod.Refusal("CPOD_X", "No.", status=403)).status == 403
    assert unpickled(OrgError(400, [{"errorCode": "INVALID_FIELD"}])).code == "INVALID_FIELD"


def test_the_host_programs_logging_is_left_alone(home):
    handlers = list(logging.root.handlers)
    cpod.Deployment.open(home).close()
    assert logging.root.handlers == handlers
