"""Works out the unsigned roster that follows from a change. No I/O.

`m` is the number of approvals to require. None keeps the current number, which for the first roster is 1.
"""

from collections.abc import Iterable, Sequence

from cpod.auth.operators.keyfile import OperatorCard
from cpod.errors import CpodError
from cpod_keystore.protocol.approvals import MAX_OPERATORS, MAX_ROSTERS, Operator, Roster


def operator_of(card: OperatorCard) -> Operator:
    return Operator(name=card.name, public_key=card.public_key, holder_key=card.holder_key)


def check_can_add(roster: Roster | None, names: Sequence[str], m: int | None) -> None:
    """Raises if operators of these names cannot be added, before anyone is asked to choose a passphrase."""
    total = len(names) + (len(roster.operators) if roster else 0)
    if total > MAX_OPERATORS:
        raise CpodError(f"{MAX_OPERATORS} operators are the limit. Remove one first.")
    for name in names:
        if roster and roster.find(name):
            raise CpodError(f"{name} is an operator already. For a new key, remove them and add them again.")
        if names.count(name) > 1:
            raise CpodError(f"{name} is named twice. Each operator needs a name of their own.")
    _check_m(1 if m is None else m, total)


def with_operators(roster: Roster | None, cards: Sequence[OperatorCard], m: int | None = None) -> Roster:
    check_can_add(roster, [card.name for card in cards], m)
    operators = list(roster.operators if roster else ())
    for card in cards:
        for known in operators:
            if known.public_key == card.public_key or known.holder_key == card.holder_key:
                raise CpodError(f"That key is {known.name}'s. Each operator needs a key of their own.")
        operators.append(operator_of(card))
    return _next_roster(roster, operators, m)


def without_operator(roster: Roster | None, name: str, m: int | None = None) -> Roster:
    if roster is None or not roster.find(name):
        raise CpodError(f"There is no operator {name[:64]!r}. `cpod operator list` shows who is.")
    if len(roster.operators) == 1:
        raise CpodError(
            f"{name} is the last operator, and the stores will always want one. Add another first."
        )
    return _next_roster(roster, (known for known in roster.operators if known.name != name), m)


def with_required_approvals(roster: Roster | None, m: int) -> Roster:
    if roster is None:
        raise CpodError("There are no operators yet. Start with `cpod operator add NAME`.")
    return _next_roster(roster, roster.operators, m)


def _next_roster(roster: Roster | None, operators: Iterable[Operator], m: int | None) -> Roster:
    listed = tuple(sorted(operators, key=lambda operator: operator.name))
    if m is None:
        m = roster.m if roster else 1
    _check_m(m, len(listed))
    if roster is None:
        return Roster(sequence=1, previous=None, m=m, operators=listed)
    if roster.sequence == MAX_ROSTERS:
        raise CpodError(f"The operators have been set {MAX_ROSTERS:,} times, which is the stores' limit.")
    return Roster(sequence=roster.sequence + 1, previous=roster.digest(), m=m, operators=listed)


def _check_m(m: int, operators: int) -> None:
    if not 1 <= m <= operators:
        raise CpodError(
            f"{m} approvals cannot be required when the operators number {operators}. "
            f"Add operators first, or require at most {operators} (--require)."
        )
