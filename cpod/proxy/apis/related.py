"""Serves writes through a relationship."""

from cpod.proxy.apis.api import Api
from cpod.proxy.apis.rest import serve

API = Api(serve)
