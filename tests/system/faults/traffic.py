"""Clients that write and read through one proxy each, and tell the ledger what they saw."""

import csv
import io
import math

import requests

from tests.support.stack import DATA
from tests.system.faults.ledger import clock

_TIMEOUT_SECONDS = 60
_OUTAGES = {502, 503, 504}
_REVOKED = {"CPOD_POLICY_DESTROYED", "CPOD_POLICY_SUSPENDED"}


class WrongAnswer(Exception):
    """An error that neither an outage nor a revocation explains."""


class Client:
    def __init__(self, site, proxy, ledger, chance, knows_until=math.inf):
        """The proxy's catalog need not have the writes that were stored after `knows_until`."""
        self._knows_until = knows_until
        self._site, self._proxy, self._ledger, self._chance = site, proxy, ledger, chance
        self._session = requests.Session()
        self._session.trust_env = False
        self._session.verify = site.ca
        self._session.headers["Authorization"] = f"Bearer {site.sandbox.token}"

    def close(self):
        self._session.close()

    def write(self):
        kind = self._chance.choice(self._site.kinds)
        known = self._ledger.ids[kind]
        way = self._chance.choice(
            ("create", "collection", "update", "upsert", "bulk") if known else ("collection",)
        )
        if way == "bulk":
            writes, reply = self._run_job(kind, known)
        elif way in ("update", "upsert"):
            record, record_id = self._pick(known)
            writes = [self._ledger.begin_write(kind, record)]
            by_label = way == "upsert" and f"ExternalId__c/{record}"
            path = f"sobjects/{kind.name}/{by_label or record_id}"
            reply = self._call(kind, "PATCH", path, json=kind.body(writes[0].stamp))
        else:
            writes = [self._ledger.begin_write(kind) for _ in range(1 if way == "create" else 4)]
            reply = self._create(kind, writes)
        if reply is not None:
            for write in writes:
                self._ledger.note_stored(write)
                write.answered = clock()
            self._ledger.count("records written", len(writes))
        if writes:
            self._ledger.count("writes failed" if reply is None else "writes answered")

    def read(self):
        kind = self._chance.choice(self._site.kinds)
        if not (known := list(self._ledger.ids[kind])):
            return
        if kind.searchable and self._chance.random() < 0.2:
            where = f"{kind.searchable} = '{kind.value(self._pick(known)[0], kind.searchable)}'"
        else:
            erased = [each for each in known if each[0] in self._ledger.deletions]
            chosen = {self._pick(group) for group in (known, known, erased) if group for _ in range(5)}
            where = "Id IN ({})".format(", ".join(f"'{record_id}'" for _, record_id in chosen))
        self._ledger.count("reads failed" if self.query(kind, where) is None else "reads answered")

    def query(self, kind, where):
        """Judges the rows. Returns their stamps, or None in an outage."""
        stamps = set()
        path, parameters = "query", {"q": f"SELECT {kind.columns} FROM {kind.name} WHERE {where}"}
        while path:
            began = clock()
            if (page := self._call(kind, "GET", path, params=parameters)) is None:
                return None
            ended = clock()
            for row in page["records"]:
                self._ledger.judge_row(kind, row, began, ended, self._proxy.name, self._knows_until)
                stamps.add(row[kind.stamp_field])
            path, parameters = page.get("nextRecordsUrl", "").partition(f"{DATA}/")[2], None
        return stamps

    def _create(self, kind, writes):
        bodies = [kind.body(write.stamp) | {"ExternalId__c": write.record} for write in writes]
        if len(bodies) == 1:
            reply = self._call(kind, "POST", f"sobjects/{kind.name}", json=bodies[0])
            results = reply and [reply]
        else:
            records = [{"attributes": {"type": kind.name}} | body for body in bodies]
            results = self._call(kind, "POST", "composite/sobjects", json={"records": records})
        if results is not None:
            if not all(result["success"] for result in results):
                raise WrongAnswer(f"{self._proxy.name} answered a create with {results}")
            saved = zip(writes, results, strict=True)
            self._ledger.ids[kind].extend((write.record, result["id"]) for write, result in saved)
        return results

    def _run_job(self, kind, known):
        """Returns the writes of a Bulk 2.0 job with its results, or no writes if nobody is to poll it."""
        operation = self._chance.choice(("insert", "update", "upsert"))
        if operation == "insert":
            writes = [self._ledger.begin_write(kind) for _ in range(2)]
            rows = [kind.body(write.stamp) | {"ExternalId__c": write.record} for write in writes]
        else:
            record, record_id = self._pick(known)
            writes = [self._ledger.begin_write(kind, record)]
            rows = [
                kind.body(writes[0].stamp)
                | ({"Id": record_id} if operation == "update" else {"ExternalId__c": record})
            ]
        data = "".join(",".join(line) + "\n" for line in (rows[0], *(row.values() for row in rows)))
        settings = {"object": kind.name, "operation": operation}
        settings |= {"externalIdFieldName": "ExternalId__c"} if operation == "upsert" else {}
        if (job := self._call(kind, "POST", "jobs/ingest", json=settings)) is None:
            return writes, None
        path = f"jobs/ingest/{job['id']}"
        if (
            self._call(kind, "PUT", f"{path}/batches", data=data, headers={"Content-Type": "text/csv"})
            is None
            or self._call(kind, "PATCH", path, json={"state": "UploadComplete"}) is None
        ):
            return writes, None
        if self._chance.random() < 0.5:
            self._ledger.count("Bulk jobs never polled")
            return [], None
        if (
            self._call(kind, "GET", path) is None
            or (results := self._call(kind, "GET", f"{path}/successfulResults")) is None
        ):
            return writes, None
        if len(results) != len(writes):
            if kind.policy in self._ledger.deletions:  # Once it is revoked, the upload's rows are refused.
                return writes, None
            raise WrongAnswer(f"{self._proxy.name} saved {len(results)} of the {len(writes)} rows of {path}")
        if operation == "insert":
            self._ledger.ids[kind].extend((row["ExternalId__c"], row["sf__Id"]) for row in results)
        self._ledger.count("Bulk jobs polled")
        return writes, results

    def _pick(self, records):
        """Half the time a recent one, so that clients and erasures meet on the same records."""
        return self._chance.choice(records[-12:] if self._chance.random() < 0.5 else records)

    def _call(self, kind, method, path, **options):
        if not (url := self._proxy.url):
            return None
        try:
            reply = self._session.request(method, f"{url}{DATA}/{path}", timeout=_TIMEOUT_SECONDS, **options)
        except requests.RequestException:
            return None
        if reply.ok and reply.headers.get("Content-Type", "").startswith("text/csv"):
            return list(csv.DictReader(io.StringIO(reply.text)))
        if reply.ok:
            return reply.json() if reply.content else {}
        is_revoked = kind.policy in self._ledger.deletions and any(code in reply.text for code in _REVOKED)
        if reply.status_code in _OUTAGES or is_revoked:
            return None
        raise WrongAnswer(f"{self._proxy.name} answered {method} {path}: {reply.status_code} {reply.text}")
