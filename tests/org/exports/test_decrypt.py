import asyncio
import os
import zipfile

import pytest

from cpod.admin import sync_recipients
from cpod.admin.erasure import erase as erasure
from cpod.admin.policies.apply import apply_files
from cpod.audit import log as audit_log
from cpod.catalog import Catalog
from cpod.catalog.policies import get_policy
from cpod.errors import CpodError
from cpod.files import textfile
from cpod.org.exports import decrypt
from cpod.org.exports.authorization import ExportAuthorizer
from cpod.proof.disclosures import Export
from tests.support.admin import run_admin
from tests.support.operators import PASSPHRASE, Team, make_key
from tests.support.sealed import add_token, approve_all

BOTH = "Id,Team__c,Card__c,Note__c\n{id1},red,{card1},{note1}\n{id2},blue,{card2},globex's own\n"
CLERK = "Id,Clerk__c\n{id1},{clerk1}\n"
NOTE = 'Zoë said "hi";\r\nbye, 東京'


def exports(site, name):
    with Catalog.open(site.home.catalog_url) as catalog, catalog.read() as db:
        logged = audit_log.entries(db, get_policy(db, name).id, Export).values()
    return [{each.field: each.values for each in export.fields} for export in logged]


def refused(site, cause, *arguments, **env):
    with pytest.raises(CpodError, match=cause):
        site.decrypt(*arguments, **env)
    assert not [path for path in site.folder.iterdir() if not path.name.startswith(("in", "out"))]
    assert not site.out.exists()


def test_tokens_decrypt_wherever_they_are_into_a_private_logged_file(site):
    report, rows = site.decrypt(BOTH + "{id4},,,was {card1} ({card2})\n")
    assert [row[2:] for row in rows[1:]] == [
        ["4111111111111111", NOTE],
        ["5555555555554444", "globex's own"],
        ["", "was 4111111111111111 (5555555555554444)"],
    ]
    assert (report["rows"], report["values"]["opened"], site.result.exit_code) == (3, 5, 0)
    assert site.out.stat().st_mode & 0o777 == 0o600
    assert exports(site, "acme") == [{"Card__c": 2, "Note__c": 1}]
    assert exports(site, "staff") == []
    assert "bill__c.card__c" in site.cpod("access-log", "--user", "(decrypt)").stdout


def test_formulas_are_marked_as_text_unless_exact(site):
    text = "Id,Note__c,@Phone,Amount\n{id3},{formula},+1 555,-5\n"
    report, rows = site.decrypt(text)
    assert (rows[0][2], rows[1][1:], report["formulas"]) == ("'@Phone", ["'=1+1", "'+1 555", "-5"], 3)
    said = site.cpod("decrypt", site.save(text), "--out", site.folder / "exact.csv", "--exact").stdout
    assert "would RUN" in said
    assert (site.folder / "exact.csv").read_bytes().split(b"\r\n")[1].endswith(b'"=1+1","+1 555","-5"')


def test_erased_values_are_empty_and_damaged_ones_fail_the_command(site):
    run_admin(site.home, erasure.erase_records, "Bill__c", [site.fill("{id2}")], now=False)
    report, rows = site.decrypt(BOTH + "{id3},red,," + site.tokens["formula"][:-9] + "\n")
    assert (rows[2][2], rows[3][3]) == ("", "[unreadable]")
    assert (report["values"]["deleted"], site.result.exit_code) == (1, 1)
    logged = sum(count for name in report["policies"] for count in exports(site, name)[0].values())
    assert logged >= report["values"]["opened"] + report["values"]["deleted"]


@pytest.mark.parametrize("scope", [("--customer", "acme"), ("--policy", "acme")])
def test_a_customer_gets_its_own_rows_and_nothing_of_anyone_else(site, scope):
    text = (
        "ID,TEAM__C,Card__c,Note__c,Clerk__c\n"
        "{id1},red,{card1},,{clerk1}\n"
        "{id2},blue,{card2},other,\n"
        "{id4},RED,,no token,\n"
        "{id5},blue,{card1},other: a copy,\n"
        "{id3},green,,{formula},other: moved\n"
        "{id6},red,{card2},other: a copy,\n"
        "{id7},,,other: nobody's,\n"
        "{id1},red.,{card1},other: retyped,\n"
    )
    report, rows = site.decrypt(site.save(text, "Bill__c.csv"), *scope)
    assert [row[2:] for row in rows[1:]] == [["4111111111111111", "", "[restricted]"], ["", "no token", ""]]
    assert report["doubtful_at"] == [f"Bill__c.csv:{line}" for line in (5, 6, 7, 9)]
    assert (exports(site, "acme"), exports(site, "globex")) == ([{"Card__c": 1}], [])


def test_without_the_when_column_only_a_records_own_token_shows_whose_it_is(site):
    report, rows = site.decrypt(
        "Id,Card__c\n{id1},{card1}\n{id5},{card1}\n{id6},{unbound}\n", "--policy", "acme"
    )
    assert (rows[1:], report["doubtful"]) == ([[site.fill("{id1}"), "4111111111111111"]], 2)
    refused(site, "no Id column", "Card__c\n{card1}\n", "--policy", "acme")
    refused(site, "must name the columns", "{id2},{card2}\n{id1},{card1}\n", "--policy", "acme")
    refused(site, "No row is known", "Id,Card__c\n{id2},{card2}\n", "--policy", "acme")
    refused(site, "No policy belongs", BOTH, "--customer", "acm")
    refused(site, "No policy belongs", BOTH, "--customer", "")


