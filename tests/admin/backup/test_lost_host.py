"""Deleting a whole home, and recovering it with one command."""

import json
import os
import shutil

import pytest

from tests.support.forked import run_cpod
from tests.support.object_store import s3_bucket
from tests.support.postgres import shared_server
from tests.support.stack import deployed
from tests.support.stores import custodians

POLICY = "policy: people\nkey: {fragments: {k: 2, n: 3}}\nobjects: {Contact: {fields: [Email]}}\n"


def cpod_json(stack, *arguments, **options):
    return json.loads(stack.cpod(*arguments, "--json", **options).stdout)


def write(stack, name):
    return stack.create("Contact", LastName="X", Email=f"{name}@example.com")


def lose_host(stack):
    stack.stop(kill=True)
    shutil.rmtree(stack.home)


def recover(stack, place, key, *flags, **options):
    env = os.environ | {"CPOD_HOME_RECOVERY_KEY": key}
    return stack.cpod("restore", place, "--yes", *flags, env=env, **options)


def test_sqlite_and_custodians_come_back_from_s3(tmp_path, monkeypatch):
    with s3_bucket() as env:
        for name, value in env.items():
            monkeypatch.setenv(name, value)
        with (
            deployed(tmp_path, catalog="sqlite:///catalog.db", lease_seconds=1, upkeep_seconds=0) as stack,
            custodians(tmp_path, stack.home, 3),
        ):
            stack.apply(POLICY)
            assert "Run `cpod backup --to URL`." in stack.cpod("status").stdout
            ann, bob = write(stack, "ann"), write(stack, "bob")
            stack.cpod("token", "create", "etl")
            made = cpod_json(stack, "backup", "--to", "s3://backups/a/b/")
            assert made["url"].startswith("s3://backups/a/b/n00000001.") and made["warnings"] == []
            assert stack.places_holding(made["recovery_key"]) == []
            stack.cpod("erase", "Contact", bob, "--yes", "--out", tmp_path / "proofs")
            lose_host(stack)

            recover(stack, "s3://backups/a/b", made["recovery_key"], "--dry-run")
            assert not stack.home.exists()
            assert "Client tokens" in recover(stack, "s3://backups/a/b", made["recovery_key"]).stdout
            stack.start()
            assert [stack.read("Contact", each)["Email"] for each in (ann, bob)] == ["ann@example.com", None]
            assert stack.home.stat().st_mode & 0o077 == 0
            status = cpod_json(stack, "status")
            assert status["disk_loss"] is None and 0 <= status["offsite_backup"]["age_seconds"] < 180
            assert "/n00000003.000000-" in cpod_json(stack, "backup")["url"]  # The erasure made the second.


@pytest.mark.parametrize("has_survived", [True, False])
def test_a_postgres_that_survived_is_kept_and_a_lost_one_is_filled(tmp_path, has_survived):
    server = shared_server()
    with (
        deployed(tmp_path, catalog=server.database(), lease_seconds=1, upkeep_seconds=0) as stack,
        custodians(tmp_path, stack.home, 3),
    ):
        stack.apply(POLICY)
        records = {write(stack, "ann"): "ann@example.com"}
        key = cpod_json(stack, "backup", "--to", tmp_path / "far")["recovery_key"]
        if has_survived:
            stack.restart()
            records[write(stack, "bob")] = "bob@example.com"
        lose_host(stack)
        flags = () if has_survived else ("--catalog", server.database())
        done = recover(stack, tmp_path / "far", key, *flags)
        assert ("has survived" in done.stdout) == has_survived
        stack.start()
        assert {each: stack.read("Contact", each)["Email"] for each in records} == records


def test_a_recovery_key_given_in_place_of_its_file_is_not_repeated(tmp_path):
    done = run_cpod(
        "--home", tmp_path / "new", "restore", tmp_path, "--recovery-key", "AGE-SECRET-KEY-1QQQSECRET"
    )
    assert (done.returncode, "takes a file" in done.stderr, "QQQSECRET" in done.stderr) == (2, True, False)
