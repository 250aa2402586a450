"""Programs written against the release's Python imports still run."""

import pytest

from cpod.errors import CpodError
from cpod.home import Config, Home
from cpod.org.session import OrgError, connect
from cpod.policy import Conflict, PolicyFiles, PolicySet, parse_policies
from cpod.proof.files import read_document, verify_files
from cpod.proof.formats import Answer, Proof, Trust, Witnessed
from cpod.proof.verifier import Questions, verify
from cpod.sandbox import Sandbox
from tests.compatibility.frozen import V1, read_json
from tests.compatibility.programs import ACCESS_TOKEN, Client

FILES = V1 / "embedded"


def test_a_job_reads_and_writes_the_org(copy, monkeypatch):
    monkeypatch.setenv("CPOD_SF_ACCESS_TOKEN", ACCESS_TOKEN)
    with copy.server("cpod serve --port 0 --new-ca"):
        pass  # A job checks the dates of its private proxy's CA, and the frozen one expires.
    record = copy.records["contact"]
    soql = f"SELECT Email FROM Contact WHERE Id = '{record['id']}'"
    home = Home.open(copy.home)
    assert (home.path, home.config.upstream) == (copy.home, copy.org.url)
    assert isinstance(home.config, Config)

    with connect(home) as org:
        assert org.home == home
        assert next(org.query(soql))["Email"].endswith("@cpod.invalid")
        with org.through_proxy() as clear:
            assert next(clear.query(soql))["Email"] == record["values"]["Email"]
            clear.client.Contact.update(record["id"], {"Email": "ann@example.com"})
            assert clear.get(f"sobjects/Contact/{record['id']}")["Email"] == "ann@example.com"
        with pytest.raises(OrgError) as refused:
            org.send("GET", "sobjects/Unknown__c/describe")
    assert (refused.value.status, refused.value.code) == (404, "NOT_FOUND")
    assert copy.org.read(record)["Email"].endswith("@cpod.invalid")


def test_a_folder_that_is_no_home_is_an_error(tmp_path):
    with pytest.raises(CpodError):
        Home.open(str(tmp_path))


def test_an_auditor_verifies_a_revocation():
    trust = Trust.from_json((FILES / "trust.json").read_text())
    text = (FILES / "revocation-proof.json").read_text()
    questions = Questions(
        saved=read_document(FILES / "checkpoint.json", Witnessed).checkpoint,
        challenge=(read_document(FILES / "answer.json", Answer), read_json(FILES / "facts.json")["nonce"]),
    )
    verdict = verify(text, trust, questions)
    assert verdict.valid
    assert verdict.proof == Proof.from_json(text)
    assert [manifest.policy for manifest in verdict.proof.manifests] == ["revoked"]
    assert {check.name for check in verdict.checks if check.passed} >= {
        *("format", "signature", "statements", "generations", "stores", "receipts", "threshold", "leases"),
        *("approvals", "log", "witnesses", "consistency", "challenge", "limits"),
    }


def test_an_auditor_verifies_an_erasure_against_the_right_trust_file_only():
    facts = read_json(FILES / "facts.json")
    questions = Questions(records=[(facts["records"]["erased"]["id"], facts["salts"]["erased"])])
    assert verify_files(FILES / "erasure-proof.json", FILES / "trust.json", questions).valid
    verdict = verify_files(FILES / "erasure-proof.json", V1 / "custodians" / "trust.json", questions)
    assert [check.name for check in verdict.checks if not check.passed] == ["signature"]


def test_a_tool_reads_policies():
    text = """
    policy: acme
    objects:
      Lead:
        when: {Company: Acme}
        fields: {Email: {search: true}, Title: {forbid: true}}
    """
    (policy,) = parse_policies(text, "acme.yaml")
    assert PolicyFiles({"acme.yaml": text}).policies == [policy]
    policies = PolicySet([policy])
    rule = policies.governing("lead", "email", {"company": "ACME"})
    assert (rule.policy, rule.origin, rule.forbid) == ("acme", "lead.email", False)
    assert policies.governing("lead", "email", {"company": "Other"}) is None
    assert policies.is_searchable("lead", "email")
    with pytest.raises(Conflict):
        PolicySet([policy, *parse_policies(text.replace("policy: acme", "policy: rival"))])


def test_a_test_suite_uses_the_sandbox():
    sandbox = Sandbox(record=True)
    assert (sandbox.token, sandbox.org_id, sandbox.my_domain) == ("sandbox-token", "00DSb0000000001MAA", None)
    empty = sandbox.backup()
    with sandbox.running() as url:
        org = Client(url)
        with org.session:
            record = org.create("Contact", {"LastName": "Family1"})
            (seen,) = sandbox.requests
            assert (seen.method, seen.body) == ("POST", b'{"LastName": "Family1"}')
            assert [row["LastName"] for row in sandbox.rows("Contact")] == ["Family1"]
            sandbox.hide(record["id"])
            assert org.query("SELECT Id FROM Contact") == []

            rules = {"q": "SELECT Id FROM ValidationRule"}
            sandbox.setup.add_validation_rule("Billing__c", "Sixteen_digits", "LEN(CardNumber__c) != 16")
            assert len(org.expect(200, "GET", "tooling/query", params=rules).json()["records"]) == 1
            sandbox.setup.is_visible = False
            assert not org.call("GET", "tooling/query", params=rules).ok
    sandbox.restore(empty)
    assert sandbox.rows("Contact") == []
