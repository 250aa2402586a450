"""One record's write in each of Salesforce's APIs, with replies that may get lost."""

import csv
import io
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import requests

from tests.support import bulk, soap
from tests.support.stack import DATA

APIS = {
    "insert": ("rest", "collection", "composite", "graph", "tree", "soap", "ui", "bulk1", "bulk2"),
    "update": ("rest", "collection", "composite", "graph", "batch", "soap", "ui", "bulk1", "bulk2"),
    "upsert": ("rest", "collection", "composite", "soap", "bulk1", "bulk2"),
}


@dataclass
class Request:
    operation: str
    object: str
    fields: dict[str, str]
    key: str | None = None  # The field that names the record: Id, or that of an upsert.
    fate: str = "answered"  # Or "saved, then 503", "503" or "proxy killed".
    polling: str = "polled"  # Or "never polled", or "results refused".

    @property
    def row(self):
        """The method, path and body of a call on the record itself."""
        if self.key is None:
            return "POST", f"sobjects/{self.object}", self.fields
        name = "" if self.key == "Id" else f"{self.key}/"
        body = {field: value for field, value in self.fields.items() if field != self.key}
        return "PATCH", f"sobjects/{self.object}/{name}{self.fields[self.key]}", body

    @property
    def subrequest(self):
        method, path, body = self.row
        return {"method": method, "url": f"{DATA}/{path}", "referenceId": "one", "body": body}

    @property
    def csv(self):
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([self.fields, self.fields.values()])
        return text.getvalue()


class Client:
    """Each API's method returns a function that says, once any job has run, whether the outcome came back."""

    def __init__(self, stack):
        self._stack = stack

    def rest(self, request):
        return self._send(request, *request.row)

    def collection(self, request):
        path = f"/{request.object}/{request.key}" if request.operation == "upsert" else ""
        records = [{"attributes": {"type": request.object}} | request.fields]
        return self._send(request, request.row[0], f"composite/sobjects{path}", {"records": records})

    def composite(self, request):
        return self._send(request, "POST", "composite", {"compositeRequest": [request.subrequest]})

    def graph(self, request):
        graph = {"graphId": "1", "compositeRequest": [request.subrequest]}
        return self._send(request, "POST", "composite/graph", {"graphs": [graph]})

    def batch(self, request):
        method, path, body = request.row
        call = {"method": method, "url": f"v59.0/{path}", "richInput": body}
        return self._send(request, "POST", "composite/batch", {"batchRequests": [call]})

    def tree(self, request):
        record = {"attributes": {"type": request.object, "referenceId": "one"}} | request.fields
        return self._send(request, "POST", f"composite/tree/{request.object}", {"records": [record]})

    def ui(self, request):
        method, _, body = request.row
        if request.key:
            return self._send(request, method, f"ui-api/records/{request.fields['Id']}", {"fields": body})
        return self._send(request, method, "ui-api/records", {"apiName": request.object, "fields": body})

    def soap(self, request):
        call = "create" if request.operation == "insert" else request.operation
        key = f"<externalIDFieldName>{request.key}</externalIDFieldName>" if call == "upsert" else ""
        is_saved = self.soap_call(
            f"<{call}>{key}{soap.record(request.object, **request.fields)}</{call}>", request.fate
        )
        return lambda: is_saved

    def soap_call(self, call, fate="answered"):
        """Whether the client heard that it succeeded."""
        with self._meeting(fate, "POST"):
            reply = self._stack.call("POST", soap.PARTNER, data=soap.envelope(call), headers=soap.HEADERS)
            return reply.ok and soap.texts(reply, "success") == ["true"]
        return False

    def bulk2(self, request):
        key = {"externalIdFieldName": request.key} if request.operation == "upsert" else {}
        job = bulk.open_job(self._stack, request.object, request.operation, **key)
        is_taken = False
        with self._meeting(request.fate, "PUT"):
            is_taken = bulk.upload(self._stack, job, request.csv).ok
        if not self._stack.call("PATCH", job, json={"state": "UploadComplete"}).ok:
            self._stack.call("PATCH", job, json={"state": "Aborted"})

        def poll():
            if request.polling == "results refused":
                cancel = self._stack.sandbox.fail_next("GET", "Results", 403, times=9)
                self._stack.call("GET", job)
                self._stack.call("DELETE", job)
                cancel()
            return request.polling == "polled" and self._stack.call("GET", job).ok and is_taken

        return poll

    def bulk1(self, request):
        key = f"<externalIdFieldName>{request.key}</externalIdFieldName>" * (request.operation == "upsert")
        settings = f"<operation>{request.operation}</operation><object>{request.object}</object>{key}"
        body = f'<jobInfo xmlns="{bulk.NAMESPACE}">{settings}<contentType>CSV</contentType></jobInfo>'
        job, batch = "/" + bulk.id_in(bulk.v1(self._stack, "POST", "", body)), None
        with self._meeting(request.fate, "POST"):
            reply = bulk.v1(self._stack, "POST", f"{job}/batch", request.csv, "CSV")
            batch = bulk.id_in(reply) if reply.ok else None
        is_polled = batch is not None and request.polling == "polled"
        return lambda: is_polled and bulk.v1(self._stack, "GET", f"{job}/batch/{batch}/result").ok

    def _send(self, request, method, path, body):
        is_answered = False
        with self._meeting(request.fate, method):
            is_answered = self._stack.call(method, path, json=body).ok
        return lambda: is_answered

    @contextmanager
    def _meeting(self, fate, method):
        """The block's request meets this fate at the sandbox. cpod's own look-ups are GETs, and do not."""
        sandbox = self._stack.sandbox
        if fate == "answered":
            yield
        elif fate == "proxy killed":
            remove = sandbox.on_request(
                lambda seen: seen.method == method and self._stack.proxy.process.kill()
            )
            with suppress(requests.ConnectionError):
                yield
            remove()
            self._stack.restart(kill=True)
        else:
            cancel = sandbox.fail_next(method, "", 503, after_saving=fate != "503")
            yield
            cancel()
