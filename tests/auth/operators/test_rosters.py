import pytest

from cpod.audit import log as audit_log
from cpod.auth import operators
from cpod.auth.operators import changes
from cpod.auth.operators.keyfile import OperatorSecrets
from cpod.catalog.tables import events
from cpod.errors import CpodError, Unavailable
from tests.support.operators import Team

EVERY_STORE = (1, 2, 3, 4, 5)
EVE = OperatorSecrets.generate(totp=False).derive_keys("eve")


@pytest.fixture
def team(vault):
    return Team(vault.home)


def current(vault):
    with vault.catalog.read() as db:
        return operators.current_roster(db, vault.cluster)


def publish(vault, roster):
    return operators.publish_roster(vault.catalog, vault.cluster, roster)


def edit_log(vault, *rosters, clear=False):
    with vault.catalog.write() as db:
        if clear:
            db.execute(events.delete())
        for roster in rosters:
            audit_log.append(db, None, vault.cluster.identity.sign(roster))


def test_there_are_no_operators_by_default(vault):
    assert current(vault) is None
    with vault.stores_down(*EVERY_STORE):
        assert current(vault) is None


def test_a_change_takes_m_different_operators(vault, team):
    wanted = changes.with_operators(team.roster, [EVE.card()])
    for names in ((), ("ann",), ("ann", "ann")):
        with pytest.raises(CpodError, match="lacks the approval of 2"):
            publish(vault, team.approved(wanted, *names))
    assert current(vault) == team.roster
    published = publish(vault, team.approved(wanted, "ann", "cy"))
    assert current(vault).find("eve") and not published.stores_behind
    assert set(vault.cluster.current_rosters().values()) == {published.roster}
    assert publish(vault, team.approved(wanted, "ann", "bob")) == published


def test_a_removed_operator_approves_nothing(vault, team):
    roster = publish(vault, team.approved(changes.without_operator(team.roster, "cy"), "ann", "bob")).roster
    with pytest.raises(CpodError, match="lacks the approval"):
        publish(vault, team.approved(changes.with_required_approvals(roster, 1), "ann", "cy"))


def test_of_two_approved_changes_only_the_first_counts(vault, team):
    first = publish(
        vault, team.approved(changes.with_required_approvals(team.roster, 3), "ann", "bob")
    ).roster
    with pytest.raises(CpodError, match="out of place"):
        publish(vault, team.approved(changes.with_required_approvals(team.roster, 1), "ann", "bob"))
    assert current(vault) == first


@pytest.mark.parametrize("down", [(), EVERY_STORE])
def test_a_catalog_edited_with_the_deployment_key_changes_no_operator(vault, team, down):
    own = vault.cluster.identity.sign(changes.with_operators(None, [EVE.card()]))
    team.keys["eve"] = EVE
    with vault.stores_down(*down):
        edit_log(vault, team.approved(changes.with_operators(team.roster, [EVE.card()], 1), "eve", "ann"))
        assert current(vault) == team.roster
        edit_log(vault, clear=True)
        assert current(vault) == team.roster
        edit_log(vault, own, team.approved(changes.with_required_approvals(own, 1), "eve"))
        assert current(vault) == team.roster


def test_the_stores_alone_keep_dual_control_and_restore_the_copies(vault, team):
    edit_log(vault, clear=True)
    (vault.home.path / "rosters.json").unlink()
    assert current(vault) == team.roster
    with pytest.raises(CpodError, match="not changed"):
        publish(vault, changes.with_operators(None, [EVE.card()]))
    operators.sync_rosters(vault.catalog, vault.cluster)
    (vault.home.path / "rosters.json").unlink()
    with vault.stores_down(*EVERY_STORE):
        assert current(vault) == team.roster


def test_a_home_that_differs_from_the_stores_stops_everything(vault, team):
    identity = vault.cluster.identity
    identity.save_chain([identity.sign(changes.with_operators(None, [EVE.card()]))])
    with pytest.raises(CpodError, match="differ from those known to this home"):
        current(vault)


def test_an_old_catalog_does_not_bring_back_an_operator(vault, team):
    backup = vault.back_up_catalog()
    publish(vault, team.approved(changes.without_operator(team.roster, "cy"), "ann", "bob"))
    vault.restore_catalog(backup)
    assert not current(vault).find("cy")


def test_a_store_that_missed_a_change_is_named_and_caught_up(vault, team):
    with vault.stores_down(2):
        published = publish(
            vault, team.approved(changes.with_required_approvals(team.roster, 3), "ann", "bob")
        )
    assert list(published.stores_behind) == ["store-2"]
    assert current(vault).m == 3
    assert not operators.sync_rosters(vault.catalog, vault.cluster).stores_behind
    assert vault.cluster.current_rosters()["store-2"].m == 3


def test_nothing_changes_if_no_store_hears(vault):
    with vault.stores_down(*EVERY_STORE), pytest.raises(Unavailable):
        publish(vault, changes.with_operators(None, [EVE.card()]))
    assert current(vault) is None


def test_m_never_exceeds_the_operators(team):
    pair, alone = changes.without_operator(team.roster, "cy"), changes.with_operators(None, [EVE.card()])
    for change, reason in (
        (lambda: changes.with_required_approvals(team.roster, 4), "at most 3"),
        (lambda: changes.without_operator(pair, "bob"), "at most 1"),
        (lambda: changes.with_operators(None, [EVE.card()], 2), "at most 1"),
        (lambda: changes.without_operator(alone, "eve"), "last operator"),
        (
            lambda: changes.with_operators(pair, [team["ann"].card().model_copy(update={"name": "twin"})]),
            "is ann's",
        ),
    ):
        with pytest.raises(CpodError, match=reason):
            change()
    assert changes.without_operator(pair, "bob", 1).m == 1
