"""Finding the newest backup and the newest kit at a URL, in a folder or from a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

from cpod.admin.backup import archive
from cpod.admin.offsite import kit_format, series
from cpod.admin.offsite.destination import Destination, open_destination
from cpod.admin.offsite.kit_format import Kit, KitName
from cpod.admin.offsite.recovery_key import RecoveryKey
from cpod.config import check_backups_place
from cpod.errors import CpodError
from cpod.home import Home
from cpod.stores.identity import DeploymentIdentity


@dataclass(frozen=True, slots=True)
class ChosenBackup:
    """A backup on this machine's disk, and what there is to say about choosing it."""

    file: Path
    name: str
    damaged: list[str] = field(default_factory=list)  # The names of newer ones that cannot be used.
    beside: list[series.BackupName] = field(
        default_factory=list
    )  # The deployment's others, if none was named.


@dataclass(frozen=True, slots=True)
class Source:
    """A destination to restore from, and the one backup in it that was named, if any."""

    place: Path | str
    name: str | None = None

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            place = check_backups_place(text)
        except ValueError as error:
            raise CpodError(f"The place to restore from {error}.") from None
        if isinstance(place, str):
            parent, _, name = place.rpartition("/")
            return cls(parent, name) if name.endswith(series.SUFFIX) else cls(place)
        path = place.expanduser().absolute()
        if not path.exists():
            raise CpodError(f"There is no file or folder {path}.")
        return cls(path) if path.is_dir() else cls(path.parent, path.name)

    @contextmanager
    def fetched(self, name: str, scratch: Path) -> Iterator[Path]:
        """One of its files, which is downloaded into a temporary folder in `scratch` if need be."""
        if isinstance(self.place, Path):
            yield self.place / name
            return
        with TemporaryDirectory(prefix=".restoring-", dir=scratch) as folder:
            file = Path(folder) / name
            with file.open("wb") as out:
                out.writelines(open_destination(self.place).read(name))
            yield file

    @contextmanager
    def newest_backup(self, home: Home) -> Iterator[ChosenBackup]:
        """The named backup, or else the deployment's newest that is intact."""
        if self.name:
            with self.fetched(self.name, home.path) as file:
                yield ChosenBackup(file, self.name)
            return
        names = open_destination(self.place).names()
        tag = series.deployment_tag(DeploymentIdentity(home.path).trust().deployment_key)
        numbered, damaged = series.parse_names(names, tag), list[str]()
        dated = [name for name in names if name.endswith(series.SUFFIX) and name[0].isdigit()]
        for name in reversed([*dated, *map(str, numbered)]):
            with self.fetched(name, home.path) as file:
                if archive.is_intact(home, file, None if name in dated else name):
                    yield ChosenBackup(file, name, damaged, numbered)
                    return
            damaged.append(name)
        if damaged:
            raise CpodError(f"Every backup in {self.place} is damaged, or is another deployment's.")
        raise CpodError(f"{self.place} has no backup of this deployment.")


def find_newest_kit(
    destination: Destination, key: RecoveryKey, than: Kit | None = None
) -> tuple[Kit | None, list[KitName]]:
    """The newest kit that the key opens, which may be `than`, and the newer ones that it does not."""
    names = kit_format.parse_names(destination.names(), than.name.deployment if than else None)
    unopened: list[KitName] = []
    for name in reversed(names):
        if than and name <= than.name:
            break
        kit = kit_format.open_kit(_read_kit(destination, name), key)
        if kit and kit.name == name:  # Or an old kit could be given a new name.
            return kit, [each for each in unopened if each.deployment == name.deployment]
        unopened.append(name)
    return than, unopened


def open_older_kits(destination: Destination, key: RecoveryKey, than: KitName) -> Iterator[Kit]:
    """The deployment's earlier kits that the key opens, newest first."""
    for name in reversed(kit_format.parse_names(destination.names(), than.deployment)):
        if name < than and (kit := kit_format.open_kit(_read_kit(destination, name), key)):
            yield kit


def _read_kit(destination: Destination, name: KitName) -> bytes:
    content = bytearray()
    for chunk in destination.read(str(name)):
        content += chunk
        if len(content) > kit_format.MAX_BYTES:
            return b""
    return bytes(content)
