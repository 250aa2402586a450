from cpod.admin.status import read_status
from cpod.catalog import keyrings
from cpod.catalog.policies import get_policy
from tests.support.admin import run_admin


def test_status_warns_while_key_pages_are_missing(site):
    def warnings():
        return [each for each in run_admin(site.home, read_status)[0].warnings if "key pages" in each]

    def lose_pages(context):
        with context.catalog.write() as db:
            keyrings.set_missing_pages(db, get_policy(db, "p").key_id, 2)

    site.rotate()
    assert not warnings()
    run_admin(site.home, lose_pages)
    assert "lacks 2 of the key pages" in warnings()[0]
