"""The oracle: one history's records, whose value each token is, and which must open. It does no I/O.

It learns from the versions that the org stores, from what the client was told, and from what `erase` prints.
test_histories.py states its rules. The numbers in the comments here are those of the exemptions there.
"""

from collections import defaultdict
from dataclasses import dataclass, field

from tests.system.histories.records import PROTECTED, is_token


@dataclass(eq=False)
class Write:
    history: "History"
    values: dict[str, str]
    is_known: bool = False  # It named its record's id, or the id came back through the proxy.
    has_landed: bool = False
    # What was erased while it waited in a job: records, and the keys of records that were given up as copies.
    doomed: set = field(default_factory=set)


@dataclass(eq=False)
class Token:
    text: str
    owner: str  # The first record to have it.
    field: str
    migrated_from: str | None = None
    must_die: bool = False
    may_die: bool = False
    is_erased: bool = False  # Written for a record before its erasure. If its key is pending, it dies later.
    is_forgotten: bool = False  # A forced restore of the catalog went back to before it was made.


@dataclass
class Erasure:
    """One history's share of a call of `erase`."""

    named: set[str]
    copies: str | None
    has_login: bool
    sharers: dict[str, str]  # The other records that the output names, and how.
    is_complete: bool  # The call exited with 0, or said that only other histories' records kept it from that.


