"""Custodians and the proxy's host upgrade at different times, so each works with the other's release."""

import json
import subprocess
import sys
from contextlib import contextmanager
from functools import partial

import pytest

from cpod.sandbox import Sandbox
from tests.compatibility.frozen import V1
from tests.compatibility.programs import Custodians, Shell, error_of, path_of, start_current

PACKAGE = V1 / "cpod_keystore.zip"
POLICY = """
policy: contacts
key: {fragments: {k: 2, n: 3}}
objects: {Contact: {fields: {LastName: {}, Email: {search: true}, Description: {}}}}
"""
# The archive comes before the installed package. The store does not start if a module is from elsewhere.
_RUN_PACKAGE = """
import sys, time
archive, hours_ahead, real_time = sys.argv.pop(1), int(sys.argv.pop(1)), time.time
time.time = lambda: real_time() + 3600 * hours_ahead
sys.path.insert(0, archive)
from cpod_keystore.cli import main
files = [module.__file__ for name, module in sys.modules.items() if name.startswith("cpod")]
if not all(file.startswith(archive) for file in files):
    sys.exit(f"Not the frozen package: {files}")
main()
"""


def start_released_store(_, arguments, package=PACKAGE, hours_ahead=0, **options):
    command = [sys.executable, "-c", _RUN_PACKAGE, package, str(hours_ahead), *arguments]
    return subprocess.Popen(command, **options)


@contextmanager
def frozen_stores(copy, start_store):
    """Serves the frozen stores' folders with the code that `start_store` runs."""
    with Custodians(Shell(copy.folder, start_store), copy.facts["fingerprints"]) as stores:
        stores.start_and_add(copy)
        yield stores


def find_key_id(shell, policy_name):
    """The id of the policy's newest key."""
    events = map(json.loads, shell.run("cpod audit export").stdout.splitlines())
    manifests = [each["statement"] for each in events if each["event"] == "manifest"]
    return [each["key_id"] for each in manifests if each["policy"] == policy_name][-1]


def test_the_released_store_refuses_to_run_as_the_installed_package(tmp_path):
    def start_without_archive(*program, **options):
        return start_released_store(*program, package=tmp_path / "absent.zip", **options)

    assert (
        "Not the frozen package"
        in Shell(tmp_path, start_without_archive).run("cpod-keystore -h", code=1).stderr
    )


def test_released_stores_serve_a_new_home_from_first_write_to_proof(tmp_path):
    shell = Shell(tmp_path)
    with Sandbox().running() as url, Custodians(Shell(tmp_path, start_released_store)) as stores:
        shell.run("cpod init --upstream", url)
        shell.configure(upkeep_seconds=0)
        stores.create(shell)
        stores.start_and_add(shell)
        shell.apply(POLICY)
        shell.run("cpod checkpoint --out checkpoint.json")
        verify = "cpod verify --trust trust.json --checkpoint checkpoint.json"
        shell.run("cpod trust --out trust.json")

        with shell.proxy() as proxy:
            kept, erased = (
                proxy.create(
                    "Contact", {"LastName": name, "Email": f"{name}@example.com", "Description": name}
                )
                for name in ("kept", "erased")
            )
            (salt,) = shell.json("cpod erase Contact --yes --now", erased["id"])["salts"].values()
            shell.run("cpod proof contacts --out erasure --since checkpoint.json")
            shell.run(f"{verify} erasure/proof.json --record {erased['id']}:{salt}")
            shell.run("cpod revoke contacts --yes --wait 30d")
            shell.run("cpod cancel contacts")
            shell.run("cpod rotate contacts")

        with shell.proxy() as proxy:  # A new process has to fetch the fragments.
            assert proxy.read(kept) == kept["values"]
            assert set(proxy.read(erased).values()) == {None}
            key_id = find_key_id(shell, "contacts")
            fragments = [stores.fragment_file(name, key_id) for name in stores.NAMES]
            assert all(file.exists() for file in fragments)

            shell.run("cpod operator add ann")
            shell.run("cpod trust --out trust.json")  # The auditor pins the operators too.
            shell.run("cpod revoke contacts --now --yes", code=1)  # It waits for her.
            shell.approve("ann")
            assert set(proxy.read(kept).values()) == {None}
            assert not any(file.exists() for file in fragments)

        nonce = "--nonce chosen-by-the-auditor-0001"
        shell.run("cpod proof contacts --out revocation --since checkpoint.json")
        shell.run(f"cpod challenge contacts {nonce} --out answer.json")
        shell.run(f"{verify} revocation/proof.json --answer answer.json {nonce}")


