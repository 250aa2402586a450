"""One handler for each kind of Bulk request."""

import asyncio
import io
import tempfile
from collections.abc import Awaitable, Callable
from enum import Enum
from typing import IO
from xml.sax.saxutils import escape

import structlog
from aiohttp import web

from cpod.errors import Refusal, Unavailable
from cpod.proxy.apis.bulk import upload_encryption
from cpod.proxy.apis.bulk.job_tracker import JobTracker, read_job_info
from cpod.proxy.apis.bulk.upload_encryption import UploadEncryptor
from cpod.proxy.request.exchange import Exchange, PoliciesChanged
from cpod.proxy.request.relay import relay
from cpod.proxy.upstream.client import UpstreamFailure, UpstreamReply
from cpod.salesforce import headers, jsonbody
from cpod.salesforce.bulk import containers, jobs
from cpod.salesforce.bulk.jobs import BulkJob
from cpod.salesforce.bulk.uploads import malformed_upload
from cpod.salesforce.call import ApiCall
from cpod.salesforce.plan import Plan, PlannedQuery
from cpod.salesforce.routes.bulk import BulkKind

log = structlog.get_logger()

_MAX_JOB_BYTES = 1024 * 1024  # A query of 100,000 characters, escaped.
_NOTE_DELAYS = (0.0, 0.1, 0.5, 2.0)
_XML_ERROR = (
    '<?xml version="1.0" encoding="UTF-8"?><error xmlns="http://www.force.com/2009/06/asyncapi/dataload">'
    "<exceptionCode>{}</exceptionCode><exceptionMessage>{}</exceptionMessage></error>"
)


async def serve(exchange: Exchange, call: ApiCall) -> web.StreamResponse:
    await exchange.identify(headers.read_credential(exchange.headers))
    return await _HANDLERS.get(call.route.kind, _read)(exchange, call)


def error_reply(request: web.BaseRequest, refusal: Refusal) -> web.Response | None:
    """Bulk API 2.0 has the errors of REST. Bulk API 1.0 has its own, and reports a bad session with 400."""
    if not request.raw_path.lower().startswith("/services/async/"):
        return None
    code, status = ("InvalidSessionId", 400) if refusal.status == 401 else (refusal.code, refusal.status)
    if "json" in f"{request.headers.get('Content-Type')} {request.headers.get('Accept')}".lower():
        return web.json_response({"exceptionCode": code, "exceptionMessage": refusal.message}, status=status)
    body = _XML_ERROR.format(escape(code), escape(refusal.message))
    return web.Response(status=status, text=body, content_type="application/xml")


async def _read(exchange: Exchange, call: ApiCall) -> web.StreamResponse:
    """Every request with no body. Keys are bound before the client can learn that their work is done."""
    await exchange.read_body(_MAX_JOB_BYTES)
    if exchange.body.strip() not in (b"", b"{}"):
        raise Refusal("CPOD_UNEXPECTED_BODY", "This route takes no body.")
    kind, batch_id = call.route.kind, call.arguments.groupdict().get("batch")
    ledger = None if kind is BulkKind.LIST else _ledger(exchange, call)
    if ledger:
        await ledger.load_sent_tokens()
        if kind is BulkKind.DELETE:
            await ledger.bind_job_keys()
    with await exchange.forward(call.target) as reply:
        if ledger and reply.status < 300:
            match kind:
                case BulkKind.STATUS | BulkKind.RESULTS:
                    await ledger.bind_job_keys(reply if kind is BulkKind.STATUS else None)
                case BulkKind.V1_STATUS | BulkKind.V1_BATCH_STATUS | BulkKind.V1_RESULTS:
                    await ledger.bind_batch_keys(
                        batch_id, reply if kind is BulkKind.V1_BATCH_STATUS else None
                    )
                case BulkKind.DELETE:
                    await _note(ledger.forget_job)
        return await relay(exchange, reply)


async def _create(exchange: Exchange, call: ApiCall) -> web.StreamResponse:
    body = await _small_body(exchange)
    if call.route.kind is BulkKind.CREATE and headers.media_type(exchange.headers) == "multipart/form-data":
        return await _create_with_data(exchange, call)
    request = jobs.read_job_request(body, with_query=call.route.kind is BulkKind.CREATE_QUERY)
    edited = None
    if "query" in request and (query := await _protect_query(exchange, request["query"])) is not None:
        edited = jsonbody.dump(request | {"query": query})
    with await exchange.forward(call.target, edited) as reply:
        await _note_job(exchange, call, reply)
        return await relay(exchange, reply)


async def _create_with_data(exchange: Exchange, call: ApiCall) -> web.StreamResponse:
    parts = containers.read_multipart_job(exchange.headers["content-type"], exchange.body)
    job, sealed = BulkJob.from_description(jobs.read_job_request(parts.job)), io.BytesIO()
    if job.content_type != "CSV" or job.is_query:
        raise Refusal("CPOD_UNSUPPORTED_JOB", "A multipart job writes records from CSV.")
    upload = UploadEncryptor(exchange, job, sealed, upload_encryption.MULTIPART)
    await upload.encrypt(upload_encryption.as_one_chunk(parts.content))
    if upload.is_edited:
        upload_encryption.check_encrypted_total(
            len(sealed.getvalue().decode()), upload_encryption.MULTIPART, "characters"
        )
    with await exchange.forward(call.target, parts.before + sealed.getvalue() + parts.after) as reply:
        if ledger := await _note_job(exchange, call, reply):
            await _note(lambda: ledger.save_keys(upload.job_keys))
        return await relay(exchange, reply)


