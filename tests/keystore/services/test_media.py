"""Stores whose keys are in a key service: first what holds for every service, then each one's own ways."""

import shutil
import threading
import time

import pytest

from cpod_keystore import disk, folder, fragment_files, service_medium
from cpod_keystore.folder import FolderStore
from cpod_keystore.key_service import KeyState
from cpod_keystore.protocol.formats import Receipt
from cpod_keystore.protocol.statements import public_hex
from cpod_keystore.protocol.store import StoreError, StoreErrorCode
from cpod_keystore.services import open_service
from tests.support.stocked import DEPLOYMENT, FRAGMENT, KEY, START, STRANGER, Stocked, term

HANDED_OUT = {"fragment": FRAGMENT.hex()}


def put_back(one, files, name="copy"):
    FolderStore.restore(one.folder.with_name(name), files)
    return FolderStore(one.folder.with_name(name), clock=lambda: START + one.elapsed)


def order_for(one, manifest, key=DEPLOYMENT):
    order = one.order.model_copy(update={"reason": "rotation", "manifests": (manifest.digest(),)})
    return manifest.to_dict(), order.signed(key).to_dict()


def refusal(call, *arguments):
    with pytest.raises(StoreError) as raised:
        call(*arguments)
    return raised.value


def test_an_old_copy_serves_no_destroyed_fragment_and_still_gives_receipts(service, stock, monkeypatch):
    one = stock(service)
    files = one.store.backup()
    later = one.put(one.next_generation())
    assert one.live() == [KEY, later.key_id]
    assert not [secret for secret in service.env.values() if len(secret) > 9 and one.copies(secret.encode())]
    monkeypatch.setattr(folder, "ERRAND_SECONDS", 0)
    running = put_back(one, files, "running")
    assert running.acquire(KEY, "holder", 1) == HANDED_OUT and running.renew([KEY], "holder", 1)["leased"]

    receipt = one.destroy(one.order.model_copy(update={"reason": "rotation"}).signed(DEPLOYMENT))
    assert (receipt.medium, receipt.method) == (service.name, "delete-service-key")
    assert one.live() == [later.key_id] and one.copies() == []
    assert one.store.challenge(one.manifest.to_dict(), "nonce")["holding"] == "destroyed"
    assert running.renew([KEY], "holder", 1)["leased"] == {}

    copy = put_back(one, files)
    assert copy.inspect(KEY) == {"holding": "destroying"}
    assert "destroyed after this copy" in str(refusal(copy.acquire, KEY, "holder", 1))
    for manifest in (one.manifest, later):  # The copy has never heard of the later one.
        signed = Receipt.from_dict(copy.destroy(*order_for(one, manifest)))
        assert signed.attests(manifest, public_hex(DEPLOYMENT))
    assert one.live() == []


def test_a_copy_without_the_archive_answers_a_challenge(service, stock, monkeypatch):
    one = stock(service)
    follows = {"key_id": "cd" * 32, "generation": 2, "previous": one.manifest.digest()}
    second = one.put(one.manifest.model_copy(update=follows).signed(DEPLOYMENT))
    for manifest in (one.manifest, second):
        one.store.destroy(*order_for(one, manifest))
    one.store.leases_ended(second.key_id)
    files = one.store.backup()
    without_ids = put_back(
        one, {path: each for path, each in files.items() if path != "archived.ids"}, "bare"
    )
    assert without_ids.challenge(one.manifest.to_dict(), "nonce")["holding"] == "destroyed"
    copy = put_back(one, put_back(one, files, "first").backup())
    assert copy.find_generation("p", 1) == []
    monkeypatch.setattr(service_medium.ServiceMedium, "was_destroyed", lambda *_: False)  # As KMS forgets.
    assert copy.challenge(one.manifest.to_dict(), "nonce")["holding"] == "destroyed"
    assert copy.challenge(one.next_generation("ef" * 32).to_dict(), "nonce")["holding"] == "missing"


def test_a_denied_permission_is_an_outage(service, stock):
    one = stock(service)
    one.set(term(1, 100))
    with service.denying():
        errors = [refusal(one.holding), refusal(one.store.challenge, one.manifest.to_dict(), "nonce")]
        one.elapsed = 100
        errors += [refusal(one.store.catch_up, one.manifest.to_dict(), [term(1, 100).to_dict()])]
        errors += [refusal(one.destroy)]
        assert one.holding() == "destroying" and one.copies()
    assert all(error.code is None and "key service answered" in str(error) for error in errors)
    assert not [secret for secret in service.env.values() if secret in str(errors)]
    assert one.live() == [KEY]
    assert one.holding() == "destroyed" and one.live() == []


