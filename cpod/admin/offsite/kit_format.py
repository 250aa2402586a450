"""A recovery kit's bytes and name. No I/O.

A kit is a tar.gz, encrypted with age to the recovery key. Its first member is a signed list of the others.
"""

import gzip
import hashlib
import re
import tarfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from io import BytesIO
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from cpod.admin.offsite.recovery_key import RecoveryKey, RecoveryKeyRecord
from cpod.errors import CpodError
from cpod_keystore.protocol.statements import Hex32, Label, Statement, Time

SUFFIX = ".cpod-kit"
MAX_BYTES = 2**30  # Both packed and unpacked.

_CONTENTS = "kit.json"
_NAME = re.compile(
    r"kit-([0-9a-f]{8})-(\d{3,})\.(\d{9,})\.(\d{9,})-([0-9a-f]{6})" + re.escape(SUFFIX), re.ASCII
)

# No part starts with a dot, so none leads out of the home.
_Path = Annotated[str, Field(pattern=r"^[^./\x00][^/\x00]*(/[^./\x00][^/\x00]*)*$", max_length=1024)]


class KitName(NamedTuple):
    """The parts of a kit's name. One deployment's names sort as their contents do."""

    deployment: str
    stores: int  # How many the home lists. None is ever removed.
    progress: int  # How much has happened at the stores whose folders it has.
    serial: int  # Orders kits that are equal in those.
    nonce: str  # Two machines may send kits at once.

    def __str__(self) -> str:
        return (
            f"kit-{self.deployment}-{self.stores:03}.{self.progress:09}.{self.serial:09}-{self.nonce}{SUFFIX}"
        )


class KitContents(Statement):
    """The signed list of a kit's files, by their paths in the home."""

    type: Literal["cpod/kit/v1"] = "cpod/kit/v1"
    name: Label
    created_at: Time
    recovery_key: RecoveryKeyRecord
    files: dict[_Path, Hex32]


@dataclass(frozen=True, slots=True, repr=False)
class Kit:
    """A kit that has been decrypted and found authentic."""

    name: KitName
    contents: KitContents
    files: Mapping[str, bytes]


def parse_names(names: Iterable[str], deployment: str | None = None) -> list[KitName]:
    """Those that are kits, of one deployment if it is given, oldest first."""
    return sorted(
        KitName(found[1], int(found[2]), int(found[3]), int(found[4]), found[5])
        for name in names
        if (found := _NAME.fullmatch(name)) and deployment in (None, found[1])
    )


def pack_kit(
    name: KitName,
    created_at: str,
    record: RecoveryKeyRecord,
    files: Mapping[str, bytes],
    sign: Callable[[KitContents], KitContents],
) -> bytes:
    digests = {path: hashlib.sha256(content).hexdigest() for path, content in files.items()}
    contents = KitContents(name=str(name), created_at=created_at, recovery_key=record, files=digests)
    packed, first_with = BytesIO(), dict[bytes, str]()
    with tarfile.open(fileobj=packed, mode="w:gz", compresslevel=1) as archive:
        for path, content in {_CONTENTS: sign(contents).to_json().encode(), **files}.items():
            member = tarfile.TarInfo(path)
            member.mode = 0o600
            # Every store has the same keyrings, which are most of a kit.
            if (first := first_with.setdefault(content, path)) != path:
                member.type, member.linkname = tarfile.LNKTYPE, first
            else:
                member.size = len(content)
            archive.addfile(member, BytesIO(content))
        if archive.offset > MAX_BYTES - 2**20:
            raise CpodError(
                f"A recovery kit holds at most {MAX_BYTES // 2**20:,} MiB, and the home has more."
            )
    return record.encrypt(packed.getvalue())


def open_kit(encrypted: bytes, key: RecoveryKey) -> Kit | None:
    """The kit, or None if it is damaged, is for another key, or is not the endorsed deployment's."""
    if (packed := key.decrypt(encrypted)) is None:
        return None
    try:
        with gzip.open(BytesIO(packed)) as unpacked:
            plain = unpacked.read(MAX_BYTES)
        with tarfile.open(fileobj=BytesIO(plain), mode="r:") as archive:
            members = (plain[each.offset_data : each.offset_data + each.size] for each in archive)
            contents = KitContents.from_json(next(members, b""))
            record = contents.recovery_key
            if not (key.has_made(record) and contents.is_signed_by(record.deployment_key)):
                return None
            by_digest = {hashlib.sha256(content).hexdigest(): content for content in members}
        (name,) = parse_names([contents.name])
        return Kit(name, contents, {path: by_digest[digest] for path, digest in contents.files.items()})
    except (tarfile.TarError, zlib.error, OSError, EOFError, KeyError, ValueError):
        return None
