def test_a_case_shows_its_contacts_present_email_and_phone(api, set_clock):
    set_clock("2020-01-01T00:00:00")
    account = api.create("Account", Name="Acme")
    ann = api.create("Contact", LastName="Ann", Email="ann@x.org", Phone="1", AccountId=account)
    case = api.create("Case", ContactId=ann, Subject="Help", SuppliedEmail="A@x.org", Origin="Web")
    fields = "CaseNumber, Status, AccountId, SuppliedEmail, ContactEmail, ContactPhone"
    assert api.read("Case", case, fields) == ("00001000", "New", account, "a@x.org", "ann@x.org", "1")

    set_clock("2021-01-01T00:00:00")
    api.patch(f"sobjects/Contact/{ann}", json={"Email": "new@x.org", "Phone": None})
    shown = api.read("Case", case, "ContactEmail, ContactPhone, SystemModstamp")
    assert shown == ("new@x.org", None, "2020-01-01T00:00:00.000+0000")
    api.patch(f"sobjects/Case/{case}", json={"ContactId": None})
    assert api.read("Case", case, "ContactEmail") == (None,)

    for name in ("ContactEmail", "ContactPhone", "CaseNumber", "MasterRecordId"):
        [error] = api.patch(f"sobjects/Case/{case}", json={name: "x"}).json()
        assert error["errorCode"] == "INVALID_FIELD_FOR_INSERT_UPDATE"


def test_cases_are_children_and_have_history(api):
    ann = api.create("Contact", LastName="Ann")
    case = api.create("Case", ContactId=ann, Subject="a")
    api.patch(f"sobjects/Case/{case}", json={"Subject": "b"})
    [(cases,)] = api.select("SELECT (SELECT Subject FROM Cases) FROM Contact")
    assert [each["Subject"] for each in cases["records"]] == ["b"]
    history = api.select(f"SELECT Field, OldValue, NewValue FROM CaseHistory WHERE CaseId = '{case}'")
    assert history == [("created", None, None), ("Subject", "a", "b")]


def test_a_case_keeps_its_contact_and_account_from_being_deleted(api, sandbox):
    account = api.create("Account", Name="Acme")
    ann = api.create("Contact", LastName="Ann", AccountId=account)
    case = api.create("Case", ContactId=ann)
    before = sandbox.backup()
    for path in (f"Contact/{ann}", f"Account/{account}"):
        assert api.delete(f"sobjects/{path}").json()[0]["errorCode"] == "DELETE_FAILED"
    assert sandbox.backup() == before
    for path in (f"Case/{case}", f"Account/{account}"):
        assert api.delete(f"sobjects/{path}").status_code == 204
