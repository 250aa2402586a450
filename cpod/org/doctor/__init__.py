"""Checks a home and its policies against the org, and says how to mend what it finds."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial

from cpod.admin.context import AdminContext
from cpod.catalog.policies import list_policies
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org.doctor import certificates, fields, key_storage, side_effects
from cpod.org.doctor.findings import DoctorCheck, DoctorFinding, Level, collect_findings, failure, unchecked
from cpod.org.doctor.scope import DoctorScope
from cpod.org.logins import find_login
from cpod.org.metadata import OrgMetadata
from cpod.org.session import connect
from cpod.policy import Policy

__all__ = ["DoctorCheck", "DoctorFinding", "Level", "examine_home", "examine_org"]

_ORG_CHECKS = {
    "fields": fields.check_fields,
    "permissions": fields.check_permissions,
    "formulas": side_effects.check_formulas,
    "validation rules": side_effects.check_validation_rules,
    "duplicate rules": side_effects.check_duplicate_rules,
    "history": side_effects.check_history,
    "lead conversion": side_effects.check_lead_conversion,
}


def examine_home(home: Home, drafts: Sequence[Policy] = ()) -> list[DoctorCheck]:
    """The checks that need no login."""
    checks = {
        "tls": partial(certificates.check_tls, home),
        "stores": partial(key_storage.check_stores, home),
        "clocks": partial(key_storage.check_clocks, home),
        "catalog": partial(key_storage.check_catalog, home),
        "keys": partial(key_storage.check_keys, home, drafts),
        "backups": partial(key_storage.check_backups, home),
        "scans": partial(key_storage.check_scans, home),
    }
    return [DoctorCheck(name, tuple(collect_findings(name, examine))) for name, examine in checks.items()]


def examine_org(home: Home, drafts: Sequence[Policy] = (), login: str | None = None) -> list[DoctorCheck]:
    """Checks the policies in force, and `drafts` as if they had been applied too."""
    with ExitStack() as session:
        scopes: list[DoctorScope] = []

        def log_in() -> Iterator[DoctorFinding]:
            try:
                org = session.enter_context(connect(home, find_login(home.config, login)))
                metadata = OrgMetadata(org)
            except CpodError as error:
                yield failure(
                    home.config.upstream, str(error), "docs/guides/org-logins.md describes the logins."
                )
            else:
                scopes.append(DoctorScope(metadata, _in_force(home), drafts))

        checks = [DoctorCheck("login", tuple(collect_findings("login", log_in)))]
        for name, examine in _ORG_CHECKS.items():
            if not scopes:
                found = [unchecked(name, "It needs the login.")]
            elif not scopes[0].rules:
                remedy = "Draft one with `cpod policy suggest`, and name its file here."
                found = [unchecked(name, "No policy is in force.", remedy)]
            else:
                found = collect_findings(name, partial(examine, scopes[0]))
            checks.append(DoctorCheck(name, tuple(found)))
        return checks


def _in_force(home: Home) -> list[Policy]:
    with AdminContext.open(home) as context, context.catalog.read() as db:
        return [Policy.from_json(row.document) for row in list_policies(db) if not row.state.is_ended]
