"""`cpod doctor --live`: writes a few marked records to the org, and reports what the org did to their tokens.

`plan` chooses the records and `effects` judges what is stored, both without I/O. `trials` writes and reads
through a private proxy, by the two APIs in `apis`. `ledger` notes everything before it is sent, so that
`cleanup` can remove it whatever happens in between.
"""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from cpod.admin.context import AdminContext
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org.doctor.findings import collect_findings
from cpod.org.doctor.live.cleanup import clean_up
from cpod.org.doctor.live.ledger import open_ledger
from cpod.org.doctor.live.org_kind import OrgKind, read_org_kind, read_user_id
from cpod.org.doctor.live.plan import LivePlan, plan_trials
from cpod.org.doctor.live.report import LiveReport
from cpod.org.doctor.live.trials import TrialRunner
from cpod.org.job_keys import JobKeys, open_job_keys
from cpod.org.logins import Login
from cpod.org.metadata import OrgMetadata
from cpod.org.session import connect

__all__ = ["LiveOptions", "LivePlan", "LiveReport", "OrgKind", "examine_live"]

# The keys of these writes encrypt only made-up values, so nothing is lost if a walk discards one early. With
# so short a time, not even a run that was killed makes an erasure wait for its requests.
_SETTLE_SECONDS = 0.1


@dataclass(frozen=True, slots=True)
class LiveOptions:
    """Who runs the check, and what the org's rules need in a record."""

    login: Login
    given: Mapping[str, str]  # Values of unprotected fields, by `Object.Field`.
    operator_key: X25519PrivateKey | None = None  # Without one, the proxy is shown $CPOD_TOKEN.
    recipient_key: X25519PrivateKey | None = None  # The operator's or the client token's.


def examine_live(
    home: Home, options: LiveOptions, confirm: Callable[[OrgKind, LivePlan, int], None]
) -> LiveReport:
    """Runs the trials, and then removes what this run and any earlier one left in the org.

    Nothing is changed before `confirm` has returned. It is also told how many records earlier runs left.
    """
    hasty = replace(home, config=home.config.model_copy(update={"settle_seconds": _SETTLE_SECONDS}))
    with ExitStack() as stack:
        ledger = stack.enter_context(open_ledger(home))
        org = stack.enter_context(connect(hasty, options.login))
        context = stack.enter_context(AdminContext.open(home))
        keys = stack.enter_context(open_job_keys(home, options.recipient_key))
        metadata, kind, user_id = OrgMetadata(org), read_org_kind(org), read_user_id(org)
        plan = plan_trials(keys.snapshot(), metadata, options.given, _find_locked(keys))
        report = LiveReport(kind, str(org.client.sf_version), list(plan.untried))
        try:
            with org.through_proxy(options.operator_key, on_new_page=ledger.add_page) as proxied:
                confirm(kind, plan, len(ledger.records))
                TrialRunner(org, proxied, keys, metadata, ledger, report, user_id).run(plan)
        except KeyboardInterrupt:
            if not report.has_begun:
                raise
            report.stopped_by = "It was interrupted."
        except CpodError as error:
            if not report.has_begun:
                raise
            report.stopped_by = str(error)
        finally:
            if report.has_begun:
                report.cleanup = collect_findings("clean-up", lambda: clean_up(org, context, ledger))
        return report


def _find_locked(keys: JobKeys) -> set[str]:
    """Returns the names of the sealed policies that this caller cannot unlock."""
    snapshot = keys.snapshot()
    return {snapshot.by_id[each].row.name for each in keys.run(keys.find_locked(snapshot.sealed_policies))}
