"""What clients and Salesforce's own users do to one history's records, chosen at random."""

from contextlib import suppress

from tests.support import soap
from tests.system.histories.apis import APIS, Client, Request
from tests.system.histories.records import PROTECTED, STAMP

_WEIGHTS = {
    **{"create": 12, "update": 12, "upsert": 18, "open_case": 3, "write_in_the_clear": 2, "blank": 3},
    **{"clone": 16, "merge": 20, "convert": 20, "delete": 4, "undelete": 8, "purge": 10, "restore": 8},
}
_FATES = {"answered": 6, "saved, then 503": 3, "503": 0.5}
_POLLING = {"polled": 3, "never polled": 3, "results refused": 1}


def choose(chance, weights):
    return chance.choices(list(weights), list(weights.values()))[0]


class Steps:
    """A step's method returns False, having done nothing, if the history has no records that suit it."""

    def __init__(self, org, stack, history, chance):
        self._org, self._stack, self._history, self._chance = org, stack, history, chance
        self._client, self._sandbox = Client(stack), stack.sandbox
        self._kills = False

    def take(self, *, killing=False):
        """With `killing` the step is a write, during which the proxy is killed."""
        self._kills = killing
        is_write = killing or not self._history.objects
        weights = {"create": 1, "upsert": 1} if is_write else _WEIGHTS
        while getattr(self, name := choose(self._chance, weights))() is False:
            pass
        self._org.counts[f"steps: {name.replace('_', ' ')}"] += 1

    def create(self):
        name = self._object()
        key = {"ExternalId__c": self._shared("ExternalId__c")} if self._chance.random() < 0.4 else {}
        self._write(Request("insert", name, self._values(name, is_whole=True) | key))

    def update(self):
        if not (record := self._pick(*PROTECTED)):
            return False
        name = self._history.objects[record]
        return self._write(Request("update", name, {"Id": self._id(record)} | self._values(name), "Id"))

    def upsert(self):
        """Half of them resend what some record has, as a nightly sync does."""
        name, key = self._object(), self._chance.choice(("Email", "ExternalId__c"))
        values = self._values(name, is_whole=True) | {key: self._shared(key)}
        if (record := self._pick(name)) and self._chance.random() < 0.5:
            present = {
                field: self._history.tokens[each].text
                for field, each in self._history.tokens_in(record).items()
            }
            values |= {
                field: text for field, text in present.items() if field == key or self._chance.random() < 0.8
            }
        self._write(Request("upsert", name, values, key))

    def open_case(self):
        if not (contact := self._pick("Contact")):
            return False
        return self._write(Request("insert", "Case", self._values("Case") | {"ContactId": self._id(contact)}))

    def write_in_the_clear(self):
        """As Web-to-Lead and Salesforce's own pages do."""
        if not (record := self._pick("Contact", "Lead")):
            return False
        field = self._chance.choice(("Phone", "Description", "Description"))
        return self._set(record, field, self._fresh(field), direct=True)

    def blank(self):
        if not (record := self._pick("Contact", "Lead")):
            return False
        return self._set(record, self._chance.choice(("Email", "Phone", "Description")), None)

    def clone(self):
        if not (record := self._pick("Contact", "Lead")):
            return False
        return self._say(f"clone {record} as {self._sandbox.clone(self._id(record))[:15]}")

    def merge(self):
        name = self._object()
        if len(records := self._editable(name)) < 2:
            return False
        master, loser = self._chance.sample(records, 2)
        if self._chance.random() < 0.6:
            self._say(f"merge {loser} into {master} in Salesforce")
            with suppress(ValueError):  # A restore may have given two records one external id.
                self._sandbox.merge(self._id(master), self._id(loser))
            return None
        values = self._values(name)
        write, stamp = self._org.begin_write(self._history, values)
        write.is_known = True
        row = soap.record(name, tag="masterRecord", Id=self._id(master), **values, **{STAMP[name]: stamp})
        call = (
            f"<merge><request>{row}<recordToMergeIds>{self._id(loser)}</recordToMergeIds></request></merge>"
        )
        fate = choose(self._chance, _FATES)
        self._say(f"merge {loser} into {master} by SOAP, with {values}: {fate}")
        if self._client.soap_call(call, fate):
            self._history.links[loser].add(master)
        return None

    def convert(self):
        """Always in Salesforce, since the proxy refuses the call."""
        if not (lead := self._pick("Lead")):
            return False
        contact = self._pick("Contact") if self._chance.random() < 0.4 else None
        try:
            contact, _ = self._sandbox.convert_lead(self._id(lead), contact and self._id(contact))
        except ValueError:  # A restore may have given two records one external id.
            return False
        return self._say(f"convert {lead} into {contact[:15]}")

    def delete(self):
        if not (record := self._pick(*PROTECTED)):
            return False
        reply = self._stack.call("DELETE", f"sobjects/{self._history.objects[record]}/{self._id(record)}")
        return self._say(f"delete {record}: {reply.status_code}")

    def undelete(self):
        if not (deleted := [record for record, row in self._history.rows.items() if row["IsDeleted"]]):
            return False
        record = self._chance.choice(deleted)
        self._client.soap_call(f"<undelete><ids>{self._id(record)}</ids></undelete>")
        return self._say(f"undelete {record}")

    def purge(self):
        if len(self._history.rows) < 2:
            return False
        rows = self._history.rows  # The recycle bin is the likeliest place.
        record = self._chance.choices(list(rows), [5 if row["IsDeleted"] else 1 for row in rows.values()])[0]
        self._org.purge(self._history, record)
        return self._say(f"purge {record}")

    def restore(self):
        if not (
            backups := [each for each in self._org.backups if each.keys() & self._history.objects.keys()]
        ):
            return False
        backup = self._chance.choice(backups)
        records = [each for each in self._history.objects if each in backup]
        records = self._chance.sample(records, self._chance.randint(1, len(records)))
        self._org.restore([backup[each] for each in records], self._history)
        return self._say(
            f"restore {records} from the org's backup of round {self._org.backups.index(backup) + 1}"
        )

    def _write(self, request):
        api = self._chance.choice(APIS[request.operation])
        request.fate = "proxy killed" if self._kills else choose(self._chance, _FATES)
        request.polling = choose(self._chance, _POLLING)
        write, stamp = self._org.begin_write(self._history, dict(request.fields))
        write.is_known = request.key == "Id"
        how = f"{request.fate}, {request.polling}" if api.startswith("bulk") else request.fate
        by = f" by {request.key}" if request.operation == "upsert" else ""
        self._say(f"{request.operation} {request.object}{by} through {api} ({how}): {request.fields}")
        request.fields |= {STAMP[request.object]: stamp} | (
            {"Company": "Acme"} if request.object == "Lead" else {}
        )
        self._org.after_jobs(write, getattr(self._client, api)(request), api)
        self._org.counts[f"writes: {request.fate}"] += 1

    def _set(self, record, field, text, *, direct=False):
        path = f"sobjects/{self._history.objects[record]}/{self._id(record)}"
        self._stack.call("PATCH", path, json={field: text}, direct=direct)
        self._say(f"set {record}.{field} to {text!r}{' in Salesforce' * direct}")

    def _values(self, name, *, is_whole=False):
        fields = PROTECTED[name]
        chosen = self._chance.sample(fields, self._chance.randint(1, len(fields)))
        values = {
            field: self._fresh(field)
            for field in fields
            if field in chosen or (is_whole and field == "LastName")
        }
        return values | (
            {"Email": self._shared("Email")} if "Email" in values and self._chance.random() < 0.5 else {}
        )

    def _fresh(self, field):
        text = f"h{self._history.number}v{self._chance.getrandbits(32):x}"
        return f"{text}@example.com" if field == "Email" else text

    def _shared(self, field):
        """One of the two values that move between this history's records."""
        text = f"h{self._history.number}{self._chance.choice('aab')}"
        return f"{text}@example.com" if field == "Email" else text

    def _object(self):
        return self._chance.choice(("Contact", "Contact", "Lead"))

    def _editable(self, *names):
        rows, objects = self._history.rows, self._history.objects
        return [
            each
            for each, row in rows.items()
            if objects[each] in names and not (row["IsDeleted"] or row.get("IsConverted"))
        ]

    def _pick(self, *names):
        return self._chance.choice(self._editable(*names) or [None])

    def _id(self, record):
        return self._history.rows[record]["Id"]

    def _say(self, step):
        self._history.steps.append(step)
