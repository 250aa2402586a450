"""Bulk API 2.0 through a running proxy."""

import csv
import gzip
import io
import json

import pytest

from tests.support.bulk import catalog, close_job, ingest, is_bound, open_job, query, rows_of, saved, upload
from tests.support.stack import deployed, error_code

CARD = "4111222233334444"
DELIMITERS = {"COMMA": ",", "BACKQUOTE": "`", "CARET": "^", "PIPE": "|", "SEMICOLON": ";", "TAB": "\t"}


def as_csv(rows, delimiter=",", ending="\n"):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=ending).writerows(rows)
    return text.getvalue()


def uploads_to(stack, job):
    return [seen.body for seen in stack.sandbox.requests if seen.target.endswith(f"{job}/batches")]


def test_simple_salesforce_inserts_upserts_queries_and_deletes(stack, tmp_path, monkeypatch):
    monkeypatch.setattr("simple_salesforce.bulk2.sleep", lambda _: None)
    billing = stack.client().bulk2.Billing__c
    records = [{"Name": "ss2", "SSN__c": f"ss2-ssn-{n}", "CardNumber__c": f"ss2-card-{n}"} for n in range(3)]
    (job,) = billing.insert(records=records)
    assert job["numberRecordsProcessed"] == 3
    assert "ss2-card-2" in billing.get_successful_records(job["job_id"])
    changes = [{"SSN__c": f"SS2-ssn-{n}", "CardNumber__c": f"ss2-new-{n}", "Name": "ss2"} for n in (2, 3)]
    billing.upsert(records=changes, external_id_field="SSN__c")

    soql = "SELECT Id, CardNumber__c FROM Billing__c WHERE SSN__c IN ('ss2-ssn-0', 'ss2-ssn-2', 'ss2-ssn-3')"
    rows = [row for page in billing.query(soql, max_records=2) for row in csv.DictReader(io.StringIO(page))]
    assert sorted(row["CardNumber__c"] for row in rows) == ["ss2-card-0", "ss2-new-2", "ss2-new-3"]
    assert all(is_bound(stack, row["Id"]) for row in rows)
    (tmp_path / "ids.csv").write_text(as_csv([["Id"], *([row["Id"]] for row in rows)]))
    billing.hard_delete(str(tmp_path / "ids.csv"))
    assert len(rows_of(query(stack, "SELECT Id FROM Billing__c WHERE Name = 'ss2'"))) == 1
    assert [stack.places_holding(text) for text in ("ss2-ssn", "ss2-card", "ss2-new")] == [[], [], []]


@pytest.mark.parametrize("ending", ["LF", "CRLF"])
@pytest.mark.parametrize("name", DELIMITERS)
def test_every_dialect_round_trips(stack, name, ending):
    value = 'dialect ,`^|;\t"x"\r\nnext'
    rows = [["Name", "CardNumber__c"], ["a,b|c", value], ["plain", CARD]]
    data = as_csv(rows, DELIMITERS[name], {"LF": "\n", "CRLF": "\r\n"}[ending])
    results = saved(stack, ingest(stack, data, columnDelimiter=name, lineEnding=ending), DELIMITERS[name])
    assert [[row["Name"], row["CardNumber__c"]] for row in results] == rows[1:]
    assert all(is_bound(stack, row["sf__Id"]) for row in results)


@pytest.mark.parametrize(
    "value", ["NA", "a\0b", "one\r\ntwo\nthree", "é" * 131_072, '"' * 131_072], ids=lambda v: repr(v[:4])
)
def test_awkward_cells_come_back_as_they_went(stack, value):
    (row,) = saved(stack, ingest(stack, as_csv([["Notes__c", "Name"], [value, "NA"]])))
    assert (row["Notes__c"], row["Name"]) == (value, "NA")
    assert stack.stored("Billing__c", row["sf__Id"])["Notes__c"].startswith("cpod")
    soql = f"SELECT Notes__c FROM Billing__c WHERE Id = '{row['sf__Id']}'"
    assert rows_of(query(stack, soql)) == [{"Notes__c": value}]


