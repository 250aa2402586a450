"""Serves Bulk API 2.0 and 1.0.

A job's records are saved long after they are uploaded. So their new keys are stored with the job, and are
bound when a client's request shows that the job has finished. docs/spec/claims.md has the details.
"""

from cpod.proxy.apis.api import Api
from cpod.proxy.apis.bulk.handlers import error_reply, serve

API = Api(serve, error_reply)
