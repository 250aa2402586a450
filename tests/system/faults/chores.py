"""The operator: rotates, erases and revokes with the real commands, and repeats each until it reports."""

import itertools
import json
import time
from contextlib import suppress

from cpod.errors import CpodError, Unavailable
from tests.system.faults.disaster import Recovery
from tests.system.faults.ledger import clock
from tests.system.faults.moments import Moment, choose_steps
from tests.system.faults.processes import wait_for
from tests.system.faults.records import LASTING
from tests.system.faults.schedule import CATALOG_LOSS, HOME_LOSS
from tests.system.faults.traffic import WrongAnswer

_COMMAND_SECONDS = 300
_BACKUP_SHARE = 0.3  # Of the attempts at a command, those that begin with a backup.
_REVOCATION_KILLS = (0.1, 0.2, 0.4)  # Seconds into the first attempts.


class _RolledBack(Exception):
    """The catalog went with the home, so an erasure that was not final has to be repeated."""


class Operator:
    def __init__(self, site, ledger, salvager, chance, stopping):
        self._site, self._ledger, self._salvager, self._chance = site, ledger, salvager, chance
        self._stopping = stopping
        self._chores = itertools.cycle((self._erase_now, self._erase_then_rotate))
        self._logins = itertools.cycle((True, False, True))
        self._recovery = Recovery(site, ledger, salvager, chance, self.run)
        self.to_revoke = []
        self.to_lose = None  # The catalog or the home, by the fault's name, until it has been recovered.
        self._steps = choose_steps(chance)
        self._step = next(self._steps)
        self.command = None  # The latest process.

    def work(self):
        if self.to_lose == CATALOG_LOSS and self._recovery.backups:
            self._recovery.lose_catalog()
            self.to_lose = None
        elif self.to_revoke:
            self._revoke(self.to_revoke[0])
            self.to_revoke.pop(0)
        elif self._ledger.ids[kind := self._chance.choice(LASTING)]:
            next(self._chores)(kind)

    def run(self, name, *arguments, kill_after=None):
        """The command's report, or None if it gave none."""
        process = self._site.launch("commands", name, *arguments, "--json")
        self.command = process
        try:
            if kill_after:
                time.sleep(kill_after)
                if process.is_alive():
                    process.kill()
            wait_for(
                lambda: not process.is_alive() or self._stopping.is_set(), f"cpod {name}", _COMMAND_SECONDS
            )
            if process.was_killed:
                self._ledger.count(f"{name} commands killed")
        finally:
            process.kill()
        return self._report_of(process, name, arguments)

    def _attempt(self, name, *arguments, kill_after=None):
        """Like `run`, but the home may be lost meanwhile."""
        # The first loss waits for a command that makes no backup, since a backup would send the kit anyway.
        is_eligible = "--now" in arguments or self._ledger.counts[HOME_LOSS]
        if self.to_lose != HOME_LOSS or not self._recovery.backups or not is_eligible:
            return self.run(name, *arguments, kill_after=kill_after)
        moment = Moment(self._site, self._chance, self._step)
        process = self._site.launch("commands", name, *arguments, "--json")
        if not moment.comes_during(process):
            return self._report_of(process, name, arguments)
        self._ledger.count(f"homes lost during {name}", process.is_alive())
        self._ledger.count("homes lost as keys changed", bool(moment.step))
        self._recovery.lose_home()
        self.to_lose, self._step = None, next(self._steps)
        if not self._site.topology.has_postgres:
            raise _RolledBack
        return None

    def _attempts(self):
        """Each begins with a copy of the catalog and perhaps a backup, if that is within reach."""
        while not self._stopping.is_set():
            with suppress(Unavailable):
                self._salvager.copy_catalog()
                if not self._recovery.backups or self._chance.random() < _BACKUP_SHARE:
                    with suppress(CpodError, OSError):  # A disk may be full.
                        self._recovery.back_up()
            yield
            self._stopping.wait(0.3)

    def _erase_now(self, kind):
        self._erase_then_rotate(kind, "--now")

    def _erase_then_rotate(self, kind, *options):
        known = self._ledger.ids[kind]
        chosen = dict([self._chance.choice(known), *self._chance.choices(known[-12:], k=2)])
        # Every third erasure goes without a login first, and is repeated with one if it says that it must be.
        has_login = next(self._logins)
        unanswered = self._salvager.unanswered_creates(kind)[-3:] if has_login else []
        chosen |= unanswered
        deletion = self._ledger.begin_deletion(chosen)
        while not (deletion.is_final or self._stopping.is_set()):
            try:
                self._make_final(kind, chosen, deletion, has_login, options)
            except _RolledBack:
                has_login = True
        self._ledger.count("unanswered creates erased", deletion.is_final * len(unanswered))

    def _make_final(self, kind, chosen, deletion, has_login, options):
        for _ in self._attempts():
            deletion.last_asked = clock()
            way = ("--login", "token") if has_login else ("--no-org",)
            # A job that a fault left open may have one of their keys, which stops any other choice of copies.
            arguments = (*chosen.values(), "--yes", "--no-wait", "--copies", "erase", *way, *options)
            if report := self._attempt("erase", kind.name, *arguments):
                if has_login or not any(each["unsettled"] for each in report["findings"].values()):
                    break
                has_login = True
        else:
            return
        if report["refusal"] or report["copies"]:
            raise WrongAnswer(
                f"Nothing was copied, and cpod erase says {report['refusal'] or report['copies']}"
            )
        # The stores know which keys a lost catalog erased, but not whose they were.
        forgotten = {
            record_id[:15]
            for record, record_id in chosen.items()
            if self._ledger.writes[record].is_forgotten or record in self._ledger.erased_after_backup
        }
        if unknown := set(report["unknown"]) - forgotten:
            raise WrongAnswer(f"cpod encrypted the values of {sorted(unknown)}, and cannot erase them.")
        deletion.reported = clock()
        self._ledger.count("erasures reported")
        outcome = next(iter(report["rotations"]), None)
        attempts = self._attempts()
        while not outcome or outcome["obstacle"]:
            if next(attempts, "stopped"):
                return
            outcome = self._attempt("rotate", kind.policy)
        self._salvager.check_destroyed({deletion})
        self._ledger.count("rotations completed")

    def _revoke(self, kind):
        deletion = self._ledger.begin_deletion([kind.policy], is_revocation=True)
        kills = iter(_REVOCATION_KILLS)
        for _ in self._attempts():
            try:
                report = self._attempt("revoke", kind.policy, "--now", "--yes", kill_after=next(kills, None))
            except _RolledBack:
                continue
            if report and report["policies"][0]["state"] == "destroyed":
                deletion.reported = clock()
                self._salvager.check_destroyed({deletion})
                self._ledger.count("revocations completed")
                return

    def _report_of(self, process, name, arguments):
        """Adds it to a log, since the next command overwrites the output."""
        report = None
        with suppress(ValueError):
            report = json.loads(process.output.read_text())
        with (self._site.folder / "reports.log").open("a") as log:
            print(time.strftime("%H:%M:%S", time.gmtime()), name, *arguments, json.dumps(report), file=log)
        return report
