"""`cpod doctor`: checks a home and its policies against the org, and says how to mend what it finds.

Each check is a generator of findings. One that yields nothing has passed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial

from cpod.admin.context import AdminContext
from cpod.catalog.policies import list_policies
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org.doctor import certificates, failover, fields, key_storage, side_effects
from cpod.org.doctor.findings import DoctorCheck, DoctorFinding, Level, collect_findings, failure, unchecked
from cpod.org.doctor.scope import DoctorScope
from cpod.org.logins import Login, find_login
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
    """Runs the checks that need no Salesforce login. `drafts` are policies not yet applied."""
    checks = {
        "tls": partial(certificates.check_tls, home),
        "stores": partial(key_storage.check_stores, home),
        "clocks": partial(key_storage.check_clocks, home),
        "catalog": partial(key_storage.check_catalog, home),
        "policies": partial(failover.check_policies, home),
        "keys": partial(key_storage.check_keys, home, drafts),
        "backups": partial(key_storage.check_backups, home),
        "scans": partial(key_storage.check_scans, home),
    }
    if home.postgres_url:
        checks["failover"] = partial(failover.check_durability, home)
    return [DoctorCheck(name, tuple(collect_findings(name, examine))) for name, examine in checks.items()]


def examine_org(
    home: Home, drafts: Sequence[Policy] = (), login: Login | str | None = None
) -> list[DoctorCheck]:
    """Runs the checks that need a login, on the policies in force and on `drafts` as if they were applied.

    `login` may be the name of a login method. If logging in fails, the other checks count as unchecked.
    """
    scope: DoctorScope | None = None
    with ExitStack() as session:

        def log_in() -> Iterator[DoctorFinding]:
            nonlocal scope
            try:
                found = login if isinstance(login, Login) else find_login(home.config, login)
                org = session.enter_context(connect(home, found))
                metadata = OrgMetadata(org)
            except CpodError as error:
                remedy = "docs/guides/org-logins.md describes the logins."
                yield failure(home.config.upstream, str(error), remedy)
            else:
                scope = DoctorScope(metadata, _policies_in_force(home), drafts)

        checks = [DoctorCheck("login", tuple(collect_findings("login", log_in)))]
        for name, examine in _ORG_CHECKS.items():
            checks.append(DoctorCheck(name, tuple(_run_org_check(name, examine, scope))))
        return checks


def _run_org_check(
    name: str, examine: Callable[[DoctorScope], Iterator[DoctorFinding]], scope: DoctorScope | None
) -> list[DoctorFinding]:
    if scope is None:
        return [unchecked(name, "It needs the login.")]
    if not scope.rules:
        remedy = "Draft one with `cpod policy suggest`, and name its file here."
        return [unchecked(name, "No policy is in force.", remedy)]
    return collect_findings(name, partial(examine, scope))


def _policies_in_force(home: Home) -> list[Policy]:
    with AdminContext.open(home) as context, context.catalog.read() as db:
        return [Policy.from_json(row.document) for row in list_policies(db) if not row.state.is_ended]
