"""Serves Bulk API 2.0 and 1.0."""

from cpod.proxy.apis.api import Api
from cpod.proxy.apis.bulk.handlers import error_reply, serve

API = Api(serve, error_reply)