def test_released_stores_obey_an_order_that_was_signed_together_with_its_erasure(tmp_path):
    shell = Shell(tmp_path)
    with Sandbox().running() as url, Custodians(Shell(tmp_path, start_released_store)) as stores:
        shell.run("cpod init --upstream", url)
        shell.configure(upkeep_seconds=0)
        stores.create(shell)
        stores.start_and_add(shell)
        shell.apply(POLICY)
        with shell.proxy() as proxy:
            erased = proxy.create("Contact", {"LastName": "erased"})
        shell.run("cpod operator add ann")
        shell.run("cpod trust --out trust.json")
        old_key_id = find_key_id(shell, "contacts")

        (salt,) = shell.json("cpod erase Contact --yes", erased["id"], code=1)["salts"].values()
        shell.approve("ann")
        assert not any(stores.fragment_file(name, old_key_id).exists() for name in stores.NAMES)
        shell.run("cpod proof contacts --out erasure")
        shell.run(f"cpod verify --trust trust.json erasure/proof.json --record {erased['id']}:{salt}")


@pytest.mark.parametrize("start_store", [start_current, start_released_store], ids=["current", "released"])
def test_the_frozen_stores_serve_their_home_and_a_late_one_catches_up(custodians_copy, start_store):
    copy = custodians_copy
    verify = ("cpod verify --trust", copy.source / "trust.json")
    with frozen_stores(copy, start_store) as stores:
        with copy.proxy() as proxy:
            assert proxy.read(copy.records["contact"]) == copy.records["contact"]["values"]
            assert proxy.read(copy.records["revoked"]) == {"Company": "Acme", "LastName": None, "Phone": None}

        late = stores.fragment_file("custodian-3", find_key_id(copy, "revoked"))
        assert late.exists()
        copy.run("cpod upkeep")
        assert not late.exists()

        copy.run("cpod revoke contacts --now --yes")
        for policy in ("revoked", "contacts"):
            copy.run(f"cpod proof {policy} --out {policy}")
            copy.run(*verify, f"{policy}/proof.json")
    copy.run(*verify, copy.source / "revocation-proof.json")


def test_a_missing_fragment_at_a_released_store_is_told_from_an_outage(custodians_copy):
    copy, record = custodians_copy, custodians_copy.records["contact"]
    with frozen_stores(copy, start_released_store) as stores:
        key_id = find_key_id(copy, "contacts")
        stores.fragment_file("custodian-1", key_id).unlink()
        with copy.proxy() as proxy:
            assert proxy.read(record) == record["values"]

        stores.fragment_file("custodian-2", key_id).unlink()
        with copy.proxy() as proxy:  # A lost key must not pass for a destroyed one.
            assert error_of(proxy.call("GET", path_of(record))) == (503, "CPOD_UNAVAILABLE")

        (outcome,) = copy.json("cpod revoke contacts --now --yes", code=1)["policies"]
        assert outcome["keys"][0]["receipts"] == ["custodian-3"]
        assert "never" in outcome["obstacle"]  # After an outage, more receipts could still come.
        assert "custodian-1, custodian-2" in outcome["obstacle"]


def test_a_key_that_released_stores_destroyed_stays_destroyed_for_an_older_catalog(custodians_copy):
    copy, record = custodians_copy, custodians_copy.records["contact"]
    catalog = copy.home / "catalog.db"
    older = catalog.read_bytes()
    with frozen_stores(copy, start_released_store):
        copy.run("cpod revoke contacts --now --yes")
        for file in copy.home.glob("catalog.db*"):
            file.unlink()
        catalog.write_bytes(older)

        with copy.proxy() as proxy:
            assert proxy.read(record) == {"LastName": None, "Phone": None}
            refused = proxy.call("PATCH", path_of(record), json={"Phone": "555 0103"})
            assert error_of(refused) == (403, "CPOD_POLICY_DESTROYED")


def test_a_late_cancellation_at_a_released_store_is_told_from_an_outage(custodians_copy):
    copy = custodians_copy
    with frozen_stores(copy, start_released_store) as stores:
        fragment = stores.fragment_file("custodian-3", find_key_id(copy, "contacts"))
        copy.run("cpod revoke contacts --yes --wait 1h")
        stores.stop("custodian-3")
        copy.run("cpod cancel contacts")
        stores.start("custodian-3", Shell(copy.folder, partial(start_released_store, hours_ahead=2)))
        copy.run("cpod status")  # A store destroys what is due before it answers.
        assert not fragment.exists()
        stores.stop("custodian-3")
        stores.start("custodian-3")

        # A new key needs every store to take the dates, except one that says that they come too late.
        copy.run("cpod rotate contacts")
        assert stores.fragment_file("custodian-3", find_key_id(copy, "contacts")).exists()
        with copy.proxy() as proxy:
            assert proxy.read(copy.records["contact"]) == copy.records["contact"]["values"]