def test_a_bom_crlf_quotes_and_numbers_stay_as_written(stack):
    data = f'\ufeff"Name",Amount__c,Big__c,CardNumber__c\r\n"n",8.0E7,123456789012345678,{CARD}\r\n'
    job = ingest(stack, data, lineEnding="CRLF")
    (row,) = saved(stack, job)
    token = stack.stored("Billing__c", row["sf__Id"])["CardNumber__c"]
    assert uploads_to(stack, job) == [data.replace(CARD, token).encode()]
    soql = f"SELECT Amount__c, Big__c, CardNumber__c FROM Billing__c WHERE Id = '{row['sf__Id']}'"
    assert query(stack, soql).text.splitlines()[1] == f'"8.0E7","123456789012345678","{CARD}"'


def test_empty_keeps_a_value_na_clears_it_and_a_mask_is_skipped(stack):
    record = stack.create("Billing__c", CardNumber__c=CARD, SSN__c="kept", Notes__c="cleared")
    data = f"Id,CardNumber__c,SSN__c,Notes__c\n{record},************4444,,#N/A\n"
    job = open_job(stack, operation="update")
    assert upload(stack, job, data).headers["Cpod-Skipped"] == "1"
    close_job(stack, job)
    assert len(saved(stack, job)) == 1
    now = stack.read("Billing__c", record)
    assert (now["CardNumber__c"], now["SSN__c"], now["Notes__c"]) == (CARD, "kept", None)


def test_failed_and_unprocessed_rows_are_decrypted(stack):
    job = ingest(stack, "LastName,Email\nGood,good@example.com\nBad,not-an-address\n", "Contact")
    (failed,) = rows_of(stack.call("GET", f"{job}/failedResults"))
    assert (failed["LastName"], failed["Email"]) == ("Bad", "not-an-address")
    assert failed["sf__Error"].startswith("INVALID_EMAIL_ADDRESS")
    (good,) = saved(stack, job)
    assert len(catalog(stack, "SELECT 1 FROM bindings WHERE record_id = ?", good["sf__Id"][:15])) == 1
    assert stack.places_holding("not-an-address") == []

    job = open_job(stack)
    upload(stack, job, f"CardNumber__c\n{CARD}\n")
    close_job(stack, job, "Aborted")
    assert rows_of(stack.call("GET", f"{job}/unprocessedrecords")) == [{"CardNumber__c": CARD}]


def test_one_damaged_token_among_200_rows(stack):
    data = as_csv([["Name", "CardNumber__c"], *(["damage", f"card {n}"] for n in range(200))])
    record = saved(stack, ingest(stack, data))[77]["sf__Id"]
    cut = stack.stored("Billing__c", record)["CardNumber__c"][:-9]
    stack.call("PATCH", f"sobjects/Billing__c/{record}", json={"CardNumber__c": cut}, direct=True)
    reply = query(stack, "SELECT CardNumber__c FROM Billing__c WHERE Name = 'damage'")
    assert reply.headers["Cpod-Unreadable"] == "1"
    cards = {row["CardNumber__c"] for row in rows_of(reply)}
    assert cards ^ {f"card {n}" for n in range(200)} == {"[unreadable]", data.splitlines()[78][7:]}


def test_polling_alone_binds_keys_across_restarts_for_a_job_made_elsewhere(stack):
    job = open_job(stack, columnDelimiter="PIPE", direct=True)
    data = as_csv([["Name", "CardNumber__c"], *(["restart", f"r{n}"] for n in range(2100))], "|")
    assert upload(stack, job, gzip.compress(data.encode()), **{"Content-Encoding": "gzip"}).status_code == 201
    stack.restart(kill=True)
    close_job(stack, job)
    assert stack.call("GET", job).json()["state"] == "JobComplete"
    rows = [row for row in stack.sandbox.rows("Billing__c") if row["Name"] == "restart"]
    bound = set(catalog(stack, "SELECT record_id, key_ref FROM bindings"))
    assert len(rows) == 2100
    assert {(row["Id"][:15], row["CardNumber__c"][6:20]) for row in rows} <= bound
    assert catalog(stack, "SELECT 1 FROM bulk_keys WHERE job_id = ?", job[-18:-3]) == []


