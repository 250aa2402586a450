"""Serves Bulk API 2.0 and 1.0."""

from cpod.proxy.apis.api import Api
from cpod.proxy.apis.rest import serve

API = Api(serve)
