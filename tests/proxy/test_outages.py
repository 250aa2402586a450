import asyncio
import itertools
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest
import requests
from aiohttp import web

from cpod.crypto.tokens import KEY_REF
from cpod.sandbox import Sandbox
from tests.support.catalogs import copy_database, query
from tests.support.stack import CONTACTS, DATA, deployed, error_code

LEASE = 1.0
UNAVAILABLE = (503, "CPOD_UNAVAILABLE")
ADA = {"LastName": "Lovelace", "Email": "ada@example.com", "Description": "Writes notes"}


class PausingSandbox(Sandbox):
    """Once `first` is set, answers one read of a contact with `first`, and with `second` when let go on."""

    def __init__(self):
        super().__init__(record=True)
        self.first = self.second = b""
        self.go_on = threading.Event()

    def app(self):
        @web.middleware
        async def pause(request, handler):
            if not (self.first and "/Contact/003" in request.path):
                return await handler(request)
            response = web.StreamResponse(headers={"Content-Type": "application/json"})
            await response.prepare(request)
            await response.write(self.first)
            self.first = b""
            await asyncio.to_thread(self.go_on.wait, 30)
            await response.write(self.second)
            return response

        app = super().app()
        app.middlewares.insert(0, pause)
        return app


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outages")
    with deployed(folder, CONTACTS, sandbox=PausingSandbox(), lease_seconds=LEASE) as running:
        yield running


@contextmanager
def moved_away(*paths):
    for path in paths:
        path.rename(f"{path}.away")
    try:
        yield
    finally:
        for path in paths:
            path.with_name(f"{path.name}.away").rename(path)


@contextmanager
def stores_down(stack, count):
    with moved_away(*sorted((stack.home / "fragments").glob("store-*"))[:count]):
        time.sleep(LEASE + 0.1)
        yield


def catalog_down(stack):
    return moved_away(stack.home / "catalog.db")


def assert_intact(stack, record_id):
    assert stack.read("Contact", record_id).items() >= ADA.items()


def assert_writes_wait(stack, record_id):
    before = len(stack.sandbox.requests)
    for method, path in (("POST", "sobjects/Contact"), ("PATCH", f"sobjects/Contact/{record_id}")):
        assert error_code(stack.call(method, path, json={"LastName": "Byron"})) == UNAVAILABLE
    assert [seen.target for seen in stack.sandbox.requests[before:] if seen.method != "GET"] == []


def test_three_of_five_stores_serve_a_proxy_that_starts_cold(stack):
    record_id = stack.create("Contact", **ADA)
    with stores_down(stack, 2):
        assert_intact(stack, record_id)
        stack.restart()
        assert_intact(stack, record_id)
        assert_intact(stack, stack.create("Contact", **ADA))


def test_two_stores_give_503_and_lose_nothing(stack):
    record_id = stack.create("Contact", **ADA)
    with stores_down(stack, 3):
        assert error_code(stack.call("GET", f"sobjects/Contact/{record_id}")) == UNAVAILABLE
        assert_writes_wait(stack, record_id)
    assert_intact(stack, record_id)
    assert_intact(stack, stack.create("Contact", **ADA))


def test_a_missing_catalog_gives_503_and_loses_nothing(stack):
    record_id = stack.create("Contact", **ADA)
    with catalog_down(stack):
        assert_writes_wait(stack, record_id)  # At once, although the proxy has spare keys in memory.
        time.sleep(LEASE)
        assert error_code(stack.call("GET", f"sobjects/Contact/{record_id}")) == UNAVAILABLE
        assert not (stack.home / "catalog.db").exists()
    assert_intact(stack, record_id)


def test_an_outage_in_mid_stream_breaks_the_connection(stack):
    record_id = stack.create("Contact", **ADA)
    token = json.dumps(stack.stored("Contact", record_id)["Description"]).encode()
    stack.sandbox.first, stack.sandbox.second = b"[" + token + b"," + b" " * 100, token + b"]"
    reply = stack.call("GET", f"sobjects/Contact/{record_id}", stream=True)
    assert reply.status_code == 200, reply.text
    chunks = reply.iter_content(None)
    received = [next(chunks)]
    with stores_down(stack, 3), pytest.raises(requests.exceptions.ChunkedEncodingError):
        stack.sandbox.go_on.set()
        received.extend(chunks)
    assert b"".join(received).strip() == b'["Writes notes",'


def test_no_token_leaves_under_a_page_that_a_restored_catalog_lacks(tmp_path):
    with deployed(tmp_path, CONTACTS, lease_seconds=LEASE) as stack:
        copy_database(stack.home / "catalog.db", tmp_path / "backup.db")
        record_id = stack.create("Contact", **ADA)
        copy_database(tmp_path / "backup.db", stack.home / "catalog.db")
        assert_writes_wait(stack, record_id)
        stack.restart()
        assert_intact(stack, stack.create("Contact", **ADA))


def test_kill_9_during_writes_loses_nothing_and_shares_no_key(stack):
    numbers = itertools.count()

    def write(url, saved):
        with requests.Session() as session, suppress(requests.RequestException):
            session.trust_env, session.verify = False, stack.ca
            session.headers["Authorization"] = f"Bearer {stack.sandbox.token}"
            for number in itertools.islice(numbers, 500):
                fields = {"Title": f"n{number}", "LastName": "Crash", "Email": f"n{number}@example.com"}
                reply = session.post(url, json=fields | {"Description": f"n{number}"}, timeout=30)
                if reply.status_code == 201:
                    saved.release()

    for writes in (1, 15, 40):
        saved = threading.Semaphore(0)
        with ThreadPoolExecutor(6) as pool:
            url = f"{stack.proxy.url}{DATA}/sobjects/Contact"
            writers = [pool.submit(write, url, saved) for _ in range(6)]
            progressed = all(saved.acquire(timeout=30) for _ in range(writes))
            stack.stop(kill=True)
        stack.start()
        assert progressed and not any(writer.exception() for writer in writers)

    soql = {"q": "SELECT Title, Email, Description FROM Contact WHERE Title != null"}
    stored = stack.call("GET", "query", params=soql, direct=True).json()["records"]
    decrypted = stack.call("GET", "query", params=soql).json()["records"]
    assert len(decrypted) == len(stored) >= 56
    for row in decrypted:
        assert (row["Email"], row["Description"]) == (f"{row['Title']}@example.com", row["Title"])
    assert all(row["Email"].endswith("@cpod.invalid") for row in stored)
    assert len({row["Description"][KEY_REF] for row in stored}) == len(stored)
    assert query(stack, "PRAGMA integrity_check") == [("ok",)]
