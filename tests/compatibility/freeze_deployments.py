"""Has the released programs make the frozen deployments. `freeze.py` runs this."""

import io
import json
import tarfile
from contextlib import contextmanager

from cpod.sandbox import Sandbox
from tests.compatibility.programs import Custodians

POLICIES = """
policy: contacts
objects:
  Contact:
    fields:
      FirstName: {}
      LastName: {when_deleted: "[deleted]"}
      Email: {search: true}
      Phone: {}
      Description: {}
---
policy: billing
customer: acme/emea
expires: 2999-12-31
key: {algorithm: rsa-3072+ml-kem-768, keys_per_wrap: 2}
objects:
  Billing__c:
    fields:
      CardNumber__c: {mask: last4}
      SSN__c: {}
      Notes__c: {}
      CVV__c: {forbid: true}
""" + "".join(
    f"""---
policy: {name}
objects:
  Lead:
    when: {{Company: {name}}}
    fields: {{LastName: {{}}, Email: {{mask: email}}, Phone: {{}}}}
"""
    for name in ("revoked", "suspended", "leaving")
)
SEALED_POLICY = """
policy: sealed
access: {sealed: true, read: [{role: finance}], write: [{role: finance}]}
objects:
  Account:
    fields: {Description: {}, Phone: {search: true}}
"""
CUSTODIAN_POLICIES = """
policy: contacts
expires: 2999-12-31
key: {fragments: {k: 2, n: 3}}
objects: {Contact: {fields: [LastName, Phone]}}
---
policy: revoked
key: {fragments: {k: 2, n: 3}}
objects: {Lead: {fields: [LastName, Phone]}}
"""
NONCE = "chosen-by-the-auditor-0001"
BULK_ROWS = (
    "Name,CardNumber__c,Notes__c\nbulk-1,4000056655665556,First of the job\nbulk-2,6011111111111117,Second\n"
)


def contact(number, **values):
    return {
        "FirstName": f"Given{number}",
        "LastName": f"Family{number}",
        "Email": f"contact{number}@example.com",
        "Phone": f"+1 555 010 000{number}",
        "Description": f"Notes on contact {number}",
    } | values


def billing(number):
    return {
        "Name": f"billing-{number}",
        "CardNumber__c": f"411111111111000{number}",
        "SSN__c": f"900-00-000{number}",
        "Notes__c": f'Line one, "quoted"\nLine two of invoice {number}',
    }


def lead(company):
    return {
        "Company": company,
        "LastName": f"Of {company}",
        "Email": f"{company}@example.org",
        "Phone": "555 0199",
    }


def freeze_embedded(shell, shell_with_lasting_requests, out):
    """A home with its own five stores, and some of everything that a home can contain."""
    with _new_home(shell) as sandbox:
        shell.apply(POLICIES)
        records = {}
        with shell.proxy() as proxy:
            job = {"object": "Billing__c", "id": proxy.run_bulk_insert("Billing__c", BULK_ROWS)}
            job["upload"] = next(seen.body.decode() for seen in sandbox.requests if seen.method == "PUT")
            made_by_job = {row["Id"] for rows in sandbox.backup().values() for row in rows}
            _skip_ids(sandbox)
            for label, values in {
                "contact": contact(1),
                "same email": contact(2, Email="contact1@example.com"),
                "unicode": contact(
                    3, FirstName="Zoë", LastName="山田 🙂", Description="Ünïcode " * 99 + "end"
                ),
                "erased": contact(4),
                "erasure pending": contact(5),
                "updated": contact(6, LastName="Before the update"),
            }.items():
                records[label] = proxy.create("Contact", values)
            for number in (1, 2, 3):
                records[f"billing {number}"] = proxy.create("Billing__c", billing(number))
            for name in ("revoked", "suspended", "leaving"):
                records[name] = proxy.create("Lead", lead(name))
            proxy.update(records["updated"], {"LastName": "After the update"})
            records["updated"]["values"]["LastName"] = "After the update"

        shell.run("cpod checkpoint --out", out / "checkpoint.json")
        shell.run("cpod backup --out", out / "before-erasure.cpod-backup")
        salts = {"erased": _erase(shell, records["erased"], "--now")}
        with shell.proxy() as proxy:
            records["after rotation"] = proxy.create("Contact", contact(7))
        salts["erasure pending"] = _erase(shell, records["erasure pending"])
        shell.run("cpod suspend suspended")

        recovery_key = shell.json("cpod operator add ann")["recovery_key"]
        for addition in ("bob", "cy --require 2"):
            shell.run(f"cpod operator add {addition}", code=1)
            shell.approve("ann")
        shell.run("cpod trust --out", out / "trust.json")

        tokens = {
            name: shell.run(f"cpod token create {name} --attr role={role}").stdout.strip()
            for name, role in (("finance", "finance"), ("support", "support"), ("revoked", "finance"))
        }
        shell.run("cpod token revoke revoked")
        shell.apply(SEALED_POLICY, input="y\n" * 5, CPOD_OPERATOR="ann")
        with shell.proxy() as proxy:
            values = {"Name": "Sealed Ltd", "Description": "For finance only", "Phone": "+44 20 7946 0001"}
            records["sealed"] = proxy.create("Account", values, client_token=tokens["finance"])

        shell.run("cpod revoke revoked --now --yes", code=1)
        shell.approve("ann", "bob")
        shell_with_lasting_requests.run("cpod revoke leaving --now --yes", code=1)
        shell.approve("ann")

        for policy, name in (("revoked", "revocation"), ("contacts", "erasure")):
            _save_proof(shell, policy, out / f"{name}-proof.json", "--since", out / "checkpoint.json")
        shell.run(f"cpod challenge revoked --nonce {NONCE} --out", out / "answer.json")
        shell.run("cpod backup --out", out / "latest.cpod-backup")

        facts = {"salts": salts, "client_tokens": tokens, "recovery_key_of_ann": recovery_key, "nonce": NONCE}
        write_json(out / "facts.json", {"records": records, "bulk_rows": BULK_ROWS, **facts})
        write_json(out / "org.json", _stored_in(sandbox, leave_out=made_by_job) | {"bulk_job": job})
        _archive(shell.folder, ["home"], out)


