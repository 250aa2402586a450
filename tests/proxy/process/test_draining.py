import json
import socket
import ssl
from http.client import HTTPSConnection

from tests.proxy.process.support import eventually, logged, metric, unready_reason
from tests.support.stack import DATA, error_code

BODY = json.dumps({"Notes__c": "sent in two halves"}).encode()


def half_a_write(stack):
    client = HTTPSConnection(
        stack.proxy.url.removeprefix("https://"),
        context=ssl.create_default_context(cafile=stack.ca),
        timeout=60,
    )
    headers = {"Authorization": f"Bearer {stack.sandbox.token}", "Content-Type": "application/json"}
    client.request("POST", f"{DATA}/sobjects/Billing__c", BODY[:9], headers | {"Content-Length": len(BODY)})
    eventually(lambda: metric(stack, "cpod_requests_in_flight") == 1)
    return client


def is_listening(stack):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", int(stack.proxy.url.rpartition(":")[2]))) == 0


def test_a_write_whose_body_is_still_arriving_finishes(start):
    stack = start("--drain-delay", "600")
    client = half_a_write(stack)
    stack.proxy.process.terminate()
    eventually(lambda: unready_reason(stack) == "draining")
    assert stack.call("GET", "limits").headers["Connection"] == "close"
    stack.proxy.process.terminate()
    eventually(lambda: not is_listening(stack))

    client.send(BODY[9:])
    reply = client.getresponse()
    assert reply.status == 201
    assert stack.stored("Billing__c", json.load(reply)["id"])["Notes__c"].startswith("cpod")
    assert stack.proxy.process.wait(30) == 0
    client.close()


def test_a_full_proxy_turns_requests_away_and_a_stuck_one_does_not_delay_the_end(start):
    stack = start("--max-requests", "1", "--drain-timeout", "0")
    client = half_a_write(stack)
    seen = len(stack.sandbox.requests)
    busy = stack.call("POST", "sobjects/Billing__c", json={"Notes__c": "x"})
    assert (error_code(busy), busy.headers["Retry-After"]) == ((503, "CPOD_BUSY"), "1")
    assert not [each for each in list(stack.sandbox.requests)[seen:] if each.method == "POST"]
    assert stack.session.get(f"{stack.proxy.url}/_cpod/health", timeout=30).ok

    stack.proxy.process.terminate()
    assert stack.proxy.process.wait(30) == 0
    assert logged(stack, "drain_timed_out")[0]["requests"] == 1
    client.close()
