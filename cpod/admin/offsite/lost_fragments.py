"""The fragments that a kit's stores have lost, and taking them from older kits. No I/O.

A store loses fragments when an old copy of its folder is put back. Taking a file from an older kit revives
nothing, since a destruction deletes the fragment's key in the key service.
"""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

from cpod_keystore.protocol.formats import KeyringHeader, Manifest
from cpod_keystore.protocol.statements import MalformedDocument

_KEY_FILE = re.compile(r"fragments/[^/]+/keys/([0-9a-f]{64})\.(\w+)")


class LostFragment(NamedTuple):
    """A fragment of a live key that a store was given, and does not have."""

    store: str
    key_id: str

    def path(self, suffix: str) -> str:
        return f"fragments/{self.store}/keys/{self.key_id}.{suffix}"


def list_lost(files: Mapping[str, bytes]) -> set[LostFragment]:
    """What a kit's stores lack, going by the manifests of those that have their fragment."""
    found = [match for match in map(_KEY_FILE.fullmatch, files) if match]
    ended = {match[1] for match in found if match[2] in ("order", "receipt")}
    manifests = {
        files.get(f"{match[0].removesuffix('fragment')}manifest", b"")
        for match in found
        if match[2] == "fragment" and match[1] not in ended
    }
    placed: set[LostFragment] = set()
    for content in manifests:
        with suppress(MalformedDocument):
            key = Manifest.from_json(content)
            placed.update(LostFragment(place.store, key.key_id) for place in key.placements)
    return {
        each
        for each in placed
        if f"fragments/{each.store}/store.json" in files and not files.get(each.path("fragment"))
    }


def take_from(older: Mapping[str, bytes], lost: Iterable[LostFragment]) -> dict[str, bytes]:
    """An older kit's files of these fragments, with their manifests and their keys' keyrings."""
    paths = []
    for each in lost:
        if not older.get(each.path("fragment")):
            continue
        paths += [each.path("manifest"), each.path("fragment")]
        for path, content in older.items():
            if path.startswith(f"fragments/{each.store}/") and path.endswith(f"/{each.key_id}.header"):
                with suppress(MalformedDocument):
                    digest = KeyringHeader.from_json(content).sha256
                    paths += [path, f"{path.rpartition('/')[0]}/{digest}.content"]
    return {path: older[path] for path in paths if path in older}
