"""One store under dual control, against whoever has the deployment key."""

import pytest

from cpod_keystore.protocol.approvals import Approval, Operator, Roster
from cpod_keystore.protocol.formats import Receipt
from cpod_keystore.protocol.statements import public_hex, time_of
from cpod_keystore.protocol.store import StoreError
from tests.proof.history import key_of
from tests.support.stocked import DEPLOYMENT, KEY, START, STRANGER, Stocked, term


def approvals(statement, *names, at=0):
    subject = statement.subject(public_hex(DEPLOYMENT))
    made = (Approval(operator=name, subject=subject, approved_at=time_of(START + at)) for name in names)
    return tuple(approval.signed(key_of(approval.operator)) for approval in made)


def changed(statement, **changes):
    return statement.model_copy(update=changes).signed(DEPLOYMENT)


def approved(statement, *names, at=0):
    return changed(statement, approvals=approvals(statement, *names, at=at))


def roster(m, names, earlier=None):
    keys = {name: public_hex(key_of(name)) for name in names.split()}
    return Roster(
        sequence=earlier.sequence + 1 if earlier else 1,
        previous=earlier and earlier.digest(),
        m=m,
        operators=tuple(Operator(name=name, public_key=key, holder_key=key) for name, key in keys.items()),
    ).signed(DEPLOYMENT)


FIRST = roster(2, "ann bob cy")
SECOND = approved(roster(2, "cy dee", FIRST), "ann", "bob")


def enrol(one, *chain):
    one.store.set_roster([each.to_dict() for each in chain])


def catch_up(one, evidence):
    return Receipt.from_dict(one.store.catch_up(one.manifest.to_dict(), [evidence.to_dict()]))


@pytest.fixture
def one(tmp_path):
    stocked = Stocked(tmp_path / "one")
    enrol(stocked, FIRST)
    return stocked


@pytest.mark.parametrize("reason", ["revocation", "rotation"])
@pytest.mark.parametrize("names", ["", "ann", "ann ann", "ann eve"])
def test_an_order_takes_m_different_operators(one, reason, names):
    order = changed(one.order, reason=reason)
    with pytest.raises(StoreError, match="approval of 2"):
        one.destroy(approved(order, *names.split()))
    assert one.holding() == "held"
    one.put(one.next_generation())  # The refused order has not ended the policy either.
    assert one.destroy(approved(order, "ann", "cy")).roster == FIRST.digest()


@pytest.mark.parametrize(
    "other", [{"policy_id": "q"}, {"reason": "rotation"}, {"sequence": 1}, {"manifests": ("00" * 32,)}]
)
def test_an_approval_serves_for_nothing_else(one, other):
    replayed = approvals(changed(one.order, **other), "ann", "bob")
    with pytest.raises(StoreError, match="this has 0"):
        one.destroy(changed(one.order, approvals=replayed))


def test_a_second_manifest_cannot_apply_another_policys_order_to_the_key(one):
    disguise = changed(one.manifest, policy_id="q", policy="scratch")
    order = approved(changed(one.order, policy_id="q", manifests=(disguise.digest(),)), "ann", "bob")
    with pytest.raises(StoreError, match="another manifest"):
        one.store.destroy(disguise.to_dict(), order.to_dict())
    assert one.holding() == "held"


@pytest.mark.parametrize(("sequence", "cancelled_at"), [(0, 0), (10**9, 60)])
def test_a_cancellation_voids_approvals_however_the_order_was_numbered(one, sequence, cancelled_at):
    order = approved(changed(one.order, sequence=sequence), "ann", "bob")
    one.elapsed = 60
    one.set(term(1, None, issued_in=cancelled_at))
    one.set(term(2, None, issued_in=-500))  # Backdating a later term does not bring them back.
    with pytest.raises(StoreError, match="void"):
        one.destroy(order)
    assert one.destroy(approved(changed(one.order, sequence=2), "ann", "bob", at=60))


