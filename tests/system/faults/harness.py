"""One run: traffic and an operator at work, waves of faults, and then an audit of all that was stored."""

import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from tests.system.faults import schedule
from tests.system.faults.audit import audit, check_upstream
from tests.system.faults.chores import Operator
from tests.system.faults.ledger import Ledger, clock
from tests.system.faults.log_check import check_logs
from tests.system.faults.planted import BUGS
from tests.system.faults.processes import PATIENCE, Stuck, wait_for
from tests.system.faults.records import LASTING
from tests.system.faults.report import Report
from tests.system.faults.salvage import Salvager
from tests.system.faults.traffic import Client, WrongAnswer

_PAUSE_SECONDS = 0.1  # Between one client's requests.
_FAULTS_PER_ROTATION = 40
_RECOVERY_SECONDS = 600
_WRITES_IN_AN_OUTAGE = 4
_AFTER_A_LOSS = (
    "backups restored after a rotation",
    "surviving writes read from a backup",
    "deleted writes read from a backup",
    "newest backups merged",
)
_AFTER_A_LOST_HOME = ("homes lost as keys changed", "surviving writes read from a backup")
_AWAITED_ONCE = ("Bulk jobs polled", "Bulk jobs never polled", "unanswered creates erased")


class Run:
    def __init__(self, site, seed, faults, *, bug=None, kinds=None, progress=lambda _: None):
        """With a planted `bug` it revokes nothing, and the faults end once that is caught."""
        self._site, self._seed, self._faults, self._bug = site, seed, faults, bug
        self._kinds, self._progress = kinds or site.topology.faults, progress
        self._ledger = Ledger(next(site.run_numbers), progress)
        self._stopping = threading.Event()
        self._salvager = Salvager(site, self._ledger)
        self._operator = Operator(site, self._ledger, self._salvager, self._chance("chores"), self._stopping)
        self._to_revoke = [] if bug else [kind for kind in site.kinds if kind not in LASTING]
        self._workers = []
        self._errors = []

    def perform(self):
        began = clock()
        stop_watching = self._site.sandbox.on_save(self._salvager.note_version)
        try:
            with self._site.serving(self._bug):
                self._work_under_faults()
                if not self._is_caught():
                    audit(self._site, self._ledger, self._salvager)
        except (Stuck, WrongAnswer) as error:
            self._errors.append(str(error))
        stop_watching()
        check_upstream(self._site, self._ledger)
        self._errors += check_logs(self._site.folder)
        floor = self._floor()
        return Report(self._seed, clock() - began, self._ledger, floor, self._errors)

    def _floor(self):
        """The least work that makes a clean result mean something."""
        each = self._faults // len(self._kinds)
        return {
            **{kind: max(1, each * self._kinds.count(kind)) for kind in self._kinds},
            **dict.fromkeys(("writes answered", "reads answered"), self._faults),
            **dict.fromkeys(("writes failed", "reads failed", "values seen deleted"), 1),
            **dict.fromkeys(("destroyed writes tried offline", "live values opened offline"), 1),
            **dict.fromkeys(("stored writes audited", "answered creates found erasable"), self._faults),
            **dict.fromkeys(_AWAITED_ONCE, 1),
            **dict.fromkeys(_AFTER_A_LOSS if schedule.CATALOG_LOSS in self._kinds else (), 1),
            **dict.fromkeys(_AFTER_A_LOST_HOME if schedule.HOME_LOSS in self._kinds else (), 1),
            "values opened": 5 * self._faults,
            "rotations completed": max(1, self._faults // _FAULTS_PER_ROTATION),
            "revocations completed": len(self._to_revoke),
        }

    def _work_under_faults(self):
        with ThreadPoolExecutor(16) as pool:
            try:
                for proxy in self._site.proxies:
                    self._workers += [pool.submit(self._client, proxy, job) for job in ("write", "read")]
                self._wait(lambda: all(self._ledger.ids[kind] for kind in self._site.kinds), "first writes")
                self._workers.append(pool.submit(self._repeat, self._operator.work))
                self._inject(pool)
                self._await("rotations completed", self._floor()["rotations completed"])
                for what in ("revocations completed", "writes answered", "reads answered", *_AWAITED_ONCE):
                    self._await(what, self._floor()[what])
            finally:
                self._stopping.set()
        for worker in self._workers:
            worker.result()

    def _inject(self, pool):
        done, waiting = 0, list(self._to_revoke)
        for wave in schedule.waves(self._seed, self._faults, self._kinds):
            if self._is_caught():
                return
            share = (len(self._to_revoke) - len(waiting) + 1) / (len(self._to_revoke) + 1)
            if waiting and done + len(wave) >= share * self._faults:
                self._operator.to_revoke.append(waiting.pop(0))
            for struck in [pool.submit(self._strike, fault) for fault in wave]:
                struck.result()
            done += len(wave)
            # The deployment must recover, and the next wave must find it at work.
            for what in ("writes answered", "reads answered"):
                self._await(what, self._ledger.counts[what] + len(wave))
            self._await("rotations completed", done // _FAULTS_PER_ROTATION)
            found = sum(map(len, self._ledger.findings.values()))
            self._progress(f"{done} of {self._faults} faults, {found + len(self._errors)} findings")

    def _strike(self, fault):
        time.sleep(fault.delay)
        action, target = fault.kind.split()
        if fault.kind in schedule.LOSSES:
            self._lose(fault.kind)
            return
        if target == "command":
            parts = [wait_for(self._running_command, "a command to run")]
        else:
            parts = [self._site.parts[name] for name in fault.parts]
        try:
            for part in parts:
                getattr(part, action)()
            self._ledger.count(fault.kind)
            ends = clock() + fault.seconds
            wait_for(lambda: clock() > ends or self._is_caught(), "a fault to end")
            if self._bug and target == "quorum":  # A write would wait out a short stall, and miss the bug.
                self._await("writes failed", self._ledger.counts["writes failed"] + _WRITES_IN_AN_OUTAGE)
        finally:
            for part in parts:
                if action == "stall":
                    part.resume()
                elif target != "command":  # The operator repeats it.
                    part.start()

    def _lose(self, kind):
        """The operator loses the catalog between two chores, and the home during one."""
        self._operator.to_lose = kind
        self._wait(lambda: not self._operator.to_lose, "a recovery", _RECOVERY_SECONDS)
        self._ledger.count(kind)

    def _running_command(self):
        process = self._operator.command
        return process if process and process.is_alive() else None

    def _client(self, proxy, job):
        with closing(Client(self._site, proxy, self._ledger, self._chance(proxy.name + job))) as client:
            self._repeat(getattr(client, job))

    def _repeat(self, work):
        while not self._stopping.wait(_PAUSE_SECONDS):
            try:
                work()
            except WrongAnswer as error:
                self._errors.append(str(error))

    def _await(self, what, number):
        self._wait(lambda: self._ledger.counts[what] >= number, f"{number} {what}")

    def _wait(self, condition, what, seconds=PATIENCE):
        def is_over():
            for worker in self._workers:
                if worker.done():
                    worker.result()
            return condition() or self._is_caught()

        wait_for(is_over, what, seconds)

    def _is_caught(self):
        if self._bug:
            check_upstream(self._site, self._ledger)
        return bool(self._bug) and bool(self._ledger.findings[BUGS[self._bug].verdict])

    def _chance(self, purpose):
        return random.Random(f"{self._seed} {purpose}")
