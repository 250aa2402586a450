"""The commands that an operator and a custodian run, and the connection that results."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import closing

import pytest
from typer.testing import CliRunner

from cpod.cli.main import app as cpod
from cpod.errors import CpodError
from cpod.stores import placement
from cpod.stores.identity import DeploymentIdentity, probe_store
from cpod.stores.remote import RemoteStore
from cpod_keystore.cli import app as keystore
from cpod_keystore.protocol import tls, wire
from cpod_keystore.protocol.formats import StoreIdentity
from cpod_keystore.protocol.introductions import fingerprint, split_address
from cpod_keystore.protocol.store import StoreError
from tests.support.stores import custodians, reserved_address
from tests.support.vault import Vault

UNLOCK = {"CPOD_KEYSTORE_PASSPHRASE": "a long enough passphrase"}


def run(app, *arguments, **options):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False, **options)
    assert result.exit_code == 0, result.output
    return result.output


def told(output):
    return re.search(r"Fingerprint: (\S+)", output)[1]


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    with closing(Vault(folder / "home")) as vault, custodians(folder, vault.home.path, 1) as (store,):
        yield vault, store


def test_from_invitation_to_retirement(tmp_path):
    invitation, folder, card = tmp_path / "invitation.json", tmp_path / "legal", tmp_path / "legal/card.json"
    with closing(Vault(tmp_path / "home")) as vault, reserved_address() as address:
        store = ("--home", vault.home.path, "store")
        invited = told(run(cpod, *store, "invite", "--out", invitation, env={"CPOD_HOME": None}))
        init = ("init", folder, invitation, "--name", "legal", "--zone", "eu", "--address", address)
        with pytest.raises(StoreError, match="does not have that fingerprint"):
            run(keystore, *init, "--fingerprint", "0" * 32, env=UNLOCK)
        with pytest.raises(StoreError, match="12 to 1024"):
            run(keystore, *init, "--fingerprint", invited, env=dict.fromkeys(UNLOCK, "short"))
        made = told(run(keystore, *init, input=invited.upper() + "\n", env=UNLOCK))
        with pytest.raises(StoreError, match="not empty"):
            run(keystore, *init, "--fingerprint", invited, env=UNLOCK)
        assert json.loads(run(keystore, "show", folder, "--json"))["enrolled"] == {"proxy": invited}

        def operator(*arguments):
            return run(cpod, *store, *arguments, env={"CPOD_HOME": None})

        with pytest.raises(CpodError, match="does not have that fingerprint"):
            operator("add", card, "--fingerprint", invited)
        with pytest.raises(CpodError, match="cannot be reached"):
            operator("add", card, "--fingerprint", made)
        with pytest.raises(StoreError, match="passphrase is not the one"):
            run(keystore, "serve", folder, env=dict.fromkeys(UNLOCK, "another passphrase"))

        command = [sys.executable, "-m", "cpod_keystore", "serve", folder]
        with subprocess.Popen(command, env=os.environ | UNLOCK, stdout=subprocess.PIPE, text=True) as server:
            try:
                assert address in server.stdout.readline()
                operator("add", card, "--fingerprint", made)
                with pytest.raises(CpodError, match="has 1 in service"):
                    vault.add_policy("wide")
                manifest = vault.add_policy("billing", k=1, n=1)
                assert "billing" in operator("retire", "legal")
                assert vault.cluster.acquire(manifest, "test", 1).id == manifest.key_id
                assert re.search(rf"legal +eu +{address} +no +1 +yes", operator("list"))
            finally:
                server.terminate()
        assert server.returncode == 0
        assert "legal" in {pinned.id for pinned in vault.cluster.identity.trust().stores}
        with pytest.raises(CpodError, match="has 0 in service"):
            vault.cluster.identity.choose_stores(1)


def test_only_enrolled_machines_are_answered(world, tmp_path):
    vault, store = world
    card, identity = store.premises.card, tmp_path / "second.pem"
    tls.create_identity(identity)
    second = RemoteStore(lambda: (card.address, card.certificate), identity)
    with pytest.raises(StoreError, match="not enrolled"):
        probe_store(second)

    invitation = vault.cluster.identity.invite("second")
    invitation = invitation.model_copy(update={"certificate": tls.certificate_in(identity)})
    (tmp_path / "second.json").write_text(invitation.to_json())
    run(keystore, "enrol", store.folder, tmp_path / "second.json", "--fingerprint", fingerprint(invitation))
    manifest = vault.add_policy("leased", k=1, n=1)
    vault.cluster.acquire(manifest, "same-name", 600)
    second.release([manifest.key_id], "same-name")
    assert second.lease_remaining(manifest.key_id) > 0

    run(keystore, "expel", store.folder, "second")
    with pytest.raises(StoreError, match="no longer enrolled"):
        second.acquire(manifest.key_id, "second", 1)
    with pytest.raises(StoreError, match="not enrolled"):
        probe_store(second)


def test_pins_hold(world, tmp_path):
    vault, store = world
    card, other = store.premises.card, DeploymentIdentity.create(tmp_path)
    stranger = other.invite("stranger")
    with pytest.raises(StoreError, match="not the store that was pinned"):
        probe_store(
            RemoteStore(
                lambda: (card.address, stranger.certificate), vault.home.path / "tls/store-client.pem"
            )
        )
    with pytest.raises(StoreError, match="another deployment"):
        store.premises.enrolment.enrol(stranger)
    with pytest.raises(CpodError, match="another deployment"):
        other.add_store(card)
    with pytest.raises(CpodError, match="not signed"):
        vault.cluster.identity.add_store(card.model_copy(update={"certificate": stranger.certificate}))


def test_bad_requests_are_refused_and_a_restart_goes_unnoticed(world):
    vault, store = world
    remote = vault.cluster.identity.connect(store.id)
    with pytest.raises(StoreError, match="arguments of acquire"):
        remote.acquire("0" * 64, "holder", "5")
    with pytest.raises(StoreError, match="at most 128"):
        remote.acquire("0" * 64, "h" * 129, 5)
    with pytest.raises(StoreError, match="does not know"):
        wire.parse_request({"type": "cpod/call/v1", "method": "unlock", "arguments": {}})
    store.restart()
    assert abs(remote.clock() - time.time()) < 60


@pytest.mark.parametrize(
    ("sent", "error"),
    [
        ((wire.MAX_MESSAGE_BYTES + 1).to_bytes(4), StoreError),
        ((5005).to_bytes(4) + b'{"a":' + b"[" * 5000, StoreError),
        ((9).to_bytes(4) + b'{"a":NaN}', StoreError),
        ((2).to_bytes(4) + b"[]", StoreError),
        ((9).to_bytes(4) + b"{", TimeoutError),
    ],
    ids=["large", "deep", "not a number", "not an object", "unfinished"],
)
def test_messages_are_bounded(sent, error):
    near, far = socket.socketpair()
    with near, far, pytest.raises(error):
        far.sendall(sent)
        wire.receive(near, time.monotonic() + (0.05 if error is TimeoutError else 30))


@pytest.mark.parametrize("address", ["host", "host:0", "host:65536", "https://host:1", "a b:1", "host:1\n"])
def test_bad_addresses(address):
    with pytest.raises(ValueError, match="HOST:PORT"):
        split_address(address)


def test_fragments_are_spread_over_zones():
    stores = [StoreIdentity(id=f"s{at}", public_key="0" * 64, zone=zone) for at, zone in enumerate("aaaabbc")]
    assert sorted(store.zone for store in placement.spread_over_zones(stores, 5)) == list("aabbc")


@pytest.mark.parametrize(
    ("zones", "k", "expected"),
    [("aabbc", 3, []), ("aaabc", 3, ["read", "loses"]), ("aabcd", 2, ["read"]), ("aabcd", 4, ["loses"])],
)
def test_zones_that_matter_too_much(zones, k, expected):
    found = placement.zone_warnings(zones, k)
    assert all("Zone a" in text and word in text for text, word in zip(found, expected, strict=True))
