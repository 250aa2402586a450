"""One store whose keys are in a real SoftHSM."""

import itertools
import os
import shutil
import ssl
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from cpod_keystore.folder import FolderStore
from cpod_keystore.protocol.statements import public_hex
from cpod_keystore.protocol.store import StoreError
from tests.support.stocked import DEPLOYMENT, FRAGMENT, KEY, Stocked, term

HANDED_OUT = {"fragment": FRAGMENT.hex()}


@pytest.fixture
def one(tmp_path, hsm):
    return Stocked(tmp_path / "one", **hsm.options)


@pytest.fixture
def copy(one, tmp_path, hsm):
    """A backup of the folder, with the PIN and the HSM at hand."""
    store = FolderStore(shutil.copytree(one.folder, tmp_path / "copy"), passphrase=hsm.pin)
    assert store.acquire(KEY, "holder", 1) == HANDED_OUT
    return store


def challenged_state(one):
    return one.store.challenge(one.manifest.to_dict(), "nonce")["holding"]


def test_each_fragment_has_a_key_that_cannot_be_read_out(one, hsm):
    from pkcs11 import Attribute, AttributeSensitive

    other = one.put(one.next_generation()).key_id
    one.put(one.manifest)
    assert hsm.keys() == [KEY, other]
    assert one.copies(FRAGMENT[:16]) == one.copies(hsm.pin.encode()) == []
    with hsm.session() as session:
        for key in list(session.get_objects()):
            assert key[Attribute.NEVER_EXTRACTABLE] and key[Attribute.VALUE_LEN] == 32
            with pytest.raises(AttributeSensitive):
                key[Attribute.VALUE]


def test_an_earlier_copy_of_the_folder_decrypts_nothing_after_destruction(one, copy, hsm):
    other = one.put(one.next_generation()).key_id
    receipt = one.destroy()
    assert (receipt.medium, receipt.method) == ("pkcs11", "destroy-key-and-overwrite")
    assert receipt.attests(one.manifest, public_hex(DEPLOYMENT)) and one.destroy() == receipt
    assert (hsm.keys(), one.copies(), challenged_state(one)) == ([other], [], "destroyed")
    with pytest.raises(StoreError, match="damaged"):
        copy.acquire(KEY, "holder", 1)
    assert one.store.acquire(other, "holder", 1) == HANDED_OUT


@pytest.mark.parametrize("kept", [None, 0, 20, -1])
def test_a_lost_or_damaged_file_earns_no_receipt_and_still_loses_its_key(one, copy, hsm, kept):
    one.file.unlink() if kept is None else one.file.write_bytes(one.sealed[:kept])
    assert challenged_state(one) == "corrupt"
    with pytest.raises(StoreError, match="cannot be attested"):
        one.destroy()
    assert (hsm.keys(), copy.inspect(KEY)) == ([], {"holding": "corrupt"})


def test_stores_that_share_an_hsm_keep_apart(one, tmp_path, hsm):
    two = Stocked(tmp_path / "two", **hsm.options)
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(Stocked.holding, [one, two] * 8)) == {"held"}
    one.destroy()
    assert two.store.acquire(KEY, "holder", 1) == HANDED_OUT


@pytest.mark.parametrize("replaced", [False, True])
def test_an_absent_or_replaced_hsm_is_an_outage(one, hsm, replaced):
    hsm.unplug()
    if replaced:
        hsm.initialise()
    for call in (one.holding, lambda: challenged_state(one), lambda: one.put(one.manifest), one.store.unlock):
        with pytest.raises(StoreError, match="token"):
            call()
    hsm.plug()
    assert one.store.acquire(KEY, "holder", 1) == HANDED_OUT


@pytest.mark.parametrize("begun", [False, True])
def test_no_receipt_is_signed_until_the_right_hsm_is_back(one, hsm, begun):
    if begun:
        one.file.rename(one.file.with_suffix(".wiping"))
    hsm.unplug()
    hsm.initialise()
    with pytest.raises(StoreError, match="not the one that the store was made with"):
        one.destroy()
    assert one.holding() == "destroying" and one.copies()
    hsm.plug()
    assert one.destroy().medium == "pkcs11" and hsm.keys() == []


def test_a_deadline_missed_in_an_outage_withholds_the_key_and_is_met_later(one, hsm):
    one.set(term(1, 100))
    hsm.unplug()
    one.elapsed = 100
    with pytest.raises(StoreError, match="due cannot be destroyed"):
        one.store.enforce()
    assert one.store.renew([KEY], "holder", 1) == {"leased": {}, "receipts": {}}
    hsm.plug()
    assert (one.holding(), hsm.keys()) == ("destroyed", [])


def test_a_wrong_pin_is_an_outage_and_is_offered_once(one, hsm, monkeypatch):
    locked = FolderStore(one.folder, passphrase="not-the-pin")
    with pytest.raises(StoreError, match="refused the PIN") as refusal:
        locked.inspect(KEY)
    assert "not-the-pin" not in str(refusal.value)
    with monkeypatch.context() as patch:
        patch.setattr("pkcs11.lib", lambda _: pytest.fail("the HSM was asked again"))
        with pytest.raises(StoreError, match="refused the PIN"):
            locked.put(one.manifest.to_dict(), FRAGMENT.hex())
        with pytest.raises(StoreError, match="needs its token's PIN"):
            FolderStore(one.folder).inspect(KEY)
    assert one.store.acquire(KEY, "holder", 1) == HANDED_OUT


