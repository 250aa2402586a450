"""Routes of writes through a relationship."""

from enum import Enum

from cpod.salesforce.routes.model import Route


class Kind(Enum):
    pass


ROUTES: tuple[Route, ...] = ()
