"""A store that is lost for good."""

import shutil

import pytest
from typer.testing import CliRunner

from cpod.cli.main import app
from cpod.stores.identity import DeploymentIdentity
from tests.support.erasure import World, quick_keys


@pytest.mark.parametrize("dates", ["", "expires: 2099-01-01\n"])
def test_upkeep_names_it_and_fails_only_until_it_is_retired_and_its_keys_are_destroyed(tmp_path, dates):
    def cpod(*arguments):
        return CliRunner().invoke(app, [*arguments, "--home", str(world.home.path)])

    with quick_keys():
        world = World(tmp_path)
        world.apply(dates + "key: {fragments: {k: 2, n: 4}}")
        shutil.rmtree(world.home.path / "fragments" / "store-5")
        DeploymentIdentity(world.home.path).retire_store("store-5")
        assert world.rotate().unsigned == ("store-5",)
    for ending in (False, True):
        if ending:
            assert cpod("revoke", "p", "--now", "--yes").exit_code == 0
        done = cpod("upkeep")
        assert done.exit_code == 0, done.output
        assert "Note: p: generation 1 is destroyed, without a receipt from the retired store-5" in done.stdout


def test_upkeep_fails_for_a_silent_store_that_is_not_retired(tmp_path):
    with quick_keys():
        world = World(tmp_path)
        shutil.rmtree(world.home.path / "fragments" / "store-5")
    arguments = ["--home", str(world.home.path)]
    assert CliRunner().invoke(app, ["revoke", "p", "--now", "--yes", *arguments]).exit_code == 0
    done = CliRunner().invoke(app, ["upkeep", *arguments])
    assert (done.exit_code, "Waiting: p: store-5" in done.stdout) == (1, True)