async def _change(exchange: Exchange, call: ApiCall) -> web.StreamResponse:
    jobs.read_job_request(await _small_body(exchange))
    await _ledger(exchange, call).load_sent_tokens()
    with await exchange.forward(call.target) as reply:
        return await relay(exchange, reply)


async def _upload(exchange: Exchange, call: ApiCall) -> web.StreamResponse:
    headers.media_type(exchange.headers)
    ledger, is_batch = _ledger(exchange, call), call.route.kind is BulkKind.V1_BATCH
    job = await ledger.load_job()
    if job.is_query:
        return await _query_batch(exchange, call, ledger)
    if job.content_type.startswith("ZIP"):
        return await _zip_batch(exchange, call, ledger, job)
    limit = upload_encryption.BATCH if is_batch else upload_encryption.UPLOAD
    with tempfile.TemporaryFile() as spool:
        # A batch has no id until Salesforce has taken it, and it is small. An upload's keys go as they come.
        upload = UploadEncryptor(exchange, job, spool, limit, None if is_batch else ledger.save_keys)
        await upload.encrypt(exchange.stream_body(limit.read))
        await ledger.save_sent_tokens(upload.sent_tokens)
        await ledger.load_sent_tokens()
        spool.seek(0)
        with await _forward_once(exchange, call, upload, spool) as reply:
            if upload.job_keys and reply.status < 300:

                async def note_batch() -> None:
                    await ledger.save_keys(upload.job_keys, jobs.short_id_of(await read_job_info(reply)))

                await _note(note_batch)
            return await relay(exchange, reply)


async def _forward_once(
    exchange: Exchange, call: ApiCall, upload: UploadEncryptor, spool: IO[bytes]
) -> UpstreamReply:
    """The body has been used up, so the gateway must not start the request again."""
    view = await exchange.services.keys.snapshot()
    if not upload.is_affected_by(view):
        exchange.snapshot = view
        try:
            return await exchange.forward(call.target, spool)
        except PoliciesChanged:
            pass
    message = "The policies changed during this upload. Nothing was sent; send it again."
    raise Refusal("CPOD_POLICIES_CHANGED", message, status=503)


async def _query_batch(exchange: Exchange, call: ApiCall, ledger: JobTracker) -> web.StreamResponse:
    try:
        text = (await _small_body(exchange)).decode()
    except UnicodeDecodeError:
        raise Refusal("CPOD_UNSUPPORTED_ENCODING", "Send the query in UTF-8.") from None
    query = await _protect_query(exchange, text)
    await ledger.save_sent_tokens(exchange.sent_tokens())
    with await exchange.forward(call.target, query and query.encode()) as reply:
        return await relay(exchange, reply)


async def _zip_batch(
    exchange: Exchange, call: ApiCall, ledger: JobTracker, job: BulkJob
) -> web.StreamResponse:
    """Passes as it came, once its records are shown to need no sealing."""
    upload = UploadEncryptor(exchange, job, io.BytesIO(), upload_encryption.BATCH)
    refusal = malformed_upload(
        "cpod cannot seal a ZIP batch. Send protected fields in plain CSV, JSON or XML."
    )
    if upload.is_of_protected_object:
        raise refusal
    await exchange.read_body(upload_encryption.BATCH.read)
    records = await asyncio.to_thread(
        containers.read_zipped_records, exchange.body, upload_encryption.BATCH.read
    )
    await upload.encrypt(upload_encryption.as_one_chunk(records))
    if upload.is_edited:
        raise refusal
    await ledger.save_sent_tokens(upload.sent_tokens)
    with await exchange.forward(call.target) as reply:
        return await relay(exchange, reply)


async def _protect_query(exchange: Exchange, text: str) -> str | None:
    """The query to send in place of `text`, if it has to change."""
    rewritten: list[str] = []
    await exchange.protect(Plan(queries=[PlannedQuery(text, rewritten.append)]))
    return rewritten[-1] if rewritten else None


async def _small_body(exchange: Exchange) -> bytes:
    headers.media_type(exchange.headers)
    await exchange.read_body(_MAX_JOB_BYTES)
    return exchange.body


async def _note_job(exchange: Exchange, call: ApiCall, reply: UpstreamReply) -> JobTracker | None:
    """Keeps Salesforce's own description of a new job, which saves asking for it with each upload."""
    if reply.status >= 300:
        return None
    try:
        info = await read_job_info(reply)
    except UpstreamFailure:
        log.error("bulk_job_not_recorded")
        return None
    ledger = JobTracker(exchange, call.arguments["jobs"], info["id"])
    await _note(lambda: ledger.save_job(BulkJob.from_description(info)))
    await _note(lambda: ledger.save_sent_tokens(exchange.sent_tokens()))
    return ledger


async def _note(write: Callable[[], Awaitable[None]]) -> None:
    """Salesforce has already acted, so an error now would only make the client do the work twice."""
    for delay in _NOTE_DELAYS:
        await asyncio.sleep(delay)
        try:
            return await write()
        except Unavailable:
            continue
        except (Refusal, UpstreamFailure):
            break
    log.error("bulk_job_not_recorded")
    return None


def _ledger(exchange: Exchange, call: ApiCall) -> JobTracker:
    return JobTracker(exchange, call.arguments["jobs"], call.arguments["job"])


_HANDLERS: dict[Enum, Callable[[Exchange, ApiCall], Awaitable[web.StreamResponse]]] = {
    BulkKind.CREATE: _create,
    BulkKind.CREATE_QUERY: _create,
    BulkKind.V1_CREATE: _create,
    BulkKind.CHANGE: _change,
    BulkKind.UPLOAD: _upload,
    BulkKind.V1_BATCH: _upload,
}
