"""Giving the stores a copy of the catalog's keyring, and mending whichever copy is lost or damaged."""

from contextlib import suppress

from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.admin.generations import list_outstanding_up_to
from cpod.catalog import keyrings, rotations, sealed
from cpod.catalog.policies import PolicyRow
from cpod.catalog.rotations import RotationPhase
from cpod.crypto.keyring import KeyringListing
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import StoreCluster
from cpod.stores.keyrings import KeyHistory, KeyringBundle, KnownKeyrings, digest_of_recipients


def read_bundle(db: Connection, cluster: StoreCluster, policy: PolicyRow) -> KeyringBundle | None:
    """The policy's current keyring as the stores should have it, or None if it has none."""
    row = keyrings.get_keyring(db, policy.key_id)
    if row is None:
        return None
    manifests = list_outstanding_up_to(db, cluster, policy, manifest_of(policy).generation)
    history = KeyHistory(manifests=tuple(manifests), recipients=sealed.get_recipient_list(db, row.key_id))
    return KeyringBundle(row.sequence, history, keyrings.read_content(db, row.key_id) or b"")


def list_stores_lacking(db: Connection, policy: PolicyRow, known: KnownKeyrings) -> set[str]:
    """The stores that answer, and would take the current keyring or its list of recipients but lack it."""
    row, unfinished = keyrings.get_keyring(db, policy.key_id), rotations.unfinished_rotation(db, policy.id)
    is_rotations_task = unfinished is not None and unfinished.phase == RotationPhase.SWITCHED
    if row is None or is_rotations_task or known.highest_sequence > row.sequence:
        return set()
    wanted = row.sha256, digest_of_recipients(sealed.get_recipient_list(db, row.key_id))
    lacking = {place.store for place in manifest_of(policy).placements} & known.answered
    for header, stores in known.kept_at.items():
        if (header.keyring, header.recipients) == wanted:
            lacking -= stores
    return lacking


def send_where_lacking(
    context: AdminContext, policy: PolicyRow, known: KnownKeyrings
) -> dict[str, str] | None:
    """Sends the keyring to the stores that lack it. Returns why any refused, or None if none lacked it."""
    with context.catalog.read() as db:
        lacking = list_stores_lacking(db, policy, known)
        bundle = read_bundle(db, context.cluster, policy) if lacking else None
    return bundle and context.cluster.keyrings.send(bundle, lacking).answers.failures


def mend_catalogs_copy(context: AdminContext, policy: PolicyRow, known: KnownKeyrings) -> bool:
    """Fetches the current keyring if the catalog's copy is damaged or missing. Says whether it did."""
    key_id = manifest_of(policy).key_id
    with suppress(keyrings.KeyringDamaged), context.catalog.read() as db:
        if keyrings.read_content(db, key_id):
            return False
    for header in known.newest_first():
        if header.key_id == key_id and (
            bundle := context.cluster.keyrings.fetch(header, known.kept_at[header])
        ):
            with context.catalog.write() as db:
                survey = keyrings.survey_pages(db, policy.id, key_id, KeyringListing.read(bundle.keyring))
                keyrings.put_keyring(db, key_id, bundle.sequence, bundle.keyring, len(survey.missing))
            return True
    return False
