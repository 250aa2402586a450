"""Counting what Salesforce stores in protected fields, and signing the result into the log."""

from collections.abc import Callable, Collection, Sequence
from contextlib import closing
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.admin.proofs import scans
from cpod.catalog import Catalog, records
from cpod.catalog.policies import get_policy, list_policies
from cpod.catalog.scans import add_shared_keys
from cpod.catalog.sightings import Sighting, UnboundKeys
from cpod.home import Home
from cpod.org.classify import ClassifiedValue, Classifier, ValueKind, open_classifier
from cpod.org.logins import Login
from cpod.org.records import NotVisible, ObjectFields, read_object_fields, sees_all_records, stored_batches
from cpod.org.scan.results import FieldResult, ScanReport
from cpod.org.session import Org, OrgError, connect
from cpod.policy import Rule
from cpod.proof.disclosures import Scan
from cpod.state import released_fields
from cpod.state.snapshot import LoadedPolicy
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.statements import now

_PARTIAL = "This user lacks View All Data, so sharing may hide records. Scan as a user who has it."
_HIDDEN = "This user sees no such field. Check its name and its field-level security."
_LOCKED = (
    "The policy is sealed, so its tokens were not checked for damage. Scan as an operator, or with a client "
    "token that holds the key in $CPOD_TOKEN."
)
_CHANGED = "The policy changed during the scan. Scan again."

Progress = Callable[[str, int], None]  # An object, and how many of its records have been read.
_Results = dict[tuple[str | None, str], FieldResult]  # By policy name and lower-case field.


def list_policies_to_scan(home: Home, names: Collection[str] = ()) -> list[LoadedPolicy]:
    """Those named, in any state, or else all that are not destroyed. Wholly released ones are left out."""
    with AdminContext.open(home) as context, context.catalog.read() as db:
        rows = [get_policy(db, name) for name in names]
        rows = rows or [row for row in list_policies(db) if not row.state.is_ended]
        lifts = released_fields.latest_by_policy(db)
    entries = (LoadedPolicy.from_row(row, lifts.get(row.id)) for row in dict.fromkeys(rows))
    return [entry for entry in entries if _rules(entry)]


def scan_org(
    home: Home,
    login: Login | None = None,
    *,
    policies: Collection[str] = (),
    recipient_key: X25519PrivateKey | None = None,
    progress: Progress = lambda name, count: None,
) -> ScanReport:
    """Writes nothing to Salesforce. An outage raises, and no result is recorded."""
    report, started = ScanReport(), now()
    if not (chosen := list_policies_to_scan(home, policies)):
        return report
    by_object: dict[str, list[Rule]] = {}
    for rule in (rule for entry in chosen for rule in _rules(entry)):
        by_object.setdefault(rule.object.lower(), []).append(rule)
    with AdminContext.open(home) as context:
        with connect(home, login) as org, open_classifier(home, recipient_key) as judge:
            scanner = _Scanner(org, judge, context.catalog, report, progress)
            for name in sorted(by_object):
                scanner.scan_object(by_object[name])
        with context.catalog.write() as db:
            for entry in chosen:
                _record(db, context.cluster, entry, report, started)
        context.sync_log()
    return report


