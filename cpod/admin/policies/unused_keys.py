"""Removing the keys that a failed `cpod policy apply` has left at the stores.

A key that the catalog lacks may belong to a newer copy of the catalog, so that alone shows nothing. Instead,
an apply writes a note in the home before it places its keys, and removes the note just *before* it commits.
So no catalog has ever had the keys of a note whose apply has ended.
"""

import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from cpod.admin.context import AdminContext
from cpod.catalog.policies import list_policies
from cpod.errors import CpodError, Unavailable
from cpod.home import Home
from cpod.stores.cluster import FragmentState, StoreCluster
from cpod_keystore import disk
from cpod_keystore.protocol.formats import Manifest
from cpod_keystore.protocol.statements import Document, Hex32, Label, MalformedDocument

_FOLDER = "new-keys"  # An apply that has keys to place holds the lock on it.
_LOCK_SECONDS = 900
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_GONE = (FragmentState.MISSING, FragmentState.DESTROYED)


class _Note(Document):
    """The keys that one apply is about to place."""

    type: Literal["cpod/new-keys/v1"] = "cpod/new-keys/v1"
    stamp: Label  # In a copy of the home the note means nothing, since the original may have committed.
    key_ids: dict[Label, Hex32]  # By policy id.


@dataclass(slots=True)
class Removal:
    """What was done about unused keys, in sentences for a person."""

    done: list[str] = field(default_factory=list)
    left: list[str] = field(default_factory=list)


@contextmanager
def noting_new_keys(home: Home, key_ids: Mapping[str, str]) -> Iterator[Callable[[], None]]:
    """Notes the keys, by policy id, that the block will place. Call what it yields before committing them."""
    folder = home.path / _FOLDER
    file = folder / f"{secrets.token_hex(8)}.json"

    def keep_keys() -> None:
        if file.exists():
            file.unlink()
            disk.sync_folder(folder)

    with ExitStack() as stack:
        try:
            if key_ids:
                folder.mkdir(mode=0o700, exist_ok=True)
                stack.enter_context(disk.locked(folder, _LOCK_SECONDS))
                disk.write_atomically(file, _Note(stamp=_stamp_of(home), key_ids=dict(key_ids)).to_json())
        except TimeoutError:
            raise CpodError("Another process is still applying policies. Wait for it, or end it.") from None
        except OSError:
            pass  # With PostgreSQL and custodians, the home may be read-only.
        yield keep_keys


def list_notes(home: Home) -> list[Path]:
    return sorted((home.path / _FOLDER).glob("[!.]*.json"))


def remove_unused_keys(context: AdminContext) -> Removal:
    """Has the stores withdraw the keys of failed applies. It does nothing while an apply is under way."""
    home, removal = context.home, Removal()
    if not list_notes(home):
        return removal
    try:
        with suppress(TimeoutError), disk.locked(home.path / _FOLDER, 0):
            for file in list_notes(home):
                if _withdraw_keys(context.cluster, _list_unused(context, file), removal):
                    file.unlink()
    except OSError as error:
        raise CpodError(f"The folder {home.path / _FOLDER} cannot be used: {error.strerror}.") from None
    return removal


def _list_unused(context: AdminContext, file: Path) -> Mapping[str, str]:
    """The keys of a note, by policy id. There are none if there is any sign that its apply went on."""
    try:
        note = _Note.from_json(file.read_bytes())
    except MalformedDocument:
        return {}
    with context.catalog.read() as db:
        in_use = {row.key_id for row in list_policies(db)}
    # A file system that is rolled back to a snapshot has the note again, with a matching stamp.
    is_valid = note.stamp == _stamp_of(context.home) and in_use.isdisjoint(note.key_ids.values())
    return note.key_ids if is_valid else {}


def _withdraw_keys(cluster: StoreCluster, key_ids: Mapping[str, str], removal: Removal) -> bool:
    """Returns whether no store has any of the keys any more."""
    if not key_ids:
        return True

    def list_placed(all_with_n: int | None = None) -> list[Manifest]:
        placed = cluster.list_recent_keys(list(key_ids), all_with_n=all_with_n)
        return [
            key
            for key in placed
            if key.key_id == key_ids.get(key.policy_id)
            and not all(state in _GONE for state in cluster.fragment_states(key).values())
        ]

    found = list_placed()
    for key in found:
        cluster.withdraw(key)
    try:
        kept = list_placed(all_with_n=1)
    except Unavailable as outage:
        removal.left.append(f"A store may have an unused key of a failed `cpod policy apply`. {outage}")
        return False
    removal.done += (
        f"{key.policy}: removed the unused key that a failed `cpod policy apply` had left."
        for key in found
        if key not in kept
    )
    removal.left += (
        f"{key.policy}: a store has kept the unused key that a failed `cpod policy apply` had left. The "
        "policy's next rotation or its revocation destroys it."
        for key in kept
    )
    return not kept


def _stamp_of(home: Home) -> str:
    """A text that differs in every copy of the home.

    No tool that copies files can copy an inode's time of change. An image of the disk has that too, but a
    machine must be started from it.
    """
    status = (home.path / "deployment.key").stat()
    boot = _BOOT_ID.read_text().strip() if _BOOT_ID.exists() else ""
    return f"{status.st_ino}-{status.st_ctime_ns}-{boot}"
