"""Making a new home."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from cpod import tls
from cpod.catalog import Catalog
from cpod.config import Config
from cpod.errors import CpodError
from cpod.home import CONFIG_NAME, Home
from cpod.stores.identity import DeploymentIdentity
from cpod_keystore import disk


def init_home(path: Path, config: Config, key_services: Sequence[str] = ()) -> Home:
    """Creates the settings, catalog, stores and local CA. Nothing that exists is overwritten.

    The stores take the `key_services` in turn, each as NAME:LOCATION or `file`.
    """
    path = path.expanduser().absolute()
    home = Home(path, config.relative_to(path))
    _refuse_existing(path / CONFIG_NAME, home.catalog_file)
    if config.upstream_ca:
        tls.upstream_context(home.config)  # A bad file is better found now than at the first request.
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not any(path.iterdir()):
        path.chmod(0o700)
    # The files are made in a temporary folder, so that a failure leaves nothing in the way of another try.
    with TemporaryDirectory(prefix=".init-", dir=path) as folder:
        staged = Home(Path(folder), config)
        tls.create_local_ca(staged)
        try:
            DeploymentIdentity.create(staged.path, key_services)
            parts = list(staged.path.iterdir())
            _refuse_existing(*(path / part.name for part in parts))
            home.catalog_file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            Catalog.create(home.catalog_url).close()
        except BaseException:
            DeploymentIdentity(staged.path).abandon_stores()
            raise
        for part in parts:
            part.rename(path / part.name)
    disk.write_atomically(path / CONFIG_NAME, config.to_yaml())
    return home


def _refuse_existing(*paths: Path) -> None:
    for path in paths:
        if path.exists() or path.is_symlink():
            raise CpodError(
                f"{path} already exists. `cpod init` overwrites nothing, since a home holds the only keys to "
                "its data. Use that home, or choose another folder with --home."
            )
