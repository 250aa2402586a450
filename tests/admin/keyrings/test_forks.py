"""Two copies of a catalog that both rotate, against the same stores."""

import itertools
from dataclasses import replace
from unittest import mock

import pytest

from cpod.admin.rotation import retire
from cpod.admin.rotation.rotate import rotate_key
from cpod.errors import CpodError
from tests.support.admin import run_admin
from tests.support.erasure import at_each_step, record
from tests.support.site import Site

ANN, BOB = record(0), record(1)


def fork_of(site):
    """The same home with a copy of its catalog, in a folder with locks of its own."""
    (site.folder / "fork").mkdir()
    file = site.copy_catalog().rename(site.folder / "fork" / "catalog.db")
    site.copies[-1] = file
    return replace(site.home, config=site.home.config.model_copy(update={"catalog": f"sqlite:///{file}"}))


def try_rotating(home):
    try:
        return run_admin(home, rotate_key, "p")
    except CpodError:
        return None


@pytest.mark.timeout(600)
def test_a_fork_that_rotates_meanwhile_loses_no_key_and_undoes_no_final_erasure(site, tmp_path):
    site.write({ANN: "ann", BOB: "bob"})
    for step in itertools.count(1, 2):  # Neighbouring steps mostly have the same state.
        (tmp_path / str(step)).mkdir()
        twin, steps, forked = Site(tmp_path / str(step), like=site), itertools.count(), []
        fork = fork_of(twin)
        twin.erase(0)

        def act(fork=fork, steps=steps, forked=forked, step=step):
            if next(steps) == step:
                forked.append(try_rotating(fork))

        with at_each_step(act):
            result = try_rotating(twin.home)
        if not forked:
            break
        opened, _ = twin.attack()
        assert (BOB, "bob") in opened
        assert (ANN, "ann") not in opened or not (result and result.erased)
        assert try_rotating(twin.home).error is None
        assert twin.read() == {ANN: None, BOB: "bob"}
        assert twin.attack()[0] == {(BOB, "bob")}
    assert step > 12


def test_a_rotation_whose_keyring_was_overtaken_destroys_nothing_and_can_be_replaced(site):
    site.write({ANN: "ann"})
    fork = fork_of(site)
    for home in (site.home, fork):
        with mock.patch.object(retire, "retire_old_keys"):
            run_admin(home, rotate_key, "p")  # Each has switched, with the same sequence.
    with mock.patch.object(retire, "_prepare_orders", side_effect=CpodError("cut short")):
        assert try_rotating(fork) is None
    refused = run_admin(site.home, rotate_key, "p", only_if_due=True)
    assert refused.is_unpublished and "newer keyring" in refused.error
    assert len(site.live_keks()) == 3
    assert site.rotate().error is None
    assert (len(site.live_keks()), site.read()) == (1, {ANN: "ann"})


def test_no_erasure_is_final_while_a_whole_key_could_hide_at_silent_stores(site):
    site.write({ANN: "ann"})
    site.apply("key: {fragments: {k: 2, n: 2}}")
    in_use = {place.store for place in site.rotate().manifest.placements}
    with site.down(*(number for number in range(1, 6) if f"store-{number}" not in in_use)):
        assert "which keys they have" in site.erase(0, now=True).error
    assert site.rotate().erased == 1
