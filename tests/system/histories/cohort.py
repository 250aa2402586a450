"""Histories that advance side by side in one deployment, and so share each walk, kill, job and rotation.

In each round every history takes some steps. Then the administrator may scan, migrate, run upkeep or restore
the catalog, erases records of some histories, and rotates. Then every token that was ever stored is judged.
At the end the catalog is lost, and a backup from before the first rotation must read as the catalog did.
"""

import random
from collections import defaultdict
from contextlib import contextmanager

from tests.system.histories.adversary import Adversary
from tests.system.histories.model import Erasure, History
from tests.system.histories.org import WatchedOrg
from tests.system.histories.records import PROTECTED
from tests.system.histories.steps import Steps, choose

ROUNDS = 3
# What a round may have besides, and how often.
_EVENTS = {"paused jobs": 0.4, "jobs outlast erasures": 0.15, "no field history": 0.4, "kill": 0.7}
_EVENTS |= {"scan": 0.3, "upkeep": 0.3, "migrate": 0.4, "restore": 0.25, "restore over writes": 0.08}


class Cohort:
    def __init__(self, site, seed, size, counts, plan=None, persons=2):
        """`plan` lists each round's events. Without it, the seed decides.

        In each round, `persons` of the erasures are by person. Each of those takes a call of its own.
        """
        self._persons = persons
        self._site, self._sandbox, self._counts = site, site.stack.sandbox, counts
        self._chance = random.Random(seed)
        self._plan = plan or [
            {each for each, share in _EVENTS.items() if self._chance.random() < share} for _ in range(ROUNDS)
        ]
        self._adversary, self._org = Adversary(site.home), WatchedOrg(self._sandbox, counts)
        self.histories = [History(number, self._adversary.key_of) for number in range(size)]
        self._steps = [
            Steps(self._org, site.stack, each, random.Random(f"{seed} {each.number}"))
            for each in self.histories
        ]
        self._completed = set()
        self._oldest = None  # The first backup, and the tokens that it knows.

    def run(self):
        for number, events in enumerate(self._plan, 1):
            self._round(number, events, is_last=number == len(self._plan))
        self._counts["histories"] += len(self.histories)
        self._counts["histories with a complete erasure by login"] += len(self._completed)
        return [history for history in self.histories if history.findings]

    def _round(self, number, events, *, is_last):
        outlasts = "jobs outlast erasures" in events and not is_last
        self._say(f"-- round {number}: {', '.join(sorted(events)) or 'plain'}")
        self._counts.update(f"rounds with {event}" for event in events)
        for name in PROTECTED:
            self._sandbox.track_history(name, "no field history" not in events)
        backup = self._back_up() if "restore over writes" in events and not outlasts else None
        if outlasts or "paused jobs" in events:
            self._org.pause_jobs()
        victim = self._chance.choice(self._steps) if "kill" in events else None
        for steps in self._steps:
            for _ in range(self._chance.randint(2, 3)):
                steps.take()
            if steps is victim:
                steps.take(killing=True)
        self._org.back_up()
        if not outlasts:
            self._run_jobs()
        if "upkeep" in events and not backup:  # It may rotate, which ends a backup.
            self._command("upkeep")
        if "restore" in events and not (backup or outlasts):
            backup = self._back_up()
        if "scan" in events:
            self._command("scan", "--changed")
        if "migrate" in events and not (backup or outlasts):
            self._command("migrate")
        self._erase_some(
            self.histories if is_last else self._chance.sample(self.histories, len(self.histories) // 3),
            backup,
        )
        self._run_jobs()
        self._oldest = self._oldest or (self._site.back_up(), set(self._all_tokens()))
        readable = self._audit()
        if is_last:
            self._audit_oldest_backup(readable)

    def _run_jobs(self):
        if self._org.is_paused:
            self._say("the paused jobs run")
            self._adversary.copy_catalog()
            self._org.run_jobs()

    def _back_up(self):
        self._say("cpod backup")
        self._adversary.copy_catalog()
        return self._site.back_up(), [history.backup() for history in self.histories]

    def _restore(self, file, states):
        self._say("cpod restore --force")
        self._adversary.copy_catalog()
        self._site.restore(file)
        for history, state in zip(self.histories, states, strict=True):
            history.restore(state)

    def _command(self, *arguments):
        self._say(f"cpod {' '.join(arguments)}")
        with self._running(arguments[0]):
            self._site.run(*arguments)

    @contextmanager
    def _running(self, command, *, must_walk=False):
        """A command counts as a walk if it must be one, or if it turns out to have read field history."""
        self._adversary.copy_catalog()
        past, rows = self._org.field_history(), [dict(history.rows) for history in self.histories]
        self._sandbox.requests.clear()
        self._org.command = command
        yield past
        self._org.command = None
        self._adversary.copy_catalog()
        if must_walk or any("FROM+ContactHistory" in each.target for each in self._sandbox.requests):
            for history, read in zip(self.histories, rows, strict=True):
                history.note_walk(read, past)

    def _erase_some(self, histories, backup):
        """Histories that erase in the same way share a call. So do those whose erasure cannot be complete."""
        calls, past = defaultdict(dict), self._org.field_history()
        self._adversary.copy_catalog()
        persons = self._chance.sample(histories, min(self._persons, len(histories)))
        # Only after a walk can an erasure without a login be complete, so it is not always first.
        unchecked_place = self._chance.choice((0, 2, 2))
        for history in histories:
            records = [record for record, name in history.objects.items() if name != "Case"]
            if history in persons or not records:
                continue
            record = self._chance.choice(records)
            copies = choose(self._chance, {None: 1, "keep": 1, "erase": 1})
            group = history.linked({record})
            rows = [history.rows[each] for each in history.sharers_of(group)]
            if copies == "keep" and any(row["IsDeleted"] or row.get("IsConverted") for row in rows):
                copies = (
                    "erase"  # Such a record cannot be written, and the refusal would be for the whole call.
                )
            if self._chance.random() < 0.1:
                way = unchecked_place, "erase" if copies == "keep" else copies, False, True
            elif history.clear_values(group, past) or not history.tokens_in(record):
                way = 1, "erase", True, False
            else:
                way = 3 if copies == "keep" else 1, copies, True, True
            calls[(*way, history.objects[record])][history] = record
        for (place, copies, has_login, _, name), targets in sorted(
            calls.items(), key=lambda call: str(call[0])
        ):
            if backup and place == 3:  # Keeping copies makes keys that the backup lacks.
                backup = self._restore(*backup)
            self._erase_by_id(name, targets, copies, has_login)
        if backup:
            self._restore(*backup)
        for history in persons:
            self._erase_person(history)

    def _erase_by_id(self, name, targets, copies, has_login):
        with self._running("erase", must_walk=has_login) as past:
            outcome = self._site.erase(name, list(targets.values()), copies=copies, has_login=has_login)
        for history, record in targets.items():
            options = f"{f' --copies {copies}' if copies else ''}{'' if has_login else ' --no-org'}"
            command = f"erase {name} {record}{options}"
            self._judge(history, command, {record}, copies, has_login, outcome, past)
        others = {
            history: record
            for history, record in targets.items()
            if not outcome.sharers.keys() & history.objects.keys()
        }
        if outcome.refusal and 0 < len(others) < len(targets):
            self._erase_by_id(name, others, copies, has_login)

    def _erase_person(self, history):
        emails = [
            history.tokens[each].text
            for record in history.rows
            for each in [history.tokens_in(record).get("Email")]
            if each
        ]
        if not emails:
            return
        email, copies = self._chance.choice(emails), self._chance.choice((None, "keep", "erase"))
        with self._running("erase", must_walk=True) as past:
            outcome = self._site.erase(None, None, person=email, copies=copies)
        must, may = history.records_of_person(email)
        if must - outcome.covered:
            history.find("survived", f"the search for {email} missed {sorted(must - outcome.covered)}")
        command = f"erase --person {email}{f' --copies {copies}' if copies else ''}"
        self._judge(history, command, must | (may & outcome.covered), copies, True, outcome, past)
        self._counts["erasures of a person with exit 0"] += outcome.exit_code == 0

    def _judge(self, history, command, named, copies, has_login, outcome, past):
        sharers = {record: str(how) for record, how in outcome.sharers.items() if record in history.objects}
        # In a call for many, the proof vouches for each record that is not given as a reason for exit 1.
        is_complete = outcome.exit_code == 0 or bool(
            outcome.left_open and outcome.left_open.isdisjoint(history.objects)
        )
        if outcome.refusal:
            result = "refused"
        else:
            result = (
                "exit 0"
                if outcome.exit_code == 0
                else "complete, in a call with exit 1"
                if is_complete
                else "exit 1"
            )
        history.steps.append(f"cpod {command}: {result}{f', naming {sharers}' if sharers else ''}")
        self._counts[f"erasures {'with' if has_login else 'without'} a login: {result}"] += 1
        history.note_named(sharers)
        if outcome.refusal:
            return
        if has_login and any(map(history.has_known_key, outcome.unknown & named)):
            history.find("stuck", "the erasure calls a record unknown whose key it could have found")
        history.note_erasure(Erasure(named, copies, has_login, sharers, is_complete), past)
        self._counts[f"erasures that {'kept' if copies == 'keep' else 'erased'} copies"] += bool(sharers)
        if has_login and is_complete:
            self._completed.add(history)
        if has_login and not self._org.is_paused and not outcome.unsettled.isdisjoint(history.objects):
            history.find("stuck", "every write had ended, and the erasure still called some unsettled")

    def _audit(self):
        self._say("cpod rotate")
        self._adversary.copy_catalog()
        self._site.rotate()
        salvaged, readable = self._adversary.open(self._all_tokens())
        shown = self._read_through_proxy()
        for history in self.histories:
            history.judge(salvaged, readable)
            for record in history.rows:
                history.judge_read(record, shown[record], readable)
            for each, token in history.tokens.items():
                fate = (
                    "open"
                    if each in readable
                    else "erased"
                    if token.must_die
                    else "gone by choice or exemption"
                )
                self._counts[f"tokens judged: {fate}"] += 1
        return readable

    def _audit_oldest_backup(self, readable):
        self._say("the catalog is lost, and the backup from before the first rotation is restored")
        file, known = self._oldest
        self._site.restore(file, is_catalog_lost=True)
        shown = self._read_through_proxy()
        for history in self.histories:
            for record in history.rows:
                history.judge_read(record, shown[record], readable, known)
                for each in known.intersection(history.tokens_in(record).values()):
                    self._counts[
                        f"tokens read from an old backup: {'open' if each in readable else 'gone'}"
                    ] += 1

    def _all_tokens(self):
        return [each for history in self.histories for each in history.tokens]

    def _read_through_proxy(self):
        client, shown = self._site.stack.client(), {}
        for name, fields in PROTECTED.items():
            for row in client.query_all_iter(
                f"SELECT Id, {', '.join(fields)} FROM {name}", include_deleted=True
            ):
                shown[row["Id"][:15]] = row
        return shown

    def _say(self, step):
        for history in self.histories:
            history.steps.append(step)


def describe(seed, history):
    """A failure, in full."""
    found = (f"{verdict.upper()} {how}" for verdict, how in history.findings.items())
    steps = (f"{number:4}  {step}" for number, step in enumerate(history.steps, 1))
    return "\n".join([f"Seed {seed}, history {history.number}:", *found, *steps])
