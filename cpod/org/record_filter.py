"""Finding records by a SOQL filter."""

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from cpod.admin.context import AdminContext
from cpod.admin.policies.release import current_snapshot
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org.logins import Login
from cpod.org.session import checked_name, connect

_MAX_FILTER_CHARACTERS = 4000


def find_record_ids(
    home: Home,
    object_name: str,
    where: str,
    login: Login | None = None,
    holder_key: X25519PrivateKey | None = None,
) -> list[str]:
    """The ids of the matching records that the login can see, those in the recycle bin included.

    The query passes through the proxy, so a protected value in the filter never reaches Salesforce.
    """
    if not 0 < len(where.strip()) <= _MAX_FILTER_CHARACTERS:
        raise CpodError(
            f"The filter must have 1 to {_MAX_FILTER_CHARACTERS} characters: a SOQL condition, without WHERE."
        )
    soql = f"SELECT Id FROM {checked_name(object_name)} WHERE {where}"  # noqa: S608 - the filter is the query
    with connect(home, login) as org, org.through_proxy(holder_key) as clear:
        return list(dict.fromkeys(record["Id"] for record in clear.query(soql, deleted=True)))


def list_restricted_policies(home: Home, object_name: str) -> list[str]:
    """The object's live policies whose values a filter can match only with the right credential."""
    with AdminContext.open(home) as context, context.catalog.read() as db:
        entries = current_snapshot(db).by_name
    return [
        name
        for name, entry in entries.items()
        if not entry.is_ended
        and (entry.manifest.access_key or entry.policy.access.is_set)
        and object_name.lower() in map(str.lower, entry.policy.objects)
    ]
