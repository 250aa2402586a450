"""With operators, nobody erases alone."""

import asyncio

import pytest

from cpod.admin import approve as approving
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


def approve(world, pending):
    signed = [world.team.approval(name, pending.request.statement) for name in ("ann", "bob")]
    return run_admin(
        world.home,
        approving.carry_out,
        run_admin(world.home, approving.add_approvals, pending.request.id, signed),
    )


def test_a_rejected_erasure_comes_back_even_after_a_rotation_and_an_approved_one_is_gone(world):
    (mistake,) = world.erase(1, 2, now=True).waiting
    (meant,) = (one for one in world.erase(3).waiting if one != mistake)
    assert "Records: 2" in describe_request(mistake.request)[0]
    assert (world.read(), world.search("in place")) == (dict.fromkeys(VALUES), set())

    assert "Finish rotating" in approve(world, meant).error
    (rotation,) = (one for one in run_admin(world.home, approving.list_pending_requests) if one != mistake)
    assert approve(world, rotation).erased == 1

    async def in_a_running_proxy(keys):
        assert await world.get(keys) == dict.fromkeys(VALUES)
        await asyncio.to_thread(run_admin, world.home, approving.reject_request, mistake.request.id)
        return await world.get(keys)

    assert world.run(in_a_running_proxy) == VALUES | {record(3): None}
    assert world.search("in place") == {record(2)}
    assert {record_id for record_id, _ in world.attack()[0]} == {record(1), record(2)}
    assert (world.ask(erasure.count_pending_erasures), run_admin(world.home, erasure.run_due_rotations)) == (
        {},
        [],
    )


def test_a_restore_neither_opens_nor_approves_an_erasure(world):
    backup = run_admin(world.home, archive.make_backup, None)
    world.erase(1)
    with restore.stage_restore(world.home, backup) as plan:
        plan.replace_catalog()
    assert world.read() == VALUES | {record(1): None}
    (outcome,) = run_admin(world.home, erasure.run_due_rotations)
    assert "Erase 1 record of p" in outcome.error
    run_admin(
        world.home,
        approving.reject_request,
        run_admin(world.home, approving.list_pending_requests)[0].request.id,
    )
    assert world.read() == VALUES


def test_nor_does_a_backup_from_before_the_first_operator(tmp_path):
    with quick_keys():
        world = World(tmp_path)
        world.write(VALUES)
    backup = run_admin(world.home, archive.make_backup, None)
    Team(world.home, m=2, names=("ann", "bob"))
    world.erase(1)
    with restore.stage_restore(world.home, backup) as plan:
        plan.replace_catalog()
    assert world.read() == VALUES | {record(1): None}
    (outcome,) = run_admin(world.home, erasure.run_due_rotations)
    assert "Erase 1 record of p" in outcome.error
    run_admin(
        world.home,
        approving.reject_request,
        run_admin(world.home, approving.list_pending_requests)[0].request.id,
    )
    assert world.read() == VALUES
