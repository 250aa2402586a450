"""Stores the keys of a Bulk upload with its job before it is sent, so that no lost reply loses them."""

from collections.abc import Sequence

from cpod.catalog import bulk
from cpod.proxy.apis.bulk.job_tracker import JobTracker, read_job_info
from cpod.proxy.protect.orphan_keys import REJECTING_STATUSES
from cpod.proxy.request.exchange import Exchange
from cpod.proxy.upstream.client import UpstreamReply
from cpod.salesforce.bulk import jobs


class UploadKeys:
    """The keys of one upload, which wait under an id of cpod's own until Salesforce has answered."""

    def __init__(self, exchange: Exchange, tracker: JobTracker, *, is_batch: bool) -> None:
        self._exchange = exchange
        self._tracker = tracker
        self._is_batch = is_batch  # Of Bulk API 1.0.
        self._upload_id = bulk.new_upload_id()
        self._has_keys = False

    async def save(self, keys: Sequence[bulk.BulkKey]) -> None:
        if keys:
            self._has_keys = True
            await self._tracker.save_keys(keys, self._upload_id)
            await self._exchange.hand_keys_to_job()

    async def finish(self, reply: UpstreamReply | None) -> None:
        """Discards the keys if the job cannot have the upload, and otherwise readies them for its results.

        `reply` is None after an error. A batch whose id is not known keeps its keys pending, for a walk.
        """
        if not self._has_keys:
            return
        if not self._exchange.is_forwarded or (reply and reply.status in REJECTING_STATUSES):
            await self._tracker.discard_upload(self._upload_id)
        elif not self._is_batch:
            await self._tracker.name_batch(self._upload_id, bulk.NO_BATCH)
        elif reply and reply.status < 300:
            await self._tracker.name_batch(self._upload_id, jobs.short_id_of(await read_job_info(reply)))
