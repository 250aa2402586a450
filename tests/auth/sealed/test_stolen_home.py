"""Through real proxies and commands: what recipients get, and what the whole home gives without them."""

import os
import shutil
import sqlite3
from contextlib import closing

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.serialization import load_der_private_key

from cpod.admin import sync_recipients
from cpod.admin.policies.apply import store_policy
from cpod.admin.rotation import rotate
from cpod.auth import client_tokens, recipients
from cpod.auth.recipients import NotARecipient, Recipient, UnwrappedAccessKey
from cpod.catalog.policies import get_policy
from cpod.catalog.tables import keks, pages
from cpod.crypto import kek as kek_format
from cpod.crypto.access import AccessKey, public_key_hex
from cpod.crypto.kek import InvalidWrap, Kek, LockedKek
from cpod.crypto.pages import unwrap_tree
from cpod.home import Home
from cpod.policy import Policy
from cpod.state.snapshot import manifest_of
from tests.support.admin import run_admin
from tests.support.operators import Team
from tests.support.sealed import add_token, editing, forge_access
from tests.support.stack import Stack, deployed

CARD = "4111111111111111"
POLICY = """
policy: billing
access: {sealed: true, read: [{role: billing}], write: [{role: [billing, forms]}]}
objects: {Billing__c: {fields: {CardNumber__c: {mask: last4, search: true}}}}
"""
CONTROL = "policy: contacts\nobjects: {Contact: {fields: [LastName]}}"


def card_for(stack, token, record_id):
    reply = stack.call("GET", f"sobjects/Billing__c/{record_id}", headers=token and {"Cpod-Token": token})
    assert CARD not in reply.text or reply.json()["CardNumber__c"] == CARD
    return reply.json()["CardNumber__c"] if reply.ok else reply.status_code


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("sealed"), CONTROL) as stack:
        home = Home.open(stack.home)
        stack.team = Team(home, m=1, names=("ann",))
        stack.apply(POLICY)
        stack.writer = add_token(home, "form", "forms")
        body, headers = {"CardNumber__c": CARD}, {"Cpod-Token": stack.writer}
        stack.card = stack.call("POST", "sobjects/Billing__c", json=body, headers=headers).json()["id"]
        stack.contact = stack.create("Contact", LastName="Unsealed")
        arguments = ("token", "create", "reader", "--attr", "role=billing")
        made = stack.cpod(*arguments, input="y\n", env=os.environ | stack.team.env("ann"))
        assert "give its key to token reader" in made.stderr
        stack.reader = made.stdout.strip()
        yield stack


@pytest.fixture
def stolen(stack, tmp_path):
    """Every file of the home: deployment key, catalog, all five stores and the operator's key file."""
    copy = Stack(tmp_path, stack.sandbox, stack.upstream_url)
    shutil.copytree(stack.home, copy.home, ignore=shutil.ignore_patterns("*-wal", "*-shm", "*.tmp", ".*"))
    files = (Home.open(each.home).catalog_file for each in (stack, copy))
    with closing(sqlite3.connect(next(files))) as live, closing(sqlite3.connect(next(files))) as taken:
        live.backup(taken)
        taken.execute("DELETE FROM proxies")
        taken.commit()
    yield copy
    copy.stop()


def test_a_recipient_reads_and_finds_what_a_write_only_token_created(stack):
    assert card_for(stack, stack.writer, stack.card) == "[restricted]"
    query = {"q": f"SELECT Id FROM Billing__c WHERE CardNumber__c = '{CARD}'"}
    found = stack.call("GET", "query", params=query, headers={"Cpod-Token": stack.reader})
    assert [each["Id"] for each in found.json()["records"]] == [stack.card]
    assert card_for(stack, stack.reader, stack.card) == CARD
    assert [card_for(stack, token, stack.card) for token in (stack.writer, None)] == ["[restricted]"] * 2
    assert stack.places_holding(CARD) == stack.places_holding(stack.reader) == []


