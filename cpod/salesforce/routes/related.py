"""Routes of writes through a relationship."""

from enum import Enum, auto

from cpod.salesforce.routes.model import Route


class RelatedKind(Enum):
    UPDATE_PARENT = auto()


ROUTES = (Route("PATCH", "(?P<base>{data})/sobjects/{object}/{id}/{field}", RelatedKind.UPDATE_PARENT),)
