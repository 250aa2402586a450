"""The loss of the catalog or of the whole home, and the way back through backups."""

import itertools
import math
import re
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from cpod.admin.backup.archive import make_backup
from cpod_keystore.protocol.statements import seconds_of
from tests.support.admin import run_admin
from tests.system.faults.audit import ask, search
from tests.system.faults.ledger import clock
from tests.system.faults.processes import Proxy, Stuck
from tests.system.faults.traffic import Client, WrongAnswer

_MOST_BACKUPS = 12
_ERASURES_TRIED = 3  # The latest, after each loss of the home. The audit tries all.


class Backup(NamedTuple):
    file: Path
    began: float  # It has the keys and values of every write that was stored before this.


class Recovery:
    """`run` runs a command, and returns its report or None."""

    def __init__(self, site, ledger, salvager, chance, run):
        self._salvager = salvager
        self._site, self._ledger, self._chance, self._run = site, ledger, chance, run
        self._endings = itertools.cycle((self._merge, self._restore_newest))
        self.backups = []

    def back_up(self):
        """Adds to the old backups. Those that are kept come from all parts of the run."""
        self._keep(self._make_backup())

    def _keep(self, backup):
        self.backups.append(backup)
        if len(self.backups) > _MOST_BACKUPS:
            self.backups.pop(self._chance.randrange(1, _MOST_BACKUPS)).file.unlink()

    def lose_catalog(self):
        """No other fault and no other command may be under way."""
        for proxy in self._site.proxies:
            proxy.kill(with_upkeep=True)
        self._upkeep()  # A backup from the middle of a rotation can be restored, but not merged.
        old, newest = self._chance.choice(self.backups), self._make_backup()
        self._site.lose_catalog()
        notes = self._restore(old)["notes"]
        self._ledger.count("backups restored after a rotation", any("takes generation" in n for n in notes))
        self._upkeep()
        self._inspect(old.began, "old-backup", _list_policies_missing_pages(notes))
        next(self._endings)(newest)
        self._upkeep()
        self._inspect(newest.began, "newest-backup")
        self._keep(newest)
        self._start_proxies()

    def lose_home(self):
        """A command may be under way, and no other fault."""
        site, knows_until = self._site, clock()
        site.lose_home()
        report = self._recover_home()
        if site.topology.has_postgres:
            if report["created_at"]:
                raise Stuck("A recovery put a backup in the place of a catalog that had survived.")
        else:
            # Rotations and upkeep make backups too.
            age = time.time() - seconds_of(report["created_at"])
            knows_until = max(self.backups[-1].began, clock() - age)
            self._ledger.roll_back(knows_until)
            self._upkeep()
        lacking = _list_policies_missing_pages(report["notes"])
        self._inspect(knows_until, "recovered-home", lacking)
        self._salvager.retry_dead_keys()
        latest = sorted(self._salvager.destroyed, key=lambda each: each.first_asked)[-_ERASURES_TRIED:]
        self._ledger.count(
            "destroyed writes tried after a lost home", self._salvager.check_destroyed({*latest})
        )
        for policy in lacking:
            self._require("rotate", policy, "--drop-missing-pages", "--yes", without="obstacle")
            self._ledger.count("rotations that gave up missing pages")
        if lacking:
            self._inspect(knows_until, "recovered-home")
        self._start_proxies()

    def _recover_home(self):
        """Only the key of a policy that the operator has revoked, or begun to, may be reported as lost."""
        command = ("restore", self._site.backups, "--recovery-key", self._site.recovery_key, "--yes")
        if (report := self._run(*command)) is None:
            raise Stuck("cpod restore could not recover the home.")
        revoked = [kind.policy for kind in self._site.kinds if kind.policy in self._ledger.deletions]
        for loss in report["losses"]:
            if not any(f"policy {policy} " in loss for policy in revoked):
                self._ledger.find("lost", "values", f"cpod restore said: {loss}")
                raise Stuck("The home could not be recovered whole.")
        if report["losses"]:
            report = self._require(*command, "--force", without="killed")
            self._ledger.count("recoveries forced after a revocation")
        for policy in revoked:
            if report["losses"] or not self._ledger.deletions[policy][0].is_final:
                self._run("revoke", policy, "--now", "--yes")
        return report

    def _start_proxies(self):
        for proxy in self._site.proxies:
            proxy.launch()
        for proxy in self._site.proxies:
            proxy.await_listening()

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

    def _inspect(self, knows_until, name, lacking=()):
        """Reads and searches through a proxy that the traffic does not know.

        It must refuse to search the policies that are `lacking` key pages.
        """
        proxy = Proxy(name, self._site.launch)
        proxy.start()
        try:
            with closing(Client(self._site, proxy, self._ledger, None, knows_until)) as client:
                for kind in self._site.kinds:
                    self._inspect_kind(client, kind, knows_until, kind.policy in lacking)
        finally:
            proxy.kill(with_upkeep=True)

    def _inspect_kind(self, client, kind, knows_until, lacks_pages):
        ledger = self._ledger
        writes = map(
            ledger.writes.get, sorted(ask(client, kind, f"{kind.stamp_field} LIKE '{ledger.prefix}%'"))
        )
        contained = [write for write in writes if write.stored_by < knows_until]
        kept = [write.stamp for write in contained if ledger.must_survive(write)]
        gone = [
            write.stamp
            for write in contained
            if any(each.must_cover(write, math.inf) for each in ledger.deletions_of(write))
        ]
        ledger.count("surviving writes read from a backup", len(kept))
        ledger.count("deleted writes read from a backup", len(gone))
        if kind.searchable and lacks_pages:
            _require_refusal(client, kind)
            ledger.count("searches refused for missing pages")
        elif kind.searchable:
            found = search(client, kind, kept + gone)
            for stamp in set(kept) - found:
                ledger.find(
                    "lost", kind.value(stamp, kind.searchable), "a search of a backup did not find it"
                )
            for stamp in set(gone) & found:
                ledger.find(
                    "resurrected", kind.value(stamp, kind.searchable), "a search of a backup found it"
                )


def _list_policies_missing_pages(notes):
    return re.findall(r"cpod rotate (\w+) --drop-missing-pages", " ".join(notes))


def _require_refusal(client, kind):
    try:
        ask(client, kind, f"{kind.searchable} = 'nobody@example.com'")
    except WrongAnswer as answer:
        if "CPOD_INDEX_INCOMPLETE" not in str(answer):
            raise
    else:
        raise WrongAnswer(f"A search of {kind.name} was answered while key pages are missing.")
