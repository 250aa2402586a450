"""The place where backups and recovery kits are kept: a folder, or a prefix in an object store."""

import hashlib
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from io import BytesIO
from pathlib import Path
from typing import BinaryIO, Protocol

from cpod.config import is_object_store_url
from cpod.errors import CpodError, Unavailable
from cpod.home import Home
from cpod_keystore import disk

_CHUNK_BYTES = 8 * 2**20


class Destination(Protocol):
    """Named files that appear whole or not at all. Every method raises Unavailable if it cannot be done."""

    def names(self) -> list[str]: ...

    def write(self, name: str, content: BinaryIO) -> None: ...

    def read(self, name: str) -> Iterator[bytes]: ...

    def remove(self, name: str) -> None: ...


def open_destination(place: Path | str) -> Destination:
    if isinstance(place, str) and is_object_store_url(place):
        return _ObjectStore(place)
    return _Folder(Path(place))


def is_outside_home(home: Home) -> bool:
    """Whether `backups` names a place that outlasts the home's folder."""
    place = home.config.backups
    return isinstance(place, str) or not place.resolve().is_relative_to(home.path.resolve())


def is_offsite(home: Home) -> bool:
    """Whether `backups` names an object store, or a folder on another file system than the home's."""
    place = home.config.backups
    if isinstance(place, str):
        return True
    nearest = next(folder for folder in (place, *place.parents) if os.path.exists(folder))  # noqa: PTH110
    return nearest.stat().st_dev != home.path.stat().st_dev


def write_verified(destination: Destination, name: str, content: BinaryIO | bytes) -> None:
    """Writes a file, and reads it back. One that comes back different is removed."""
    file = BytesIO(content) if isinstance(content, bytes) else content
    sent, received = hashlib.file_digest(file, "sha256"), hashlib.sha256()  # type: ignore[arg-type]
    file.seek(0)
    destination.write(name, file)
    for chunk in destination.read(name):
        received.update(chunk)
    if received.digest() != sent.digest():
        destination.remove(name)
        raise Unavailable(f"What {destination} returned as {name} is not what was written.")


class _Folder:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def __str__(self) -> str:
        return str(self._folder)

    def names(self) -> list[str]:
        with self._explained():
            return sorted(file.name for file in self._folder.iterdir()) if self._folder.exists() else []

    def write(self, name: str, content: BinaryIO) -> None:
        with self._explained():
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with disk.replacing(self._folder / name) as file:
                shutil.copyfileobj(content, file)

    def read(self, name: str) -> Iterator[bytes]:
        with self._explained(), (self._folder / name).open("rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                yield chunk

    def remove(self, name: str) -> None:
        with self._explained():
            (self._folder / name).unlink(missing_ok=True)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise Unavailable(f"The backups' folder {self} cannot be used: {error.strerror}.") from None


class _ObjectStore:
    """S3, Google Cloud Storage or Azure. obstore takes the credentials from the environment."""

    def __init__(self, url: str) -> None:
        self._url = url
        try:
            from obstore.store import from_url
        except ImportError:
            raise CpodError(f"{url} needs its library. Install cpod[object-store].") from None
        endpoints = (os.environ.get(name, "") for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT"))
        is_plain = url.startswith("s3:") and any(each.lower().startswith("http:") for each in endpoints)
        if is_plain and "AWS_ALLOW_HTTP" not in os.environ:
            raise Unavailable(
                f"The endpoint for {url} has no TLS. To use it anyway, set AWS_ALLOW_HTTP=true."
            )
        with self._explained():
            self._store = from_url(
                url, retry_config={"max_retries": 3, "retry_timeout": timedelta(seconds=30)}
            )

    def __str__(self) -> str:
        return self._url

    def names(self) -> list[str]:
        with self._explained():
            return sorted(each["path"] for each in self._store.list_with_delimiter()["objects"])

    def write(self, name: str, content: BinaryIO) -> None:
        with self._explained():
            self._store.put(name, content, chunk_size=_CHUNK_BYTES, max_concurrency=2)

    def read(self, name: str) -> Iterator[bytes]:
        # In ranges, because the client's time limit is for a whole request.
        with self._explained():
            size = self._store.head(name)["size"]
            for start in range(0, size, _CHUNK_BYTES):
                yield bytes(self._store.get_range(name, start=start, end=min(size, start + _CHUNK_BYTES)))

    def remove(self, name: str) -> None:
        with self._explained():
            self._store.delete(name)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from obstore.exceptions import BaseError

        try:
            yield
        except (BaseError, OSError, ValueError) as error:
            # A request's query may carry a signature, and the reply's body an access key's id.
            reason = re.sub(r"\?\S+", "", str(error).partition("\n")[0].partition("<")[0])[:300].rstrip(":. ")
            advice = "Check the bucket and the credentials."
            if "error sending request" in reason:
                reason, advice = "no answer came", "Check the network, and the service's address."
            raise Unavailable(f"The backups at {self} cannot be reached: {reason}. {advice}") from None
