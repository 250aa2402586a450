"""An old backup is restored, and a newer one merged in, after one of their policies was destroyed."""

from cpod import Deployment
from cpod.admin.backup.restore import stage_restore
from cpod.catalog import Catalog
from tests.support.erasure import record
from tests.support.site import Site


def list_held(site):
    with Catalog.open(site.home.catalog_url) as catalog, catalog.read() as db:
        return set(db.exec_driver_sql("SELECT reference FROM held").scalars())


def test_its_held_tokens_come_back_and_its_pages_count_as_no_loss(tmp_path):
    site = Site(tmp_path)
    old = site.backup()
    site.write({record(1): "one"})
    held, middle = list_held(site), site.backup()
    with Deployment.open(site.home) as deployment:
        deployment.revoke("p", now=True)
    newest = site.backup()
    site.restore(old)
    site.upkeep()
    assert held and not list_held(site)
    assert site.merge(newest).problems == []
    assert list_held(site) == held

    merged = site.backup()
    site.restore(middle)
    site.upkeep()
    with stage_restore(site.home, merged, dry_run=True) as staged:
        assert staged.findings.losses == []
