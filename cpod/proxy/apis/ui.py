"""Serves UI API, quick actions and GraphQL."""

from cpod.proxy.apis.api import Api
from cpod.proxy.apis.rest import serve

API = Api(serve)