def test_only_a_schedule_that_hastens_destruction_takes_approval(one):
    with pytest.raises(StoreError, match="approval of 2"):
        one.set(term(1, 1000))
    one.set(approved(term(1, 1000), "ann", "bob"))
    one.set(term(2, 2000))
    with pytest.raises(StoreError, match="approval of 2"):
        one.set(term(3, 1999))
    one.set(term(3, None))
    replayed = changed(term(4, 1000), approvals=approvals(term(1, 1000), "ann", "bob"))
    with pytest.raises(StoreError, match="this has 0"):
        one.set(replayed)
    one.set(term(1, 1000, policy_id="not-here-yet"))
    one.elapsed = 5000
    assert one.holding() == "held"


def test_an_approved_schedule_outlasts_the_roster_that_approved_it(one):
    ending = approved(term(1, 1000), "ann", "bob")
    one.set(ending)
    enrol(one, FIRST, SECOND)
    one.set(ending)
    one.elapsed = 1000
    assert one.store.inspect(KEY)["receipt"]["roster"] == FIRST.digest()


def test_a_late_store_follows_a_due_schedule_only_if_it_was_approved(one):
    ending = approved(term(1, 1000), "ann", "bob")
    with pytest.raises(StoreError, match="not fallen due"):
        catch_up(one, ending)
    one.elapsed = 2000
    with pytest.raises(StoreError, match="approval of 2"):
        catch_up(one, term(1, 1000))
    assert one.holding() == "held"
    assert catch_up(one, ending) == catch_up(one, ending)
    assert not one.copies()


def test_removed_operators_no_longer_count(one):
    enrol(one, FIRST, SECOND)
    with pytest.raises(StoreError, match="this has 0"):
        one.destroy(approved(one.order, "ann", "bob"))
    assert one.destroy(approved(one.order, "cy", "dee")).roster == SECOND.digest()


@pytest.mark.parametrize(
    "chain",
    [
        pytest.param([], id="none"),
        pytest.param([roster(1, "eve")], id="a new first"),
        pytest.param([FIRST, approved(roster(1, "eve", FIRST), "ann", "eve")], id="self-approved"),
        pytest.param([FIRST, SECOND.signed(STRANGER)], id="not the deployment's"),
        pytest.param([FIRST, changed(SECOND, m=1)], id="edited"),
        pytest.param([FIRST, SECOND, SECOND], id="replayed"),
    ],
)
def test_the_deployment_alone_cannot_change_the_operators(one, chain):
    with pytest.raises(StoreError):
        enrol(one, *chain)
    assert one.store.rosters() == [FIRST.to_dict()]


def test_a_lost_roster_does_not_end_dual_control(one):
    (one.folder / "rosters.json").unlink()
    for attempt in (one.destroy, lambda: one.set(term(1, 5)), lambda: enrol(one, roster(1, "eve"))):
        with pytest.raises(StoreError, match="cannot be used"):
            attempt()
    assert one.holding() == "held"


def test_a_destruction_that_was_cut_short_is_finished_under_a_later_roster(one, monkeypatch):
    order = approved(one.order, "ann", "bob")

    def fail(*_):
        raise OSError("the disk failed")

    with monkeypatch.context() as patch:
        patch.setattr("cpod_keystore.medium.FileMedium.destroy_key", fail)
        with pytest.raises(StoreError):
            one.destroy(order)
    enrol(one, FIRST, SECOND)
    receipt = one.destroy(order)
    assert (receipt.order, receipt.roster) == (order, FIRST.digest())
    assert not one.copies()


@pytest.mark.parametrize(
    "damage",
    [
        lambda file: file.unlink(),
        lambda file: file.write_text("{"),
        lambda file: file.write_text(file.read_text().replace('"policy_id":"p"', '"policy_id":"q"')),
    ],
)
def test_a_key_with_a_damaged_manifest_is_not_served_past_its_schedule(tmp_path, damage):
    one = Stocked(tmp_path / "one")
    one.set(term(1, 1000))
    assert one.store.renew([KEY], "proxy", 5)["leased"]
    damage(one.file.with_suffix(".manifest"))
    one.elapsed = 1000
    with pytest.raises(StoreError, match="manifest is damaged"):
        one.store.acquire(KEY, "proxy", 5)
    assert not one.store.renew([KEY], "proxy", 5)["leased"]
    assert one.holding() == "corrupt"
