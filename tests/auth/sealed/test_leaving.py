"""Operators and client tokens that leave a sealed policy."""

import pytest
from typer.testing import CliRunner

from cpod.admin import approve as approving
from cpod.auth import recipients
from cpod.cli.main import app
from cpod.cli.operator_login import log_out
from cpod.errors import WaitingForOperators
from tests.support.admin import run_admin
from tests.support.erasure import quick_keys
from tests.support.sealed import SealedWorld, editing


@pytest.fixture
def world(tmp_path):
    with quick_keys():
        yield SealedWorld(tmp_path)


def cpod(world, who, *arguments, typed=None):
    log_out()
    env = {"CPOD_HOME": str(world.home.path), **world.team.env(who)}
    return CliRunner().invoke(app, arguments, env=env, input=typed)


def approve(world, *names):
    (pending,) = run_admin(world.home, approving.list_pending_requests)
    return [cpod(world, name, "approve", pending.request.id, "--yes") for name in names][-1]


def test_the_last_operator_with_the_key_stays(world):
    with editing(world.home) as (db, _):
        access = recipients.load_access_key(db, manifest := world.manifest(), world.ann)
        only_ann = access.with_recipients(access.recipient_list.recipients[:1])
        only_ann.with_changes(former=()).save(db, manifest)  # As if Bob had never been granted it.
    refused = cpod(world, "bob", "operator", "remove", "ann", "--require", "1")
    assert "have ann run `cpod sealed sync`" in str(refused.exception)
    assert run_admin(world.home, approving.list_pending_requests) == []


def test_a_leaver_who_signs_last_is_told_who_can_finish(world):
    cpod(world, "bob", "operator", "remove", "ann", "--require", "1")
    last = approve(world, "bob", "ann")
    assert (last.exit_code, "Have bob run `cpod sealed sync`" in last.stderr) == (1, True)
    cpod(world, "bob", "sealed", "sync")
    assert (world.holders(), world.manifest().generation) == (["bob"], 2)


def test_revoking_fails_until_the_old_key_is_gone_and_each_approval_reports_its_own_rotation(world):
    for name in ("one", "two"):
        world.token(name)
    world.sync()
    for name in ("one", "two"):
        revoked = cpod(world, "ann", "token", "revoke", name)
        assert isinstance(revoked.exception, WaitingForOperators) and "cpod approve " in revoked.stderr
    assert cpod(world, "ann", "token", "create", "new", "--attr", "role=billing", typed="y\n").exit_code == 0
    first = approve(world, "ann", "bob")
    assert (first.exit_code, "p: rotated." in first.stdout) == (0, True)
    assert "Older backups" not in first.stdout  # They survive a rotation.
    assert "cpod approve" in first.stdout
    assert approve(world, "ann", "bob").exit_code == 0
    assert (world.manifest().generation, run_admin(world.home, approving.list_pending_requests)) == (3, [])
