"""Sending the recovery kit: the part of the home that is not the catalog, and is safe to copy.

A kit is small, and is sent by itself whenever it has changed. So a rotation gets its new fragments and its
keyring off the machine without a whole backup. It never has the folder of a store whose fragments a copy
would keep alive.
"""

import hashlib
import json
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Literal

from cpod.admin.offsite import kit_format, lost_fragments, recovery_key
from cpod.admin.offsite.destination import Destination, is_offsite, open_destination, write_verified
from cpod.admin.offsite.kit_format import KitName
from cpod.admin.offsite.series import deployment_tag
from cpod.errors import CpodError, Unavailable
from cpod.home import CONFIG_NAME, Home
from cpod.stores.identity import DeploymentIdentity
from cpod_keystore import disk
from cpod_keystore.folder import FolderStore
from cpod_keystore.protocol.formats import Manifest
from cpod_keystore.protocol.statements import Count, Document, Label, MalformedDocument, now
from cpod_keystore.protocol.store import StoreError

STORES_FOLDER = "fragments"
NAMED_FILES_FOLDER = "named"  # In a kit, the files that cpod.yaml names, each under the name of its setting.

_FILES = (CONFIG_NAME, "deployment.key", "stores.json", "rosters.json", recovery_key.RECORD_FILE)
_SENT_FILE = f"{recovery_key.FOLDER}/sent.json"
_OLDER_KITS_KEPT = 4
_LOCK_SECONDS = 300


class SentKit(Document):
    """The last kit that this home sent, or was recovered from."""

    type: Literal["cpod/sent-kit/v1"] = "cpod/sent-kit/v1"
    name: Label
    fingerprint: str = ""  # Of the files that went into it.
    offsite_place: str = ""  # Where it went, if that was off the machine.
    stores: tuple[Label, ...] = ()  # Those whose folders it has.
    is_outranked: bool = False  # Another copy of the home had sent one that is further on.
    keyrings: Count = 0  # The sum of each policy's newest keyring sequence in those folders.


def list_copyable_stores(home: Home) -> list[str]:
    """The embedded stores whose folder a kit has, since destruction reaches every copy of their fragments."""
    identity = DeploymentIdentity(home.path)
    return [
        store.identity.id
        for store in identity.registry().stores
        if not store.endpoint and _may_be_copied(home.path / STORES_FOLDER / store.identity.id)
    ]


def _may_be_copied(folder: Path) -> bool:
    try:
        return FolderStore(folder).may_be_copied()
    except StoreError:
        return False  # It is lost or damaged, which `cpod status` shows.


def list_named_files(home: Home) -> dict[str, Path]:
    """The files that cpod.yaml names, by setting."""
    config = home.config
    files = {
        "upstream_ca": config.upstream_ca,
        "tls.cert": config.tls.cert,
        "tls.key": config.tls.key,
        "tls.client_ca": config.tls.client_ca,
        "timestamps.ca": config.timestamps and config.timestamps.ca,
    }
    return {setting: file for setting, file in files.items() if file}


def read_sent(home: Home) -> SentKit | None:
    try:
        return SentKit.from_json((home.path / _SENT_FILE).read_bytes())
    except (OSError, MalformedDocument):
        return None


def save_sent(home: Home, sent: SentKit) -> None:
    disk.write_atomically(home.path / _SENT_FILE, sent.to_json())


def is_due(home: Home) -> bool:
    """Whether the home has a recovery key, and has changed since its last kit. It reads no secret."""
    if not recovery_key.has_record(home.path):
        return False
    sent = read_sent(home)
    return sent is None or sent.is_outranked or sent.fingerprint != _fingerprint(home)


def require_sent(home: Home, new_key: Manifest | None = None) -> None:
    """Sends the kit if it is due. Raises Unavailable if a recovery would lack something that the home has.

    With `new_key`, only what that key needs counts.
    """
    if not is_due(home):
        return
    send_kit(home)
    sent = read_sent(home)
    if sent and sent.is_outranked and (new_key is None or any(map(new_key.placement_at, sent.stores))):
        raise Unavailable(
            f"Another copy of this home has sent a newer recovery kit to {home.config.backups}. Use that "
            "home, or run `cpod backup --supersede` if this is the one in use. If the stores' folders here "
            "are old copies, recover the home from that kit instead."
        )


def send_if_possible(home: Home) -> None:
    """Sends the kit if it is due. After a failure upkeep tries again, and reports it."""
    with suppress(CpodError):
        require_sent(home)


def send_kit(home: Home) -> bytes:
    """Makes a kit, sends it and reads it back, prunes older ones, and returns it."""
    try:
        with disk.locked(home.path / recovery_key.FOLDER, _LOCK_SECONDS):
            return _send_kit(home, open_home_destination(home))
    except OSError as error:
        raise Unavailable(f"The recovery kit cannot be made: {error}.") from None


def open_home_destination(home: Home) -> Destination:
    """The destination that `backups` names. Raises if it is a folder whose disk is not mounted any more."""
    place, sent = home.config.backups, read_sent(home)
    if sent and sent.offsite_place == str(place) and not is_offsite(home):
        raise Unavailable(
            f"The backups' folder {place} was on another disk, and is on the home's. Mount that disk, or "
            "name another place with `cpod backup --to`."
        )
    return open_destination(place)


def make_kit(home: Home) -> bytes:
    """A kit for a backup that is saved by hand. It is not sent, so the destination may be out of reach."""
    copyable = list_copyable_stores(home)
    return _pack(home, copyable, _read_home(home, copyable), [])[1]


