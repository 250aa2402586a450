import pytest
from aiohttp import web

from cpod.sandbox import Sandbox
from tests.support.stack import BILLING, deployed


class OddSandbox(Sandbox):
    """Answers /limits as a test tells it to."""

    def app(self):
        @web.middleware
        async def odd(request, handler):
            return self.reply if request.path.endswith("/limits") else await handler(request)

        app = super().app()
        app.middlewares.append(odd)
        return app


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("odd"), BILLING, sandbox=OddSandbox()) as stack:
        yield stack


@pytest.mark.parametrize(
    ("value", "charset", "status", "expected"),
    [
        ("plain", "latin-1", 200, 200),
        ("Zoë", "latin-1", 200, 502),
        ("plain", "utf-16", 200, 502),
        ("plain", "utf-8", 206, 502),
    ],
)
def test_a_reply_is_decrypted_faithfully_or_not_at_all(stack, value, charset, status, expected):
    token = stack.stored("Billing__c", stack.create("Billing__c", CardNumber__c=value))["CardNumber__c"]
    stack.sandbox.reply = web.Response(status=status, text=f"é {token}", charset=charset)
    reply = stack.call("GET", "limits")
    assert reply.status_code == expected
    assert expected == 502 or reply.text == f"é {value}"
