"""The order of backups and their pruning, against a model in which a catalog is the set of its writes."""

import random

import pytest

from cpod.admin.offsite import series
from cpod.catalog.backups import BackupState

TAG = "0123abcd"


@pytest.mark.parametrize("seed", range(30))
def test_no_clock_or_restore_displaces_what_only_one_backup_has(seed):
    chance, kept = random.Random(seed), 2
    saved, writes, states = {}, set(), {}  # Each backup is a copy of the last two.
    manual, newest_writes = set(), set()
    for step in range(80):
        if saved and chance.random() < 0.1:
            older = chance.choice([*saved.values(), (set(), {})])
            writes, states = set(older[0]), dict(older[1])
        writes.add(step)
        time = f"2030-01-0{chance.randint(1, 2)}T{chance.randrange(24):02}:00:00Z"
        kind = series.MANUAL if chance.random() < 0.1 else series.SCHEDULED
        name = series.next_name(series.parse_names(saved), series.parse_names(states), time, kind, TAG)
        assert str(name) not in saved and series.parse_names([str(name)]) == [name]
        states[str(name)] = BackupState.OFFSITE
        saved[str(name)] = (set(writes), dict(states))
        manual |= {str(name)} if kind == series.MANUAL else set()
        for pruned in series.list_prunable(series.parse_names(saved), states, name, kept):
            assert saved.pop(str(pruned))[0] < writes

        assert manual <= saved.keys() and str(name) in saved
        assert saved[max(saved)][0] >= newest_writes
        newest_writes = saved[max(saved)][0]


def test_pruning_keeps_the_newest_and_one_a_day():
    names = [
        series.BackupName(number + 1, 0, f"2030-01-{number // 4 + 1:02}T00:00:00Z", series.SCHEDULED, TAG)
        for number in range(12)
    ]
    states = dict.fromkeys(map(str, names), BackupState.OFFSITE)
    pruned = series.list_prunable(names, states, names[-1], 2)
    assert [name.number for name in names if name not in pruned] == [1, 5, 9, 11, 12]
    assert str(names[0]) > "2999-01-01T000000Z-aaaaaa.cpod-backup"
