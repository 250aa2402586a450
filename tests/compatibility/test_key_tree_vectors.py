"""The frozen tree page, keyring, header and stored content, opened by cpod and from the specification."""

import hashlib
import json

import pytest

from cpod.catalog.records import StoredPage
from cpod.crypto import fragments
from cpod.crypto.kek import InvalidWrap
from cpod.crypto.keyring import Keyring, KeyringListing
from cpod.crypto.pages import unwrap_tree
from cpod.stores.keyrings import KeyHistory, KeyringBundle
from cpod_keystore.keyrings import KeyringFiles
from cpod_keystore.protocol.formats import KeyringHeader
from tests.support.key_thief import keyrings_at_stores, reachable_keys
from tests.support.paths import ROOT

VECTOR = json.loads((ROOT / "tests/vectors/key-tree-v1.json").read_text())
OLD, NEW = (
    fragments.combine(list(map(bytes.fromhex, VECTOR[name]["fragments"]))) for name in ("old_kek", "new_kek")
)
KEYRING, CONTENT = (bytes.fromhex(VECTOR[name]) for name in ("keyring", "stored_content"))
SEED, WRAPPED, SLOTS = (bytes.fromhex(VECTOR["page"][name]) for name in ("seed", "wrapped", "slots"))
PAGE = StoredPage(VECTOR["page"]["id"], OLD.id, "policy", WRAPPED, SLOTS)
KEYS = {key_ref.encode(): bytes.fromhex(key) for key_ref, key in VECTOR["data_keys"].items()}
SURVIVORS = {key_ref: key for key_ref, key in KEYS.items() if key_ref.decode() != VECTOR["erased"]}


def keys_in(page):
    return {key_ref: key for key_ref in KEYS if (key := page.key(key_ref))}


def test_cpod_opens_the_whole_page_with_the_old_kek_and_the_survivors_with_the_keyring():
    assert (len(KEYS), len(SURVIVORS)) == (4, 3)
    assert unwrap_tree(OLD, PAGE.id.encode(), WRAPPED).nodes == {1: SEED}
    assert keys_in(PAGE.open(OLD, Keyring())) == KEYS
    assert keys_in(PAGE.open(NEW, Keyring.unwrap(NEW, KEYRING))) == SURVIVORS


@pytest.mark.parametrize(("kek", "expected"), [(OLD, KEYS), (NEW, SURVIVORS)], ids=["old", "new"])
def test_the_specification_gives_the_same_keys(kek, expected):
    found = reachable_keys([kek], [(PAGE.id, WRAPPED, SLOTS)], [KEYRING])
    assert found == {key_ref: {key} for key_ref, key in expected.items()}


def test_the_listing_shows_the_erased_key_to_one_who_has_no_kek():
    listing = KeyringListing.read(KEYRING)
    assert listing.lists(PAGE.id, OLD.id)
    assert listing.punctured_keys(PAGE.id) == [VECTOR["erased"]]


def test_a_keyring_with_any_byte_changed_is_refused():
    for place, byte in enumerate(KEYRING):
        with pytest.raises(InvalidWrap):
            Keyring.unwrap(NEW, KEYRING[:place] + bytes([byte ^ 1]) + KEYRING[place + 1 :])


def test_the_header_is_signed_and_names_what_a_store_keeps(tmp_path):
    header = KeyringHeader.from_json(VECTOR["header"])
    assert header.is_signed_by(VECTOR["deployment_key"])
    assert not header.model_copy(update={"sequence": 2}).is_signed_by(VECTOR["deployment_key"])
    assert (header.key_id, header.sequence, header.keyring) == (
        NEW.id,
        1,
        hashlib.sha256(KEYRING).hexdigest(),
    )

    files = KeyringFiles(tmp_path / "keyrings")
    files.add_chunk(header, 0, CONTENT)
    assert (files.headers(header.policy_id), files.read_chunk(header, 0)) == ([header], CONTENT)
    assert keyrings_at_stores(tmp_path) == {KEYRING}


def test_the_stored_content_is_the_history_and_the_keyring():
    history = KeyHistory.from_json(CONTENT.partition(b"\n")[0])
    assert [manifest.key_id for manifest in history.manifests] == [OLD.id, NEW.id]
    assert KeyringBundle(1, history, KEYRING).to_content() == CONTENT
