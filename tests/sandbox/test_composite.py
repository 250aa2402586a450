import pytest

BASE = "/services/data/v59.0"


def typed(name, reference=None, **values):
    return {"attributes": {"type": name, "referenceId": reference}, **values}


def part(reference, method, path, **body):
    return {"referenceId": reference, "method": method, "url": f"{BASE}/{path}", "body": body}


@pytest.mark.parametrize("all_or_none", [False, True])
def test_a_collection_with_a_bad_record(api, sandbox, all_or_none):
    records = [typed("Account", Name="Acme"), typed("Contact")]
    good, bad = api.post("composite/sobjects", json={"allOrNone": all_or_none, "records": records}).json()
    assert bad["errors"][0]["statusCode"] == "REQUIRED_FIELD_MISSING"
    assert good["success"] is not all_or_none
    assert len(sandbox.rows("Account")) == len(sandbox.rows("AccountHistory")) == (not all_or_none)


def test_collections_upsert_update_retrieve_and_delete(api):
    api.create("Account", Name="old", ExternalId__c="a")
    records = [typed("Account", Name="new", ExternalId__c=key) for key in "AbcC"]
    results = api.patch("composite/sobjects/Account/ExternalId__c", json={"records": records}).json()
    assert [(r["success"], r["created"]) for r in results] == [(True, False), (True, True)] + [
        (False, False)
    ] * 2
    first, second = (result["id"] for result in results[:2])
    api.patch("composite/sobjects", json={"records": [typed("Account", id=first, Name="newer")]})
    assert api.delete(f"composite/sobjects?ids={second}").json()[0]["success"]
    found = api.get(f"composite/sobjects/Account?ids={first},{second}&fields=name").json()
    assert (found[0]["Name"], found[1]) == ("newer", None)
    assert (
        api.post("composite/sobjects/Account", json={"ids": [first, second], "fields": ["Name"]}).json()
        == found
    )
    assert api.post("composite/sobjects", json={"records": records[:1] * 201}).status_code == 400


def test_references_expand_in_urls_and_bodies(api, sandbox):
    parts = [
        part("a", "POST", "sobjects/Account", Name="R&D + 1%"),
        part("got", "GET", "sobjects/Account/@{a.id}"),
        part("q", "GET", "query?q=SELECT Id FROM Account WHERE Name = '@{got.Name}'"),
        part("c", "POST", "sobjects/Contact", AccountId="@{q.records[0].Id}", LastName="of @{got.Name}"),
        part("bad", "POST", "sobjects/Contact", LastName="@{got.name}"),
    ]
    replies = api.post("composite", json={"compositeRequest": parts}).json()["compositeResponse"]
    assert [reply["httpStatusCode"] for reply in replies] == [201, 200, 200, 201, 400]
    (contact,) = sandbox.rows("Contact")
    assert (contact["LastName"], contact["AccountId"]) == ("of R&D + 1%", replies[0]["body"]["id"])


def test_all_or_none_and_graphs_roll_back(api, sandbox):
    parts = [part("a", "POST", "sobjects/Account", Name="x"), part("c", "POST", "sobjects/Contact")]
    replies = api.post("composite", json={"allOrNone": True, "compositeRequest": parts}).json()
    codes = [reply["body"][0]["errorCode"] for reply in replies["compositeResponse"]]
    assert codes == ["PROCESSING_HALTED", "REQUIRED_FIELD_MISSING"]
    graphs = [{"graphId": "1", "compositeRequest": parts}, {"graphId": "2", "compositeRequest": parts[:1]}]
    results = api.post("composite/graph", json={"graphs": graphs}).json()["graphs"]
    assert [graph["isSuccessful"] for graph in results] == [False, True]
    assert len(sandbox.rows("Account")) == 1


@pytest.mark.parametrize(("halt", "last"), [(False, 201), (True, 412)])
def test_batch_parts_are_independent(api, halt, last):
    parts = [
        {"method": "POST", "url": "v59.0/sobjects/Account", "richInput": {"Name": n}} for n in ("a", "", "c")
    ]
    reply = api.post("composite/batch", json={"haltOnError": halt, "batchRequests": parts}).json()
    assert (reply["hasErrors"], [result["statusCode"] for result in reply["results"]]) == (
        True,
        [201, 400, last],
    )


def test_a_tree_is_linked_and_atomic(api, sandbox):
    def post_tree(last_name):
        root = typed(
            "Account", "a", Name="x", Contacts={"records": [typed("Contact", "c", LastName=last_name)]}
        )
        return api.post("composite/tree/Account", json={"records": [root]})

    rejected = post_tree(None)
    assert (rejected.status_code, rejected.json()["results"][0]["referenceId"]) == (400, "c")
    assert sandbox.rows("Account") == []
    account = post_tree("Lee").json()["results"][0]["id"]
    assert sandbox.rows("Contact")[0]["AccountId"] == account
