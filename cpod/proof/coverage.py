"""Sums up what a proof says about values that destroying the key does not delete.

Those values were never encrypted, or were also in the clear at some time.
"""

from collections import Counter
from enum import StrEnum

from cpod.proof.chains import has_hidden_entries, may_hide_later_entry
from cpod.proof.disclosures import Export, Migration, PolicyVersion, Release, Scan
from cpod.proof.formats import Logged, Proof
from cpod.proof.topics import Topic

# The statements that count values which existed as plaintext, each with the words for what happened to them.
PLAINTEXT_EVENTS: dict[type[Migration | Release | Export], str] = {
    Migration: "stored in the clear before being encrypted",
    Release: "written back to Salesforce in the clear",
    Export: "decrypted into a file",
}


class ScanStatus(StrEnum):
    """What the last scan in a proof shows. `cpod verify --json` gives it under the key `cover`."""

    UNSCANNED = "unscanned"
    UNCLEAN = "unclean"
    CLEAN = "clean"


def last_scan(proof: Proof) -> Scan | None:
    """Returns the scan that is last in the log, passing over a clean one that is outdated."""
    scans = [each for each in proof.logged_of(Scan) if not (each.entry.is_clean and is_outdated(proof, each))]
    return scans[-1].entry if scans else None


def is_outdated(proof: Proof, scan: Logged[Scan]) -> bool:
    """Whether values in the clear may have come under the policy since a scan, or a later scan was lost.

    A version 1 proof does not say. It was made without such a scan.
    """
    if proof.version == 1:
        return False
    began, topics = (scan.entry.at, scan.position), (Topic.VERSIONS, Topic.RELEASES, Topic.UNCLEAN_SCANS)
    return (
        any(may_hide_later_entry(proof, topic, scan.position) for topic in topics)
        or any(
            each.position > scan.position or each.entry.at > scan.entry.at
            for each in proof.logged_of(Release)
        )
        or any(
            each.entry.widened and (each.entry.at, each.position) > began
            for each in proof.logged_of(PolicyVersion)
        )
    )


def scan_status_of(proof: Proof) -> ScanStatus:
    """A proof is clean only if its last scan is, and that scan included every field of the policy."""
    if (scan := last_scan(proof)) is None:
        return ScanStatus.UNSCANNED
    return ScanStatus.CLEAN if scan.is_clean and not unscanned_fields(proof, scan) else ScanStatus.UNCLEAN


def unscanned_fields(proof: Proof, scan: Scan) -> list[str]:
    """Returns each `Object.Field` that the completion or the policy's last version has and the scan lacks."""
    scanned = {f"{each.object}.{each.field}".lower() for each in scan.fields}
    parts = proof.completion.entry.coverage if proof.completion else ()
    covered = [f"{part.object}.{name}" for part in parts for name in part.fields]
    covered += [name for version in proof.events_of(PolicyVersion)[-1:] for name in version.fields]
    return list({name.lower(): name for name in covered if name.lower() not in scanned}.values())


def has_entries(proof: Proof, kind: type[Migration | Release | Export]) -> bool:
    """Whether the policy's log has such a statement, shown or not."""
    topic = {Migration: Topic.MIGRATIONS, Release: Topic.RELEASES, Export: Topic.EXPORTS}[kind]
    return bool(proof.events_of(kind)) or has_hidden_entries(proof, topic)


def was_once_clear(proof: Proof) -> bool:
    """Whether a migration or any scan shows that Salesforce once stored values in the clear."""
    found = (each.clear or each.forbidden for scan in proof.events_of(Scan) for each in scan.fields)
    return has_entries(proof, Migration) or any(found)


def count_by_field(proof: Proof, kind: type[Migration | Release | Export]) -> Counter[str]:
    """Adds up the values in the proof's statements of this kind, by `Object.Field`."""
    values: Counter[str] = Counter()
    for logged in proof.events:
        if isinstance(logged.entry, kind):
            for count in logged.entry.fields:
                values[f"{count.object}.{count.field}"] += count.values
    return values


def count_qualifier(kind: type[Migration | Release | Export]) -> str:
    """The words to put before a count from statements of this kind. An export's is only an upper bound."""
    return "up to " if kind is Export else ""
