"""Bulk API 2.0."""

import re
from dataclasses import dataclass, field
from email import message_from_bytes
from email.message import Message
from typing import Any
from urllib.parse import urlencode

import orjson
from aiohttp import web

from cpod.sandbox.bulk import formats
from cpod.sandbox.bulk.v1 import JobV1
from cpod.sandbox.bulk.work import (
    QUERIES,
    WRITES,
    JobTask,
    WorkQueue,
    invalid_batch,
    invalid_job,
    new_task,
    run_bulk_query,
)
from cpod.sandbox.oauth import authenticated_user
from cpod.sandbox.org.errors import ApiError, json_parser_error, not_found
from cpod.sandbox.org.soql import parse
from cpod.sandbox.org.state import Org, User

DELIMITERS = {"COMMA": ",", "BACKQUOTE": "`", "CARET": "^", "PIPE": "|", "SEMICOLON": ";", "TAB": "\t"}
ENDINGS = {"LF": "\n", "CRLF": "\r\n"}
MAX_UPLOAD_BYTES = 112_500_000  # 150 MB in base64.
MAX_MULTIPART_CHARACTERS = 100_000
MAX_LISTED_JOBS = 1_000
_OMITTED_FROM_STATE_REPLY = ("jobType", "lineEnding", "columnDelimiter", "contentUrl")
_RESULTS = {
    "successfulresults": ["sf__Id", "sf__Created"],
    "failedresults": ["sf__Id", "sf__Error"],
    "unprocessedrecords": [],
}


@dataclass
class JobV2:
    """A job of Bulk API 2.0. `kind` is "ingest" or "query", and `files` has the rows of each result."""

    kind: str
    task: JobTask
    info: dict[str, Any]
    upload: bytes | None = None
    header: list[str] = field(default_factory=list)
    files: dict[str, list[list[Any]]] = field(default_factory=dict)
    progress: dict[str, Any] = field(default_factory=dict)

    def csv(self, rows: list[list[Any]], headers: dict[str, str] | None = None) -> web.Response:
        dialect = DELIMITERS[self.info["columnDelimiter"]], ENDINGS[self.info["lineEnding"]]
        return web.Response(body=formats.write_csv(rows, *dialect), content_type="text/csv", headers=headers)

    def status(self) -> dict[str, Any]:
        info = {
            name: value for name, value in self.info.items() if name != "contentUrl" or self.is_in("Open")
        }
        counts = {"numberRecordsProcessed": 0, "retries": 0, "totalProcessingTime": 0}
        if self.kind == "ingest":
            counts |= {"numberRecordsFailed": 0, "apiActiveProcessingTime": 0, "apexProcessingTime": 0}
        return info | {"jobType": f"V2{self.kind.title()}"} | counts | self.progress

    def is_in(self, *states: str) -> bool:
        return self.info["state"] in states

    def close(self, queue: WorkQueue) -> None:
        self.info["state"] = "UploadComplete"
        queue.submit(self.info["id"], lambda: self.finish("UploadComplete"))

    def abort(self, queue: WorkQueue) -> None:
        self.info["state"] = "Aborted"
        queue.drop(self.info["id"])
        self.finish("Aborted")

    def finish(self, state: str) -> None:
        """Processes the upload, or leaves it unprocessed if the job is aborted."""
        try:
            self.header, rows = formats.read_csv(self.upload or b"", DELIMITERS[self.info["columnDelimiter"]])
            self.files["unprocessedrecords"] = rows
            if state == "Aborted":
                return
            has_crlf = (self.upload or b"").partition(b"\n")[0].endswith(b"\r")
            if has_crlf != (self.info["lineEnding"] == "CRLF"):
                raise invalid_batch(f"LineEnding is invalid on user data. Setting: {self.info['lineEnding']}")
            self.task.check_columns(self.header)
        except ApiError as error:
            if state != "Aborted":
                self.info["state"] = "Failed"
                self.progress["errorMessage"] = f"{error.code} : {error.message}"
            return
        saved, failed = [], []
        for row in rows:
            outcome = self.task.apply(formats.csv_record(self.header, row))
            if outcome.error:
                failed.append([outcome.id, outcome.error_text, *row])
            else:
                saved.append([outcome.id, outcome.created, *row])
        # Salesforce promises no order, so nothing may come to depend on one.
        self.files = {"successfulresults": saved[::-1], "failedresults": failed}
        self.progress = {"numberRecordsProcessed": len(rows), "numberRecordsFailed": len(failed)}
        self.info["state"] = "JobComplete"


