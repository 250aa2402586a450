"""Runs a scan: reads every record, counts its values by kind, and signs the counts into the audit log."""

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
from cpod.org.records import NotVisible, ObjectFields, read_batches, read_object_fields, sees_all_records
from cpod.org.scan.results import FieldResult, ScanReport
from cpod.org.session import Org, OrgError, connect
from cpod.policy import Rule
from cpod.proof.disclosures import Scan
from cpod.state import released_fields
from cpod.state.snapshot import LoadedPolicy
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.statements import now

# A gap is a reason why a scan may have missed something. A field that has one is not clean.
_GAP_SHARING = "This user lacks View All Data, so sharing may hide records. Scan as a user who has it."
_GAP_HIDDEN_FIELD = "This user sees no such field. Check its name and its field-level security."
_GAP_LOCKED = (
    "The policy is sealed, so its tokens were not checked for damage. Scan as an operator, or with a client "
    "token that holds the key in $CPOD_TOKEN."
)
_GAP_POLICY_CHANGED = "The policy changed during the scan. Scan again."

Progress = Callable[[str, int], None]  # An object, and how many of its records have been read.
_Results = dict[tuple[str | None, str], FieldResult]  # By policy name and lower-case field.


def list_policies_to_scan(home: Home, names: Collection[str] = ()) -> list[LoadedPolicy]:
    """Returns the named policies, in any state, or else all that have not ended.

    A policy whose fields have all been released is left out.
    """
    with AdminContext.open(home) as context, context.catalog.read() as db:
        rows = [get_policy(db, name) for name in names]
        rows = rows or [row for row in list_policies(db) if not row.state.is_ended]
        released = released_fields.latest_by_policy(db)
    policies = (LoadedPolicy.from_row(row, released.get(row.id)) for row in dict.fromkeys(rows))
    return [loaded for loaded in policies if _rules_in_force(loaded)]


def scan_org(
    home: Home,
    login: Login | None = None,
    *,
    policies: Collection[str] = (),
    recipient_key: X25519PrivateKey | None = None,
    progress: Progress = lambda name, count: None,
) -> ScanReport:
    """Scans the policies' fields, and logs a signed statement for each policy.

    It writes nothing to Salesforce. An outage raises, and no statement is logged. `recipient_key` unlocks
    sealed policies, whose tokens otherwise cannot be checked for damage.
    """
    report, started = ScanReport(), now()
    if not (chosen := list_policies_to_scan(home, policies)):
        return report
    by_object: dict[str, list[Rule]] = {}
    for rule in (rule for loaded in chosen for rule in _rules_in_force(loaded)):
        by_object.setdefault(rule.object.lower(), []).append(rule)
    with AdminContext.open(home) as context:
        with connect(home, login) as org, open_classifier(home, recipient_key) as classifier:
            scanner = _Scanner(org, classifier, context.catalog, report, progress)
            for name in sorted(by_object):
                scanner.scan_object(by_object[name])
        with context.catalog.write() as db:
            for loaded in chosen:
                _record_scan(db, context.cluster, loaded, report, started)
        context.sync_log()
    return report