def test_a_lost_key_is_damage_only_in_the_stores_own_service(service, stock, monkeypatch):
    monkeypatch.setattr(service_medium, "LOCKED_RETRY_SECONDS", 0)
    one = stock(service)
    service.lose(one.prefix + KEY)
    assert one.holding() == "corrupt"
    service.lose(one.prefix + "marker")
    for call in (one.holding, one.destroy, one.store.unlock):
        assert "not the one that the store was made with" in str(refusal(call))


def test_an_old_copy_does_not_act_on_a_date_that_was_put_off(service, stock):
    one = stock(service)
    one.set(term(1, 100))
    files = one.store.backup()
    with service.denying():
        one.set(term(2, 500))
    FolderStore(one.folder, clock=lambda: START).enforce()
    one.elapsed = 200
    copy = put_back(one, files)
    assert "old copy" in str(refusal(copy.enforce)) and one.live() == [KEY]
    copy.set_term(term(2, 500).to_dict())
    assert copy.acquire(KEY, "holder", 1) == HANDED_OUT
    one.elapsed = 500
    assert copy.inspect(KEY)["holding"] == "destroyed" and one.live() == []


def test_a_failed_placement_leaves_no_key(service, stock, monkeypatch):
    def failing_with(error):
        def write(*_):
            raise error

        return write

    one = stock(service)
    other = one.next_generation()
    with monkeypatch.context() as patch:
        patch.setattr(disk, "write_secret", failing_with(OSError("the disk is full")))
        refusal(one.put, other)
        assert one.live() == [KEY] and not list(one.folder.rglob(f"{other.key_id}*"))
        patch.setattr(disk, "write_secret", failing_with(KeyboardInterrupt()))
        with pytest.raises(KeyboardInterrupt):
            one.put(other)
    monkeypatch.setattr(fragment_files, "PLACING_SECONDS", 0)
    FolderStore(shutil.copytree(one.folder, one.folder.with_name("copy"))).enforce()
    assert one.live() == [KEY, other.key_id]  # For all that a copy knows, the placement went on.
    FolderStore(one.folder).enforce()
    assert one.live() == [KEY]

    one.put(other)
    refusal(one.store.withdraw, *order_for(one, other, STRANGER))
    one.store.withdraw(*order_for(one, other))
    assert one.live() == [KEY] and one.store.manifests(["p"]) == [one.manifest.to_dict()]
    one.store.acquire(KEY, "holder", 1)
    assert "may be in use" in str(refusal(one.store.withdraw, *order_for(one, one.manifest)))


def test_a_copy_waits_out_leases_that_it_may_have_forgotten(bao, stock):
    one = stock(bao)
    one.store.acquire(KEY, "holder", 300)
    one.store.release([KEY], "holder")
    copy = put_back(one, one.store.backup())
    assert one.store.lease_remaining(KEY) == 0 and 200 < copy.lease_remaining(KEY) <= 300


def test_only_a_store_with_a_key_service_is_copied(bao, stock, tmp_path):
    assert Stocked(tmp_path / "files").store.backup() is None
    files = stock(bao).store.backup()
    for wrong in (files | {"../outside": b""}, {"store.json": files["store.json"]}):
        refusal(FolderStore.restore, tmp_path / "copy", wrong)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["files", "one"]


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("hunter2", "the names are aws-kms, transit"),
        ("transit:http://user:hunter2@127.0.0.1:1/transit", "no credentials"),
        ("transit:http://127.0.0.1:1/transit?token=hunter2", "options are"),
        ("transit:ftp://127.0.0.1:1/transit", "https://"),
        ("transit:http://127.0.0.1:1", "mount"),
        ("transit:http://127.0.0.1:1/" + "a" * 1024, "at most 1024"),
        ("aws-kms:hunter2?endpoint=http://127.0.0.1:1", "region"),
    ],
)
def test_a_bad_address_is_refused_and_not_repeated(tmp_path, monkeypatch, address, cause):
    pytest.importorskip("hvac"), pytest.importorskip("boto3")
    monkeypatch.setattr(service_medium.ServiceMedium, "__init__", lambda *_: pytest.fail("it was accepted"))
    with pytest.raises(StoreError, match=cause) as raised:
        Stocked(tmp_path / "one", key_service=address)
    assert "hunter2" not in str(raised.value) and not list(tmp_path.iterdir())


