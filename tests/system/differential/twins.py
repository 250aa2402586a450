"""Two sandboxes that get the same requests, one directly and one through cpod."""

import json
import re
from collections import Counter
from itertools import zip_longest

from tests.support.bulk import rows_of
from tests.support.paths import ROOT

OBJECTS = ("Account", "Contact", "Billing__c")
_ID = re.compile(r"\b(?:001|003|a00)Sb0\w{12}\b")
_LABEL = re.compile(r"<(?:Account|Contact|Billing__c) \d+>")
# These depend on the clock, or quote a value that cpod keeps from Salesforce.
_UNCOMPARED = {"message", "CreatedDate", "LastModifiedDate", "SystemModstamp"}
# An upsert through cpod leaves the letter case that its key already has; see docs/reference/search.md.
_UNIQUE = {"SSN__c", "ExternalId__c"}
_DOCS = "".join(page.read_text() for page in (ROOT / "docs").rglob("*.md"))


class Side:
    """One org. Ids differ between orgs, so a record goes by a label such as <Contact 3>."""

    def __init__(self, sandbox, call):
        self.sandbox, self._call = sandbox, call

    def labels(self):
        return {
            row["Id"]: f"<{name} {place}>"
            for name in OBJECTS
            for place, row in enumerate(self.sandbox.rows(name, deleted=True))
        }

    def _with_ids(self, text):
        ids = {label: record_id for record_id, label in self.labels().items()}
        return _LABEL.sub(lambda label: ids[label[0]], text)

    def _with_labels(self, text):
        labels = self.labels()
        return _ID.sub(lambda found: labels.get(found[0], "<rolled back>"), text)

    def rest(self, method, path, body=None, soql=None):
        reply = self._call(
            method,
            self._with_ids(path),
            json=body and json.loads(self._with_ids(json.dumps(body))),
            params=soql and {"q": self._with_ids(soql)},
        )
        return reply.status_code, json.loads(self._with_labels(reply.text) or "null", object_hook=_compared)

    def ingest(self, settings, text, delimiter):
        job = f"jobs/ingest/{self._call('POST', 'jobs/ingest', json=settings).json()['id']}"
        data = self._with_ids(text).encode()
        reply = self._call("PUT", f"{job}/batches", data=data, headers={"Content-Type": "text/csv"})
        if reply.status_code != 201:
            return reply.status_code, reply.json(object_hook=_compared)
        self._call("PATCH", job, json={"state": "UploadComplete"}).raise_for_status()
        files = ("successfulResults", "failedResults")
        tables = {name: self._table(self._call("GET", f"{job}/{name}"), delimiter) for name in files}
        return 200, {name: [_compared_echo(row) for row in rows] for name, rows in tables.items()}

    def export(self, soql):
        reply = self._call("POST", "jobs/query", json={"operation": "query", "query": self._with_ids(soql)})
        if reply.status_code != 200:
            return reply.status_code, reply.json(object_hook=_compared)
        return 200, {"rows": self._table(self._call("GET", f"jobs/query/{reply.json()['id']}/results"))}

    def _table(self, reply, delimiter=","):
        return json.loads(self._with_labels(json.dumps(rows_of(reply, delimiter))), object_hook=_compared)


def _compared(members):
    return {
        name: value.lower() if name in _UNIQUE and value else value
        for name, value in members.items()
        if name not in _UNCOMPARED
    }


def _compared_echo(row):
    """Result files echo a protected cell as it is stored, which queries check to the letter."""
    row = row | {"sf__Error": row.get("sf__Error", "").partition(":")[0]}
    return {name: cell.strip().lower() for name, cell in row.items()}


class Twins:
    def __init__(self, proxied, direct):
        self.proxied, self.direct = proxied, direct
        self.outcomes = Counter()
        self._last = None

    def records(self, name):
        return [label for label in self.direct.labels().values() if label.startswith(f"<{name} ")]

    def is_deleted(self, label):
        labels = self.direct.labels()
        rows = (row for name in OBJECTS for row in self.direct.sandbox.rows(name, deleted=True))
        return any(row["IsDeleted"] and labels[row["Id"]] == label for row in rows)

    def run(self, way, *arguments, refusals=(), **options):
        """Both orgs must answer alike, unless cpod gives one of `refusals`: then neither gets the request."""
        self._last = arguments, options
        status, body = getattr(self.proxied, way)(*arguments, **options)
        code = body[0]["errorCode"] if status >= 400 else None  # A 300 lists the records that match.
        if code in refusals:
            assert code in _DOCS
            self.outcomes["refused"] += 1
            return
        _assert_alike((status, body), getattr(self.direct, way)(*arguments, **options), self._last)
        self.outcomes["succeeded" if status < 300 else "failed alike"] += 1

    def check_state(self, soql):
        both = [side.rest("GET", "queryAll", soql=soql)[1]["records"] for side in (self.proxied, self.direct)]
        for proxied, direct in zip_longest(*both):
            _assert_alike(proxied, direct, self._last)


def _assert_alike(proxied, direct, request):
    shown = {"last request": request, "cpod": proxied, "direct": direct}
    assert proxied == direct, "\n".join(
        re.sub(r"(.{4,20}?)\1{9,}", r"\1...", f"{name}: {value}") for name, value in shown.items()
    )