@dataclass(slots=True)
class _Scanner:
    """Scans one object at a time, and adds the results to `report`."""

    org: Org
    classifier: Classifier
    catalog: Catalog
    report: ScanReport
    progress: Progress

    def scan_object(self, rules: Sequence[Rule]) -> None:
        """Scans the fields of these rules, which all belong to one object."""
        results: _Results = {
            (rule.policy, rule.field.lower()): FieldResult(rule.object, rule.field, rule) for rule in rules
        }
        gap = None
        try:
            saw_all = sees_all_records(self.org)
            sobject = read_object_fields(self.org, self.classifier.snapshot().policies, rules[0].object)
            with closing(UnboundKeys()) as unbound:
                self._count_values(sobject, results, unbound)
                if not (saw_all and sees_all_records(self.org)):  # It may have been withdrawn meanwhile.
                    gap = _GAP_SHARING
                self._resolve_unbound_keys(sobject, results, unbound, may_bind=not (gap or sobject.hidden))
            for (_, name), result in results.items():
                if name in sobject.hidden:
                    result.add_gap(_GAP_HIDDEN_FIELD)
        except (NotVisible, OrgError) as error:
            if isinstance(error, OrgError) and not _is_about_the_object(error):
                raise
            gap = str(error)
        for result in results.values():
            if gap:
                result.add_gap(gap)
            self.report.fields.append(result)

    def _count_values(self, sobject: ObjectFields, results: _Results, unbound: UnboundKeys) -> None:
        names, count = {name for _, name in results}, 0
        for batch in read_batches(self.org, sobject, deleted=True):
            values = self.classifier.classify(sobject, batch)
            unbound.add(_sighting(each) for each in values if each.is_unbound)
            for value in values:
                if value.field.lower() in names and (result := _result_for(value, sobject, results)):
                    result.add(value.kind, value.record.id, value.record.is_deleted)
                    if value.is_unchecked:
                        result.add_gap(_GAP_LOCKED)
            count += len(batch)
            self.progress(sobject.name, count)
        self.report.records += count

    def _resolve_unbound_keys(
        self, sobject: ObjectFields, results: _Results, unbound: UnboundKeys, may_bind: bool
    ) -> None:
        """Deals with the keys that the catalog binds to no record, once the whole object has been read.

        If a key was seen in several records, nothing shows which is the original, so all its values count as
        copied. If it was seen in one, it is bound to that record. `may_bind` is False if the scan may have
        missed a second one.
        """
        for policy, name, record_id, is_deleted in unbound.possible_copies():
            if result := results.get((policy, name)):
                result.counts[ValueKind.ENCRYPTED] -= 1
                result.add(ValueKind.COPIED, record_id, is_deleted)
        for shared in unbound.in_several_records():
            with self.catalog.write() as db:
                add_shared_keys(db, [key_ref for (key_ref,) in shared])
            self.report.unbound += len(shared)
        by_name = self.classifier.snapshot().by_name
        for alone in unbound.in_one_record():
            new = [
                records.Binding(key_ref, record_id[:15], by_name[policy].row.id, sobject.key)
                for key_ref, record_id, policy, is_sure in alone
                if may_bind and is_sure
            ]
            if new:
                with self.catalog.write() as db:
                    records.bind_keys(db, new)
            self.report.bound += len(new)
            self.report.unbound += len(alone) - len(new)


def _is_about_the_object(error: OrgError) -> bool:
    """Whether Salesforce rejected this object's query as such, so that the scan can go on to the next."""
    return error.status == 400 and error.code != "INVALID_QUERY_LOCATOR"


def _rules_in_force(loaded: LoadedPolicy) -> list[Rule]:
    return scans.rules_in_force(loaded.policy, loaded.released_fields)


def _result_for(value: ClassifiedValue, sobject: ObjectFields, results: _Results) -> FieldResult | None:
    """Returns the result in which the value counts, or None if it counts in none.

    Values that no policy governs get a result of their own, unless they are empty.
    """
    name = value.field.lower()
    if value.rule:
        return results.get((value.rule.policy, name))
    if value.kind is ValueKind.EMPTY:
        return None
    if (None, name) not in results:
        results[None, name] = FieldResult(sobject.name, value.field, None)
    return results[None, name]


def _record_scan(
    db: Connection, cluster: StoreCluster, loaded: LoadedPolicy, report: ScanReport, started: str
) -> None:
    """Signs one policy's results into the log. They are incomplete if its rules changed meanwhile."""
    row = loaded.row
    results = report.of_policy(row.name)
    latest = LoadedPolicy.from_row(get_policy(db, row.name), released_fields.latest_by_policy(db).get(row.id))
    if (_rules_in_force(latest), latest.released_fields) != (_rules_in_force(loaded), loaded.released_fields):
        for result in results:
            result.add_gap(_GAP_POLICY_CHANGED)
    fields = tuple(result.statement() for result in results)
    statement = Scan(policy_id=row.id, policy=row.name, fields=fields, at=started)
    scans.record_scan(db, cluster.identity, statement, loaded, report.clean_rules(row.name))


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
