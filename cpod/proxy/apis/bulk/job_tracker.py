"""What cpod knows of one job, from the catalog or else from Salesforce, and the binding of its keys."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import nullcontext, suppress
from dataclasses import astuple
from typing import Any

from cpod.catalog import bulk, records
from cpod.crypto import tokens
from cpod.errors import Refusal
from cpod.ids import short_id
from cpod.proxy.apis.bulk.reencrypt import reencrypt_record
from cpod.proxy.request.exchange import Exchange
from cpod.proxy.upstream.client import UpstreamFailure, UpstreamReply
from cpod.proxy.upstream.identity import invalid_session
from cpod.salesforce import headers
from cpod.salesforce.bulk import jobs
from cpod.salesforce.bulk.jobs import BulkJob
from cpod.salesforce.bulk.results import CsvResultReader, outcomes_by_row

_KEPT_SECONDS = 30 * 24 * 3600  # Salesforce keeps a finished job for seven days.
_RESULT_BLOCK_BYTES = 512 * 1024

Echoes = set[tuple[str, str]]  # Key references, each with the sf__Id of a result row that used it.


class JobTracker:
    def __init__(self, exchange: Exchange, collection: str, job_id: str) -> None:
        self._exchange = exchange
        self._catalog = exchange.services.keys.catalog
        self._path = f"{collection}/{job_id}"
        self._id = short_id(job_id) or job_id

    async def load_job(self) -> BulkJob:
        if stored := await self._catalog.read(bulk.find_job, self._id):
            return BulkJob(*stored)
        with await self._get("") as reply:
            if reply.status == 401:
                raise invalid_session()
            if reply.status in (400, 403, 404):
                raise Refusal("NOT_FOUND", "Salesforce shows this caller no such job.", status=reply.status)
            job = BulkJob.from_description(await read_job_info(reply))
        await self.save_job(job)
        return job

    async def save_job(self, job: BulkJob) -> None:
        now, stored = int(time.time()), bulk.StoredJob(*astuple(job))
        await self._catalog.write(bulk.add_job, self._id, stored, now=now, expires=now + _KEPT_SECONDS)

    async def forget_job(self) -> None:
        await self._catalog.write(bulk.forget_job, self._id)

    async def save_sent_tokens(self, found: Collection[bytes]) -> None:
        if found:
            await self._catalog.write(bulk.add_sent_tokens, self._id, found)

    async def load_sent_tokens(self) -> None:
        """Counts the tokens in the job's uploads as sent with this request, so that they are not opened."""
        self._exchange.sent_tokens().update(await self._catalog.read(bulk.sent_tokens, self._id))

    async def save_keys(self, keys: Sequence[bulk.BulkKey], batch_id: str = "") -> None:
        if keys:
            await self._catalog.write(bulk.add_keys, self._id, batch_id, keys)

    async def bind_job_keys(self, reply: UpstreamReply | None = None) -> None:
        """Binds the keys of a finished job in Bulk API 2.0. `reply` describes the job, if one is at hand."""
        if not await self._catalog.read(bulk.unbound_batches, self._id):
            return
        with nullcontext(reply) if reply else await self._get("") as described:
            state = (await read_job_info(described)).get("state") if _is_found(described) else None
        if state not in ("JobComplete", "Failed", "Aborted"):
            return
        if not await self._read_results("/successfulResults", self._bind_echoed):
            return
        # Work that was under way when a job stopped may still add results.
        if state == "JobComplete":
            if await self._catalog.read(bulk.has_unbound_keys, self._id):
                with suppress(UpstreamFailure):  # The keys are then kept, which loses nothing.
                    await self._read_results("/failedResults", self._refuse_echoed)
            await self._catalog.write(bulk.forget_batch_keys, self._id, "")

    async def bind_batch_keys(self, only: str | None, reply: UpstreamReply | None = None) -> None:
        """Binds the keys of finished batches in Bulk API 1.0. `reply` describes them, if one is at hand."""
        unbound = await self._catalog.read(bulk.unbound_batches, self._id)
        if only:
            unbound &= {short_id(only)}
        if not unbound:
            return
        resource = f"/batch/{only}" if only else "/batch"
        with nullcontext(reply) if reply else await self._get(resource) as described:
            infos = await _infos_in(described) if _is_found(described) else []
        for info in infos:
            if jobs.short_id_of(info) in unbound and info.get("state") in ("Completed", "Failed"):
                await self._bind_batch(info)

    async def _bind_batch(self, info: dict[str, Any]) -> None:
        with await self._get(f"/batch/{info['id']}/result") as results:
            if not _is_found(results):
                return
            body = await results.body()
        try:
            record_ids, refused = await asyncio.to_thread(outcomes_by_row, body)
        except Refusal:
            raise UpstreamFailure("a batch's result could not be read") from None
        for misplaced in await self._catalog.write(
            bulk.bind_by_row, self._id, jobs.short_id_of(info), record_ids
        ):
            await reencrypt_record(self._exchange, misplaced)
        if refused and info.get("state") == "Completed":
            await self._catalog.write(bulk.mark_rejected_by_row, self._id, jobs.short_id_of(info), refused)
        await self._catalog.write(bulk.forget_batch_keys, self._id, jobs.short_id_of(info))

    async def _read_results(self, resource: str, take: Callable[[Echoes], Awaitable[None]]) -> bool:
        """Passes on a result file a block at a time. Returns whether there was one."""
        rows, block = CsvResultReader((await self.load_job()).delimiter), bytearray()
        with await self._get(resource) as results:
            if not _is_found(results):
                return False
            async for chunk in results.chunks(inflate=True):
                block += chunk
                if len(block) > _RESULT_BLOCK_BYTES:
                    await take(await self._echoed_keys(rows, bytes(block), is_last=False))
                    block.clear()
        await take(await self._echoed_keys(rows, bytes(block), is_last=True))
        return True

    async def _echoed_keys(self, rows: CsvResultReader, block: bytes, *, is_last: bool) -> Echoes:
        try:
            echoed = await asyncio.to_thread(_echoed_tokens, rows, block, is_last)
        except Refusal:
            raise UpstreamFailure("a job's results could not be read") from None
        references = [token for token, _ in echoed if len(token) == tokens.REFERENCE_LENGTH]
        held = await self._catalog.read(records.find_held_tokens, references)
        return {(held.get(token, token)[tokens.KEY_REF], record_id) for token, record_id in echoed}

    async def _bind_echoed(self, echoes: Echoes) -> None:
        saved = {(key_ref, record_id) for key_ref, cell in echoes if (record_id := short_id(cell))}
        for misplaced in await self._catalog.write(bulk.bind_by_key, self._id, saved):
            await reencrypt_record(self._exchange, misplaced)

    async def _refuse_echoed(self, echoes: Echoes) -> None:
        refused = {key_ref for key_ref, record_id in echoes if not record_id}
        await self._catalog.write(bulk.mark_rejected_by_key, self._id, refused)

    async def _get(self, resource: str) -> UpstreamReply:
        """A request of cpod's own, made as the caller."""
        credential = headers.read_credential(self._exchange.headers) or ""
        sent = {"Authorization": f"Bearer {credential}", "X-SFDC-Session": credential}
        upstream = self._exchange.services.upstream
        return await upstream.send("GET", self._path + resource, sent | {"Accept-Encoding": "gzip"})