def test_a_customers_zip_has_only_files_with_its_rows(site):
    with zipfile.ZipFile(site.folder / "in.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/Bill__c.csv", site.fill(BOTH).encode("utf-16"))
        archive.writestr("User.csv", "Id,Name\n005000000000001,other\n")
        archive.writestr("Attachments/00P000000000001", "other")
    report, _ = site.decrypt(site.folder / "in.zip", "--customer", "acme")
    with zipfile.ZipFile(site.out) as archive:
        assert (archive.namelist(), report["files_left_out"]) == (["data/Bill__c.csv"], 2)
        assert [row[3] for row in site.rows(archive.read("data/Bill__c.csv"))] == ["Note__c", NOTE]


def test_a_suspended_policy_decrypts_nothing_and_hinders_no_other(site):
    site.cpod("suspend", "globex")
    refused(site, "globex is suspended", BOTH)
    assert exports(site, "acme") == []
    assert site.decrypt(BOTH, "--customer", "acme")[0]["rows"] == 1


def test_a_suspension_stops_a_run_that_has_begun(site, monkeypatch):
    authorize = ExportAuthorizer.authorize

    async def then_suspend(self, counts):
        await authorize(self, counts)
        await asyncio.to_thread(site.cpod, "suspend", "globex")
        await self._keys.follow()

    monkeypatch.setattr(ExportAuthorizer, "authorize", then_suspend)
    site.out = site.folder / "out.csv"
    with pytest.raises(CpodError, match="suspended"):
        decrypt.decrypt_export(site.home, site.save(BOTH), site.out, decrypt.DecryptOptions())
    assert not site.out.exists()


def test_access_rules_and_require_token_apply(site):
    hr, sales = add_token(site.home, "hr", "hr"), add_token(site.home, "sales", "sales")
    refused(site, "access rules of staff", CLERK)
    refused(site, "access rules of staff", CLERK, CPOD_TOKEN=sales)
    refused(site, "not one of this cpod's", CLERK, CPOD_TOKEN=hr[:-1])
    assert site.decrypt(CLERK, CPOD_TOKEN=hr)[1][1][1] == "clerk-secret-9876"
    config = site.home.config.model_copy(update={"require_token": True})
    (site.home.path / "cpod.yaml").write_text(config.to_yaml())
    refused(site, "require_token", BOTH)


def test_approvals_serve_once_and_only_for_the_fields_that_they_name(site):
    team = Team(site.home, names=("ann", "bob"))
    card = "Id,Card__c\n{id1},{card1}\n"
    refused(site, "0 of 2 approvals", card)
    approve_all(site.home, team, "ann", "bob")
    refused(site, "0 of 2 approvals", BOTH, "--customer", "acme")
    assert exports(site, "acme") == []
    assert site.decrypt(card)[1][1][1] == "4111111111111111"
    refused(site, "0 of 2 approvals", card)
    make_key(site.home.path / "eve.key", "eve")
    refused(site, "not on the roster", CLERK, "--key", site.home.path / "eve.key", CPOD_PASSPHRASE=PASSPHRASE)


def test_a_sealed_policy_decrypts_only_for_a_recipient(site):
    team = Team(site.home, names=("ann", "bob"))
    (policy := site.home.path / "staff.yaml").write_text(
        "policy: staff\naccess: {sealed: true}\nobjects: {Bill__c: {fields: [Clerk__c]}}"
    )
    run_admin(site.home, apply_files, [policy])
    run_admin(site.home, sync_recipients.sync_sealed_policies, team["ann"].recipient_key, lambda _: True)
    refused(site, "staff is sealed", CLERK, CPOD_TOKEN=add_token(site.home, "no recipient yet", "hr"))
    refused(site, "0 of 2 approvals", CLERK, **team.env("ann"))
    approve_all(site.home, team, "ann", "bob")
    assert site.decrypt(CLERK, **team.env("ann"))[1][1][1] == "clerk-secret-9876"


def test_no_file_is_overwritten_and_a_bad_last_row_logs_nothing(site):
    source = site.save(BOTH)
    (link := site.folder / "in-link.csv").symlink_to(site.folder / "nowhere")
    for out in (source, link):
        with pytest.raises(CpodError, match="already exists"):
            site.cpod("decrypt", source, "--out", out)
    assert source.read_text() == site.fill(BOTH)
    refused(site, "in.csv:4: expected 4 columns", BOTH + "{id3},red\n")
    assert exports(site, "acme") == []


@pytest.mark.parametrize("has_unnamed_files", [True, False])
def test_a_new_private_file_is_whole_or_absent(tmp_path, monkeypatch, has_unnamed_files):
    if not has_unnamed_files:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    path = tmp_path / "out"
    with pytest.raises(KeyboardInterrupt), textfile.create_private(path) as file:
        file.write(b"part")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == []
    with textfile.create_private(path) as file:
        file.write(b"first")
    with pytest.raises(CpodError, match="already exists"), textfile.create_private(path) as file:
        file.write(b"second")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"first", 0o600)
