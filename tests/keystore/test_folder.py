import itertools
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest

from cpod_keystore import disk
from cpod_keystore.folder import FolderStore
from cpod_keystore.protocol.formats import Attestation, LeasesEnded
from cpod_keystore.protocol.statements import public_hex
from cpod_keystore.protocol.store import StoreError
from tests.support.stocked import DEPLOYMENT, FRAGMENT, KEY, STRANGER, Stocked


@pytest.fixture
def one(tmp_path):
    return Stocked(tmp_path / "one")


def test_a_fragment_is_in_one_private_file_and_comes_with_a_lease(one):
    assert one.copies() == [one.file]
    assert one.copies(FRAGMENT[:16]) == one.copies(FRAGMENT[:16].hex().encode()) == []
    assert all(path.stat().st_mode & 0o077 == 0 for path in one.folder.rglob("*"))
    assert one.store.acquire(KEY, "../holder", 60) == {"fragment": FRAGMENT.hex()}
    one.store.renew([KEY], "../holder", 1)
    one.store.release([KEY], "another holder")
    assert 50 < one.store.lease_remaining(KEY) <= 60
    one.store.release([KEY], "../holder")
    assert one.store.lease_remaining(KEY) == 0


def test_destruction_syncs_three_passes_over_the_same_file(one, tmp_path, monkeypatch):
    link = tmp_path / "link"
    link.hardlink_to(one.file)
    passes, fsync = [], os.fsync

    def watch(descriptor):
        fsync(descriptor)
        if os.fstat(descriptor).st_ino == link.stat().st_ino:
            passes.append(link.read_bytes())

    monkeypatch.setattr(os, "fsync", watch)
    assert one.destroy().attests(one.manifest, public_hex(DEPLOYMENT))
    ones, noise, zeros = passes
    assert (ones, zeros) == (b"\xff" * len(one.sealed), bytes(len(one.sealed)))
    assert len(noise) == len(one.sealed) and len(set(noise)) > 50 and noise != one.sealed
    assert {file.suffix for file in one.file.parent.iterdir()} == {
        ".manifest",
        ".holders",
        ".order",
        ".receipt",
    }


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
        link = tmp_path / f"link{step}"
        link.hardlink_to(one.file)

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
        if one.file.with_suffix(".order").exists():
            assert one.store.renew([KEY], "holder", 5)["leased"] == {}
        assert one.destroy().attests(one.manifest, public_hex(DEPLOYMENT))
        assert link.read_bytes() == bytes(len(one.sealed))
    assert step >= 10


def test_a_destroyed_key_is_never_taken_back(one):
    receipt = one.destroy()
    with pytest.raises(StoreError, match="never taken back"):
        one.store.put(one.manifest.to_dict(), FRAGMENT.hex())
    one.file.write_bytes(one.sealed)
    assert one.store.acquire(KEY, "holder", 5) == {"receipt": receipt.to_dict()}
    assert one.store.renew([KEY], "holder", 5) == {"leased": {}, "receipts": {KEY: receipt.to_dict()}}
    assert one.destroy() == receipt
    assert one.copies() == []


@pytest.mark.parametrize("content", [None, b"", b"junk", bytes(256)], ids=["gone", "empty", "junk", "zeros"])
def test_no_receipt_until_the_real_fragment_is_found(one, content):
    one.file.unlink()
    if content is not None:
        one.file.write_bytes(content)
    for _ in range(2):
        with pytest.raises(StoreError, match="missing or damaged"):
            one.destroy()
    one.file.write_bytes(one.sealed)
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
    assert one.file.read_bytes() == one.sealed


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
for attempt in range(20000):
    answer = store.acquire(sys.argv[2], sys.argv[3], 60)
    if "receipt" in answer:
        sys.exit(0)
    assert answer["fragment"] == sys.argv[4]
    if attempt == 0:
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


def test_a_frozen_process_with_the_lock_is_an_outage_that_ends(one, monkeypatch):
    monkeypatch.setattr("cpod_keystore.folder.LOCK_SECONDS", 0.05)
    with disk.locked(one.folder), pytest.raises(StoreError, match="kept it locked"):
        one.store.inspect(KEY)
    assert one.store.inspect(KEY)["holding"] == "held"


def test_putting_again_leaves_a_good_copy_alone_and_mends_a_damaged_one(one):
    one.put(one.manifest)
    assert one.file.read_bytes() == one.sealed
    for at in range(0, len(one.sealed), 20):
        one.file.write_bytes(one.sealed[:at] + bytes([one.sealed[at] ^ 1]) + one.sealed[at + 1 :])
        assert one.store.inspect(KEY) == {"holding": "corrupt"}
    one.file.write_bytes(one.sealed * 2)
    one.put(one.manifest)
    assert one.store.acquire(KEY, "holder", 5) == {"fragment": FRAGMENT.hex()}


