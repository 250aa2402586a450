"""The demo's steps. Each value on the screen was read back, and a wrong one ends the run."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from cpod.api.deployment import Deployment
from cpod.api.verification import verify
from cpod.demo import output
from cpod.demo.environment import DemoEnvironment
from cpod.errors import CpodError
from cpod.org.logins import Login
from cpod.org.scan.scanner import scan_org

_QUERY = "SELECT Id, Order__r.Quote.Account.Name, CardNumber__c, SSN__c FROM Billing__c"
_TOKEN_SHOWN = 30


@dataclass(frozen=True, slots=True)
class Customer:
    name: str
    secrets: dict[str, str]

    @property
    def policy(self) -> str:
        return f"{self.name.lower()}-billing"


# Test card numbers, and SSNs from a range that is never issued.
ACME = Customer("Acme", {"CardNumber__c": "4111 1111 1111 1111", "SSN__c": "000-12-3456"})
GLOBEX = Customer("Globex", {"CardNumber__c": "5555 5555 5555 4444", "SSN__c": "000-65-4321"})
CUSTOMERS = (ACME, GLOBEX)


def run_demo(stage: DemoEnvironment, out: Path) -> Iterator[str]:
    """Runs the story, and yields each line once what it says has been checked."""
    yield f"simple-salesforce → cpod (https://{stage.client.sf_instance}) → a local Salesforce stand-in"
    yield "\n1. Write Account → Quote → Order → Billing__c for two customers, a key for each"
    accounts = {each.name: _create(stage, "Account", Name=each.name) for each in CUSTOMERS}
    _apply_policies(stage, accounts)
    for_auditor = stage.folder / "proof"
    proof_file, trust_file = for_auditor / "proof.json", for_auditor / "trust.json"
    with Deployment.open(stage.home) as deployment:
        deployment.trust(trust_file)
    for customer in CUSTOMERS:
        yield f"   {customer.name:<7} " + " → ".join(_write_chain(stage, customer, accounts[customer.name]))

    yield "\n2. Read it back"
    yield from _side_by_side(stage, revoked=None)
    _check_nothing_leaked(stage)
    yield f"   None of these values is in the {len(stage.org.requests)} requests sent on, or in cpod's files."
    _check(scan_org(stage.home, Login(token=stage.org.token)).is_clean, "a scan finds nothing in the clear")
    yield "   cpod scan finds nothing in the clear, and signs that for the certificate."

    backup, backed_up = stage.org.backup(), stage.org.rows("Billing__c")
    yield f"\n3. Back up the org, then: cpod revoke {ACME.policy} --now"
    with Deployment.open(stage.home) as deployment:
        (outcome,) = deployment.revoke(ACME.policy, now=True)
        deployment.proof(ACME.policy, for_auditor)
    (key,) = outcome.keys
    yield (
        f"   {len(key.signed)} of {key.manifest.n} stores overwrote their key fragment and signed. "
        f"The key needs {key.manifest.k}."
    )

    yield "\n4. Delete the billing records, restore the backup, and read again"
    for row in backed_up:
        stage.client.restful(f"sobjects/Billing__c/{row['Id']}", method="DELETE")
    _check(not stage.org.rows("Billing__c"), "the records are deleted")
    stage.org.restore(backup)
    _check(stage.org.rows("Billing__c") == backed_up, "the backup brings back the same tokens")
    yield from _side_by_side(stage, revoked=ACME)
    yield f"   The same tokens are back. {ACME.name}'s values are gone, and {GLOBEX.name}'s are intact."

    yield "\n5. cpod verify proof.json --trust trust.json   (keys pinned in step 1)"
    verdict = verify(proof_file, trust_file)
    _check(verdict.valid, "the proof is valid")
    yield f"   VALID: all {len(verdict.checks)} checks pass, with no catalog and no network."
    yield _forgery(proof_file, trust_file)
    yield "   A proof is the stores' signed word, and here they all ran on this machine."

    output.save_proof_files(for_auditor, out)
    yield "\nThe certificates to file, beside proof.json and trust.json:"
    yield f"   {out / 'proof.html'}   {out / 'proof.pdf'}"


def _check(holds: bool, claim: str) -> None:
    if not holds:
        raise CpodError(f"The demo could not confirm that {claim}.")


def _create(stage: DemoEnvironment, object_name: str, **fields: str) -> str:
    return str(getattr(stage.client, object_name).create(fields)["id"])


def _apply_policies(stage: DemoEnvironment, accounts: dict[str, str]) -> None:
    policies = [
        {
            "policy": each.policy,
            "customer": each.name,
            "objects": {
                "Billing__c": {"when": {"Account__c": [accounts[each.name]]}, "fields": list(each.secrets)}
            },
        }
        for each in CUSTOMERS
    ]
    file = stage.folder / "policies.yaml"
    file.write_text(yaml.safe_dump_all(policies))
    with Deployment.open(stage.home) as deployment:
        deployment.apply(file)


def _write_chain(stage: DemoEnvironment, customer: Customer, account: str) -> list[str]:
    quote = _create(stage, "Quote", Name="Annual plan", AccountId=account)
    order = _create(
        stage, "Order", AccountId=account, QuoteId=quote, EffectiveDate="2030-01-01", Status="Draft"
    )
    billing = _create(stage, "Billing__c", Account__c=account, Order__c=order, **customer.secrets)
    return [record_id[:15] for record_id in (account, quote, order, billing)]


def _side_by_side(stage: DemoEnvironment, revoked: Customer | None) -> Iterator[str]:
    records: list[dict[str, Any]] = stage.client.query(_QUERY)["records"]
    seen = {record["Order__r"]["Quote"]["Account"]["Name"]: record for record in records}
    _check(seen.keys() == {each.name for each in CUSTOMERS}, "each chain leads back to its account")
    stored = {row["Id"]: row for row in stage.org.rows("Billing__c")}
    yield _row("", "", "The client sees", "Salesforce stores")
    for customer in CUSTOMERS:
        record = seen[customer.name]
        for field, written in customer.secrets.items():
            value, token = record[field], stored[record["Id"]][field]
            subject = f"{customer.name}'s {field}"
            if customer is revoked:
                _check(value is None, f"{subject} is gone")
            else:
                _check(value == written, f"{subject} reads as it was written")
            _check(token.startswith("cpod1~"), f"Salesforce stores a token for {subject}")
            yield _row(customer.name, field, "null" if value is None else value, f"{token[:_TOKEN_SHOWN]}…")


def _row(customer: str, field: str, seen: str, stored: str) -> str:
    return f"   {customer:<8}{field:<15}{seen:<21}{stored}"


def _check_nothing_leaked(stage: DemoEnvironment) -> None:
    places = [
        f"{sent.target} {list(sent.headers.items())}".encode() + sent.body for sent in stage.org.requests
    ]
    places += [_contents(file) for file in stage.folder.rglob("*") if file.is_file()]
    secrets = [secret.encode() for each in CUSTOMERS for secret in each.secrets.values()]
    leaked = any(secret in place for secret in secrets for place in places)
    _check(not leaked, "no protected value was sent on or written to disk")


def _contents(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except FileNotFoundError:  # The running proxy replaces its lease files.
        return b""


def _forgery(proof_file: Path, trust_file: Path) -> str:
    forged = proof_file.with_name("forged.json")
    forged.write_text(proof_file.read_text().replace(ACME.policy, GLOBEX.policy))
    _check(not verify(forged, trust_file).valid, "an edited proof fails")
    return f"   NOT VALID once it is edited to name {GLOBEX.policy}."