def freeze_custodians(shell, out):
    """A home and three custodians' stores, of which the last was down during a revocation."""
    with _new_home(shell) as sandbox, Custodians(shell) as stores:
        _skip_ids(sandbox)
        stores.create(shell)
        stores.start_and_add(shell)
        shell.apply(CUSTODIAN_POLICIES)
        shell.run("cpod trust --out", out / "trust.json")
        with shell.proxy() as proxy:
            records = {
                "contact": proxy.create("Contact", {"LastName": "Family1", "Phone": "555 0101"}),
                "revoked": proxy.create(
                    "Lead", {"Company": "Acme", "LastName": "Family2", "Phone": "555 0102"}
                ),
            }
        stores.stop("custodian-3")
        shell.run("cpod revoke revoked --now --yes")
        _save_proof(shell, "revoked", out / "revocation-proof.json")
        write_json(out / "org.json", _stored_in(sandbox))
        stores.stop("custodian-1")
        stores.stop("custodian-2")
        _archive(shell.folder, ["home", *Custodians.NAMES], out)

        # What a test needs to call a store itself. The archived stores have not seen this roster.
        for name in Custodians.NAMES:
            stores.start(name)
        shell.run("cpod operator add ann")
        events = map(json.loads, shell.run("cpod audit export").stdout.splitlines())
        ids = {
            each["policy"]: each["statement"]["policy_id"] for each in events if each["event"] == "manifest"
        }
        rosters = shell.json("cpod trust")["rosters"]
        facts = {"fingerprints": stores.fingerprints, "policy_ids": ids, "rosters": rosters}
        write_json(out / "facts.json", {"records": records, **facts})


def write_json(file, content):
    file.write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


@contextmanager
def _new_home(shell):
    sandbox = Sandbox(record=True)
    with sandbox.running() as url:
        shell.run("cpod init --upstream", url)
        shell.configure(upkeep_seconds=0)  # Or a proxy would finish what is meant to stay pending.
        yield sandbox


def _skip_ids(sandbox):
    """A restored sandbox counts its ids from the start again, so frozen records take ids far from there."""
    for number in range(100_000):
        sandbox.add_user(f"user{number}@example.com")


def _stored_in(sandbox, leave_out=()):
    rows = {
        name: [row for row in rows if row["Id"] not in leave_out] for name, rows in sandbox.backup().items()
    }
    return {"org_id": sandbox.org_id, "rows": {name: kept for name, kept in rows.items() if kept}}


def _erase(shell, record, *options):
    """Returns the record's salt."""
    (salt,) = shell.json(f"cpod erase {record['object']} {record['id']} --yes", *options)["salts"].values()
    return salt


def _save_proof(shell, policy, file, *options):
    shell.run(f"cpod proof {policy} --out proof-of-{policy}", *options)
    file.write_bytes((shell.folder / f"proof-of-{policy}" / "proof.json").read_bytes())


def _archive(folder, names, out):
    """An archive keeps modes and empty folders, which git does not."""
    with tarfile.open(out / "files.tar.gz", "w:gz") as archive:
        for path in sorted(path for name in names for path in (folder / name, *(folder / name).rglob("*"))):
            member = tarfile.TarInfo(str(path.relative_to(folder)))
            member.mode = path.stat().st_mode & 0o777
            content = path.read_bytes() if path.is_file() else b""
            assert folder.parent.name.encode() not in content, f"{member.name} has a path of this machine."
            member.type, member.size = tarfile.REGTYPE if path.is_file() else tarfile.DIRTYPE, len(content)
            archive.addfile(member, io.BytesIO(content))