def test_without_its_passphrase_a_store_neither_serves_nor_takes_a_fragment_for_damaged(tmp_path):
    one = Stocked(tmp_path / "one", passphrase="correct horse battery")
    assert one.store.needs_passphrase() and not (one.folder / "store.key").exists()
    for passphrase, cause in [(None, "locked"), ("wrong horse battery", "not the one")]:
        one.store = FolderStore(one.folder, passphrase=passphrase)
        for call in (one.store.unlock, one.destroy):
            with pytest.raises(StoreError, match=cause):
                call()
    assert one.file.read_bytes() == one.sealed
    one.store = FolderStore(one.folder, passphrase="correct horse battery")
    assert one.destroy().attests(one.manifest, public_hex(DEPLOYMENT))


def test_a_key_file_elsewhere_is_needed_and_is_never_made_again(tmp_path):
    key_file = tmp_path / "elsewhere"
    one = Stocked(tmp_path / "one", key_file=key_file)
    assert key_file.stat().st_mode & 0o077 == 0 and one.copies(key_file.read_bytes()) == []
    key_file.rename(tmp_path / "away")
    with pytest.raises(StoreError, match="cannot be read"):
        FolderStore(one.folder).acquire(KEY, "holder", 5)
    (tmp_path / "away").rename(key_file)
    assert FolderStore(one.folder).acquire(KEY, "holder", 5) == {"fragment": FRAGMENT.hex()}


def test_a_weak_secret_makes_no_store(tmp_path):
    short = tmp_path / "short"
    short.write_bytes(b"secret")
    for choice in (
        {"passphrase": "secret"},
        {"key_file": short},
        {"passphrase": "x" * 20, "key_file": short},
    ):
        with pytest.raises(StoreError):
            FolderStore.create(tmp_path / "one", "one", public_hex(DEPLOYMENT), **choice)
    assert list(tmp_path.iterdir()) == [short]


def test_a_challenge_reports_what_is_on_the_disk(one):
    def state():
        answer = Attestation.from_dict(one.store.challenge(one.manifest.to_dict(), "fresh"))
        assert answer.attests(one.manifest, "fresh") and not answer.attests(one.manifest, "stale")
        return answer.holding

    assert state() == "held"
    one.file.write_bytes(b"junk")
    assert state() == "corrupt"
    one.file.unlink()
    assert state() == "missing"
    one.file.write_bytes(one.sealed)
    one.destroy()
    assert state() == "destroyed"
    one.file.write_bytes(one.sealed)
    assert state() == "held"


@pytest.fixture
def clocks(monkeypatch):
    """The machine's two clocks, as leases see them."""
    now = SimpleNamespace(wall=1e9, up=5000.0)
    monkeypatch.setattr("cpod_keystore.leases.time", SimpleNamespace(time=lambda: now.wall))
    monkeypatch.setattr("cpod_keystore.leases.uptime", lambda: now.up)
    return now


def test_the_end_of_leases_is_signed_only_after_destruction_and_names_the_last_holders(one, clocks):
    for holder, seconds in [("long gone", 1), ("early", 60), ("late", 60), ("cut off", 60)]:
        one.store.acquire(KEY, holder, seconds)
    clocks.wall, clocks.up = clocks.wall + 2, clocks.up + 2
    one.store.release([KEY], "early")
    with pytest.raises(StoreError, match="not been destroyed"):
        one.store.leases_ended(KEY)
    one.destroy()
    one.store.release([KEY], "late")
    with pytest.raises(StoreError, match="still runs"):
        one.store.leases_ended(KEY)
    clocks.wall, clocks.up = clocks.wall + 60, clocks.up + 60
    ended = LeasesEnded.from_dict(FolderStore(one.folder).leases_ended(KEY))
    assert ended.attests(one.manifest) and not ended.attests(one.next_generation())
    assert {last.holder: last.ended for last in ended.holders} == {
        "early": "released",
        "late": "released",
        "cut off": "ran-out",
    }


@pytest.mark.parametrize(
    ("wall", "up", "left"),
    [(1e9 + 1e6, 5010, 50), (1e9 - 1e6, 5010, 50), (1e9 + 1e6, 10, 50), (1e9 + 10, 9e6, 50), (0, 5061, 0)],
    ids=["clock set ahead", "clock set back", "reboot and wrong clock", "another machine", "over"],
)
def test_a_lease_outlasts_a_changed_clock_and_a_reboot(one, clocks, wall, up, left):
    one.store.acquire(KEY, "holder", 60)
    clocks.wall, clocks.up = wall, up
    assert FolderStore(one.folder).lease_remaining(KEY) == left


@pytest.mark.parametrize("name", [".{}.0a1b2c3d", "{}.new"])
def test_the_temporary_file_of_a_killed_write_hides_no_lease(one, clocks, name):
    one.store.acquire(KEY, "holder", 5)
    (file,) = (one.folder / "leases").iterdir()
    shutil.copy(file, file.with_name(name.format(file.name)))
    one.store.renew([KEY], "holder", 60)
    assert one.store.lease_remaining(KEY) == 60
    assert list(file.parent.iterdir()) == [file]


def test_a_custodians_store_syncs_a_lease_before_it_answers(tmp_path, monkeypatch):
    one, synced = Stocked(tmp_path / "one", zone="eu"), []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    one.store.renew([KEY], "holder", 60)
    (lease,) = (one.folder / "leases").iterdir()
    assert synced == [lease.stat().st_ino, lease.parent.stat().st_ino]
    assert one.store.identity().zone == "eu"
