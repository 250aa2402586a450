"""A `World` whose stores and catalog suffer what happens to real ones."""

import time
from contextlib import contextmanager

from cpod.admin import upkeep
from cpod.admin.backup.archive import make_backup
from cpod.admin.backup.merge import merge_backup
from cpod.admin.backup.restore import stage_restore
from cpod.catalog import Catalog
from cpod.stores.identity import DeploymentIdentity
from cpod_keystore.folder import FolderStore
from tests.support.admin import run_admin
from tests.support.erasure import World


class Site(World):
    """A home whose stores can be taken down, lose fragments or have their clocks moved."""

    def store(self, number):
        return self.home.path / "fragments" / f"store-{number}"

    @contextmanager
    def down(self, *numbers):
        for number in numbers:
            self.store(number).rename(self.folder / f"away-{number}")
        yield
        for number in numbers:
            (self.folder / f"away-{number}").rename(self.store(number))

    def lose_fragments(self, *numbers):
        for number in numbers:
            next(self.store(number).rglob("*.fragment")).unlink()

    def pass_days(self, days, numbers=range(1, 6)):
        for number in numbers:
            FolderStore(self.store(number), clock=lambda: time.time() + days * 86400).enforce()

    def change(self, command):
        return run_admin(self.home, command, ["p"])[0]

    def move_to_other_stores(self):
        self.apply("key: {fragments: {k: 2, n: 3}}")
        self.rotate()
        for number in (1, 2, 3):
            DeploymentIdentity(self.home.path).retire_store(f"store-{number}")

    def lose_the_policy(self):
        """As a restore of a backup from before it does."""
        self.home.catalog_file.unlink()
        Catalog.create(self.home.catalog_url).close()

    def upkeep(self):
        return run_admin(self.home, upkeep.run_upkeep)

    def backup(self):
        return run_admin(self.home, make_backup)

    def restore(self, backup, *, force=False):
        """Loses the catalog, and restores a backup. Returns what the restore found."""
        for file in self.home.path.glob("catalog.db*"):
            file.unlink()
        with stage_restore(self.home, backup) as staged:
            staged.replace_catalog(force=force)
        return staged.findings

    def merge(self, backup, **options):
        return run_admin(self.home, merge_backup, backup, **options)
