import itertools
import os
import shutil
import subprocess
import sys

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cpod_keystore.folder import FolderStore
from cpod_keystore.formats import Manifest, Order, Placement, Receipt, commitment_to
from cpod_keystore.statements import now, public_hex
from cpod_keystore.store import StoreError

KEY = "ab" * 32
FRAGMENT = bytes(range(1, 200))
DEPLOYMENT, STRANGER = Ed25519PrivateKey.generate(), Ed25519PrivateKey.generate()


class Stocked:
    def __init__(self, folder):
        self.folder = folder
        self.store = FolderStore.create(folder, "one", public_hex(DEPLOYMENT))
        place = Placement(
            store="one",
            public_key=self.store.identity().public_key,
            index=1,
            commitment=commitment_to(FRAGMENT),
        )
        self.manifest = Manifest(
            policy_id="p",
            policy="billing",
            generation=1,
            previous=None,
            key_id=KEY,
            algorithm="rsa-3072",
            k=1,
            n=1,
            placements=(place,),
            created_at=now(),
        ).signed(DEPLOYMENT)
        self.order = Order(
            policy_id="p", reason="revocation", manifests=(self.manifest.digest(),), ordered_at=now()
        ).signed(DEPLOYMENT)
        self.file = folder / "keys" / f"{KEY}.fragment"
        self.store.put(self.manifest.to_dict(), FRAGMENT.hex())

    def destroy(self, order=None):
        return Receipt.from_dict(self.store.destroy(self.manifest.to_dict(), (order or self.order).to_dict()))

    def copies(self):
        return [file for file in self.folder.rglob("*") if file.is_file() and FRAGMENT in file.read_bytes()]


@pytest.fixture
def one(tmp_path):
    return Stocked(tmp_path / "one")


def test_a_fragment_is_in_one_private_file_and_comes_with_a_lease(one):
    assert one.copies() == [one.file]
    assert all(path.stat().st_mode & 0o077 == 0 for path in one.folder.rglob("*"))
    assert one.store.acquire(KEY, "../holder", 60) == {"fragment": FRAGMENT.hex()}
    one.store.renew([KEY], "../holder", 1)
    one.store.release([KEY], "another holder")
    assert 50 < one.store.lease_remaining(KEY) <= 60
    one.store.release([KEY], "../holder")
    assert one.store.lease_remaining(KEY) == 0


def test_destruction_syncs_three_passes_over_the_same_file(one, tmp_path, monkeypatch):
    witness = tmp_path / "link"
    witness.hardlink_to(one.file)
    passes, fsync = [], os.fsync

    def watch(descriptor):
        fsync(descriptor)
        if os.fstat(descriptor).st_ino == witness.stat().st_ino:
            passes.append(witness.read_bytes())

    monkeypatch.setattr(os, "fsync", watch)
    assert one.destroy().attests(one.manifest, public_hex(DEPLOYMENT))
    ones, noise, zeros = passes
    assert (ones, zeros) == (b"\xff" * len(FRAGMENT), bytes(len(FRAGMENT)))
    assert len(noise) == len(FRAGMENT) and len(set(noise)) > 50 and noise != FRAGMENT
    assert {file.suffix for file in one.file.parent.iterdir()} == {".manifest", ".order", ".receipt"}


def test_a_disk_that_ignores_writes_earns_no_receipt(one, monkeypatch):
    monkeypatch.setattr(os, "pwrite", lambda _, content, __: len(content))
    with pytest.raises(StoreError, match="read back"):
        one.destroy()
    assert one.store.inspect(KEY) == {"holding": "destroying"}


def test_a_crash_at_any_sync_is_finished_by_a_rerun(tmp_path, monkeypatch):
    class Crash(BaseException):
        pass

    for step in itertools.count():
        one = Stocked(tmp_path / f"store{step}")
        witness = tmp_path / f"link{step}"
        witness.hardlink_to(one.file)

        def crash(_, countdown=iter(range(step))):  # noqa: B008
            if next(countdown, None) is None:
                raise Crash

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", crash)
            try:
                one.destroy()
                break
            except Crash:
                pass
        if step:
            assert one.store.renew([KEY], "holder", 5)["leased"] == {}
        assert one.destroy().attests(one.manifest, public_hex(DEPLOYMENT))
        assert witness.read_bytes() == bytes(len(FRAGMENT))
    assert step >= 8