def test_transit_reads_its_token_file_anew_and_names_a_wrong_mount(bao, tmp_path, monkeypatch):
    token = tmp_path / "token"
    token.write_text(bao.env["BAO_TOKEN"] + "\n")
    one = Stocked(tmp_path / "one", key_service=f"{bao.spec}?token-file={token}")
    token.write_text("expired")
    assert "403" in str(refusal(one.holding))
    monkeypatch.setenv("BAO_TOKEN", "made-up-root")
    with pytest.raises(StoreError, match="Check the mount"):
        Stocked(tmp_path / "two", key_service=f"{bao.spec}-other")


def test_transit_soft_deletion_is_an_outage_and_not_a_destruction(bao, stock):
    one = stock(bao)
    bao.admin("DELETE", f"transit/keys/{one.prefix}{KEY}/soft-delete")
    assert "400" in str(refusal(one.holding))
    assert one.destroy().medium == "transit" and one.live() == []


@pytest.mark.parametrize("fate", ["exportable", "lost"])
def test_transit_gives_no_receipt_for_a_key_that_may_be_elsewhere(bao, stock, fate):
    one = stock(bao)
    if fate == "lost":
        bao.lose(one.prefix + KEY)
    else:
        bao.admin("POST", f"transit/keys/{one.prefix}{KEY}/config", exportable=True)
    assert refusal(one.destroy).code is StoreErrorCode.NO_FRAGMENT and one.live() == []


def test_kms_gives_no_receipt_for_a_deletion_that_can_be_cancelled(kms, stock):
    one = stock(kms)
    key = kms.key(one.prefix + KEY)
    kms.backend.schedule_key_deletion(key.id, 7)
    assert "Cancel that" in str(refusal(one.destroy)) and key.key_material
    kms.backend.cancel_key_deletion(key.id)
    assert one.destroy().medium == "aws-kms"
    assert (key.key_material, key.key_state) == (b"", "PendingDeletion")


def test_kms_vouches_for_a_missing_key_only_once_it_could_have_been_deleted(kms, stock, monkeypatch):
    monkeypatch.setattr(service_medium, "LOCKED_RETRY_SECONDS", 0)
    one = stock(kms)
    del kms.backend.keys[kms.key(one.prefix + KEY).id]
    assert "too new" in str(refusal(one.destroy))
    next_month = time.time() + 30 * 86400
    monkeypatch.setattr(time, "time", lambda: next_month)
    assert one.destroy().medium == "aws-kms"


def test_kms_waits_out_a_rate_limit_without_the_lock_and_makes_one_key(kms, stock, monkeypatch):
    one, tester, sleep, pauses = stock(kms), threading.current_thread(), time.sleep, []

    def pause(seconds):
        if threading.current_thread() is not tester:
            return sleep(seconds)
        with disk.locked(one.folder, -1):
            return pauses.append(seconds)

    kms.refusals += [
        ("CreateAlias", "NotFoundException"),
        *[("GetParametersForImport", "ThrottlingException")] * 4,
    ]
    monkeypatch.setattr(time, "sleep", pause)
    other = one.put(one.next_generation())
    assert len(pauses) == 5 and len(kms.live_keys(one.prefix + other.key_id)) == 1


def test_kms_refusing_a_step_of_the_trial_leaves_no_store_and_no_key(kms, tmp_path):
    before = kms.live_keys()
    for operation in ("CreateAlias", "DeleteImportedKeyMaterial"):
        kms.refusals.append((operation, "AccessDeniedException"))
        with pytest.raises(StoreError, match=f"AccessDeniedException to {operation}"):
            Stocked(tmp_path / "one", key_service=kms.spec)
    assert kms.live_keys() == before and not list(tmp_path.iterdir())


def test_a_stores_first_call_to_kms_does_not_wait_for_the_api_to_be_read(kms, monkeypatch):
    from botocore.loaders import JSONFileLoader

    service, read, load_file = open_service(kms.spec), [], JSONFileLoader.load_file
    monkeypatch.setattr(JSONFileLoader, "load_file", lambda *each: read.append(each[1]) or load_file(*each))
    assert service.state("cpod-unknown", None) is KeyState.ABSENT
    assert not [path for path in read if "/kms/" in path or path.endswith("endpoints")]
