import pytest

CREATE = "mutation%s { api: uiapi { made: Billing__cCreate(input: %s) { r: Record { i: Id } } } }"


def run(stack, query, variables=None, **more):
    return stack.call("POST", "graphql", json={"query": query, "variables": variables, **more})


def contacts(arguments="", inside="Id", head=""):
    return f"{head}{{ uiapi {{ query {{ c: Contact{arguments} {{ edges {{ node {{ {inside} }} }} }} }} }} }}"


def accounts(arguments="", inside="Id"):
    return contacts(arguments, inside).replace("c: Contact", "Account", 1)


def test_a_read_is_decrypted_and_goes_up_unchanged(stack):
    stack.create("Contact", LastName="O'Graph", Title="reader")
    query = contacts("(where: {Title: {eq: $t}, Email: {eq: null}})", "...F", "query($t: String)")
    reply = run(stack, query + " fragment F on Contact { n: LastName { value } }", {"t": "reader"})
    assert reply.json()["data"]["uiapi"]["query"]["c"]["edges"] == [{"node": {"n": {"value": "O&#39;Graph"}}}]
    assert stack.sandbox.requests[-1].body == reply.request.body


@pytest.mark.parametrize(
    ("head", "given", "variables"),
    [
        ("", '{Billing__c: {Name: "é😀", CardNumber__c: "gql-planted"}}', None),
        ("", r'{Billing__c: {cardnumber__c: "gql-\u0070lanted"}}', None),
        ("", '{Billing__c: {CardNumber__c: """gql-planted"""}}', {"unused": "gql-planted"}),
        ("($c: String)", "{Billing__c: {CardNumber__c: $c}}", {"c": "gql-planted"}),
        ('($c: String = "gql-planted")', "{Billing__c: {CardNumber__c: $c}}", None),
        ("($r: R)", "{Billing__c: $r}", {"r": {"CardNumber__c": "gql-planted"}}),
        ("($i: I)", "$i", {"i": {"Billing__c": {"CardNumber__c": "gql-planted"}}}),
        ('($i: I = {Billing__c: {CardNumber__c: "gql-planted"}})', "$i", None),
    ],
)
def test_a_mutation_is_encrypted_and_bound(stack, head, given, variables):
    record = run(stack, CREATE % (head, given), variables).json()["data"]["api"]["made"]["r"]["i"]
    token = stack.stored("Billing__c", record)["CardNumber__c"]
    assert stack.read("Billing__c", record)["CardNumber__c"] == "gql-planted"
    for card in ("gql-planted", "****nted"):
        given = f'{{Id: "{record}", Billing__c: {{CardNumber__c: "{card}", Name: "n"}}}}'
        assert not run(stack, f"mutation {{uiapi {{Billing__cUpdate(input: {given}) {{success}}}}}}").json()[
            "errors"
        ]
        assert stack.stored("Billing__c", record)["CardNumber__c"] == token
    assert not stack.places_holding("lanted\\") + stack.places_holding("gql-planted")


SECRET = '{eq: "kept-back"}'
CARD = '{Billing__c: {CardNumber__c: "kept-back"}}'
SUM = "{uiapi {aggregate {Contact%s {edges {node {aggregate {%s}}}}}}}"


@pytest.mark.parametrize(
    ("query", "variables"),
    [
        (contacts(f"(where: {{Email: {SECRET}}})"), None),
        (contacts(f"(where: {{Emial: {SECRET}}})"), None),
        (contacts(f"(where: {{or: [{{not: {{name: {SECRET}}}}}]}})"), None),
        (contacts("(where: $w)", head="query($w: W)"), {"w": {"and": {"Email": {"in": ["kept-back"]}}}}),
        (contacts("(where: $w)", head=f"query($w: W = {{Email: {SECRET}}})"), {"w": {}}),
        (contacts("(orderBy: {LastName: {order: ASC}})"), None),
        (contacts(f"(filter: {{Email: {SECRET}}})"), None),
        (contacts(inside=f"Account {{ Billings__r(where: {{SSN__c: {SECRET}}}) {{ totalCount }} }}"), None),
        (
            accounts(inside="...F")
            + f"fragment F on Account {{ x: Contacts(where: {{Email: {SECRET}}}) {{a}} }}",
            None,
        ),
        (accounts() + f"fragment F on Account {{ Contacts(where: {{Email: {SECRET}}}) {{a}} }}", None),
        (accounts(f'(where: {{Id: {{inq: {{Contact: {{Email: {SECRET}}}, ApiName: "AccountId"}}}}}})'), None),
        (accounts(f"(where: {{Contcat: {{Email: {SECRET}}}}})"), None),
        (SUM % ("", "Email { max { value } }"), None),
        (SUM % ("(groupBy: {Email: {group: true}})", "Id { count { value } }"), None),
        (
            f"mutation {{ uiapi {{ Billing__cCreate(input: {CARD}) {{ Record {{ Name {{ value }} }} }} }} }}",
            None,
        ),
        (f"mutation {{ uiapi {{ Billing__cUpsert(input: {CARD}) {{ success }} }} }}", None),
        (CREATE % ("", CARD.replace("CardNumber", "CVV")), None),
        (CREATE % ("($c: String)", "{Billing__c: {Name: $c, CardNumber__c: $c}}"), {"c": "kept-back"}),
        (CREATE % ('($c: String = "kept-back")', "{Billing__c: {CardNumber__c: $c}}"), {"c": "x"}),
        ('{ uiapi "kept-back" }', None),
        ("{a" * 5000 + "}" * 5000, None),
        (
            "{...F0}"
            + "".join(f"fragment F{n} on Q {{...F{n + 1} ...F{n + 1}}}" for n in range(40))
            + "fragment F40 on Q {a}",
            None,
        ),
    ],
    ids=lambda value: str(value)[-60:],
)
def test_what_tokens_cannot_answer_is_refused(stack, query, variables):
    before = len(stack.sandbox.requests)
    reply = run(stack, query, variables)
    assert reply.status_code in (400, 403)
    assert reply.json()["errors"][0]["extensions"]["errorCode"]
    assert "kept-back" not in reply.text
    assert not any("graphql" in seen.target for seen in stack.sandbox.requests[before:])
    assert not stack.places_holding("kept-back")


def test_a_protected_field_can_be_counted(stack):
    assert run(stack, SUM % ("", "Email { count { value } }")).status_code == 200


def test_an_operation_that_does_not_run_needs_no_variables(stack):
    query = CREATE % (" A($a: I)", "$a") + CREATE % (" B($b: I)", "$b")
    reply = run(stack, query, {"b": {"Billing__c": {"CardNumber__c": "second-op"}}}, operationName="B")
    record = reply.json()["data"]["api"]["made"]["r"]["i"]
    assert stack.read("Billing__c", record)["CardNumber__c"] == "second-op"
    assert not stack.places_holding("second-op")
