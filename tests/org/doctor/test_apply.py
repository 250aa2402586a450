from cpod.admin.rotation import rotate
from tests.support.admin import run_admin
from tests.support.operators import Team
from tests.support.sealed import approve_all

SEALED = "policy: billing\naccess: {sealed: true}\nobjects: {Billing__c: {fields: [CardNumber__c]}}\n"


def test_apply_fails_until_the_unsealed_key_is_gone(site):
    team = Team(site.home, m=2, names=("ann", "bob"))

    def apply():
        return site.cpod("policy", "apply", site.write(SEALED), env=team.env("ann"), input="y\n" * 5)

    for _ in range(2):
        result = apply()
        assert (result.exit_code, "NOT COMPLETE" in result.stderr) == (1, True), result.output
    approve_all(site.home, team, "ann", "bob")
    assert not run_admin(
        site.home, rotate.rotate_key, "billing", only_if_due=True, recipient_key=team["ann"].recipient_key
    ).error
    assert apply().exit_code == 0
