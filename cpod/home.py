"""The home: the folder that contains one deployment's settings and state."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Self
from urllib.parse import quote, unquote

from cpod.arguments import check_public_methods
from cpod.config import POSTGRES_PREFIXES, SQLITE_PREFIX, Config
from cpod.errors import CpodError
from cpod.files.textfile import read_text

CONFIG_NAME = "cpod.yaml"


@check_public_methods
@dataclass(frozen=True, slots=True)
class Home:
    """A deployment's folder, together with the settings read from its cpod.yaml.

    It says where the deployment's files and its catalog are. It connects to nothing, so it need not be
    closed.
    """

    path: Path
    config: Config

    @classmethod
    def open(cls, path: PathLike[str] | str) -> Self:
        """Reads the home at `path`. Relative file names in its settings are taken to start there."""
        path = Path(path).expanduser().absolute()
        file = path / CONFIG_NAME
        if not file.exists():
            raise CpodError(
                f"{path} is not a cpod home: it has no {CONFIG_NAME}. "
                "Run `cpod init --upstream URL`, or choose a home with --home or $CPOD_HOME."
            )
        return cls(path, Config.from_yaml(read_text(file), str(file)).relative_to(path))

    @property
    def postgres_url(self) -> str | None:
        """The URL of the catalog if that is in PostgreSQL, or None if it is a SQLite file."""
        url = self.config.catalog
        return url if url and url.startswith(POSTGRES_PREFIXES) else None

    @property
    def catalog_file(self) -> Path:
        """The path of the SQLite catalog. It is not used if there is a `postgres_url`."""
        url = None if self.postgres_url else self.config.catalog
        return self.path / unquote((url or "catalog.db").removeprefix(SQLITE_PREFIX))

    @property
    def catalog_url(self) -> str:
        """The URL of the catalog, in either kind of database."""
        return self.postgres_url or SQLITE_PREFIX + quote(str(self.catalog_file))

    @property
    def ca_file(self) -> Path:
        """The CA certificate that clients trust, unless the settings name a certificate for the proxy."""
        return self.path / "tls" / "ca.pem"
