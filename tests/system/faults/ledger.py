"""What was written and deleted, and when. It judges every value that comes back, and does no I/O."""

import itertools
import math
import re
import threading
import time
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from tests.system.faults.records import PLAINTEXT, Kind

VERDICTS = ("lost", "leaked", "resurrected")
UNREADABLE = "[unreadable]"
_MOST_SAID = 20
clock = time.monotonic


@dataclass(eq=False)
class Write:
    stamp: str
    kind: Kind
    record: str  # The record's external id, which is the stamp of its first write.
    began: float
    stored_by: float = math.inf  # When it was first known to be in Salesforce.
    answered: float = math.inf
    is_forgotten: bool = False  # The catalog was lost, and the last backup began before it was stored.


@dataclass(eq=False)
class Deletion:
    """An erasure or a revocation. It may take several attempts, and the last one reports."""

    first_asked: float
    last_asked: float = math.inf
    reported: float = math.inf
    is_revocation: bool = False
    is_final: bool = False  # cpod has reported that the keys are destroyed.

    def may_cover(self, write, read_ended):
        """A record that is written after its erasure gets a new key. A revoked policy gets none."""
        return self.first_asked < read_ended and (self.is_revocation or write.began < self.reported)

    def must_cover(self, write, read_began):
        return self.reported < read_began and (self.is_revocation or write.stored_by < self.last_asked)


class Ledger:
    def __init__(self, run_number, say=lambda _: None):
        self._say = say
        self.prefix = f"{run_number}x"
        self.writes = {}
        self.ids = defaultdict(list)  # By kind, (external id, id) of records whose creation was answered.
        self.deletions = defaultdict(list)  # By record or policy.
        self.erased_after_backup = set()  # Records whose erasure a lost catalog had, and no backup.
        self.findings = {verdict: {} for verdict in VERDICTS}
        self.counts = Counter()
        self._numbers = itertools.count(1)
        self._lock = threading.Lock()

    def count(self, what, number=1):
        with self._lock:
            self.counts[what] += number

    def begin_write(self, kind, record=None):
        stamp = f"{self.prefix}{next(self._numbers)}"
        write = self.writes[stamp] = Write(stamp, kind, record or stamp, clock())
        return write

    def note_stored(self, write):
        write.stored_by = min(write.stored_by, clock())

    def begin_deletion(self, subjects, *, is_revocation=False):
        deletion = Deletion(clock(), is_revocation=is_revocation)
        for subject in subjects:
            self.deletions[subject].append(deletion)
        return deletion

    def deletions_of(self, write):
        return [*self.deletions.get(write.record, ()), *self.deletions.get(write.kind.policy, ())]

    def roll_back(self, moment):
        """The catalog is gone for good, but for a backup that began at `moment`."""
        for write in list(self.writes.values()):
            write.is_forgotten |= write.stored_by > moment
        for kind, known in list(self.ids.items()):
            self.ids[kind] = [each for each in known if self.writes[each[0]].answered < moment]
        for subject, deletions in self.deletions.items():
            if deletions[-1].last_asked > moment:
                self.erased_after_backup.add(subject)
        for deletion in itertools.chain(*self.deletions.values()):
            if not deletion.is_final:  # It has to be repeated.
                deletion.reported = math.inf

    def must_survive(self, write):
        return not (write.is_forgotten or self.deletions_of(write))

    def judge_row(self, kind, row, began, ended, where, knows_until=math.inf):
        """`row` came through a proxy, in a request that lasted from `began` to `ended`.

        A catalog that was backed up at `knows_until` may be unable to read a later write.
        """
        write = self.writes[row[kind.stamp_field]]
        self.note_stored(write)
        deletions = self.deletions_of(write)
        may_be_gone = any(each.may_cover(write, ended) for each in deletions)
        must_be_gone = any(each.must_cover(write, began) for each in deletions)
        for field in kind.fields:
            value, shown = kind.value(write.stamp, field), row[field]
            if shown == value and must_be_gone:
                self.find("resurrected", value, f"{where} opened it after its deletion was reported")
            elif shown == value:
                self.count("values opened")
            elif shown is None and may_be_gone:
                self.count("values seen deleted" if must_be_gone else "values seen during deletion")
            elif shown in (UNREADABLE, None) and write.is_forgotten:
                self.count("values newer than the last backup")
            elif shown == UNREADABLE and write.stored_by > knows_until:
                self.count("values newer than their catalog")
            else:
                self.find("lost", value, f"{where} showed {shown!r}")

    def judge_upstream(self, data, where):
        for value in PLAINTEXT.findall(data):
            self.find("leaked", value.decode().lower(), where)

    def find(self, verdict, value, how):
        if value not in self.findings[verdict]:
            self.findings[verdict][value] = how
            if len(self.findings[verdict]) <= _MOST_SAID:
                self._say(f"{verdict.upper()} {value}: {how}{self._history_of(value)}")

    def _history_of(self, value):
        """The write and its deletions, with times as the logs give them."""
        if not ((stamp := re.search(r"\d+x\d+", value)) and (write := self.writes.get(stamp[0]))):
            return ""
        steps = [(clock(), "found"), (write.began, f"written to record {write.record}")]
        steps += [(write.stored_by, "stored"), (write.answered, "answered")]
        for each in self.deletions_of(write):
            steps += [(each.first_asked, "deletion asked"), (each.last_asked, "deletion last asked")]
            steps.append((each.reported, "deletion reported"))
        now, offset = datetime.now(UTC), clock()
        return "".join(
            f"\n  {now + timedelta(seconds=at - offset):%H:%M:%S.%f} {what}"
            for at, what in sorted(steps)
            if at < math.inf
        )
