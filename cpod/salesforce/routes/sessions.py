"""Routes of login, identity and the Streaming API."""

from enum import Enum

from cpod.salesforce.routes.model import Route


class Kind(Enum):
    pass


ROUTES: tuple[Route, ...] = ()
