"""`cpod erase` and `cpod rotate` beside a running proxy."""

import itertools
import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from cpod.admin.erasure import erase as erasure
from cpod.admin.rotation import rotate
from cpod.catalog import Catalog, erasures, tables
from cpod.errors import CpodError
from cpod.files.idfile import read_ids
from cpod.home import Home
from tests.support import soap
from tests.support.admin import run_admin
from tests.support.stack import deployed

POLICY = """
policy: contacts
objects:
  Contact:
    fields: {LastName: {}, Email: {search: true}, Description: {when_deleted: gone}}
"""
ONE, TWO = "003000000000001AAA", "003000000000002"


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("erasure"), POLICY, upkeep_seconds=0) as running:
        yield running


def contact(stack, name):
    return stack.create("Contact", LastName=name, Email=f"{name}@example.com", Description=f"about {name}")


def shown(stack, record_id):
    found = stack.read("Contact", record_id)
    return found["LastName"], found["Email"], found["Description"]


def matching(stack, name):
    reply = stack.call(
        "GET", "query", params={"q": f"SELECT Id FROM Contact WHERE Email = '{name}@example.com'"}
    )
    assert reply.status_code == 200, reply.text
    return [found["Id"] for found in reply.json()["records"]]


def test_erase_asks_first_reports_unknown_ids_and_hides_the_record_at_once(stack):
    ann, bob = contact(stack, "ann"), contact(stack, "bob")
    file = stack.folder / "ids.csv"
    file.write_text(f'Name,Id\r\n"Ann, A.",{ann}\r\nNobody,003000000009999\r\n', encoding="utf-16")
    dry = stack.cpod("erase", "contact", "--file", file, "--dry-run", "--json", check=False)
    assert (dry.returncode, json.loads(dry.stdout)["records"]) == (1, [ann[:15]])
    refused = stack.cpod("erase", "Contact", ann, input="", check=False)
    assert (refused.returncode, "nothing was changed" in refused.stderr) == (1, True)
    assert shown(stack, ann) == ("ann", "ann@example.com", "about ann")

    requests = len(stack.sandbox.requests)
    done = stack.cpod("erase", "Contact", "--file", file, input="Contact\n", check=False)
    assert (done.returncode, "NOT FOUND, 1 id: 003000000009999" in done.stdout) == (1, True)
    assert len(stack.sandbox.requests) == requests
    assert shown(stack, ann) == (None, None, "gone")
    assert (matching(stack, "ann"), matching(stack, "bob")) == ([], [bob])

    assert stack.call("PATCH", f"sobjects/Contact/{ann}", json={"LastName": "anew"}).status_code == 204
    assert json.loads(stack.cpod("rotate", "contacts", "--json").stdout)["erased"] == 1
    assert shown(stack, ann) == ("anew", None, "gone")
    assert shown(stack, bob) == ("bob", "bob@example.com", "about bob")


def test_erase_by_a_filter_on_a_protected_field(stack):
    cyd, environment = contact(stack, "cyd"), os.environ | {"CPOD_SF_ACCESS_TOKEN": stack.sandbox.token}
    where = "Email = 'cyd@example.com'"
    done = stack.cpod("erase", "Contact", "--where", where, "--now", "--yes", "--json", env=environment)
    report = json.loads(done.stdout)
    assert (report["records"], report["rotations"][0]["erased"]) == ([cyd[:15]], 1)
    assert shown(stack, cyd) == (None, None, "gone")
    assert stack.places_holding("cyd@example.com") == []


def test_no_request_fails_while_keys_rotate(stack):
    home, stop, numbers = Home.open(stack.home), threading.Event(), itertools.count()

    def work():
        made = {}
        while not stop.is_set():
            name = f"n{next(numbers)}"
            made[name] = contact(stack, name)
            assert shown(stack, made[name])[0] == name
            assert matching(stack, name) == [made[name]]
        return made

    with ThreadPoolExecutor(3) as pool:
        workers = [pool.submit(work) for _ in range(3)]
        try:
            assert run_admin(home, rotate.rotate_key, "contacts").error is None
            result = run_admin(home, erasure.erase_records, "Contact", [contact(stack, "dee")], now=True)
            assert result.rotations[0].erased == 1
        finally:
            stop.set()
    made = {name: record_id for worker in workers for name, record_id in worker.result().items()}
    assert made
    for name, record_id in made.items():
        assert matching(stack, name) == [record_id]
    everyone = stack.client().query_all("SELECT Id, LastName FROM Contact")["records"]
    assert made.items() <= {found["LastName"]: found["Id"] for found in everyone}.items()