def register(app: web.Application, org: Org, queue: WorkQueue, classic_jobs: dict[str, JobV1]) -> None:
    jobs: dict[str, JobV2] = {}

    async def handle(request: web.Request) -> web.Response:
        user, body = authenticated_user(org, request), await request.read()
        try:
            if user is None:
                raise ApiError("INVALID_SESSION_ID", "Session expired or invalid", status=401)
            with org.lock:
                org.api_calls += 1
                if request.method == "GET" and not request.match_info["rest"].strip("/"):
                    return _list_jobs(request, jobs, classic_jobs)
                return _serve(org, user, queue, jobs, request, body)
        except ApiError as error:
            return _json([{"errorCode": error.code.upper(), "message": error.message}], error.status)

    app.router.add_route("*", r"/services/data/v{version:\d+\.0}/jobs/{kind:ingest|query}{rest:.*}", handle)


def _list_jobs(request: web.Request, jobs: dict[str, JobV2], classic_jobs: dict[str, JobV1]) -> web.Response:
    """One page of the jobs, oldest first. The locator is the id of the last job on the page before."""
    kind, job_type = request.match_info["kind"], request.query.get("jobType")
    infos = [job.status() for job in jobs.values() if job.kind == kind]
    if kind == "ingest":
        infos += [job.summary() for job in classic_jobs.values()]
    after = request.query.get("queryLocator", "")
    listed = [info for info in infos if info["id"] > after and job_type in (None, info["jobType"])]
    page = sorted(listed, key=lambda info: info["id"])[:MAX_LISTED_JOBS]
    following = None
    if len(page) < len(listed):
        following = f"{request.path}?{urlencode({**request.query, 'queryLocator': page[-1]['id']})}"
    return _json({"done": following is None, "records": page, "nextRecordsUrl": following})


def _serve(
    org: Org, user: User, queue: WorkQueue, jobs: dict[str, JobV2], request: web.Request, body: bytes
) -> web.Response:
    kind, method = request.match_info["kind"], request.method
    job_id, _, resource = request.match_info["rest"].strip("/").partition("/")
    if not job_id and method == "POST":
        made = _create(org, user, request, body)
        jobs[made.info["id"][:15]] = made
        if made.kind == "ingest" and made.upload is not None:
            made.close(queue)
        return _json(made.info | ({"state": "UploadComplete"} if not made.is_in("Open") else {}))
    job = jobs.get(job_id[:15])
    if job is None or job.kind != kind:
        raise not_found()
    match method, kind, resource.lower():
        case "GET", _, "":
            return _json(job.status())
        case "PATCH", _, "":
            return _set_state(job, queue, _object(body).get("state"))
        case "DELETE", _, "":
            if job.is_in("Open"):
                raise ApiError("API_ERROR", "Error encountered when deleting the job: it is not terminated")
            queue.drop(jobs.pop(job_id[:15]).info["id"])
            return web.Response(status=204)
        case "PUT", "ingest", "batches":
            return _upload(job, body)
        case "GET", "ingest", name if name in _RESULTS:
            return job.csv([_RESULTS[name] + job.header, *job.files.get(name, [])])
        case "GET", "query", "results":
            return _page(job, request.query.get("locator") or "0", request.query.get("maxRecords") or "0")
    raise not_found()


