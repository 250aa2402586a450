import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from cpod.home import Home
from cpod.proxy.process.server import serving
from cpod.proxy.upstream import identity
from tests.support.stack import CONTACTS, deployed

CHANNEL = "/data/ContactChangeEvent"


class Subscriber:
    def __init__(self, stack, url=None, token=None):
        self.stack, self.url, self.identity = stack, url or stack.proxy.url, {}
        self.headers = {"Authorization": f"OAuth {token or stack.sandbox.token}"}
        [shaken] = self.say("handshake", version="1.0", supportedConnectionTypes=["long-polling"]).json()
        self.identity = {"clientId": shaken["clientId"]}
        [subscribed] = self.say("subscribe", subscription=CHANNEL, ext={"replay": {CHANNEL: -1}}).json()
        assert subscribed["successful"]

    def say(self, verb, **members):
        message = {"channel": f"/meta/{verb}", "id": "1", **self.identity, **members}
        return self.stack.session.post(
            f"{self.url}/cometd/59.0", json=[message], headers=self.headers, timeout=30
        )

    def start_poll(self, pool):
        """Returns once Salesforce holds the poll."""
        requests = self.stack.sandbox.requests
        start, deadline = len(requests), time.monotonic() + 10
        poll = pool.submit(self.say, "connect", connectionType="long-polling")
        while not any(b"/meta/connect" in seen.body for seen in requests[start:]):
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return poll


def test_events_arrive_decrypted_and_cookies_work_on_cpods_host(org):
    subscriber = Subscriber(org)
    assert "BAYEUX_BROWSER" in org.sandbox.requests[-1].headers["Cookie"]
    with ThreadPoolExecutor() as pool:
        poll = subscriber.start_poll(pool)
        org.create("Contact", LastName='Wick "Wren" Ashgrove')
        event, answer = poll.result().json()
    assert event["data"]["payload"]["LastName"] == 'Wick "Wren" Ashgrove'
    assert answer["successful"]
    assert org.places_holding("Ashgrove") == []
    assert subscriber.say("unsubscribe", subscription=CHANNEL).json()[0]["successful"]
    assert subscriber.say("disconnect").json()[0]["successful"]


@pytest.mark.parametrize(
    ("members", "code"),
    [
        ({"channel": "/u/notes", "data": "Zanzibar"}, "CPOD_PUBLISH_REFUSED"),
        ({"data": "Zanzibar"}, "CPOD_PUBLISH_REFUSED"),
        ({"subscription": "/topic/T?lastname='Zanzibar'"}, "CPOD_FILTER_REFUSED"),
        ({"subscription": "/topic/T?Name='Zanzibar'"}, "CPOD_FILTER_REFUSED"),
        ({"subscription": ["/topic/T?Title='a'&%45mail='Zanzibar'"]}, "CPOD_FILTER_REFUSED"),
        ({"subscription": "/topic/T?Title='a' OR Email='Zanzibar'"}, "CPOD_FILTER_REFUSED"),
        ({"ext": {"replay": {"/topic/T?Email='Zanzibar'": -1}}}, "CPOD_FILTER_REFUSED"),
        ({"ext": {"note": "Zanzibar"}}, "JSON_PARSER_ERROR"),
        ({"advice": {"timeout": "Zanzibar"}}, "JSON_PARSER_ERROR"),
        ({"note": "Zanzibar"}, "JSON_PARSER_ERROR"),
    ],
)
def test_only_the_protocol_passes(org, members, code):
    [reply] = Subscriber(org).say("subscribe", **members).json()
    assert (reply["successful"], reply["id"]) == (False, "1")
    assert reply["error"].startswith(f"400::{code}")
    assert org.places_holding("Zanzibar") == []


def test_a_filter_on_a_plain_field_passes(org):
    Subscriber(org).say("subscribe", subscription="/topic/T?Title='Chief cook'&IsDeleted=false")
    assert b"Chief cook" in org.sandbox.requests[-1].body


async def test_a_poll_that_outlasts_its_check_decrypts_only_for_a_live_session(org, monkeypatch):
    monkeypatch.setattr(identity, "_TRUST_SECONDS", 0)

    def poll_twice(url):
        token = org.sandbox.add_user("listener@sandbox.example")
        subscriber = Subscriber(org, url, token)
        with ThreadPoolExecutor() as pool:
            poll = subscriber.start_poll(pool)
            org.create("Contact", LastName="Early")
            assert poll.result().json()[0]["data"]["payload"]["LastName"] == "Early"
            poll = subscriber.start_poll(pool)
            assert org.session.post(f"{org.proxy.url}/services/oauth2/revoke", {"token": token}).ok
            org.create("Contact", LastName="Late")
            return poll.result()

    async with serving(Home.open(org.home), "127.0.0.1", 0) as port:
        assert (await asyncio.to_thread(poll_twice, f"https://localhost:{port}")).status_code == 401


def test_stopping_ends_a_poll_rather_than_waiting_for_it(tmp_path):
    with deployed(tmp_path, CONTACTS) as stack, ThreadPoolExecutor() as pool:
        poll = Subscriber(stack).start_poll(pool)
        stack.proxy.process.terminate()
        assert poll.result().status_code == 503
        stack.session.close()
        assert stack.proxy.process.wait(20) == 0
