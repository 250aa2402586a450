import random
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest

from cpod.errors import CpodError
from cpod.policy import Policy, parse_policies
from cpod.policy.changes import plan_update
from cpod.policy.times import contract_end, format_utc, parse_duration
from cpod.proxy.protect.encryption_plan import is_marker
from cpod.state import lifecycle
from cpod.state.lifecycle import PolicyLifecycle, ScheduleDates

NOW = datetime(2030, 1, 1, tzinfo=UTC)
DAY, WEEK = timedelta(days=1), timedelta(days=7)


def policy(extra="", options="{}"):
    return parse_policies(f"policy: p\n{extra}\nobjects: {{A__c: {{fields: {{B__c: {options}}}}}}}")[0]


@pytest.mark.parametrize(
    ("written", "end"),
    [
        ("2130-12-31", "2131-01-01T00:00:00Z"),
        ("'2130-12-31'", "2131-01-01T00:00:00Z"),
        ('"2132-02-29"', "2132-03-01T00:00:00Z"),
        ("2130-12-31T17:00:00Z", "2130-12-31T17:00:00Z"),
        ("2130-12-31 17:00 +01:00", "2130-12-31T16:00:00Z"),
    ],
)
def test_a_date_runs_through_its_day_in_utc_quoted_or_not(written, end):
    assert format_utc(contract_end(policy(f"expires: {written}").expires)) == end


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("expires: 2020-01-01", "is in the past"),
        ("expires: 01/02/2130", "ambiguous, since day and month"),
        ("expires: 30-12-31", "ambiguous"),
        ("expires: 2130-12-31T17:00:00", "ambiguous without a time zone"),
        ("expires: 2130-02-30", "not in the calendar"),
        ("expires: 9999-12-31", "years"),
        ("expires: 21301231", "must be a date"),
        ("expires: [2130-12-31]", "must be text"),
        ("wait: 7", "and a unit"),
        ("wait: 0d", "from 1s"),
        ("wait: 99999999w", "to 365d"),
        ("on_delete: shred", "'keep' or 'erase'"),
    ],
)
def test_a_bad_date_or_wait_is_refused_with_its_line_and_cause(line, cause):
    with pytest.raises(CpodError, match=f":2: .*{cause}"):
        policy(line)


def test_today_is_not_past_and_a_stored_policy_outlives_its_date():
    soon = datetime.now(UTC) + timedelta(minutes=5)
    stored = policy(f"expires: {soon.date()}").model_copy(update={"expires": "2020-01-01"})
    assert Policy.from_json(stored.to_json()) == stored
    assert parse_duration(stored.wait) == WEEK


def test_a_mask_is_known_after_the_policy_has_changed_it():
    current = policy(options="{mask: last4}")
    for options in ("{mask: {text: R&D only}}", "{}", "{}"):
        current = Policy.from_json(plan_update(current, policy(options=options)).policy.to_json())
    [rule] = current.rules()
    assert all(is_marker(text, rule) for text in ("****1111", "R&D only", "R&amp;D only", "[restricted]"))
    assert not is_marker("4111111111111111", rule)


def test_cancel_goes_back_to_what_was_before():
    active = lifecycle.apply_contract(PolicyLifecycle("p", WEEK, NOW + 30 * DAY), NOW)
    assert active.dates == ScheduleDates("expiry", NOW + 30 * DAY, NOW + 37 * DAY)
    for before in (active, lifecycle.suspend(active, NOW)):
        scheduled = lifecycle.schedule_revocation(before, NOW + DAY, None)
        assert scheduled.dates.destroy_at == NOW + 8 * DAY
        assert lifecycle.schedule_revocation(scheduled, NOW + 2 * DAY, None) == scheduled
        with pytest.raises(CpodError, match="cpod cancel p"):
            lifecycle.resume(scheduled, NOW)
        assert lifecycle.cancel_revocation(scheduled, NOW + 2 * DAY) == before


def test_only_an_extension_brings_back_an_expired_policy():
    current = lifecycle.apply_contract(PolicyLifecycle("p", WEEK, NOW), NOW - DAY)
    for decide in (lifecycle.resume, lifecycle.cancel_revocation):
        with pytest.raises(CpodError, match="later date"):
            decide(current, NOW + DAY)


def test_no_sequence_of_commands_shortens_a_wait_or_outlasts_the_contract():
    rng = random.Random(4)
    commands = [
        lifecycle.suspend,
        lifecycle.resume,
        lifecycle.cancel_revocation,
        partial(lifecycle.schedule_revocation, wait=None),
    ]
    for _ in range(300):
        end = NOW + rng.randint(1, 20) * DAY
        now, current = NOW, lifecycle.apply_contract(PolicyLifecycle("p", WEEK, end), NOW)
        while (now := now + rng.randint(0, 2) * DAY) < current.dates.destroy_at:
            try:
                current = rng.choice(commands)(current, now)
            except CpodError:
                continue
            assert current.dates.suspend_at + WEEK <= current.dates.destroy_at <= end + WEEK
            assert (current.dates.suspend_at <= now) == (
                current.is_suspended or current.dates.reason == "revocation" or end <= now
            )
