"""Checks that a restore or a failover has lost no policy, and that the next failover would lose no commit."""

from collections.abc import Iterator

from cpod.admin.context import AdminContext
from cpod.admin.policies.recover import find_lost
from cpod.catalog.postgres_durability import Durability, read_durability
from cpod.home import Home
from cpod.org.doctor.findings import DoctorFinding, failure, warning

_COST = "A key that is lost takes its values with it."


def check_policies(home: Home) -> Iterator[DoctorFinding]:
    """Finds protection that the stores have witnessed and the catalog lacks."""
    with AdminContext.open(home) as context:
        if lost := find_lost(context):
            yield failure("catalog", f"{lost} Proxies refuse requests that could carry a value.", lost.remedy)


def check_durability(home: Home) -> Iterator[DoctorFinding]:
    """Finds the ways in which PostgreSQL could lose a commit that it has confirmed."""
    with AdminContext.open(home) as context, context.catalog.read() as db:
        durability = read_durability(db)
    yield from _judge(durability)


def _judge(server: Durability) -> Iterator[DoctorFinding]:
    if not server.has_fsync:
        yield warning(
            "PostgreSQL", f"fsync is off, so a power cut could lose commits. {_COST}", "Turn it on."
        )
    if not server.awaited:
        yield warning(
            "PostgreSQL",
            f"Commits wait for no standby, so a failover could lose the newest. {_COST}",
            "Name a standby in synchronous_standby_names. A service that replicates its disks synchronously "
            "needs none, and cpod cannot see that.",
        )
    elif server.standbys < server.awaited:
        yield failure(
            "PostgreSQL",
            f"Too few standbys are connected: {server.standbys} of the {server.awaited} that each commit "
            "waits for. Nothing can be written.",
            "Bring a standby back. If you clear synchronous_standby_names instead, do not fail over.",
        )
    elif server.named < server.awaited:
        yield failure(
            "PostgreSQL",
            f"synchronous_standby_names names {server.named} of the {server.standbys} connected standbys, "
            f"and each commit waits for {server.awaited}. Nothing can be written.",
            "Bring the named standbys back, or name those that are connected by their application_name.",
        )
    elif server.standbys > server.awaited:
        yield warning(
            "PostgreSQL",
            f"Commits wait for {server.awaited} of {server.standbys} standbys, so a failover to one of the "
            f"others could lose the newest. {_COST}",
            "Make sure that a failover promotes the standby that has received the most.",
        )
