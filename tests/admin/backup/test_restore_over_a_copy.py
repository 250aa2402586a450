"""Restores over a catalog that is itself restored, whose epochs do not compare with the backup's."""

import pytest

from cpod.admin.backup.archive import make_backup
from cpod.admin.backup.merge import merge_backup
from cpod.admin.backup.restore import stage_restore
from cpod.catalog import Catalog, epochs, erasures
from tests.support.admin import run_admin
from tests.support.erasure import World, record

ANN = record(2)


@pytest.fixture
def world(tmp_path):
    world = World(tmp_path)
    world.write({ANN: "first"})
    return world


def back_up(world):
    return run_admin(world.home, make_backup)


def restore(world, backup):
    with stage_restore(world.home, backup) as staged:
        staged.replace_catalog(force=True)


def lose_and_restore(world, backup):
    world.home.catalog_file.unlink()
    restore(world, backup)


def pass_epochs(world, count):
    with Catalog.open(world.home.catalog_url) as catalog, catalog.write() as db:
        for _ in range(count):
            epochs.publish_epoch(db)


@pytest.mark.parametrize("erasures_before", [0, 1])
def test_an_erasure_that_a_merge_has_added_is_not_repeated(world, erasures_before):
    world.write({record(4): "other"})
    for _ in range(erasures_before):
        world.erase(2, now=True)
        world.write({ANN: "second"})
    oldest = back_up(world)
    pass_epochs(world, 10)
    world.erase(2)
    middle = back_up(world)
    lose_and_restore(world, oldest)
    world.erase(4)
    run_admin(world.home, merge_backup, middle)
    world.write({ANN: "written after the erasure"})
    newest = back_up(world)

    lose_and_restore(world, middle)
    restore(world, newest)
    assert world.read() == {ANN: "written after the erasure", record(4): None}


def test_nor_is_it_when_the_merged_backup_is_restored(world):
    world.write({record(4): "other"})
    older = back_up(world)
    pass_epochs(world, 10)
    world.erase(2)
    world.write({ANN: "written after the erasure"})
    newer = back_up(world)
    lose_and_restore(world, older)
    pass_epochs(world, 3)
    world.erase(4)
    run_admin(world.home, merge_backup, newer)
    restore(world, newer)
    assert world.read() == {ANN: "written after the erasure", record(4): None}


def test_an_erasure_in_an_older_copy_covers_what_only_the_newer_one_has(world):
    older = back_up(world)
    pass_epochs(world, 10)
    world.erase(2)
    world.write({ANN: "second"})
    newer = back_up(world)
    lose_and_restore(world, older)
    world.erase(2)
    for _ in range(2):
        restore(world, newer)
        assert world.read() == {ANN: None}


def test_an_erasure_that_is_repeated_in_an_older_copy_does_too(world):
    world.erase(2)
    older = back_up(world)
    pass_epochs(world, 10)
    world.write({ANN: "second"})
    newer = back_up(world)
    lose_and_restore(world, older)
    world.erase(2)
    for _ in range(2):
        restore(world, newer)
        assert world.read() == {ANN: None}


def test_a_key_that_an_older_copy_has_discarded_stays_with_its_record(world):
    (key,) = world.write({record(4): "bound late"}, bound=False)
    older = back_up(world)
    world.bind([key])
    newer = back_up(world)
    lose_and_restore(world, older)
    with Catalog.open(world.home.catalog_url) as catalog, catalog.write() as db:
        erasures.discard_keys(db, [key._replace(record_id=erasures.NO_RECORD)])
        epochs.publish_epoch(db)
    restore(world, newer)
    assert world.read()[record(4)] == "bound late"
