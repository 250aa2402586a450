"""The loss of the catalog, and the way back to it through an old backup."""

import itertools
import math
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from cpod.admin.backup.archive import make_backup
from tests.support.admin import run_admin
from tests.system.faults.audit import ask, search
from tests.system.faults.ledger import clock
from tests.system.faults.processes import Proxy, Stuck
from tests.system.faults.traffic import Client

_MOST_BACKUPS = 12


class Backup(NamedTuple):
    file: Path
    began: float  # It has the keys and values of every write that was stored before this.


class Recovery:
    """`run` runs a command, and returns its report or None."""

    def __init__(self, site, ledger, chance, run):
        self._site, self._ledger, self._chance, self._run = site, ledger, chance, run
        self._endings = itertools.cycle((self._merge, self._restore_newest))
        self.backups = []

    def back_up(self):
        """Adds to the old backups. Those that are kept come from all parts of the run."""
        self.backups.append(self._make_backup())
        if len(self.backups) > _MOST_BACKUPS:
            self.backups.pop(self._chance.randrange(1, _MOST_BACKUPS)).file.unlink()

    def lose_and_recover(self):
        """No other fault and no other command may be under way."""
        for proxy in self._site.proxies:
            proxy.kill(with_upkeep=True)
        self._upkeep()  # A backup from the middle of a rotation can be restored, but not merged.
        old, newest = self._chance.choice(self.backups), self._make_backup()
        self._site.lose_catalog()
        notes = self._restore(old)["notes"]
        self._ledger.count("backups restored after a rotation", any("takes generation" in n for n in notes))
        self._upkeep()
        self._inspect(old, "old-backup")
        next(self._endings)(newest)
        self._upkeep()
        self._inspect(newest, "newest-backup")
        if not any(self._ledger.findings.values()):
            newest.file.unlink()
        for proxy in self._site.proxies:
            proxy.start()

    def _make_backup(self):
        began = clock()
        return Backup(run_admin(self._site.home, make_backup), began)

    def _restore(self, backup, *options):
        return self._require("restore", backup.file, "--yes", *options, without="losses")

    def _restore_newest(self, backup):
        self._restore(backup)
        self._ledger.count("newest backups restored")

    def _merge(self, backup):
        merged = self._require("restore", backup.file, "--merge", without="problems")
        self._ledger.count("newest backups merged")
        self._ledger.count("key pages merged", merged["pages"])

    def _upkeep(self):
        return self._require("upkeep", without="errors")

    def _require(self, *command, without):
        report = self._run(*command)
        if report is None or report.get(without, True):
            raise Stuck(f"In a recovery, cpod {' '.join(map(str, command))} reported {report}")
        return report

    def _inspect(self, backup, name):
        """Reads and searches through a proxy that the traffic does not know."""
        proxy = Proxy(name, self._site.launch)
        proxy.start()
        try:
            with closing(Client(self._site, proxy, self._ledger, None, knows_until=backup.began)) as client:
                for kind in self._site.kinds:
                    self._inspect_kind(client, kind, backup)
        finally:
            proxy.kill(with_upkeep=True)

    def _inspect_kind(self, client, kind, backup):
        ledger = self._ledger
        writes = map(
            ledger.writes.get, sorted(ask(client, kind, f"{kind.stamp_field} LIKE '{ledger.prefix}%'"))
        )
        contained = [write for write in writes if write.stored_by < backup.began]
        kept = [write.stamp for write in contained if not ledger.deletions_of(write)]
        gone = [
            write.stamp
            for write in contained
            if any(each.must_cover(write, math.inf) for each in ledger.deletions_of(write))
        ]
        ledger.count("surviving writes read from a backup", len(kept))
        ledger.count("deleted writes read from a backup", len(gone))
        if kind.searchable:
            found = search(client, kind, kept + gone)
            for stamp in set(kept) - found:
                ledger.find(
                    "lost", kind.value(stamp, kind.searchable), "a search of a backup did not find it"
                )
            for stamp in set(gone) & found:
                ledger.find(
                    "resurrected", kind.value(stamp, kind.searchable), "a search of a backup found it"
                )