def _pack(
    home: Home, copyable: list[str], files: Mapping[str, bytes], existing: list[KitName]
) -> tuple[KitName, bytes]:
    identity, record = DeploymentIdentity(home.path), recovery_key.read_record(home.path)
    stores, sent = identity.registry().stores, read_sent(home)
    own = kit_format.parse_names([sent.name] if sent else [])
    # Progress also falls when a key is withdrawn or a folder is lost. Only old copies forget a keyring.
    has_gone_back = sent and set(sent.stores) <= set(copyable) and _count_keyrings(files) < sent.keyrings
    name = KitName(
        deployment_tag(record.deployment_key),
        max([len(stores), *(each.stores for each in own)]),
        max([_measure_progress(files), *(each.progress for each in own if not has_gone_back)]),
        max((each.serial for each in (*existing, *own)), default=0) + 1,
        secrets.token_hex(3),
    )
    return name, kit_format.pack_kit(name, now(), record, files, identity.sign)


def _send_kit(home: Home, destination: Destination) -> bytes:
    fingerprint = _fingerprint(home)  # First, so that a change from here on makes the next kit due.
    tag = deployment_tag(recovery_key.read_record(home.path).deployment_key)
    existing = kit_format.parse_names(destination.names(), tag)
    copyable = list_copyable_stores(home)
    _refuse_to_leave_out_stores(home, copyable)
    files = _read_home(home, copyable)
    name, kit = _pack(home, copyable, files, existing)
    write_verified(destination, str(name), kit)
    sent = SentKit(
        name=str(name),
        fingerprint=fingerprint,
        offsite_place=str(home.config.backups) if is_offsite(home) else "",
        stores=tuple(copyable),
        is_outranked=bool(copyable) and any(each > name for each in existing),
        keyrings=_count_keyrings(files),
    )
    save_sent(home, sent)
    # The kits that were there when a store lost a fragment may have its only copy.
    spared = _OLDER_KITS_KEPT + 1 if lost_fragments.list_lost(files) else 0
    with suppress(Unavailable):  # The credentials may be such that they cannot delete.
        for older in [each for each in existing if each < name][spared:-_OLDER_KITS_KEPT]:
            destination.remove(str(older))
    return kit


def _refuse_to_leave_out_stores(home: Home, copyable: list[str]) -> None:
    """Raises if a store's folder has gone since the last kit, which may then have its only copy."""
    sent, serving = read_sent(home), DeploymentIdentity(home.path).in_service()
    if sent and (gone := [each.id for each in serving if each.id in sent.stores and each.id not in copyable]):
        raise Unavailable(
            f"A new recovery kit would lack {', '.join(gone)}, whose folder cannot be read. Put it back, or "
            "retire it with `cpod store retire`."
        )


def _count_keyrings(files: Mapping[str, bytes]) -> int:
    return _measure_progress({path: content for path, content in files.items() if path.endswith(".header")})


def _measure_progress(files: Mapping[str, bytes]) -> int:
    """A count that grows with each generation, keyring, destruction, schedule and roster at the stores.

    It does not depend on a clock or on who sends last, so a stale copy of the home cannot make the newest
    kit.
    """
    counts: dict[str, int] = {}
    for path, content in files.items():
        if not path.startswith(f"{STORES_FOLDER}/"):
            continue
        item, count = path.split("/", 2)[2], 0
        with suppress(ValueError, KeyError, TypeError):
            if item.endswith(".manifest"):
                # Stores archive their old keys, so only each policy's newest are counted, by their numbers.
                manifest = json.loads(content)
                item, count = f"keys of {manifest['policy_id']}", int(manifest["generation"])
                if f"{path.removesuffix('manifest')}receipt" in files:
                    counts[f"destroyed {item}"] = max(count, counts.get(f"destroyed {item}", 0))
            elif item.endswith(".header"):
                item, count = item.rpartition("/")[0], int(json.loads(content)["sequence"])
            elif item.startswith("policies/"):
                count = int(json.loads(content)["term"]["sequence"])
            elif item == "rosters.json":
                count = len(json.loads(content)["rosters"])
        counts[item] = max(count, counts.get(item, 0))
    return sum(counts.values())


def _read_home(home: Home, copyable: list[str]) -> dict[str, bytes]:
    """The files of a kit, by their paths in it."""
    files = {path: file.read_bytes() for path, file in _list_home_files(home).items()}
    for store in copyable:
        try:
            copy = FolderStore(home.path / STORES_FOLDER / store).backup() or {}
        except StoreError as error:
            raise Unavailable(f"The recovery kit cannot be made. {store}: {error}.") from None
        files |= {f"{STORES_FOLDER}/{store}/{path}": content for path, content in copy.items()}
    return files


def _list_home_files(home: Home) -> dict[str, Path]:
    paths = [*_FILES, *(f"tls/{file.name}" for file in sorted((home.path / "tls").glob("[!.]*")))]
    files = {path: home.path / path for path in paths}
    files |= {f"{NAMED_FILES_FOLDER}/{setting}": file for setting, file in list_named_files(home).items()}
    return {path: file for path, file in files.items() if file.is_file()}


def _fingerprint(home: Home) -> str:
    files = list(_list_home_files(home).values())
    for store in list_copyable_stores(home):
        found = sorted((home.path / STORES_FOLDER / store).rglob("[!.]*"))
        files += (each for each in found if each.parent.name != "leases" and each.is_file())
    digest = hashlib.sha256(repr(home.config.backups).encode())
    for file in files:
        with suppress(FileNotFoundError):
            status = file.stat()
            digest.update(repr((file.name, status.st_ino, status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()