def _create(org: Org, user: User, request: web.Request, body: bytes) -> JobV2:
    kind, version, content = request.match_info["kind"], request.match_info["version"], None
    if request.content_type == "multipart/form-data":
        body, content = _parts(request.headers["Content-Type"], body)
    asked = _object(body)
    if kind == "query":
        asked["object"] = parse(str(asked.get("query"))).sources[0].path
    task = new_task(org, user, asked, QUERIES if kind == "query" else WRITES)
    ending, delimiter = str(asked.get("lineEnding") or "LF"), str(asked.get("columnDelimiter") or "COMMA")
    if ending not in ENDINGS or delimiter not in DELIMITERS:
        raise invalid_job("Unknown lineEnding or columnDelimiter")
    job = JobV2(kind, task, task.info(org.new_id("750")), content)
    job.info |= {"contentType": "CSV", "apiVersion": float(version)}
    if kind == "query":
        job.header, records = run_bulk_query(org, asked["query"], task.operation)
        job.files["results"] = formats.query_rows(job.header, records)
        job.info["state"], job.progress = "JobComplete", {"numberRecordsProcessed": len(records)}
    else:
        job.info["contentUrl"] = f"services/data/v{version}/jobs/ingest/{job.info['id']}/batches"
    job.info |= {"lineEnding": ending, "columnDelimiter": delimiter}
    return job


def _parts(content_type: str, body: bytes) -> tuple[bytes, bytes]:
    message = message_from_bytes(f"Content-Type: {content_type}\r\n\r\n".encode() + body)
    parts: dict[Any, Any] = {
        part.get_param("name", header="content-disposition"): part.get_payload(decode=True)
        for part in message.get_payload()
        if isinstance(part, Message)
    }
    if parts.keys() != {"job", "content"}:
        raise invalid_job("A multipart request has the parts job and content")
    if len(parts["content"].decode(errors="replace")) > MAX_MULTIPART_CHARACTERS:
        raise invalid_job(f"Content is limited to {MAX_MULTIPART_CHARACTERS} characters")
    return parts["job"], parts["content"]


def _upload(job: JobV2, body: bytes) -> web.Response:
    if not job.is_in("Open") or job.upload is not None:
        raise ApiError("INVALIDJOBSTATE", "The job is not open, or has its content", status=409)
    if len(body) > MAX_UPLOAD_BYTES:
        raise ApiError("LIMIT_EXCEEDED", "Exceeded max size limit of 150000000")
    job.upload = body
    return web.Response(status=201)


def _set_state(job: JobV2, queue: WorkQueue, state: Any) -> web.Response:
    if state == "UploadComplete" and job.is_in("Open"):
        job.close(queue)
    elif state == "Aborted" and job.is_in("Open", "UploadComplete"):
        job.abort(queue)
    else:
        raise ApiError("INVALIDJOBSTATE", f"The job cannot go from {job.info['state']} to {state}")
    shown = {name: value for name, value in job.info.items() if name not in _OMITTED_FROM_STATE_REPLY}
    return _json(shown | {"state": state})


def _page(job: JobV2, locator: str, size: str) -> web.Response:
    if not all(re.fullmatch(r"[0-9]{1,10}", number) for number in (locator, size)):
        raise ApiError("INVALID_QUERY_LOCATOR", "invalid locator or maxRecords")
    rows, start = job.files["results"], int(locator)
    page = rows[start : start + (int(size) or len(rows))]
    following = str(start + len(page)) if start + len(page) < len(rows) else "null"
    headers = {"Sforce-Locator": following, "Sforce-NumberOfRecords": str(len(page))}
    return job.csv([job.header, *page], headers)


def _object(body: bytes) -> dict[str, Any]:
    try:
        return dict(orjson.loads(body))
    except (ValueError, TypeError):
        raise json_parser_error("The body must be a JSON object") from None


def _json(body: Any, status: int = 200) -> web.Response:
    headers = {"Content-Type": "application/json;charset=UTF-8"}
    return web.Response(status=status, body=orjson.dumps(body), headers=headers)
