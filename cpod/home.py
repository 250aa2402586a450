"""The folder that holds one deployment's state."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self
from urllib.parse import quote, unquote

from cpod.config import POSTGRES_PREFIXES, SQLITE_PREFIX, Config
from cpod.errors import CpodError
from cpod.files.textfile import read_text

CONFIG_NAME = "cpod.yaml"


@dataclass(frozen=True, slots=True)
class Home:
    path: Path
    config: Config

    @classmethod
    def open(cls, path: Path | str) -> Self:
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
        url = self.config.catalog
        return url if url and url.startswith(POSTGRES_PREFIXES) else None

    @property
    def catalog_file(self) -> Path:
        """Where a SQLite catalog is. It means nothing if there is a `postgres_url`."""
        url = None if self.postgres_url else self.config.catalog
        return self.path / unquote((url or "catalog.db").removeprefix(SQLITE_PREFIX))

    @property
    def catalog_url(self) -> str:
        return self.postgres_url or SQLITE_PREFIX + quote(str(self.catalog_file))

    @property
    def ca_file(self) -> Path:
        """The certificate that clients trust, unless the operator has configured their own."""
        return self.path / "tls" / "ca.pem"