def test_deleting_a_job_binds_its_keys_first(stack):
    job = ingest(stack, "Name,CardNumber__c\nunseen,1\n")
    assert stack.call("DELETE", job).status_code == 204
    assert [is_bound(stack, r["Id"]) for r in stack.sandbox.rows("Billing__c") if r["Name"] == "unseen"] == [
        True
    ]
    assert catalog(stack, "SELECT 1 FROM bulk_jobs WHERE id = ?", job[-18:-3]) == []


def test_a_token_in_an_unprotected_cell_is_neither_decrypted_nor_bound(stack):
    other = stack.create("Billing__c", CardNumber__c="somebody else")
    token = stack.stored("Billing__c", other)["CardNumber__c"]
    catalog(stack, "DELETE FROM bindings WHERE record_id = ?", other[:15])
    (row,) = saved(stack, ingest(stack, f"ExternalId__c,CardNumber__c\n{token},mine\n"))
    assert (row["ExternalId__c"], row["CardNumber__c"]) == (token, "mine")
    assert is_bound(stack, row["sf__Id"])
    (row,) = saved(stack, ingest(stack, f"Name\n{token}\n", "Account"))
    assert row["Name"] == token


def test_a_link_column_finds_its_parent(stack):
    account = stack.create("Account", Name="parent")
    (row,) = saved(stack, ingest(stack, f"Account:Account__r.Id,CardNumber__c\n{account},{CARD}\n"))
    assert stack.stored("Billing__c", row["sf__Id"])["Account__c"] == account


def test_multipart_creation(stack):
    def create(content):
        job = json.dumps({"object": "Billing__c", "operation": "insert"})
        parts = {"content": ("content", content, "text/csv"), "job": (None, job, "application/json")}
        return stack.call("POST", "jobs/ingest", files=parts)

    (row,) = saved(stack, "jobs/ingest/" + create("CardNumber__c\nin-a-part\n").json()["id"])
    assert row["CardNumber__c"] == "in-a-part"
    assert is_bound(stack, row["sf__Id"])
    assert error_code(create("CardNumber__c\n" + "in-a-part\n" * 1500)) == (400, "CPOD_TOO_LARGE")
    assert stack.places_holding("in-a-part") == []


@pytest.mark.parametrize(
    ("object_name", "data"),
    [("Account", b'Name\r\ncaf\xe9\n\n"ragged",row\n'), ("Billing__c", b'"Name"\r\n\r\n"a"\nb\n\n')],
)
def test_an_upload_with_nothing_to_protect_passes_byte_for_byte(stack, object_name, data):
    job = open_job(stack, object_name)
    assert upload(stack, job, data).status_code == 201
    assert uploads_to(stack, job) == [data]


GOOD = "Name,CardNumber__c\n" + "a,\n" * 2500


@pytest.mark.parametrize(
    ("data", "settings", "cause"),
    [
        (GOOD + f"a,b,{CARD}\n", {}, "Row 2501 has 3 cells"),
        (GOOD + f"{CARD}\n", {}, "Row 2501 has 1 cells"),
        (f'Name,CardNumber__c\n"a,{CARD}\n', {}, "Row 1 is misquoted"),
        (f'Name,CardNumber__c\n"a" ,{CARD}\n', {}, "Row 1 is misquoted"),
        (f"Name,CardNumber__c\ra,{CARD}\r", {}, "carriage return"),
        (f"Name;CardNumber__c\na;{CARD}\n", {}, "another delimiter"),
        (f"Name, CardNumber__c\na,{CARD}\n", {}, "white space"),
        (f"CardNumber__c,cardnumber__c\n1,{CARD}\n", {}, "repeats"),
        (f"Name,Card__c\na,{CARD}\n", {}, "Column 2 of the header is not a field"),
        (f"a,x{CARD}\n", {}, "Column 1 of the header is not a field"),
        (f"Name,CardNumber__c\na,{CARD}\n".encode("utf-16"), {}, "UTF-16"),
        (f"Name,CardNumber__c\né,{CARD}\n".encode("cp1252"), {}, "Row 1 is not UTF-8"),
        ("Name,CVV__c\na,123\n", {}, "CVV__c"),
        (f"Id,CardNumber__c\n,{CARD}\n", {"operation": "delete"}, "takes the Id field"),
        (f"Name,CardNumber__c\na,{CARD}\n", {"object_name": "Account"}, "No such column"),
        (f"Notes__c\n{CARD * 8200}\n", {}, "row 1 passes Salesforce's limit"),
    ],
    ids=range(16),
)
def test_a_doubtful_upload_is_refused_with_its_cause_and_nothing_is_sent(stack, data, settings, cause):
    job = open_job(stack, **settings)
    reply = upload(stack, job, data)
    assert reply.status_code in (400, 403)
    assert cause in reply.json()[0]["message"]
    assert CARD not in reply.text
    assert uploads_to(stack, job) == []


