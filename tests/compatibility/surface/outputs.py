"""The exit code and the `--json` output of every command, found by running it in a new home."""

import copy
import json
from contextlib import contextmanager

from cpod.sandbox import Sandbox
from tests.compatibility.programs import Client, Custodians
from tests.compatibility.surface.json_shapes import add_shape

POLICIES = """
policy: contacts
customer: acme
expires: 2999-12-31
on_delete: erase
key: {fragments: {k: 2, n: 3}}
objects:
  Contact:
    fields: {LastName: {}, Email: {search: true, mask: email}, Phone: {}, Title: {forbid: true}}
"""
SEALED_POLICY = """
policy: sealed
access: {sealed: true, read: [{role: finance}]}
objects: {Account: {fields: [Description]}}
"""
NONCE = "chosen-by-the-auditor-0001"
YES = "y\n" * 5


class Recorder:
    """Runs commands with `--json`, and describes their results in `surface`."""

    def __init__(self, shell):
        self.shell = shell
        self.surface = {}

    def __call__(self, command, *more, case="", opaque=(), **options):
        """The result is named by `command` and `case`, so what varies from run to run goes in `more`."""
        done = self.shell.run(command, *more, "--json", code=None, **options)
        name = f"{command} ({case}):" if case else f"{command}:"
        assert name not in self.surface, name
        self.surface[name] = {"exit_code": done.returncode}
        if not done.stdout:
            return None
        result = json.loads(done.stdout)
        add_shape(self.surface, name, result, opaque)
        return result


@contextmanager
def _new_home(shell):
    """Yields a recorder and a client that goes round the proxy."""
    record = Recorder(shell)
    with Sandbox().running() as url:
        record("cpod init --upstream", url)
        shell.configure(upkeep_seconds=0)
        (shell.folder / "policies.yaml").write_text(POLICIES)
        org = Client(url)
        with org.session:
            yield record, org


def _contact(number):
    return {
        "LastName": f"Family{number}",
        "Email": f"contact{number}@example.com",
        "Phone": f"555 010{number}",
    }


def _describe_dead_backup(main_shell):
    """In a home of its own, since a rotation ends only those backups that have flat key pages."""
    shell = copy.copy(main_shell)
    shell.folder = main_shell.folder / "flat"
    shell.home = shell.folder / "home"
    shell.folder.mkdir()
    with _new_home(shell):
        shell.apply(POLICIES.replace("key: {", "key: {keys_per_wrap: 1, "))
        with shell.proxy() as proxy:
            proxy.create("Contact", _contact(1))
    shell.run("cpod backup --out old.cpod-backup")
    shell.run("cpod rotate contacts")
    record = Recorder(shell)
    record("cpod restore old.cpod-backup --dry-run", case="its key is destroyed")
    return record.surface


def describe_policy_lifecycle(shell):
    with _new_home(shell) as (record, _):
        record("cpod policy check policies.yaml")
        record("cpod policy apply policies.yaml --dry-run")
        record("cpod policy apply policies.yaml")
        record("cpod policy drop contacts Contact.Title")
        token = record(
            "cpod token create sync --attr role=a --attribute region=b --customer acme --expires 9d"
        )
        with shell.proxy() as proxy:
            first, second = (proxy.create("Contact", _contact(number)) for number in (1, 2))
            proxy.read(first, client_token=token["token"])
        record("cpod access-log")
        record("cpod token list")
        record("cpod token revoke sync")
        record("cpod trust --out trust.json")
        record("cpod checkpoint --out checkpoint.json")
        record("cpod backup --out old.cpod-backup")
        record("cpod restore old.cpod-backup --yes")

        record("cpod erase Contact --dry-run", first["id"])
        record("cpod erase Contact --yes", first["id"])
        record("cpod status", case="an erasure is pending")
        record("cpod upkeep")
        record("cpod erase Contact --yes --now", second["id"])
        record("cpod erase Contact --yes 003000000000009AAA", case="no such record")
        record("cpod rotate contacts")
        record.surface |= _describe_dead_backup(shell)
        erased = shell.json("cpod erase Contact --dry-run", first["id"], second["id"], code=None)["salts"]
        shell.run("cpod proof contacts --out erasures")
        records = [f"--record={record_id}:{salt}" for record_id, salt in erased.items()]
        record("cpod verify erasures/proof.json --trust trust.json", *records)

        record("cpod suspend contacts")
        record("cpod resume --customer acme")
        record("cpod revoke contacts --dry-run")
        record("cpod revoke contacts --yes --wait 30d")
        record("cpod status", case="a revocation is scheduled")
        record("cpod cancel contacts")
        record("cpod revoke contacts --now", case="not confirmed")
        record("cpod revoke contacts --now --yes")
        record("cpod status", case="destroyed")
        record("cpod proof contacts --out report --since checkpoint.json")
        record(f"cpod challenge contacts --nonce {NONCE} --out answer.json")
        verify = "cpod verify report/proof.json --trust trust.json"
        record(f"{verify} --checkpoint checkpoint.json --answer answer.json --nonce {NONCE}")
        record(f"{verify} --record 003000000000009AAA:{'0' * 32}", case="invalid")

        for line in shell.run("cpod audit export --json").stdout.splitlines():
            event = json.loads(line)
            if event["event"] != "access":  # Whether these are due depends on the time of day.
                add_shape(record.surface, f"cpod audit export: {event['event']}", event, opaque={"statement"})
        record("cpod suspend unknown", case="no such policy")
        record("cpod suspend --unknown", case="wrong usage")
    return record.surface