class History:
    def __init__(self, number, key_of):
        self.number, self._key_of = number, key_of
        self.steps, self.findings = [], {}
        self.objects = {}  # By id, of every record that there has been.
        self.rows = {}  # By id, the last version of each record that is not purged.
        self.tokens = {}
        self.held = defaultdict(set)  # By id, the tokens of all versions.
        self.links = defaultdict(set)  # By id, what it is known to be merged or converted into.
        self.writes = []
        self._written = []  # Each write with the record and the token that it gave.
        self._seen = set()  # Each record with a key that a walk could see on it.
        self._last_seen = set()  # The same for the last walk, without field history.

    def find(self, verdict, how):
        self.findings.setdefault(verdict, f"after step {len(self.steps)}: {how}")

    def note_version(self, object_name, row, write, command):
        """`write` is the client's write that this version is of. `command` is the one that is running."""
        record = row["Id"][:15]
        before = self.rows.get(record, {})
        self.objects[record], self.rows[record] = object_name, row
        for name, stored in self.tokens_in(record).items():
            if stored == before.get(name):
                continue
            if write and name in write.values:
                token = self.tokens.setdefault(stored, Token(write.values[name], record, name))
                token.may_die |= not write.doomed.isdisjoint({record, (record, self._key_of(stored))})  # (8)
                token.is_erased |= record in write.doomed and token.owner == record
                self._written.append((write, record, stored))
            elif (command or stored not in self.tokens) and before.get(name):
                # cpod's own write: a command's, or the proxy's repair of an upsert. The value must stay.
                earlier = self.tokens.get(before[name])
                source = before[name] if earlier and command == "migrate" else None
                self.tokens.setdefault(
                    stored, Token(earlier.text if earlier else before[name], record, name, source)
                )
                self._written.append((Write(self, {}, is_known=True), record, stored))
            elif stored not in self.tokens:
                self.find("lost", f"{record}.{name} got a token that stands for no value")
                self.tokens[stored] = Token("", record, name)
            self.held[record].add(stored)
        if command:
            for name in PROTECTED[object_name]:
                if self._text_of(before.get(name)) != self._text_of(row[name]):
                    self.find("lost", f"`cpod {command}` changed the value of {record}.{name}")

    def tokens_in(self, record):
        row = self.rows.get(record)
        names = PROTECTED[self.objects[record]] if row else ()
        return {name: row[name] for name in names if row[name] and is_token(row[name])}

    def note_walk(self, rows, past):
        """A walk has read these rows. `past` has, by id, the texts in their field history."""
        self._last_seen = set()
        for record, row in rows.items():
            self._last_seen |= self._pairs(record, (row[name] for name in PROTECTED[self.objects[record]]))
            self._seen |= self._pairs(record, past.get(record, ()))
            targets = {row[name][:15] for name in ("MasterRecordId", "ConvertedContactId") if row.get(name)}
            self.links[record] = targets | {
                other
                for other in self.links[record]
                if row["IsDeleted" if self.objects[other] == self.objects[record] else "IsConverted"]
            }
        self._seen |= self._last_seen
        placed = {key for _, key in self._known()}
        for stored, token in self.tokens.items():
            token.may_die |= self._key_of(stored) not in placed  # (2)

    def backup(self):
        return set(self.tokens), self._known()

    def restore(self, backup):
        """The catalog was forced back to a backup."""
        tokens, self._seen = backup
        self._written = []
        for stored in self.tokens.keys() - tokens:
            self.tokens[stored].is_forgotten = True  # (7)

    def linked(self, records):
        """The records, with all that were merged or converted with them. (1)"""
        group = set(records)
        pairs = [{one, other} for one, others in self.links.items() for other in others]
        while more := {each for pair in pairs if pair & group for each in pair} - group:
            group |= more
        return group

    def records_of_person(self, email):
        """The records that a search for the person must find, and those that it may."""
        hers = {stored for stored, token in self.tokens.items() if token.text == email}
        alive = {each for each in hers if not (self.tokens[each].may_die or self.tokens[each].is_forgotten)}
        emails = {record: row.get("Email") for record, row in self.rows.items()}
        must = {record for record, stored in emails.items() if stored in {email, *alive}}
        may = {record for record, stored in emails.items() if stored in hers}
        may |= {record for record in self.objects.keys() - self.rows.keys() if self.held[record] & hers}

        def with_cases(records):
            while True:
                group = self.linked(records)
                cases = {
                    each for each, row in self.rows.items() if (row.get("ContactId") or "")[:15] in group
                }
                if (records := group | cases) == group:
                    return group

        return with_cases(must), with_cases(must | may)

    def clear_values(self, records, past):
        """Where the org still has these records' values in the clear. (3)"""
        present = [
            (each, self.rows[each][name])
            for each in records & self.rows.keys()
            for name in PROTECTED[self.objects[each]]
        ]
        earlier = [(each, text) for each in records for text in past.get(each, ())]
        return sorted({record for record, text in present + earlier if text and not is_token(text)})

    def sharers_of(self, group):
        """The other records that have a token under a key of the group's."""
        keys = {self._key_of(stored) for record in group for stored in self.held[record]}
        return {
            record
            for record in self.rows.keys() - group
            if any(self._key_of(stored) in keys for stored in self.tokens_in(record).values())
        }

    def has_known_key(self, record):
        """Whether the record has had a token that must still open, under a key that is known on it."""
        alive = (
            each
            for each in self.held[record]
            if not (self.tokens[each].may_die or self.tokens[each].is_forgotten)
        )
        return not self._known().isdisjoint(self._pairs(record, alive))

    def note_named(self, sharers):
        """The output may name only records between which Salesforce has copied a token.

        It also names those that were merged or converted with a re-encrypted one, and calls them linked.
        """
        linked = {record for record, how in sharers.items() if how == "linked"}
        for record in sharers.keys() - linked - {each for each, _ in self._ties()}:
            self.find("stranger", f"{record} is named as a copy, and never had another record's token")
        for record in linked - self.linked(each for each, how in sharers.items() if how == "reencrypted"):
            self.find("stranger", f"{record} is named as linked, and is linked to no re-encrypted copy")

    def note_erasure(self, erasure, past):
        group = self.linked(erasure.named)
        if erasure.copies == "erase":
            migrated = {token.owner for token in self.tokens.values() if token.migrated_from}
            group |= self.linked(
                each for each in migrated if erasure.sharers.get(each) == "reencrypted"
            )  # (4)
        alive = {stored for stored, token in self.tokens.items() if not token.may_die}
        self._allow_deaths(erasure, group)
        if erasure.is_complete:
            self._demand_deaths(erasure, group if erasure.has_login else erasure.named, alive, past)

    def judge(self, salvaged, readable):
        """Each has the values that open, by token: with all copies of the catalog, and with the last."""
        for stored, token in self.tokens.items():
            holders = sorted(record for record, held in self.held.items() if stored in held)
            what = f"{token.text!r}, the {token.field} of {token.owner} (held by {', '.join(holders)}),"
            if token.must_die and stored in salvaged:
                self.find("survived", f"{what} opens after its erasure")
            elif readable.get(stored) == token.text:
                token.may_die = token.is_erased  # An exemption ends with the rotation that could use it.
            elif stored in readable or not (token.may_die or token.is_forgotten):
                self.find("lost", f"{what} opens as {readable.get(stored)!r}")

    def judge_read(self, record, shown, readable, in_catalog=None):
        """`in_catalog` has the tokens that the proxy's catalog knows, if that is an old one."""
        for name, stored in self.tokens_in(record).items():
            if in_catalog is not None and stored not in in_catalog:
                continue
            if shown[name] != readable.get(stored) and not self.tokens[stored].is_forgotten:
                self.find(
                    "misread",
                    f"{record}.{name} reads as {shown[name]!r}, and opens as {readable.get(stored)!r}",
                )

    def _allow_deaths(self, erasure, group):
        theirs = {stored for record in group for stored in self.held[record]}
        keys = set(map(self._key_of, theirs))
        known, ties = self._known(), self._ties()
        chosen = erasure.sharers.keys() if erasure.copies else set()
        needed = {
            stored
            for record in self.rows.keys() - group
            for stored in self.tokens_in(record).values()
            if not (erasure.copies == "erase" and record in chosen)  # (4)
            and (erasure.has_login or (record, self._key_of(stored)) in self._last_seen)  # (6)
        }
        for stored, token in self.tokens.items():
            pair = token.owner, self._key_of(stored)
            is_given_up = pair in ties and (token.owner in chosen or pair not in known)  # (4), (5), (1)
            if pair[1] in keys and stored not in needed and (stored in theirs or is_given_up):
                token.may_die = True
                token.is_erased |= token.owner in group
        for write in (each for each in self.writes if not each.has_landed):
            write.doomed |= group
            if erasure.copies == "erase":
                write.doomed |= {(record, key) for record in chosen for key in keys}

    def _demand_deaths(self, erasure, group, alive, past):
        known = self._known()
        placed = {key for _, key in known}
        doomed = {
            stored
            for record in group
            for stored in self.held[record]
            if (record, self._key_of(stored)) in known or self._key_of(stored) not in placed  # (1)
            if erasure.has_login or self.tokens[stored].owner == record  # (6)
        }
        if erasure.has_login:
            if clear := self.clear_values(group, past):
                self.find("clear", f"the org or its history has values of {clear} in the clear")
            for record in self.rows.keys() - group - erasure.sharers.keys():
                for token in map(self.tokens.get, self.tokens_in(record).values()):
                    if token.owner == record and token.migrated_from in doomed & alive:
                        self.find(
                            "survived", f"{record} has {token.text!r} under its own key, and is not named"
                        )
        for stored in doomed:
            self.tokens[stored].must_die = True

    def _known(self):
        """Each record with a key that cpod could have learnt it had."""
        return self._seen | {
            (record, self._key_of(stored)) for write, record, stored in self._written if write.is_known
        }

    def _ties(self):
        """Each record with a key under which it has had the very token that another record has had."""
        return {
            (record, self._key_of(stored))
            for record, held in self.held.items()
            for other, others in self.held.items()
            if other != record
            for stored in held & others
        }

    def _pairs(self, record, texts):
        """A reference that the catalog has forgotten names no key."""
        return {
            (record, self._key_of(text))
            for text in texts
            if text in self.tokens and not (self.tokens[text].is_forgotten and text.startswith("cpod0"))
        }

    def _text_of(self, stored):
        return self.tokens[stored].text if stored in self.tokens else stored
