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
from cpod.proof.summary import STATUS, Colour, summarize

_QUERY = "SELECT Id, Order__r.Quote.Account.Name, CardNumber__c, SSN__c FROM Billing__c"
_TOKEN_SHOWN = 30


@dataclass(frozen=True, slots=True)
class Customer:
    """A made-up customer, with the values that its policy protects."""

    name: str
    secrets: dict[str, str]

    @property
    def policy(self) -> str:
        return f"{self.name.lower()}-billing"


# Test card numbers, and SSNs from a range that is never issued.
ACME = Customer("Acme", {"CardNumber__c": "4111 1111 1111 1111", "SSN__c": "000-12-3456"})
GLOBEX = Customer("Globex", {"CardNumber__c": "5555 5555 5555 4444", "SSN__c": "000-65-4321"})
CUSTOMERS = (ACME, GLOBEX)


def run_demo(demo: DemoEnvironment, out: Path) -> Iterator[str]:
    """Runs the demo, and yields each line of output once what it says has been checked."""
    yield f"simple-salesforce → cpod (https://{demo.client.sf_instance}) → a local Salesforce stand-in"
    yield "\n1. Write Account → Quote → Order → Billing__c for two customers, a key for each"
    accounts = {each.name: _create(demo, "Account", Name=each.name) for each in CUSTOMERS}
    _apply_policies(demo, accounts)
    for_auditor = demo.folder / "proof"
    proof_file, trust_file = for_auditor / "proof.json", for_auditor / "trust.json"
    with Deployment.open(demo.home) as deployment:
        deployment.trust(trust_file)
    for customer in CUSTOMERS:
        yield f"   {customer.name:<7} " + " → ".join(_write_chain(demo, customer, accounts[customer.name]))

    yield "\n2. Read it back"
    yield from _compare_with_stored(demo, revoked=None)
    _check_nothing_leaked(demo)
    yield f"   None of these values is in the {len(demo.org.requests)} requests sent on, or in cpod's files."
    _check(scan_org(demo.home, Login(token=demo.org.token)).is_clean, "a scan finds nothing in the clear")
    yield "   cpod scan finds nothing in the clear, and signs that for the certificate."

    backup, backed_up = demo.org.backup(), demo.org.rows("Billing__c")
    yield f"\n3. Back up the org, then: cpod revoke {ACME.policy} --now"
    with Deployment.open(demo.home) as deployment:
        (outcome,) = deployment.revoke(ACME.policy, now=True)
        deployment.proof(ACME.policy, for_auditor)
    (key,) = outcome.keys
    yield (
        f"   {len(key.signed)} of {key.manifest.n} stores overwrote their key fragment and signed. "
        f"The key needs {key.manifest.k}."
    )

    yield "\n4. Delete the billing records, restore the backup, and read again"
    for row in backed_up:
        demo.client.restful(f"sobjects/Billing__c/{row['Id']}", method="DELETE")
    _check(not demo.org.rows("Billing__c"), "the records are deleted")
    demo.org.restore(backup)
    _check(demo.org.rows("Billing__c") == backed_up, "the backup brings back the same tokens")
    yield from _compare_with_stored(demo, revoked=ACME)
    yield f"   The same tokens are back. {ACME.name}'s values are gone, and {GLOBEX.name}'s are intact."

    yield "\n5. cpod verify proof.json --trust trust.json   (keys pinned in step 1)"
    verdict = verify(proof_file, trust_file)
    _check(verdict.valid, "the proof is valid")
    status = STATUS[summarize(verdict.proof).colour] if verdict.proof else STATUS[Colour.RED]
    yield f"   {status}: all {len(verdict.checks)} checks pass, with no catalog and no network."
    yield _check_forgery_fails(proof_file, trust_file)
    yield "   The concern: a proof is the stores' word, and here all ran on this machine."

    output.save_proof_files(for_auditor, out)
    yield "\nThe certificates to file, beside proof.json and trust.json:"
    yield f"   {out / 'proof.html'}   {out / 'proof.pdf'}"


def _check(is_true: bool, claim: str) -> None:
    if not is_true:
        raise CpodError(f"The demo could not confirm that {claim}.")


def _create(demo: DemoEnvironment, object_name: str, **fields: str) -> str:
    return str(getattr(demo.client, object_name).create(fields)["id"])


def _apply_policies(demo: DemoEnvironment, accounts: dict[str, str]) -> None:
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
    file = demo.folder / "policies.yaml"
    file.write_text(yaml.safe_dump_all(policies))
    with Deployment.open(demo.home) as deployment:
        deployment.apply(file)


def _write_chain(demo: DemoEnvironment, customer: Customer, account: str) -> list[str]:
    """Creates the customer's Quote, Order and Billing__c, and returns the ids from the Account on."""
    quote = _create(demo, "Quote", Name="Annual plan", AccountId=account)
    order = _create(
        demo, "Order", AccountId=account, QuoteId=quote, EffectiveDate="2030-01-01", Status="Draft"
    )
    billing = _create(demo, "Billing__c", Account__c=account, Order__c=order, **customer.secrets)
    return [record_id[:15] for record_id in (account, quote, order, billing)]


def _compare_with_stored(demo: DemoEnvironment, revoked: Customer | None) -> Iterator[str]:
    """Yields a table of what the client reads beside what Salesforce stores, checking each row."""
    records: list[dict[str, Any]] = demo.client.query(_QUERY)["records"]
    seen = {record["Order__r"]["Quote"]["Account"]["Name"]: record for record in records}
    _check(seen.keys() == {each.name for each in CUSTOMERS}, "each chain leads back to its account")
    stored = {row["Id"]: row for row in demo.org.rows("Billing__c")}
    yield _format_row("", "", "The client sees", "Salesforce stores")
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
            yield _format_row(
                customer.name, field, "null" if value is None else value, f"{token[:_TOKEN_SHOWN]}…"
            )


def _format_row(customer: str, field: str, seen: str, stored: str) -> str:
    return f"   {customer:<8}{field:<15}{seen:<21}{stored}"


def _check_nothing_leaked(demo: DemoEnvironment) -> None:
    places = [
        f"{sent.target} {list(sent.headers.items())}".encode() + sent.body for sent in demo.org.requests
    ]
    places += [_read_if_present(file) for file in demo.folder.rglob("*") if file.is_file()]
    secrets = [secret.encode() for each in CUSTOMERS for secret in each.secrets.values()]
    leaked = any(secret in place for secret in secrets for place in places)
    _check(not leaked, "no protected value was sent on or written to disk")


def _read_if_present(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except FileNotFoundError:  # The running proxy replaces its lease files.
        return b""


def _check_forgery_fails(proof_file: Path, trust_file: Path) -> str:
    """Checks that a proof edited to name the other policy is refused, and returns the line to show."""
    forged = proof_file.with_name("forged.json")
    forged.write_text(proof_file.read_text().replace(ACME.policy, GLOBEX.policy))
    _check(not verify(forged, trust_file).valid, "an edited proof fails")
    return f"   NOT VALID once it is edited to name {GLOBEX.policy}."
