"""Decides which policy governs a field of a record.

Several policies may name the same field, as long as no record can match two of them. Each chooses its records
with a `when`, which tests other fields of the record, called selectors. One policy may have no `when`: it is
the fallback, and governs the records that no other matches.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from itertools import combinations, product

from cpod.errors import CpodError
from cpod.policy.model import Policy
from cpod.policy.rule import Rule, comparable_value


class Conflict(CpodError):
    """Two rules cannot both be in force."""

    def __init__(self, cause: str, *rules: Rule) -> None:
        super().__init__(cause)
        self.rules = rules


class _RuleIndex:
    """The rules of one field, arranged so that a record's rule is found without trying each.

    There is one table for each set of selectors, keyed by the selectors' values. With `exclusive`, two rules
    that could match the same record raise Conflict.
    """

    def __init__(self, rules: Iterable[Rule], *, exclusive: bool) -> None:
        self._tables: dict[tuple[str, ...], dict[tuple[str, ...], Rule]] = {}
        for rule in rules:
            names = tuple(sorted(rule.when))
            table = self._tables.setdefault(names, {})
            for values in product(*(map(comparable_value, rule.when[name]) for name in names)):
                if (first := table.setdefault(values, rule)) is not rule and exclusive:
                    raise _overlap_conflict(first, rule, dict(zip(names, values, strict=True)))
        self.fallback = self._tables.pop((), {}).get(())
        if exclusive:
            for left, right in combinations(self._tables, 2):
                self._check_no_overlap(left, right)

    def _check_no_overlap(self, left: tuple[str, ...], right: tuple[str, ...]) -> None:
        """Raises Conflict if one record could match a rule in each of these two tables.

        Rules that test different selectors exclude each other only through a selector that both test.
        """
        shared = [name for name in left if name in right]
        left_rules = {
            tuple(values[left.index(name)] for name in shared): (values, rule)
            for values, rule in self._tables[left].items()
        }
        for values, rule in self._tables[right].items():
            if found := left_rules.get(tuple(values[right.index(name)] for name in shared)):
                raise _overlap_conflict(
                    found[1], rule, dict(zip(left + right, found[0] + values, strict=True))
                )

    def match(self, values: Mapping[str, str | None]) -> Rule | None:
        """The rule whose `when` matches these values of the selectors. The fallback is not tried."""
        for names, table in self._tables.items():
            if rule := table.get(tuple(comparable_value(values[name] or "") for name in names)):
                return rule
        return None


def _overlap_conflict(first: Rule, second: Rule, example: Mapping[str, str]) -> Conflict:
    where = " and ".join(f"{name} is {value!r}" for name, value in example.items())
    return Conflict(
        f"{first.policy} and {second.policy} would both govern {second.object}.{second.field}"
        + (f" where {where}" if where else "")
        + ". A field of a record has one policy: give each a `when` that the other cannot match.",
        first,
        second,
    )


def _one_of_each_kind(rules: Iterable[Rule], ended: Set[str]) -> tuple[Rule, ...]:
    def kind(rule: Rule) -> object:
        shown = rule.when_deleted, rule.mask, rule.former_masks
        return rule.policy in ended, frozenset(rule.when), rule.forbid, rule.search, shown

    return tuple({kind(rule): rule for rule in rules}.values())


class PolicySet:
    """All the policies of a deployment, indexed to find the rule for a field of a record.

    Names of objects and fields are lower-case, in arguments and in results. Building a set raises Conflict if
    two live policies could govern the same field of the same record.

    `ended` names the policies that are no longer live. They go on governing their records, so that writes to
    those are refused and not sent in the clear, until a live policy takes their place.
    """

    def __init__(self, policies: Iterable[Policy], ended: Set[str] = frozenset()) -> None:
        rules: dict[tuple[str, str], list[Rule]] = defaultdict(list)
        fields: dict[str, set[str]] = defaultdict(set)
        rules_by_selector: dict[str, dict[str, Rule]] = defaultdict(dict)
        for policy in policies:
            for rule in policy.rules():
                object_name, field = rule.origin.split(".")
                rules[object_name, field].append(rule)
                fields[object_name].add(field)
                rules_by_selector[object_name].update(dict.fromkeys(rule.when, rule))
        self._rules = {origin: tuple(found) for origin, found in rules.items()}
        self._fields = {name: frozenset(found) for name, found in fields.items()}
        self._selectors = {name: frozenset(found) for name, found in rules_by_selector.items()}
        self._ended = ended
        self._encrypted = {
            origin for origin, found in rules.items() if not all(rule.forbid for rule in found)
        }
        self._kinds = {origin: _one_of_each_kind(found, ended) for origin, found in rules.items()}
        self._objects = frozenset(fields)
        self._field_names = frozenset(field for _, field in rules)
        self._indexes = {}
        for (object_name, field), found in rules.items():
            if testing_rule := rules_by_selector[object_name].get(field):
                raise Conflict(
                    f"{found[0].policy} protects {found[0].object}.{found[0].field}, which the `when` of "
                    f"{testing_rule.policy} tests. A field that `when` tests cannot itself be protected.",
                    found[0],
                    testing_rule,
                )
            self._indexes[object_name, field] = (
                _RuleIndex((rule for rule in found if rule.policy not in ended), exclusive=True),
                _RuleIndex((rule for rule in found if rule.policy in ended), exclusive=False),
            )

    @property
    def objects(self) -> Set[str]:
        """The objects that some policy names."""
        return self._objects

    @property
    def field_names(self) -> Set[str]:
        """The names of the protected fields, on any object."""
        return self._field_names

    def fields_of(self, object_name: str) -> Set[str]:
        """The protected fields of an object, whether encrypted or forbidden."""
        return self._fields.get(object_name, frozenset())

    def label(self, object_name: str, field: str) -> str:
        """`Object.Field` for a message, in the letter case that a policy gives it."""
        rules = self.rules_for(object_name, field)
        return f"{rules[0].object}.{rules[0].field}" if rules else f"{object_name}.{field}"

    def rules_for(self, object_name: str, field: str) -> Sequence[Rule]:
        """Every policy's rule for a field."""
        return self._rules.get((object_name, field), ())

    def kinds_of_rule(self, object_name: str, field: str) -> Sequence[Rule]:
        """One example of each way in which policies treat a field.

        It is `rules_for` without the rules that differ from another only in their policy and their `when`
        values. It stays short when a thousand customers each have a policy for the field.
        """
        return self._kinds.get((object_name, field), ())

    def is_encrypted(self, object_name: str, field: str) -> bool:
        """Whether some policy encrypts the field, rather than forbidding it."""
        return (object_name, field) in self._encrypted

    def is_sealed(self, object_name: str, field: str) -> bool:
        """The same as `is_encrypted`, for callers outside cpod. It has nothing to do with `sealed: true`."""
        return self.is_encrypted(object_name, field)

    def is_searchable(self, object_name: str, field: str) -> bool:
        """Whether every live policy that encrypts the field has `search`.

        Ended policies have no values left to find, so they count only where no live policy encrypts the
        field.
        """
        encrypting = [rule for rule in self.kinds_of_rule(object_name, field) if not rule.forbid]
        live = [rule for rule in encrypting if rule.policy not in self._ended]
        return all(rule.search for rule in live) if live else any(rule.search for rule in encrypting)

    def selectors(self, object_name: str) -> frozenset[str]:
        """The fields that any `when` of the object tests."""
        return self._selectors.get(object_name, frozenset())

    def governing(self, object_name: str, field: str, values: Mapping[str, str | None]) -> Rule | None:
        """The rule for a field of one record: the one whose `when` matches, or else the fallback.

        `values` must give the record's value for each of the object's `selectors`.
        """
        if (indexes := self._indexes.get((object_name, field))) is None:
            return None
        live, ended = indexes
        matched = (live.match(values) or ended.match(values)) if self._selectors[object_name] else None
        return matched or live.fallback or ended.fallback