def describe_org_jobs(shell):
    with _new_home(shell) as (record, org):
        contacts = [org.create("Contact", _contact(number)) for number in (1, 2, 3)]
        record("cpod policy suggest Contact")
        record("cpod doctor policies.yaml")
        shell.run("cpod policy apply policies.yaml")
        record("cpod doctor")
        record("cpod scan", case="values in the clear")
        record("cpod migrate --dry-run --field Contact.Email --field Contact.Phone")
        record("cpod migrate")
        login = {"CPOD_SF_CLIENT_ID": "sandbox-client", "CPOD_SF_CLIENT_SECRET": "sandbox-secret"}
        record("cpod scan --login client", case="clean", **login)

        stored = org.read(contacts[0])
        (shell.folder / "export.csv").write_text(f"Id,Email\n{contacts[0]['id']},{stored['Email']}\n")
        record("cpod decrypt export.csv --out clear.csv")
        record("cpod erase Contact --dry-run --where", "Email = 'contact2@example.com'")
        record("cpod release contacts --field Contact.Phone --yes")
        org.expect(204, "DELETE", f"sobjects/Contact/{contacts[2]['id']}")
        record("cpod sweep --dry-run")
        record("cpod sweep --now")
        record("cpod release contacts --dry-run", case="a record is in the recycle bin")
    return record.surface


def describe_operators(shell):
    with _new_home(shell) as (record, _):
        shell.run("cpod policy apply policies.yaml")
        record("cpod operator list", case="none")
        record("cpod operator add ann")
        bob = record("cpod operator keygen bob")
        record("cpod operator recover --key bob.key", CPOD_RECOVERY_KEY=bob["recovery_key"])
        request = record("cpod operator add bob --card bob.card --fingerprint", bob["fingerprint"])["request"]
        record("cpod approve")
        record("cpod approve --export request.json", request)
        record("cpod approve --file request.json --yes --operator ann")
        record("cpod approve --import request.json")
        record("cpod operator list")
        record("cpod operator sync")
        record("cpod trust")
        record("cpod approve --reject", record("cpod operator require 2")["request"])
        record("cpod approve --reject", record("cpod operator remove bob")["request"], case="a removal")

        shell.apply(SEALED_POLICY, input=YES, CPOD_OPERATOR="ann")
        record(
            "cpod token create finance --attr role=finance", case="no operator logs in", CPOD_PASSPHRASE=""
        )
        record("cpod sealed list")
        record("cpod sealed sync --operator ann", input=YES)

        record("cpod rotate contacts", case="waits")
        record("cpod revoke sealed --yes", case="waits")
        record("cpod revoke contacts --now --yes", case="waits")
        record("cpod status", case="requests wait")
        record("cpod upkeep", case="requests wait")
        waiting = shell.json("cpod approve")["requests"]
        (schedule,) = (each["id"] for each in waiting if each["type"] == "cpod/term/v1")
        record("cpod approve --yes --key bob.key", schedule)
    return record.surface


def describe_stores(shell):
    with _new_home(shell) as (record, _), Custodians(shell) as stores:
        stores.create(shell)
        stores.start_and_add(shell)
        told = record("cpod-keystore show custodian-1")["fingerprint"]
        record("cpod store add custodian-1/card.json --fingerprint", told)
        record("cpod store invite --out second.json --name second")
        shell.run("cpod policy apply policies.yaml")
        stores.stop("custodian-3")
        record("cpod store list", case="one is down")
        record("cpod status", case="one is down")
        record("cpod revoke contacts --now --yes", case="one is down")
        record("cpod store retire custodian-3")
        record("cpod-keystore show nowhere", case="no such store")
        record("cpod-keystore show", case="wrong usage")
    return record.surface


def describe_catalog_move(shell, database_url):
    with _new_home(shell) as (record, _):
        record("cpod catalog move", database_url, opaque={"rows"})
    return record.surface


SCENARIOS = {
    "policy-lifecycle": describe_policy_lifecycle,
    "org-jobs": describe_org_jobs,
    "operators": describe_operators,
    "stores": describe_stores,
}