def test_job_settings_and_queries_cannot_carry_a_value(stack):
    job = {"object": "Billing__c", "operation": "insert", "CardNumber__c": "smuggled"}
    assert error_code(stack.call("POST", "jobs/ingest", json=job)) == (400, "CPOD_UNSUPPORTED_JOB")
    job = {"operation": "query", "query": "SELECT Id FROM Billing__c WHERE CardNumber__c = 'smuggled'"}
    assert stack.call("POST", "jobs/query", json=job).status_code == 400
    assert upload(stack, "jobs/ingest/750000000000000AAA", "CardNumber__c\nsmuggled\n").status_code == 404
    assert stack.places_holding("smuggled") == []


@pytest.mark.parametrize(
    ("field", "status"), [("Lead: {fields: [Phone]}", 201), ("Order: {fields: [Description]}", 503)]
)
def test_a_policy_change_during_an_upload_stops_it_only_if_it_matters(private_stack, field, status):
    stack, job = private_stack, open_job(private_stack, "Order")

    def body():
        yield b"Status\n"
        stack.apply(f"policy: late{status}\nobjects: {{{field}}}")
        yield b"a\n"

    assert upload(stack, job, body()).status_code == status
    assert len(uploads_to(stack, job)) == (status == 201)


def test_one_new_key_value_in_rows_far_apart_makes_one_record(stack):
    filler = "".join(f"far-{n},\n" for n in range(2100))
    data = f"SSN__c,CardNumber__c\nTwice,first\n{filler}twice,second\n"
    rows = saved(stack, ingest(stack, data, operation="upsert", externalIdFieldName="SSN__c"))
    (record,) = {row["sf__Id"] for row in rows if row["CardNumber__c"]}
    assert stack.read("Billing__c", record)["CardNumber__c"] == "second"
    assert is_bound(stack, record)


def test_a_link_by_a_protected_key_is_encrypted(tmp_path):
    policy = "{policy: keys, objects: {Account: {fields: {ExternalId__c: {search: true}}}}}"
    with deployed(tmp_path, policy) as stack:
        account = stack.create("Account", Name="parent", ExternalId__c="parent/key")
        job = ingest(stack, "Name,Account__r.ExternalId__c\nfound,Parent/Key\nlost,parent/other\n")
        (row,) = saved(stack, job)
        assert stack.stored("Billing__c", row["sf__Id"])["Account__c"] == account
        assert [row["Name"] for row in rows_of(stack.call("GET", f"{job}/failedResults"))] == ["lost"]
        assert stack.places_holding("parent/") == []


def test_a_key_value_that_moves_before_the_job_runs_leaves_no_key_shared(stack):
    first = stack.create("Billing__c", SSN__c="moves", CardNumber__c="first's")
    job = open_job(stack, operation="upsert", externalIdFieldName="SSN__c")
    assert upload(stack, job, "SSN__c,CardNumber__c\nmoves,second's\n").status_code == 201
    assert stack.call("PATCH", f"sobjects/Billing__c/{first}", json={"SSN__c": "moved"}).status_code == 204
    close_job(stack, job)
    (row,) = saved(stack, job)
    assert row["sf__Id"] != first
    assert is_bound(stack, first)
    assert is_bound(stack, row["sf__Id"])
    found = query(stack, "SELECT Id, CardNumber__c FROM Billing__c WHERE SSN__c = 'moves'")
    assert rows_of(found) == [{"Id": row["sf__Id"], "CardNumber__c": "second's"}]
