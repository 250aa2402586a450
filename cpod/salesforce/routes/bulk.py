"""Routes of Bulk API 2.0 and 1.0."""

from enum import Enum

from cpod.salesforce.routes.model import Route


class Kind(Enum):
    pass


ROUTES: tuple[Route, ...] = ()