def test_a_bad_id_or_object_erases_nothing(stack):
    eve, home = contact(stack, "eve"), Home.open(stack.home)
    with pytest.raises(CpodError, match="Id number 2"):
        run_admin(home, erasure.erase_records, "Contact", [eve, "eve@example.com"])
    with pytest.raises(CpodError, match="protected: Contact"):
        run_admin(home, erasure.erase_records, "Contacts", [eve])
    assert shown(stack, eve)[0] == "eve"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(
    "text",
    [
        f"{ONE}\n{TWO}",
        f"\r\n {ONE} \r\n\r\n{TWO}\r\n",
        f'"ID"\r"{ONE}"\r"{TWO}"\r',
        f'AccountId;Id;Note\n001000000000001;{ONE};"a\nb"\n;{TWO};\n;;\n',
        f"Name\tid\nZoë\t{ONE}\nBo\t{TWO}\n",
    ],
)
def test_id_files_are_read_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "ids").write_bytes(text.encode(encoding))
    assert read_ids(tmp_path / "ids") == [ONE, TWO]


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("Id\n", "holds no ids"),
        (f"{ONE}\nsecret\n", ":2: this is not an id"),
        (f"{ONE},{TWO}\n", "must be headed Id"),
        (f"{ONE}\n{ONE},{TWO}\n", ":2: expected 1 columns"),
        ("Id,Name\n,secret\n", ":2: this is not an id"),
        (f'Id,Name\n{ONE},"secret\n{TWO},b\n', "not valid CSV"),
    ],
)
def test_a_bad_id_file_is_refused_whole(tmp_path, text, problem):
    (tmp_path / "ids").write_text(text)
    with pytest.raises(CpodError, match=problem) as raised:
        read_ids(tmp_path / "ids")
    assert "secret" not in str(raised.value)


def test_the_keys_of_rejected_creates_go_with_the_next_rotation_and_make_none_due(stack):
    def discarded():
        with Catalog.open(Home.open(stack.home).catalog_url) as catalog, catalog.read() as db:
            rows = db.execute(tables.erased_keys.select().where(~erasures.OF_A_RECORD)).all()
            return len(rows), erasure.is_due(db)

    def part(name, body):
        return {
            "method": "POST",
            "url": "/services/data/v60.0/sobjects/Contact",
            "referenceId": name,
            "body": body,
        }

    run_admin(Home.open(stack.home), rotate.rotate_key, "contacts")
    before, _ = discarded()
    bad, good = {"Email": "refused@example.com"}, {"LastName": "Kept", "Email": "saved@example.com"}
    assert stack.call("POST", "sobjects/Contact", json=bad).status_code == 400
    rows = [{"attributes": {"type": "Contact"}, **body} for body in (bad, good)]
    saved = stack.call("POST", "composite/sobjects", json={"records": rows}).json()[1]["id"]
    stack.call(
        "POST", "composite", json={"allOrNone": True, "compositeRequest": [part("a", good), part("b", bad)]}
    )
    records = soap.record("Contact", **bad) + soap.record("Contact", **good)
    sent = soap.envelope(f"<create>{records}</create>")
    reply = stack.call(
        "POST", "/services/Soap/u/60.0", data=sent, headers={"Content-Type": "text/xml", "SOAPAction": '""'}
    )
    assert soap.texts(reply, "success") == ["false", "true"]
    deadline = time.monotonic() + 20
    while discarded()[0] < before + 5 and time.monotonic() < deadline:
        time.sleep(0.05)
    assert discarded() == (before + 5, False)

    def entries():
        with Catalog.open(Home.open(stack.home).catalog_url) as catalog, catalog.read() as db:
            return len(db.execute(tables.index_tokens.select()).all())

    indexed = entries()
    outcome = run_admin(Home.open(stack.home), rotate.rotate_key, "contacts")
    assert (outcome.error, outcome.erased, entries()) == (None, 0, indexed - 5)
    assert shown(stack, saved)[:2] == ("Kept", "saved@example.com")
