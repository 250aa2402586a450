import math
from collections import Counter

import pytest

from tests.system.faults.ledger import Ledger
from tests.system.faults.records import LASTING
from tests.system.faults.report import Report
from tests.system.faults.schedule import KINDS, LOSSES, waves

KIND = LASTING[1]
NEVER = math.inf


@pytest.mark.parametrize(
    ("written", "reported", "read", "is_revocation", "if_shown", "if_null"),
    [
        ((1, 2), 20, (3, 4), False, None, "lost"),
        ((1, 2), 20, (9, 11), False, None, None),
        ((1, 2), 20, (19, 21), False, None, None),
        ((1, 2), 20, (21, 22), False, "resurrected", None),
        ((1, 2), NEVER, (21, 22), False, None, None),
        ((9, 11), 20, (21, 22), False, None, None),
        ((21, 22), 20, (23, 24), False, None, "lost"),
        ((21, 22), 20, (23, 24), True, "resurrected", None),
    ],
)
def test_a_read_is_judged_by_a_deletion_asked_at_10(
    written, reported, read, is_revocation, if_shown, if_null
):
    for is_shown, expected in ((True, if_shown), (False, if_null)):
        ledger = Ledger(1)
        write = ledger.begin_write(KIND)
        write.began, write.stored_by = written
        subject = KIND.policy if is_revocation else write.record
        deletion = ledger.begin_deletion([subject], is_revocation=is_revocation)
        deletion.first_asked, deletion.last_asked, deletion.reported = 10, 10, reported
        row = KIND.body(write.stamp) | ({} if is_shown else dict.fromkeys(KIND.fields))
        ledger.judge_row(KIND, row, *read, "a proxy")
        assert [name for name, found in ledger.findings.items() if found] == ([expected] if expected else [])


@pytest.mark.parametrize("shown", ["[unreadable]", "cpod0aaaaaaaaaaaaaaa", KIND.value("1x2", "Notes__c")])
def test_anything_else_in_place_of_a_value_is_a_loss(shown):
    ledger = Ledger(1)
    row = KIND.body(ledger.begin_write(KIND).stamp) | {"Notes__c": shown}
    ledger.judge_row(KIND, row, 0, NEVER, "a proxy")
    assert list(ledger.findings["lost"]) == [KIND.value("1x1", "Notes__c")]


@pytest.mark.parametrize(("stored_by", "is_lost"), [(9, True), (11, False)])
def test_a_backup_made_at_10_must_read_the_earlier_writes(stored_by, is_lost):
    ledger = Ledger(1)
    write = ledger.begin_write(KIND)
    write.stored_by = stored_by
    ledger.judge_row(KIND, KIND.body(write.stamp) | {"Notes__c": "[unreadable]"}, 20, 21, "a proxy", 10)
    assert bool(ledger.findings["lost"]) == is_lost


@pytest.mark.parametrize(
    ("stored_by", "is_final", "shown", "verdicts"),
    [
        (9, None, "[unreadable]", ["lost"]),
        (11, None, "[unreadable]", []),
        (11, None, "something else", ["lost"]),
        (9, False, KIND.value("1x1", "Notes__c"), []),
        (9, True, KIND.value("1x1", "Notes__c"), ["resurrected"]),
        (11, True, KIND.value("1x1", "Notes__c"), ["resurrected"]),
    ],
)
def test_a_catalog_that_goes_back_to_10_keeps_earlier_writes_and_final_erasures(
    stored_by, is_final, shown, verdicts
):
    ledger = Ledger(1)
    write = ledger.begin_write(KIND)
    write.began, write.stored_by = 8, stored_by
    if is_final is not None:
        deletion = ledger.begin_deletion([write.record])
        deletion.first_asked, deletion.last_asked, deletion.reported, deletion.is_final = 12, 12, 13, is_final
    ledger.roll_back(10)
    ledger.judge_row(KIND, KIND.body(write.stamp) | {"Notes__c": shown}, 20, 21, "a proxy")
    assert [name for name, found in ledger.findings.items() if found] == verdicts


def test_a_run_that_did_too_little_is_not_clean():
    ledger = Ledger(1)
    ledger.count("writes answered", 4)
    assert Report(1, 0, ledger, {"writes answered": 4}, []).is_clean
    idle = Report(1, 0, ledger, {"writes answered": 5}, [])
    assert not idle.is_clean
    assert "TOO LITTLE writes answered: 4, and it takes 5" in str(idle)


def test_the_schedule_follows_from_the_seed_and_deals_every_kind():
    dealt = waves(7, 10 * len(KINDS))
    assert dealt == waves(7, 10 * len(KINDS)) != waves(8, 10 * len(KINDS))
    assert Counter(fault.kind for wave in dealt for fault in wave) == dict.fromkeys(KINDS, 10)
    for wave in dealt:
        parts = [part for fault in wave for part in fault.parts]
        assert len(parts) == len(set(parts))
        assert len(wave) == 1 or not any(fault.kind in LOSSES for fault in wave)
