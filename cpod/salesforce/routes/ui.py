"""Routes of UI API, quick actions and GraphQL."""

from enum import Enum

from cpod.salesforce.routes.model import Route


class Kind(Enum):
    pass


ROUTES: tuple[Route, ...] = ()
