import pytest

from tests.proxy.apis.ui.test_graphql import CREATE, accounts, run

CARD = "4111111111119876"
GIVEN = '{Billing__c: {Name: "n"}}'


@pytest.mark.parametrize(
    ("query", "more"),
    [
        (accounts().replace("{", 'query @x(y: "CARD") {', 1), {}),
        (accounts().replace("{", "query($v: ID) @x(name: $v) {", 1), {"variables": {"v": CARD}}),
        ('query($n: Int @x(y: "CARD"))' + accounts("(first: $n)"), {}),
        (accounts(inside="...F") + ' fragment F on Account @x(y: "CARD") { Id }', {}),
        (accounts(inside='Id @include(if: "CARD")'), {}),
        (accounts("(first: CARD)"), {}),
        (accounts('(scope: "CARD")'), {}),
        (accounts('(orderBy: {Name: {order: "CARD"}})'), {}),
        (accounts(), {"operationName": CARD}),
        ("query($p: ID = CARD)" + accounts("(where: {Name: {eq: $p}})"), {"variables": {"p": None}}),
        (CREATE % ("($c: ID = CARD)", "{Billing__c: {CardNumber__c: $c}}"), {"variables": {"c": "4"}}),
        ((CREATE % ("", GIVEN)).replace("uiapi", 'uiapi(input: {allOrNone: "CARD"})'), {}),
        ('mutation { uiapi { AccountDelete(input: {Id: "CARD"}) { Id } } }', {}),
    ],
)
def test_a_literal_where_no_field_belongs_is_refused(stack, query, more):
    reply = run(stack, query.replace("CARD", CARD), **more)
    assert reply.json()["errors"][0]["extensions"]["errorCode"] == "CPOD_UNSUPPORTED_QUERY"
    assert CARD not in reply.text
    assert not stack.places_holding(CARD)


def test_directives_and_defaults_with_no_value_are_forwarded(stack):
    head = 'query Q($n: Int = 5, $on: Boolean = true) @category(name: "recordQuery")'
    reply = run(stack, head + accounts("(first: $n)", "Id @include(if: $on)"), {"n": 2}, operationName="Q")
    assert stack.sandbox.requests[-1].body == reply.request.body
