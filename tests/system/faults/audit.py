"""The checks that follow the faults, with every part running again."""

from contextlib import closing
from urllib.parse import unquote_to_bytes

import requests

from cpod.admin.generations import list_generations
from cpod.audit.receipts import find_signers
from cpod.catalog import Catalog
from cpod.catalog.policies import list_policies
from cpod.catalog.records import records_of_keys
from cpod.crypto import tokens
from cpod.stores.cluster import FragmentState
from tests.support.admin import run_admin
from tests.support.stack import DATA
from tests.system.faults.processes import wait_for
from tests.system.faults.traffic import Client, WrongAnswer

_BATCH = 200
_SEARCHES = 20
_VALUES_PER_SEARCH = 100


def audit(site, ledger, salvager):
    stored = dict(salvager.stored())
    for write in ledger.writes.values():
        if write.stored_by < float("inf") and write.stamp not in stored:
            ledger.find("lost", write.stamp, "the write was answered, and never reached Salesforce")
    ledger.count("stored writes audited", len(stored))
    ledger.count("stored writes never answered", len(stored) - ledger.counts["records written"])
    _restore_every_version(site, ledger, stored)

    # One proxy answers with what it has in memory, and the other from the catalog and the stores alone.
    site.proxies[1].kill()
    site.proxies[1].start()
    for proxy in site.proxies:
        with closing(Client(site, proxy, ledger, chance=None)) as client:
            for kind in site.kinds:
                _read_all(client, ledger, kind, stored)
                _search_some(client, ledger, kind, stored)

    # Each was tried when it was reported, but stores may have been out of reach then.
    salvager.retry_dead_keys()
    ledger.count("destroyed writes tried offline", salvager.check_destroyed(salvager.destroyed))
    kept = [write for write in ledger.writes.values() if ledger.must_survive(write)]
    ledger.count("live values opened offline", len(salvager.open(kept)))
    _check_erasable(site, ledger, stored)
    run_admin(site.home, _check_destructions_finished, site, ledger)


def check_upstream(site, ledger):
    for sent in list(site.wire.sent):
        ledger.judge_upstream(unquote_to_bytes(bytes(sent)), "it was on the wire to the upstream")


def _restore_every_version(site, ledger, stored):
    """Puts overwritten values back as records of their own, as a restore of Salesforce's backups could."""
    records = []
    for stamp, fields in stored.items():
        kind = ledger.writes[stamp].kind
        copy = {name: fields[name] for name in (kind.stamp_field, *kind.fields)}
        records.append({"attributes": {"type": kind.name}} | copy)
    records.sort(key=lambda record: record["attributes"]["type"])
    with requests.Session() as session:
        session.trust_env = False
        for start in range(0, len(records), _BATCH):
            reply = session.post(
                f"{site.sandbox_url}{DATA}/composite/sobjects",
                json={"records": records[start : start + _BATCH]},
                headers={"Authorization": f"Bearer {site.sandbox.token}"},
                timeout=60,
            )
            if not (reply.ok and all(result["success"] for result in reply.json())):
                raise WrongAnswer(f"The sandbox refused a copy of what it was sent: {reply.text[:500]}")


def _check_erasable(site, ledger, stored):
    """A key that is not bound to its record would outlive that record's erasure."""
    created = {
        stored[record][kind.fields[-1]][tokens.KEY_REF]: record_id[:15]
        for kind, known in ledger.ids.items()
        for record, record_id in known
        if record in stored and stored[record][kind.fields[-1]].startswith("cpod1~")
    }
    with Catalog.open(site.home.catalog_url) as catalog, catalog.read() as db:
        bound = records_of_keys(db, created)
    ledger.count("answered creates found erasable", len(created.items() & bound.items()))
    if unbound := sorted(record_id for _, record_id in created.items() - bound.items()):
        raise WrongAnswer(f"cpod answered the creation of {unbound}, and did not bind their keys.")


def _check_destructions_finished(context, site, ledger):
    """A store whose receipt is in the log must know that, also if its folder has come from a kit."""
    with context.catalog.read() as db:
        for policy in list_policies(db):
            keys = list_generations(db, context.cluster, policy)
            signers = find_signers(db, context.cluster, policy.id, keys)
            for key in keys:
                signed = signers[key.key_id]
                unaware = signed - context.cluster.fetch_receipts(key).results.keys()
                ledger.count("receipts found at their stores", len(signed - unaware))
                if unaware and not site.topology.has_custodians:
                    spanned = _find_spanning_stores(context.cluster, key, keys, unaware)
                    ledger.count("receipts covered by a span after a lost home", len(spanned))
                    unaware -= spanned
                if unaware:
                    raise WrongAnswer(
                        f"{sorted(unaware)} lack receipts for generation {key.generation} of {key.policy}."
                    )


def _find_spanning_stores(cluster, key, keys, stores):
    """Those that have nothing of the key, as a kit has no archive, and still sign that they destroyed it."""
    states, spanning = cluster.fragment_states(key), set()
    for later in (each for each in keys if each.generation > key.generation):
        for store, ended in cluster.leases_ended(later, stores - spanning).results.items():
            if ended.span and ended.span.first <= key.generation and states[store] == FragmentState.MISSING:
                spanning.add(store)
    return spanning


def _read_all(client, ledger, kind, stored):
    seen = ask(client, kind, f"{kind.stamp_field} LIKE '{ledger.prefix}%'")
    for stamp in stored.keys() - seen:
        if ledger.writes[stamp].kind == kind:
            ledger.find("lost", stamp, "a query for all records left it out")


def _search_some(client, ledger, kind, stored):
    writes = map(ledger.writes.get, stored)
    kept = [write.stamp for write in writes if write.kind == kind and ledger.must_survive(write)]
    if kind.searchable and kept:
        chosen = kept[:: len(kept) // _SEARCHES + 1]
        for stamp in set(chosen) - search(client, kind, chosen):
            ledger.find("lost", kind.value(stamp, kind.searchable), "a search did not find it")


def search(client, kind, stamps):
    """The stamps of the records that a search for these writes' values finds."""
    values, found = [f"'{kind.value(stamp, kind.searchable)}'" for stamp in stamps], set()
    for start in range(0, len(values), _VALUES_PER_SEARCH):
        listed = ", ".join(values[start : start + _VALUES_PER_SEARCH])
        found |= ask(client, kind, f"{kind.searchable} IN ({listed})")
    return found


def ask(client, kind, where):
    """Repeats a query until it is answered, and returns its rows' stamps."""

    def answered():
        stamps = client.query(kind, where)
        return None if stamps is None else [stamps]

    return wait_for(answered, f"a query of {kind.name}")[0]
