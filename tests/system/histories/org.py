"""The sandbox as the histories share it. It tells each history of every version of its records."""

from collections import defaultdict

from tests.system.histories.model import Write
from tests.system.histories.records import PROTECTED, STAMP


class WatchedOrg:
    def __init__(self, sandbox, counts):
        self._sandbox, self.counts = sandbox, counts
        self.command = None  # The cpod command that is running.
        self.backups = []  # Each has the rows by id.
        self.is_paused = False
        self._writes, self._histories, self._polls = {}, {}, []
        sandbox.on_save(self._note_version)

    def begin_write(self, history, values):
        """Returns the write, and the stamp that it must carry."""
        stamp = f"w{len(self._writes)}"
        write = self._writes[stamp] = Write(history, values)
        history.writes.append(write)
        return write, stamp

    def after_jobs(self, write, is_answered, api):
        self._polls.append((write, is_answered, api))
        if not (self.is_paused and api.startswith("bulk")):
            self._poll(*self._polls.pop())

    def pause_jobs(self):
        self.is_paused = True
        self._sandbox.pause_jobs()

    def run_jobs(self):
        self.is_paused = False
        self._sandbox.run_jobs()
        while self._polls:
            self._poll(*self._polls.pop(0))

    def back_up(self):
        tables = self._sandbox.backup()
        rows = (row for name in PROTECTED for row in tables[name])
        self.backups.append({row["Id"][:15]: row for row in rows if not row.get("IsDeleted")})

    def restore(self, rows, history):
        """Puts these rows back as a restore through the API would, and leaves all else as it is."""
        now = self._sandbox.backup()
        tables = {name: {row["Id"]: row for row in now[name]} for name in PROTECTED}
        for row in rows:
            tables[history.objects[row["Id"][:15]]][row["Id"]] = row
        self._sandbox.restore({name: tuple(table.values()) for name, table in tables.items()}, touch=True)

    def purge(self, history, record):
        self._sandbox.purge(history.rows[record]["Id"])
        del history.rows[record]

    def field_history(self):
        """By id, the texts that field history has of protected fields."""
        tables, past = self._sandbox.backup(), defaultdict(set)
        for name, fields in PROTECTED.items():
            for row in tables[f"{name}History"]:
                if row["Field"] in fields:
                    past[row[f"{name}Id"][:15]].update(filter(None, map(row.get, ("OldValue", "NewValue"))))
        return past

    def _poll(self, write, is_answered, api):
        write.is_known |= is_answered()
        self.counts[f"saved through {api}"] += write.has_landed

    def _note_version(self, name, row):
        if name not in PROTECTED:
            return
        # A copy has the stamp of its source, whose write has landed before.
        write, record = self._writes[row[STAMP[name]]], row["Id"][:15]
        history = self._histories.setdefault(record, write.history)
        if not write.has_landed:
            history.steps.append(f"  saved as {record}")
        history.note_version(name, row, None if write.has_landed else write, self.command)
        write.has_landed = True
        self.counts["versions kept"] += 1