async def read_job_info(reply: UpstreamReply) -> dict[str, Any]:
    infos = await _infos_in(reply) if reply.status < 300 else []
    if len(infos) != 1 or not jobs.short_id_of(infos[0]):
        raise UpstreamFailure(f"status {reply.status} with no description of the job")
    return infos[0]


async def _infos_in(reply: UpstreamReply) -> list[dict[str, Any]]:
    try:
        return jobs.read_infos(await reply.body())
    except Refusal:
        raise UpstreamFailure("the description of a job could not be read") from None


def _is_found(reply: UpstreamReply) -> bool:
    """An outage fails the client's request too, or it might stop polling with the keys still unbound."""
    if reply.status >= 500:
        raise UpstreamFailure(f"status {reply.status} when cpod asked for a job's results")
    return reply.status == 200


def _echoed_tokens(rows: CsvResultReader, block: bytes, is_last: bool) -> set[tuple[str, str]]:
    """Each token that fills a cell, with its record's id. A link's token belongs to another record."""
    return {
        (found[1].decode(), row["sf__id"])
        for row in rows.read(block, is_last=is_last)
        if "sf__id" in row
        for heading, cell in row.items()
        if cell.startswith("cpod") and "." not in heading
        if (found := tokens.PATTERN.fullmatch(cell.encode()))
    }