def test_the_library_decrypts_nothing(stolen):
    home = Home.open(stolen.home)
    with editing(home) as (db, cluster):
        control, manifest = (manifest_of(get_policy(db, name)) for name in ("contacts", "billing"))
        rows = {row.key_id: row for row in db.execute(pages.select())}
        control_kek, locked = (cluster.acquire(each, "thief", 0.01) for each in (control, manifest))
        with pytest.raises(NotARecipient):
            recipients.acquire_unlocked(db, cluster, manifest, None, ("thief", 0.01))
    # The same theft does unwrap the pages of a policy that is not sealed.
    assert unwrap_tree(control_kek, rows[control.key_id].id.encode(), rows[control.key_id].wrapped).leaf(0)
    assert isinstance(locked, LockedKek)
    with pytest.raises(InvalidWrap):
        locked.unlock(AccessKey.generate())

    def private_keys_in(content):
        for start in (at for at in range(len(content)) if content[at : at + 2] == b"\x30\x82"):
            try:
                yield load_der_private_key(content[start:], None, unsafe_skip_rsa_key_validation=True)
            except ValueError:
                continue

    secret, wrapped = Kek.to_wrapped(control_kek)
    assert list(
        private_keys_in(
            AESGCM(kek_format._derive(secret, b"cpod/kek-seal/v1")).decrypt(bytes(12), wrapped, None)
        )
    )
    assert not list(private_keys_in(locked._locked))

    own = client_tokens.recipient_key_of(add_token(home, "thief", "billing"))
    with pytest.raises(NotARecipient):
        run_admin(home, rotate.rotate_key, "billing", recipient_key=own)
    assert (
        "does not hold the key"
        in run_admin(home, sync_recipients.sync_sealed_policies, own, lambda _: True)[0].error
    )


def test_a_proxy_on_the_stolen_home_decrypts_nothing(stack, stolen):
    home = Home.open(stolen.home)
    token = add_token(home, "thief", "billing")
    stolen.start()
    assert stolen.read("Contact", stack.contact)["LastName"] == "Unsealed"
    assert card_for(stolen, token, stack.card) == "[restricted]"

    forge_access(home, "billing", sealed=False)
    assert [card_for(stolen, each, stack.card) for each in (token, None)] == ["[restricted]"] * 2

    access = AccessKey.generate()
    public = public_key_hex(client_tokens.recipient_key_of(token))
    for access_key, expected in ((access.public, "[restricted]"), (None, 503)):
        with editing(home) as (db, cluster):
            row = get_policy(db, "billing")
            forged = cluster.identity.sign(manifest_of(row).model_copy(update={"access_key": access_key}))
            db.execute(keks.update().where(keks.c.id == row.key_id).values(manifest=forged.to_json()))
            rules = '{"customer": null, "read": "anyone"}'
            thief = Recipient(kind="token", name="thief", public_key=public)
            UnwrappedAccessKey.for_new_generation(access, forged, rules, [thief]).save(db, forged)
        assert card_for(stolen, token, stack.card) == expected


def test_rotate_asks_for_an_operator_and_sync_for_agreement(stolen, stack):
    refused = stolen.cpod("rotate", "billing", check=False, input="")
    assert (refused.returncode, "CPOD_PASSPHRASE" in refused.stderr) == (1, True)
    add_token(Home.open(stolen.home), "planted", "billing")
    declined = stolen.cpod("sealed", "sync", check=False, input="", env=os.environ | stack.team.env("ann"))
    assert (declined.returncode, "did not agree" in declined.stdout) == (1, True)
    assert "to: grant to token planted." in stolen.cpod("sealed", "list").stdout


def test_a_page_moved_to_another_policy_stays_hidden_on_a_warm_proxy(stack, stolen):
    home = Home.open(stolen.home)
    with editing(home) as (db, cluster):
        fields = {"Billing__c": {"when": {"Name": "never"}, "fields": {"CardNumber__c": {}}}}
        row = get_policy(db, "contacts")
        forged = Policy.model_validate({"policy": "contacts", "objects": fields})
        store_policy(db, cluster, forged, row.id, None)
    stolen.start()
    assert card_for(stolen, stack.reader, stack.card) == CARD
    with editing(home) as (db, _):
        db.execute(pages.update().values(policy_id=row.id))
    assert card_for(stolen, None, stack.card) == "[restricted]"
