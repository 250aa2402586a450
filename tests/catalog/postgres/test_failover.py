"""A primary with a real standby, and proxies that keep running while one takes the other's place."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

from cpod.catalog import Catalog, epochs
from cpod.catalog.postgres_durability import count_awaited, count_named
from cpod.errors import Unavailable
from cpod.home import Home
from cpod.org.doctor.failover import check_durability
from tests.support.postgres import execute
from tests.support.replication import Replicated, Server
from tests.support.stack import BILLING, CONTACTS, DATA, deployed, error_code


@pytest.fixture(scope="module")
def pair():
    with Replicated() as running:
        yield running


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def publish(catalog):
    with catalog.write() as db:
        return epochs.publish_epoch(db)


def problems(stack):
    return " ".join(finding.problem for finding in check_durability(Home.open(stack.home)))


def test_killing_the_primary_under_load_loses_no_acknowledged_value(pair, tmp_path):
    # A postal code is too short for a token, so each one is a commit that only the catalog has.
    with deployed(tmp_path, CONTACTS, catalog=pair.database(), upkeep_seconds=0) as stack:
        assert "failover" not in problems(stack)
        acknowledged, numbers, stop = {}, itertools.count(), threading.Event()

        def write():
            with requests.Session() as session:
                session.trust_env, session.verify = False, stack.ca
                session.headers["Authorization"] = f"Bearer {stack.sandbox.token}"
                while not stop.is_set():
                    fields = {
                        "LastName": f"name-{next(numbers)}",
                        "MailingPostalCode": f"zip-{next(numbers)}",
                    }
                    reply = session.post(f"{stack.proxy.url}{DATA}/sobjects/Contact", json=fields, timeout=90)
                    assert reply.status_code in (201, 503), reply.text
                    if reply.ok:
                        acknowledged[reply.json()["id"]] = fields
                    else:
                        time.sleep(0.1)

        def wait_for_writes():
            wanted = len(acknowledged) + 25
            wait_until(lambda: len(acknowledged) >= wanted or any(writer.done() for writer in writers))

        with ThreadPoolExecutor(3) as pool:
            writers = [pool.submit(write) for _ in range(3)]
            try:
                for _ in range(2):
                    wait_for_writes()
                    pair.fail_over()
                wait_for_writes()
            finally:
                stop.set()
        assert [writer.result() for writer in writers] == [None] * 3

        stack.restart(kill=True)  # So that nothing is read from the proxy's memory.
        found = stack.client().query_all("SELECT Id, LastName, MailingPostalCode FROM Contact")["records"]
        read = {row["Id"]: {name: row[name] for name in ("LastName", "MailingPostalCode")} for row in found}
        assert acknowledged.items() <= read.items()
        assert all(fields["MailingPostalCode"].startswith("zip-") for fields in read.values())
        assert not any(b"zip-" in seen.body for seen in stack.sandbox.requests)


def test_a_commit_that_stops_waiting_for_the_standby_is_not_acknowledged(pair):
    cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
    with Catalog.create(pair.database()) as catalog, ThreadPoolExecutor(1) as pool:
        publish(catalog)
        pair.standby.stall()
        try:
            commit = pool.submit(publish, catalog)
            wait_until(lambda: execute(pair.primary.url(), cancel))
            with pytest.raises(Unavailable, match="standby has not confirmed"):
                commit.result()
        finally:
            pair.standby.resume()
        assert publish(catalog) == 3


def test_a_lagging_standby_that_is_promoted_sends_no_plaintext(tmp_path):
    with Server() as primary, deployed(tmp_path, CONTACTS, catalog=primary.database()) as stack:
        stack.stop()
        with Server(primary=primary) as standby:
            assert "wait for no standby" in problems(stack)
            for names, words in (("other", "names 0 of the 1 connected"), ("", "wait for no standby")):
                execute(primary.url(), f"ALTER SYSTEM SET synchronous_standby_names = '{names}'")
                execute(primary.url(), "SELECT pg_reload_conf()")
                wait_until(lambda words=words: words in problems(stack))
            standby.kill()
            stack.apply(BILLING)
            primary.kill()
            standby.port = primary.port  # The address moves to it.
            standby.start()
            standby.promote()

            stack.start()
            reply = stack.call("POST", "sobjects/Billing__c", json={"CardNumber__c": "4111111111111111"})
            assert error_code(reply) == (503, "CPOD_POLICIES_LOST")
            stack.apply(BILLING)
            stack.create("Billing__c", CardNumber__c="4111111111111111")
            assert stack.places_holding("4111111111111111") == []
            stack.stop()


@pytest.mark.parametrize(
    ("names", "count"),
    [
        ("", 0),
        ("*", 1),
        ("a, b", 1),
        ("2 (a, b, c)", 2),
        ("any 2(a,b,c)", 2),
        ("FIRST 3 (*)", 3),
        ("first2", 1),
    ],
)
def test_how_many_standbys_a_commit_waits_for(names, count):
    assert count_awaited(names) == count


@pytest.mark.parametrize(
    ("names", "count"),
    [("other", 0), ("*", 3), ("A", 1), ("2 (a, b)", 1), ('ANY 1("x, ""Y""", 2)', 2), ('FIRST 1 ("*")', 3)],
)
def test_how_many_connected_standbys_are_named(names, count):
    assert count_named(names, ["a", 'x, "y"', "2"]) == count