@dataclass(slots=True)
class _Scanner:
    org: Org
    judge: Classifier
    catalog: Catalog
    report: ScanReport
    progress: Progress

    def scan_object(self, rules: Sequence[Rule]) -> None:
        results: _Results = {
            (rule.policy, rule.field.lower()): FieldResult(rule.object, rule.field, rule) for rule in rules
        }
        gap = None
        try:
            saw_all = sees_all_records(self.org)
            layout = read_object_fields(self.org, self.judge.snapshot().policies, rules[0].object)
            with closing(UnboundKeys()) as sightings:
                self._count(layout, results, sightings)
                if not (saw_all and sees_all_records(self.org)):  # It may have been withdrawn meanwhile.
                    gap = _PARTIAL
                self._settle_keys(layout, results, sightings, may_bind=not (gap or layout.hidden))
            for (_, name), result in results.items():
                if name in layout.hidden:
                    result.add_gap(_HIDDEN)
        except (NotVisible, OrgError) as error:
            if isinstance(error, OrgError) and (error.status != 400 or error.code == "INVALID_QUERY_LOCATOR"):
                raise
            gap = str(error)
        for result in results.values():
            if gap:
                result.add_gap(gap)
            self.report.fields.append(result)

    def _count(self, layout: ObjectFields, results: _Results, sightings: UnboundKeys) -> None:
        names, count = {name for _, name in results}, 0
        for batch in stored_batches(self.org, layout, deleted=True):
            values = self.judge.classify(layout, batch)
            sightings.add(_sighting(each) for each in values if each.is_unbound)
            for value in values:
                if value.field.lower() in names and (result := _result_for(value, layout, results)):
                    result.add(value.kind, value.record.id, value.record.is_deleted)
                    if value.is_unchecked:
                        result.add_gap(_LOCKED)
            count += len(batch)
            self.progress(layout.name, count)
        self.report.records += count

    def _settle_keys(
        self, layout: ObjectFields, results: _Results, sightings: UnboundKeys, may_bind: bool
    ) -> None:
        """A key is bound to the one record that holds it, and only if no other can have been hidden."""
        for policy, name, record_id, is_deleted in sightings.possible_copies():
            if result := results.get((policy, name)):
                result.counts[ValueKind.ENCRYPTED] -= 1
                result.add(ValueKind.COPIED, record_id, is_deleted)
        for shared in sightings.in_several_records():
            with self.catalog.write() as db:
                add_shared_keys(db, [key_ref for (key_ref,) in shared])
            self.report.unbound += len(shared)
        by_name = self.judge.snapshot().by_name
        for alone in sightings.in_one_record():
            new = [
                records.Binding(key_ref, record_id[:15], by_name[policy].row.id, layout.key)
                for key_ref, record_id, policy, is_sure in alone
                if may_bind and is_sure
            ]
            if new:
                with self.catalog.write() as db:
                    records.bind_keys(db, new)
            self.report.bound += len(new)
            self.report.unbound += len(alone) - len(new)


def _rules(entry: LoadedPolicy) -> list[Rule]:
    return scans.rules_in_force(entry.policy, entry.released_fields)


def _result_for(value: ClassifiedValue, layout: ObjectFields, results: _Results) -> FieldResult | None:
    key = value.rule.policy if value.rule else None, value.field.lower()
    if value.rule is None and value.kind is not ValueKind.EMPTY and key not in results:
        results[key] = FieldResult(layout.name, value.field, None)
    return results.get(key) if value.rule or value.kind is not ValueKind.EMPTY else None


def _record(
    db: Connection, cluster: StoreCluster, entry: LoadedPolicy, report: ScanReport, started: str
) -> None:
    row = entry.row
    results = report.of_policy(row.name)
    latest = LoadedPolicy.from_row(get_policy(db, row.name), released_fields.latest_by_policy(db).get(row.id))
    if (_rules(latest), latest.released_fields) != (_rules(entry), entry.released_fields):
        for result in results:
            result.add_gap(_CHANGED)
    fields = tuple(result.statement() for result in results)
    statement = Scan(policy_id=row.id, policy=row.name, fields=fields, at=started)
    scans.record_scan(db, cluster.identity, statement, entry, report.clean_rules(row.name))


def _sighting(value: ClassifiedValue) -> Sighting:
    return Sighting(
        key_ref=value.key_ref,
        record_id=value.record.id,
        policy=value.token_policy,
        field=value.field.lower(),
        in_bin=value.record.is_deleted,
        is_sealed=value.kind is ValueKind.ENCRYPTED,
        is_sure=not value.is_unchecked,
    )
