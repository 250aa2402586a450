"""A whole migration or release, object by object."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.context import AdminContext
from cpod.admin.lifecycle import transitions
from cpod.admin.policies import release as releasing
from cpod.audit import log as audit_log
from cpod.catalog import rewrite_jobs, search
from cpod.catalog.epochs import wait_for_proxies
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org.classify import ClassifiedValue, ValueKind, open_classifier
from cpod.org.logins import Login
from cpod.org.migration import walk
from cpod.org.migration.batch_writer import BatchWriter, Problems
from cpod.org.migration.record_locks import RecordLocker, exclusive_job_lock
from cpod.org.migration.selection import MigrationTarget, SkippedValue, rule_key
from cpod.org.records import ObjectFields, read_object_fields, sees_all_records
from cpod.org.session import connect
from cpod.policy import Rule
from cpod.proof.disclosures import FieldCount, Migration, Release
from cpod_keystore.protocol.statements import now

_BATCH_CHARACTERS = 4_000_000
_RECORDS_PER_READ = 500


@dataclass(frozen=True, slots=True)
class MigrationOptions:
    dry_run: bool = False
    batch_size: int = 5000
    max_api_percent: int = 90
    progress: Callable[[str, int, int], None] | None = None  # An object, its records read, and their total.


@dataclass(slots=True)
class MigrationReport:
    """What this run did, or in a dry run would do."""

    records: int = 0
    written: dict[str, Counter[str]] = field(default_factory=dict)  # By field, then by what it held.
    left: Counter[str] = field(default_factory=Counter)  # By cause.
    unseen: list[str] = field(default_factory=list)  # Why the job may have missed values.
    resumed: list[str] = field(default_factory=list)
    indexed: list[str] = field(default_factory=list)  # Fields that can now be searched.
    released: list[str] = field(default_factory=list)
    still_listed: list[str] = field(default_factory=list)  # Released, though a policy goes on naming them.

    @property
    def is_complete(self) -> bool:
        return not (self.left or self.unseen)


class MigrationJob:
    """`migrate` and `release` yield the values that they leave, so that no list grows with the org."""

    def __init__(
        self,
        stack: ExitStack,
        home: Home,
        login: Login | None,
        holder_key: X25519PrivateKey | None,
        options: MigrationOptions,
    ) -> None:
        self.report, self._options = MigrationReport(), options
        self._context = stack.enter_context(AdminContext.open(home))
        self._catalog = self._context.catalog
        self._org = stack.enter_context(connect(home, login))
        self._proxied = stack.enter_context(self._org.through_proxy(holder_key))
        self._judge = stack.enter_context(open_classifier(home, holder_key))
        self._fencer = RecordLocker(self._org, self._catalog)

    def migrate(self, rules: Sequence[Rule], *, is_everything: bool = False) -> Iterator[SkippedValue]:
        view = self._judge.snapshot()
        pairs = {rule_key(rule) for rule in rules if not view.sends_plaintext(rule)}
        yield from self._run(
            MigrationTarget(False, pairs, takes_ungoverned=is_everything), self._options.dry_run
        )

    def release(self, rules: Sequence[Rule]) -> Iterator[SkippedValue]:
        if not self._options.dry_run:
            transitions.catch_up_with_stores(self._context, sorted({rule.policy for rule in rules}))
        view = self._judge.snapshot()
        releasing.check_releasable(view, rules)
        aim = MigrationTarget(True, {rule_key(rule) for rule in rules} - view.released)
        if self._options.dry_run:
            yield from self._run(aim, dry_run=True)
            return
        if not all(map(view.sends_plaintext, rules)):
            self._check_access(aim)
        releasing.begin_release(self._context, rules)
        yield from self._run(aim, dry_run=False)
        if self.report.is_complete:
            kept = releasing.finish_release(self._context, rules)
            self.report.released, self.report.still_listed = _names(rules), _names(kept)

    def _check_access(self, aim: MigrationTarget) -> None:
        """Nobody may stop the sealing of values that they could not write back."""
        view = self._judge.snapshot()
        for layout in self._layouts(aim):
            if hidden := _hidden(layout, aim):
                raise CpodError(f"This user cannot see {hidden[0]}. Grant access to it. Nothing was changed.")
        if view.has_access_control:
            if any(left.cause == "RESTRICTED" for left in self._run(aim, dry_run=True)):
                raise CpodError(
                    "The access rules hide values from this login, so nothing was changed. Use a login, "
                    "$CPOD_TOKEN or --operator that may read them."
                )
            self.report = MigrationReport()

    def _layouts(self, aim: MigrationTarget) -> list[ObjectFields]:
        view = self._judge.snapshot()
        rules = (rule for entry in view.by_id.values() for rule in entry.policy.rules())
        objects = {rule.object.lower(): rule.object for rule in rules if rule_key(rule) in aim.rules}
        return [read_object_fields(self._org, view.policies, objects[key]) for key in sorted(objects)]

    def _run(self, aim: MigrationTarget, dry_run: bool) -> Iterator[SkippedValue]:
        layouts, sees_all = self._layouts(aim), sees_all_records(self._org)
        if not sees_all:
            self.report.unseen.append("This user lacks View All Data, so sharing may hide records.")
        self.report.unseen += [
            f"This user cannot see {name}." for each in layouts for name in _hidden(each, aim)
        ]
        with self._settled(dry_run):
            scopes = []
            for layout in layouts:
                own = aim if aim.is_release else replace(aim, unindexed=self._unindexed(layout, aim))
                scopes.append(self._scope(layout, own))
                yield from self._run_object(layout, own, scopes[-1], dry_run=dry_run, sees_all=sees_all)
            with self._catalog.write() as db:
                for scope in () if dry_run else scopes:
                    rewrite_jobs.set_cursor(db, scope, None)

    @contextmanager
    def _settled(self, dry_run: bool) -> Iterator[None]:
        """Leaves no job and no fence, whether of this run or of one that was killed."""
        if dry_run:
            yield
            return
        self._fencer.unlock_records()
        try:
            yield
        except BaseException:
            with suppress(CpodError):  # The fence then expires.
                self._fencer.unlock_records()
            raise
        self._fencer.unlock_records()
        self._context.sync_log()

    def _run_object(
        self, layout: ObjectFields, aim: MigrationTarget, scope: str, *, dry_run: bool, sees_all: bool
    ) -> Iterator[SkippedValue]:
        with self._catalog.read() as db:
            # A release must not end on what an earlier run saw. Reading again writes nothing twice.
            after = None if dry_run or aim.is_release else rewrite_jobs.get_cursor(db, scope)
        self.report.resumed += [layout.name] if after else []
        disclose = lambda values: self._disclose(aim, values)  # noqa: E731
        writer = BatchWriter(self._org, self._proxied, self._judge, self._fencer, layout, aim, disclose)
        # The cursor stops at the first value that is left, so that a resumed run finds it again.
        is_clean, unindexed = sees_all and not _hidden(layout, aim), set(aim.unindexed)
        try:
            for last_id, values in self._batches(layout, aim, after):
                for value, cause in self._process(writer, values, dry_run):
                    is_clean = False
                    if value.rule and value.token_policy:
                        unindexed.discard(rule_key(value.rule))
                    self.report.left[cause] += 1
                    yield SkippedValue(layout.name, value.record.id, value.field, cause)
                if is_clean and not dry_run:
                    with self._catalog.write() as db:
                        rewrite_jobs.set_cursor(db, scope, last_id)
        finally:
            for (name, kind), count in writer.written.items():
                self.report.written.setdefault(f"{layout.name}.{name}", Counter())[kind] += count
        if sees_all and not dry_run and scope == self._scope(layout, aim):
            self._complete_indexes(layout, unindexed)

    def _process(self, writer: BatchWriter, values: list[ClassifiedValue], dry_run: bool) -> Problems:
        view, ready, told = self._judge.snapshot(), [], set()
        for value in values:
            if cause := writer.aim.reason_to_skip(value, view):
                told.add((value.record.id, value.field))
                yield value, cause
            else:
                ready.append(value)
        if dry_run:
            yield from writer.dry_run(ready)
            return
        ids, trial = dict.fromkeys(value.record.id for value in ready), writer.choose_trial_records(ready)
        for part in filter(None, (sorted(trial), [each for each in ids if each not in trial])):
            yield from writer.rewrite(part, told)
            self._fencer.unlock_records()

    def _batches(
        self, layout: ObjectFields, aim: MigrationTarget, after: str | None
    ) -> Iterator[tuple[str, list[ClassifiedValue]]]:
        """The values that concern the job, with the id of the last record that was read."""
        options, values, records, size, read = self._options, list[ClassifiedValue](), 0, 0, 0
        total = walk.count_records(self._org, layout, after) if options.progress else 0
        step = min(options.batch_size, _RECORDS_PER_READ)
        for batch in walk.walk_records(self._org, layout, after, step):
            self._check_api_usage()
            found = list(filter(aim.needs_rewriting, self._judge.classify(layout, batch)))
            values += found
            records += len({value.record.id for value in found})
            size += sum(_size(layout, value) for value in found)
            after, read = batch[-1].id, read + len(batch)
            self.report.records += len(batch)
            if not values or records + step > options.batch_size or size >= _BATCH_CHARACTERS:
                yield after, values
                values, records, size = [], 0, 0
            if options.progress:
                options.progress(layout.name, read, max(read, total))
        if after and values:
            yield after, values

    def _check_api_usage(self) -> None:
        usage = self._org.client.api_usage.get("api-usage")
        if usage and usage.used * 100 >= usage.total * self._options.max_api_percent:
            raise CpodError(
                f"The org has used {usage.used:,} of its {usage.total:,} daily API requests, so cpod stopped "
                "to leave the rest to other clients. Run this again later, or raise --max-api-percent."
            )

    def _scope(self, layout: ObjectFields, aim: MigrationTarget) -> str:
        """A cursor counts only for the same work under the same policies."""
        view = self._judge.snapshot()
        rows = [view.by_name[name].row for name in sorted({name for name, _ in aim.rules})]
        with self._catalog.read() as db:
            versions = [approval_queue.unprotect_statement(db, row, "release").version for row in rows]
        work = [layout.key, aim.is_release, sorted(aim.rules), sorted(aim.unindexed), aim.takes_ungoverned]
        return hashlib.sha256(repr([work, versions]).encode()).hexdigest()

    def _unindexed(self, layout: ObjectFields, aim: MigrationTarget) -> set[tuple[str, str]]:
        view = self._judge.snapshot()
        with self._catalog.read() as db:
            return {
                rule_key(rule)
                for each in layout.fields
                for rule in view.live_rules(f"{layout.key}.{each.name.lower()}")
                if rule_key(rule) in aim.rules
                and (rule.search or each.unique)
                and view.by_name[rule.policy].row.id in search.incomplete_policies(db, rule.origin)
            }

    def _complete_indexes(self, layout: ObjectFields, pairs: set[tuple[str, str]]) -> None:
        for name, origin in sorted(pairs):
            with self._catalog.write() as db:
                view = releasing.current_snapshot(db)
                if (name, origin) in view.plaintext_fields:
                    continue
                epoch = search.close_gap(db, search.IndexGap(view.by_name[name].row.id, origin))
            wait_for_proxies(self._catalog, epoch)
            self.report.indexed.append(f"{layout.name}.{layout.schema.fields[origin.split('.')[1]].name}")

    def _disclose(self, aim: MigrationTarget, values: Sequence[ClassifiedValue]) -> None:
        """Before the write, so that a kill can make the log overstate but never understate."""
        counts: defaultdict[str, Counter[tuple[str, str]]] = defaultdict(Counter)
        for value in values:
            if value.rule and (aim.is_release or value.kind is ValueKind.CLEAR):
                counts[value.token_policy or value.rule.policy][value.rule.object, value.rule.field] += 1
        view, kind = self._judge.snapshot(), Release if aim.is_release else Migration
        with self._catalog.write() as db:
            for name, own in counts.items():
                fields = tuple(FieldCount(object=o, field=f, values=n) for (o, f), n in sorted(own.items()))
                policy_id = view.by_name[name].row.id
                statement = kind(policy_id=policy_id, policy=name, fields=fields, at=now())
                audit_log.append(db, policy_id, self._context.cluster.identity.sign(statement))


@contextmanager
def open_job(
    home: Home, login: Login | None, options: MigrationOptions, holder_key: X25519PrivateKey | None = None
) -> Iterator[MigrationJob]:
    with ExitStack() as stack:
        if not options.dry_run:
            stack.enter_context(exclusive_job_lock(home))
        yield MigrationJob(stack, home, login, holder_key, options)


def _size(layout: ObjectFields, value: ClassifiedValue) -> int:
    """A reference is short, but the value that it stands for may fill its field."""
    stored = value.stored or ""
    return layout.schema.fields[value.field.lower()].length if stored.startswith("cpod0") else len(stored)


def _hidden(layout: ObjectFields, aim: MigrationTarget) -> list[str]:
    origins = {origin for _, origin in aim.rules}
    return [f"{layout.name}.{name}" for name in layout.hidden if f"{layout.key}.{name}" in origins]


def _names(rules: Sequence[Rule]) -> list[str]:
    return sorted({f"{rule.object}.{rule.field}" for rule in rules})
