"""Routes of writes through a relationship."""

from enum import Enum, auto

from cpod.salesforce.routes.model import Route


class RelatedKind(Enum):
    """A write that names its record by a child's id and a relationship."""

    UPDATE_PARENT = auto()


ROUTES = (Route("PATCH", "(?P<base>{data})/sobjects/{object}/{id}/{field}", RelatedKind.UPDATE_PARENT),)
