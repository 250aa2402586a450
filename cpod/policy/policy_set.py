"""Which policy governs a field of a record."""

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


class _Index:
    """The rules of one field, by the fields that their `when` tests and then by those fields' values."""

    def __init__(self, rules: Iterable[Rule], *, exclusive: bool) -> None:
        self._tables: dict[tuple[str, ...], dict[tuple[str, ...], Rule]] = {}
        for rule in rules:
            names = tuple(sorted(rule.when))
            table = self._tables.setdefault(names, {})
            for values in product(*(map(comparable_value, rule.when[name]) for name in names)):
                if (first := table.setdefault(values, rule)) is not rule and exclusive:
                    raise _overlap(first, rule, dict(zip(names, values, strict=True)))
        self.fallback = self._tables.pop((), {}).get(())
        if exclusive:
            for left, right in combinations(self._tables, 2):
                self._keep_apart(left, right)

    def _keep_apart(self, left: tuple[str, ...], right: tuple[str, ...]) -> None:
        """Rules that test different fields exclude each other only through a field that both test."""
        shared = [name for name in left if name in right]
        taken = {
            tuple(values[left.index(name)] for name in shared): (values, rule)
            for values, rule in self._tables[left].items()
        }
        for values, rule in self._tables[right].items():
            if found := taken.get(tuple(values[right.index(name)] for name in shared)):
                raise _overlap(found[1], rule, dict(zip(left + right, found[0] + values, strict=True)))

    def match(self, values: Mapping[str, str | None]) -> Rule | None:
        for names, table in self._tables.items():
            if rule := table.get(tuple(comparable_value(values[name] or "") for name in names)):
                return rule
        return None


def _overlap(first: Rule, second: Rule, example: Mapping[str, str]) -> Conflict:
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
    """All policies of a deployment. Names passed in and handed out are lower-case.

    Those in `ended` go on governing, so that writes to them are refused, until a live one takes their place.
    """

    def __init__(self, policies: Iterable[Policy], ended: Set[str] = frozenset()) -> None:
        rules: dict[tuple[str, str], list[Rule]] = defaultdict(list)
        fields: dict[str, set[str]] = defaultdict(set)
        testers: dict[str, dict[str, Rule]] = defaultdict(dict)
        for policy in policies:
            for rule in policy.rules():
                object_name, field = rule.origin.split(".")
                rules[object_name, field].append(rule)
                fields[object_name].add(field)
                testers[object_name].update(dict.fromkeys(rule.when, rule))
        self._rules = {origin: tuple(found) for origin, found in rules.items()}
        self._fields = {name: frozenset(found) for name, found in fields.items()}
        self._selectors = {name: frozenset(found) for name, found in testers.items()}
        self._ended = ended
        self._sealed = {origin for origin, found in rules.items() if not all(rule.forbid for rule in found)}
        self._kinds = {origin: _one_of_each_kind(found, ended) for origin, found in rules.items()}
        self._objects = frozenset(fields)
        self._field_names = frozenset(field for _, field in rules)
        self._indexes = {}
        for (object_name, field), found in rules.items():
            if tester := testers[object_name].get(field):
                raise Conflict(
                    f"{found[0].policy} protects {found[0].object}.{found[0].field}, which the `when` of "
                    f"{tester.policy} tests. A field that `when` tests cannot itself be protected.",
                    found[0],
                    tester,
                )
            self._indexes[object_name, field] = (
                _Index((rule for rule in found if rule.policy not in ended), exclusive=True),
                _Index((rule for rule in found if rule.policy in ended), exclusive=False),
            )

    @property
    def objects(self) -> Set[str]:
        return self._objects

    @property
    def field_names(self) -> Set[str]:
        return self._field_names

    def fields_of(self, object_name: str) -> Set[str]:
        return self._fields.get(object_name, frozenset())

    def rules_for(self, object_name: str, field: str) -> Sequence[Rule]:
        return self._rules.get((object_name, field), ())

    def kinds_of_rule(self, object_name: str, field: str) -> Sequence[Rule]:
        """Like `rules_for`, but with one rule for all that differ only in policy and in `when` values."""
        return self._kinds.get((object_name, field), ())

    def is_sealed(self, object_name: str, field: str) -> bool:
        """Whether some policy seals the field, rather than forbidding it."""
        return (object_name, field) in self._sealed

    def is_searchable(self, object_name: str, field: str) -> bool:
        """Whether every policy that may hold the field's values has `search`. Ended ones hold none."""
        sealing = [rule for rule in self.kinds_of_rule(object_name, field) if not rule.forbid]
        live = [rule for rule in sealing if rule.policy not in self._ended]
        return all(rule.search for rule in live) if live else any(rule.search for rule in sealing)

    def selectors(self, object_name: str) -> frozenset[str]:
        """The fields that any `when` of the object tests."""
        return self._selectors.get(object_name, frozenset())

    def governing(self, object_name: str, field: str, values: Mapping[str, str | None]) -> Rule | None:
        """The rule whose `when` matches, else the one without `when`. `values` holds every selector."""
        if (indexes := self._indexes.get((object_name, field))) is None:
            return None
        live, ended = indexes
        matched = (live.match(values) or ended.match(values)) if self._selectors[object_name] else None
        return matched or live.fallback or ended.fallback
