"""With operators, nobody erases alone."""

import asyncio

import pytest

from cpod.admin import approve
from cpod.admin.approvals.request import describe_request
from cpod.admin.backup import archive, restore
from cpod.admin.erasure import erase as erasure
from tests.support.admin import run_admin
from tests.support.erasure import World, quick_keys, record
from tests.support.operators import Team
from tests.support.sealed import SealedWorld

VALUES = {record(1): "held in the catalog", record(2): "in place", record(3): "held too"}


@pytest.fixture
def world(tmp_path):
    with quick_keys():
        world = SealedWorld(tmp_path, access="")
        world.write(VALUES)
        yield world


def approve_request(world, pending):
    signed = [world.team.approval(name, pending.request.statement) for name in ("ann", "bob")]
    approved = run_admin(world.home, approve.add_approvals, pending.request.id, signed)
    return run_admin(world.home, approve.carry_out, approved)


def reject_oldest_request(world):
    oldest = run_admin(world.home, approve.list_pending_requests)[0]
    run_admin(world.home, approve.reject_request, oldest.request.id)


def assert_an_erasure_still_waits_after_restoring(world, backup):
    world.erase(1)
    with restore.stage_restore(world.home, backup) as plan:
        plan.replace_catalog()
    assert world.read() == VALUES | {record(1): None}
    (outcome,) = run_admin(world.home, erasure.run_due_rotations)
    assert "Erase 1 record of p" in outcome.error
    reject_oldest_request(world)
    assert world.read() == VALUES


def test_a_rejected_erasure_comes_back_even_after_a_rotation_and_an_approved_one_is_gone(world):
    (mistake,) = world.erase(1, 2, now=True).waiting
    (meant,) = (one for one in world.erase(3).waiting if one != mistake)
    assert "Records: 2" in describe_request(mistake.request)[0]
    assert (world.read(), world.search("in place")) == (dict.fromkeys(VALUES), set())

    assert "Finish rotating" in approve_request(world, meant).error
    (rotation,) = (one for one in run_admin(world.home, approve.list_pending_requests) if one != mistake)
    assert approve_request(world, rotation).erased == 1

    async def in_a_running_proxy(keys):
        assert await world.get(keys) == dict.fromkeys(VALUES)
        await asyncio.to_thread(run_admin, world.home, approve.reject_request, mistake.request.id)
        return await world.get(keys)

    assert world.run(in_a_running_proxy) == VALUES | {record(3): None}
    assert world.search("in place") == {record(2)}
    assert {record_id for record_id, _ in world.attack()[0]} == {record(1), record(2)}
    assert world.ask(erasure.count_pending_erasures) == {}
    assert run_admin(world.home, erasure.run_due_rotations) == []


def test_a_restore_neither_undoes_nor_approves_an_erasure(world):
    backup = run_admin(world.home, archive.make_backup, None)
    assert_an_erasure_still_waits_after_restoring(world, backup)


def test_a_backup_from_before_the_first_operator_neither_undoes_nor_approves_an_erasure(tmp_path):
    with quick_keys():
        world = World(tmp_path)
        world.write(VALUES)
    backup = run_admin(world.home, archive.make_backup, None)
    Team(world.home, m=2, names=("ann", "bob"))
    assert_an_erasure_still_waits_after_restoring(world, backup)