def test_a_destroyed_key_is_never_taken_back(one):
    receipt = one.destroy()
    with pytest.raises(StoreError, match="never taken back"):
        one.store.put(one.manifest.to_dict(), FRAGMENT.hex())
    one.file.write_bytes(FRAGMENT)
    assert one.store.acquire(KEY, "holder", 5) == {"receipt": receipt.to_dict()}
    assert one.store.renew([KEY], "holder", 5) == {"leased": {}, "receipts": {KEY: receipt.to_dict()}}
    assert one.destroy() == receipt
    assert one.copies() == []


@pytest.mark.parametrize(
    "content", [None, b"", b"junk", bytes(len(FRAGMENT))], ids=["gone", "empty", "junk", "zeros"]
)
def test_no_receipt_until_the_real_fragment_is_found(one, content):
    one.file.unlink()
    if content is not None:
        one.file.write_bytes(content)
    for _ in range(2):
        with pytest.raises(StoreError, match="missing or damaged"):
            one.destroy()
    one.file.write_bytes(FRAGMENT)
    with pytest.raises(StoreError, match="being destroyed"):
        one.store.acquire(KEY, "holder", 5)
    assert one.destroy().attests(one.manifest, public_hex(DEPLOYMENT))


def test_a_symbolic_link_is_not_overwritten_through(one, tmp_path):
    other = tmp_path / "other"
    other.write_bytes(b"unrelated")
    one.file.unlink()
    one.file.symlink_to(other)
    with pytest.raises(StoreError):
        one.destroy()
    assert other.read_bytes() == b"unrelated"


def test_only_the_pinned_deployments_order_for_this_key_destroys(one):
    another_key = one.order.model_copy(update={"manifests": ("cd" * 32,)})
    for order in (one.order.signed(STRANGER), another_key.signed(DEPLOYMENT)):
        with pytest.raises(StoreError, match="has not signed an order"):
            one.destroy(order)
    assert one.store.acquire(KEY, "holder", 5) == {"fragment": FRAGMENT.hex()}


def test_put_takes_only_what_the_deployment_placed(one):
    renamed = one.manifest.model_copy(update={"policy": "other"}).signed(DEPLOYMENT)
    for manifest, fragment, cause in [
        (one.manifest.signed(STRANGER), FRAGMENT, "not signed"),
        (one.manifest, b"other", "not the one"),
        (renamed, FRAGMENT, "another manifest"),
    ]:
        with pytest.raises(StoreError, match=cause):
            one.store.put(manifest.to_dict(), fragment.hex())
    assert one.file.read_bytes() == FRAGMENT


@pytest.mark.parametrize(
    ("key_id", "seconds"), [("../signing", 5), (KEY, 0), (KEY, 1e9), (KEY, float("nan"))]
)
def test_bad_arguments_get_no_fragment(one, key_id, seconds):
    with pytest.raises(StoreError):
        one.store.acquire(key_id, "holder", seconds)


@pytest.mark.parametrize("leave_empty", [False, True])
def test_a_lost_folder_is_an_outage_and_is_not_made_again(one, leave_empty):
    shutil.rmtree(one.folder)
    if leave_empty:
        one.folder.mkdir()
    for call in (
        one.destroy,
        lambda: one.store.put(one.manifest.to_dict(), FRAGMENT.hex()),
        lambda: one.store.renew([KEY], "holder", 5),
        lambda: one.store.lease_remaining(KEY),
    ):
        with pytest.raises(StoreError, match="cannot be used"):
            call()
    assert list(one.folder.parent.rglob("*")) == [one.folder] * leave_empty


RACER = """
import sys
from pathlib import Path
from cpod_keystore.folder import FolderStore

store = FolderStore(Path(sys.argv[1]))
for turn in range(20000):
    answer = store.acquire(sys.argv[2], sys.argv[3], 60)
    if "receipt" in answer:
        sys.exit(0)
    assert answer["fragment"] == sys.argv[4]
    if turn == 0:
        print("reading", flush=True)
sys.exit(1)
"""


def test_other_processes_see_the_whole_fragment_or_the_receipt_and_their_leases_remain(one):
    racers = [
        subprocess.Popen(
            [sys.executable, "-c", RACER, one.folder, KEY, name, FRAGMENT.hex()], stdout=subprocess.PIPE
        )
        for name in "ab"
    ]
    for racer in racers:
        racer.stdout.readline()
    one.destroy()
    for racer in racers:
        racer.communicate(timeout=60)
    assert [racer.returncode for racer in racers] == [0, 0]
    one.store.release([KEY], "a")
    assert one.store.lease_remaining(KEY) > 0
    one.store.release([KEY], "b")
    assert one.store.lease_remaining(KEY) == 0
