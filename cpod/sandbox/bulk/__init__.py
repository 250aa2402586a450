"""Bulk API 2.0 and 1.0. Unless jobs are paused, work is done at once and the first poll finds it finished."""

from aiohttp import web

from cpod.sandbox.bulk import v1, v2
from cpod.sandbox.bulk.work import WorkQueue
from cpod.sandbox.org.state import Org


def register(app: web.Application, org: Org, queue: WorkQueue) -> None:
    classic_jobs: dict[str, v1.JobV1] = {}  # Bulk API 2.0 lists these too.
    v1.register(app, org, queue, classic_jobs)
    v2.register(app, org, queue, classic_jobs)
