"""Refuses writes that would take a value from a policy which the caller may not write. No I/O."""

from collections.abc import Iterator, Mapping

from cpod.policy import PolicySet, Rule
from cpod.proxy.protect import policy_resolution
from cpod.proxy.protect.encryption_plan import is_marker
from cpod.proxy.protect.inspection import ProtectedWrite
from cpod.proxy.protect.stored_records import GivenSelectors
from cpod.proxy.upstream.org_reader import OrgRecord
from cpod.salesforce.plan import Operation
from cpod.state.permissions import Permissions, access_denied


def check_clears_and_moves(
    covered: list[ProtectedWrite],
    given: GivenSelectors,
    stored: Mapping[ProtectedWrite, OrgRecord],
    policies: PolicySet,
    permit: Permissions,
) -> None:
    """New values are judged as they are drafted. This is for cleared fields and moved records."""
    for item in covered if permit.read_only else ():
        write, record = item.write, stored.get(item)
        if write.operation is Operation.CREATE or (write.match and record == {}):
            continue
        # An update of a record that no query shows could still succeed, so any policy may be its own.
        for rule in _touched(item, given[item], record or None, policies):
            if rule.policy in permit.read_only and not rule.forbid:
                raise access_denied("change", rule.object, rule.field)


def _touched(
    item: ProtectedWrite, given: policy_resolution.Selectors, record: OrgRecord | None, policies: PolicySet
) -> Iterator[Rule]:
    for name in sorted(policies.fields_of(item.object_name)):
        yield from policy_resolution.rules_moved_between(item, policies, name, given, record)
    for cell in item.field_values:
        name = cell.name.lower()
        is_known_empty = record is not None and name in record and record[name] is None
        if record is None:
            rules = policies.rules_for(item.object_name, name)
            if cell.text is None or not any(is_marker(cell.text, rule) for rule in rules):
                yield from rules
        elif cell.text is None and not is_known_empty:
            yield from filter(None, [policy_resolution.rule_before_write(item, policies, cell, record)])