def test_the_last_try_of_a_pin_is_left_alone(one, monkeypatch):
    from pkcs11 import TokenFlag

    last = SimpleNamespace(flags=TokenFlag.USER_PIN_FINAL_TRY)
    library = SimpleNamespace(get_tokens=lambda **_: [last], finalize=lambda: None)
    with monkeypatch.context() as patch, pytest.raises(StoreError, match="would lock"):
        patch.setattr("pkcs11.lib", lambda _: library)
        one.store.unlock()


def test_an_hsm_that_keeps_the_key_earns_no_receipt(one, tmp_path, hsm, monkeypatch):
    monkeypatch.setattr("cpod_keystore.cryptoki.HsmKey.destroy", lambda _: None)
    with pytest.raises(StoreError, match="still has the key"):
        one.destroy()
    assert one.holding() == "destroying"
    with pytest.raises(StoreError, match="still has the key"):
        Stocked(tmp_path / "two", **hsm.options)


def test_an_hsm_restored_from_a_backup_shows_in_a_challenge(one, hsm):
    shutil.copytree(hsm.folder, hsm.away)
    receipt = one.destroy()
    hsm.library().finalize()
    hsm.plug()
    assert challenged_state(one) == "destroying"
    assert one.destroy() == receipt and (challenged_state(one), hsm.keys()) == ("destroyed", [])


def test_the_frozen_format_decrypts_and_a_key_from_outside_gets_no_fragment(one, hsm):
    from pkcs11 import Attribute, KeyType, ObjectClass

    other = one.next_generation()
    with hsm.session() as session:
        prefix = one.store.medium().prefix
        session.get_key(label=f"{prefix}-{KEY}").destroy()
        known = {Attribute.CLASS: ObjectClass.SECRET_KEY, Attribute.KEY_TYPE: KeyType.AES}
        known |= {Attribute.TOKEN: True, Attribute.VALUE: bytes(range(32))}
        for key_id in (KEY, other.key_id):
            session.create_object(known | {Attribute.LABEL: f"{prefix}-{key_id}"})
    frozen = (
        "02000102030405060708090a0b2622b069a482af7ee335c601e4b5677cf357ce750330f6f93f64"
        "e22f5acdf6a93b3c2fb02b98b4236d23795f3f2d820eaee38f8ef4fd5d0322ac"
    )
    one.file.write_bytes(bytes.fromhex(frozen))
    assert one.store.acquire(KEY, "holder", 1) == {"fragment": b"a fragment".hex()}
    with pytest.raises(StoreError, match="be read out"):
        one.put(other)


def test_starting_the_module_leaves_the_callers_tls_working(one, hsm):
    connection = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).wrap_bio(
        ssl.MemoryBIO(), ssl.MemoryBIO(), False, "a"
    )
    with pytest.raises(ssl.SSLWantReadError):
        connection.do_handshake()
    hsm.library().finalize()
    one.store.unlock()
    with pytest.raises(ssl.SSLWantReadError):
        connection.read()


def test_the_missing_extra_is_named(one, hsm, monkeypatch):
    monkeypatch.setitem(sys.modules, "cpod_keystore.cryptoki", None)
    with pytest.raises(StoreError, match=r"cpod\[pkcs11\]"):
        FolderStore(one.folder, passphrase=hsm.pin).unlock()


class Crash(BaseException):
    pass


def crashes(monkeypatch, step, action, *arguments):
    """Runs the action, and dies just after its `step`th sync or change to the HSM, if it has so many."""
    from cpod_keystore.cryptoki import HsmKey, HsmSession

    steps = itertools.count()

    def fatal(function):
        def call(*given):
            result = function(*given)
            if next(steps) == step:
                raise Crash
            return result

        return call

    with monkeypatch.context() as patch:
        for owner, name in ((os, "fsync"), (HsmSession, "generate"), (HsmKey, "destroy")):
            patch.setattr(owner, name, fatal(getattr(owner, name)))
        try:
            action(*arguments)
        except Crash:
            return True
    return False


def test_a_crash_at_any_step_of_placing_or_destroying_is_finished_by_a_rerun(one, hsm, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # Only the process dies, so syncing would just be slow.
    placing, destroying = [], []
    for step in itertools.count():
        manifest = one.next_generation(f"{step:064x}")
        order = one.order.model_copy(update={"reason": "rotation", "manifests": (manifest.digest(),)})
        ordered = manifest.to_dict(), order.signed(DEPLOYMENT).to_dict()
        placing.append(crashes(monkeypatch, step, one.put, manifest))
        one.put(manifest)
        assert hsm.keys() == [manifest.key_id, KEY]
        destroying.append(crashes(monkeypatch, step, one.store.destroy, *ordered))
        assert one.holding(manifest.key_id) != "destroyed" or hsm.keys() == [KEY]
        assert one.store.destroy(*ordered)["medium"] == "pkcs11" and hsm.keys() == [KEY]
        if not (placing[-1] or destroying[-1]):
            break
    assert sum(placing) >= 5 and sum(destroying) >= 10
