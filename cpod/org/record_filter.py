"""Finds the records that `cpod erase --where` names by a SOQL condition."""

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from cpod.admin.context import AdminContext
from cpod.admin.policies.release import current_snapshot
from cpod.catalog import copies
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org.logins import Login
from cpod.org.session import checked_name, connect
from cpod.salesforce.person_accounts import OTHER_HALF

_MAX_FILTER_CHARACTERS = 4000


def find_record_ids(
    home: Home,
    object_name: str,
    where: str,
    login: Login | None = None,
    recipient_key: X25519PrivateKey | None = None,
) -> list[str]:
    """Returns the ids of the matching records that the login can see, in the recycle bin too.

    The query passes through the proxy, so a protected value in the filter never reaches Salesforce.
    """
    if not 0 < len(where.strip()) <= _MAX_FILTER_CHARACTERS:
        raise CpodError(
            f"The filter must have 1 to {_MAX_FILTER_CHARACTERS} characters: a SOQL condition, without WHERE."
        )
    soql = f"SELECT Id FROM {checked_name(object_name)} WHERE {where}"  # noqa: S608 - the filter is the query
    with connect(home, login) as org, org.through_proxy(recipient_key) as proxied:
        return list(dict.fromkeys(record["Id"] for record in proxied.query(soql, deleted=True)))


def list_restricted_policies(home: Home, object_name: str) -> list[str]:
    """Returns the names of the object's live policies that are sealed or have access rules.

    A filter matches their values only if the caller has the right credential.
    """
    with AdminContext.open(home) as context, context.catalog.read() as db:
        by_name = current_snapshot(db).by_name
        objects = {object_name.lower()}
        if object_name.lower() in OTHER_HALF and copies.knows_person_accounts(db):
            objects = set(OTHER_HALF)
    return [
        name
        for name, loaded in by_name.items()
        if not loaded.is_ended
        and (loaded.manifest.access_key or loaded.policy.access.is_set)
        and not objects.isdisjoint(map(str.lower, loaded.policy.objects))
    ]
