"""Queries that add to the `live` catalog what a `backup` knows of some key pages. They replace no value."""

import math
from collections.abc import Collection, Sequence, Set
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Table, bindparam, func, select

from cpod.catalog import deferred, erasures, records, search
from cpod.catalog.batches import WANTED, select_in_chunks
from cpod.catalog.database import add_rows
from cpod.catalog.deferred import DeferredEntry
from cpod.catalog.epochs import current_epoch
from cpod.catalog.keyrings import PageRow
from cpod.catalog.pending_keys import UNSURE, is_in_page
from cpod.catalog.records import HeldToken, StoredPage
from cpod.catalog.refs import Binding
from cpod.catalog.search import IndexGap
from cpod.catalog.tables import (
    NOT_CURRENT,
    bindings,
    copies,
    deployment,
    erased_keys,
    erased_records,
    held,
    index_gaps,
    index_tokens,
    page_births,
    page_usage,
    pages,
    policies,
    record_links,
    waiting_entries,
)
from cpod.crypto.pages import PAGE_ID_LENGTH


@dataclass(frozen=True, slots=True)
class PageNews:
    """What a backup has of one page, and the live catalog lacks."""

    row: PageRow
    is_new: bool  # Whether the live catalog lacks the page itself.
    bindings: list[Binding]
    held: list[HeldToken]
    entries: list[DeferredEntry]


def list_pages(db: Connection, policy_id: str) -> list[PageRow]:
    query = select(pages.c.id, pages.c.key_id).where(pages.c.policy_id == policy_id)
    return [PageRow(*row) for row in db.execute(query.order_by(pages.c.id))]


def deferred_by_page(db: Connection, policy_id: str) -> dict[str, list[DeferredEntry]]:
    columns = (waiting_entries.c[name] for name in DeferredEntry._fields)
    found: dict[str, list[DeferredEntry]] = {}
    for row in db.execute(select(*columns).where(waiting_entries.c.policy_id == policy_id)):
        found.setdefault(row.key_ref[:PAGE_ID_LENGTH], []).append(DeferredEntry(*row))
    return found


def find_news(
    live: Connection, backup: Connection, policy_id: str, row: PageRow, waiting: Sequence[DeferredEntry]
) -> PageNews:
    """Compares the two catalogs' rows about one page. `waiting` are the backup's deferred entries in it."""

    def lacking(table: Table, column: str, replaceable: Set[str] = frozenset()) -> list[Any]:
        known = {
            getattr(each, column) for each in _rows(live, table, row.id) if each.key_ref not in replaceable
        }
        return [each for each in _rows(backup, table, row.id) if getattr(each, column) not in known]

    new_bindings = [
        Binding(*(getattr(each, name) for name in Binding._fields)) for each in lacking(bindings, "key_ref")
    ]
    indexed = [
        DeferredEntry(each.token, policy_id, "", each.key_ref) for each in lacking(index_tokens, "token")
    ]
    return PageNews(
        row,
        is_new=not records.stored_page_ids(live, [row.id]),
        bindings=new_bindings,
        # The live catalog may have discarded a key for lack of its binding, and left tombstones.
        held=[
            HeldToken(*each) for each in lacking(held, "reference", {each.key_ref for each in new_bindings})
        ],
        entries=[*indexed, *waiting],
    )


def prepare(live: Connection, backup: Connection, policy_id: str) -> int:
    """Adds the rows that belong to no page, and returns the latest epoch of birth for a page that is added.

    An erasure takes the keys that are bound late from older pages. So the added pages must count as older
    than every erasure that the backup does not know, and than every one to come.
    """
    # A record's next request replaces its last, whose salt then remains only with the keys that it erased.
    in_backup = {
        tuple(row)
        for table in (erased_records, erased_keys)
        for row in backup.execute(select(table.c.record_id, table.c.salt))
    }
    # A request that was repeated after the restore may have kept its salt.
    restored = live.scalar(select(policies.c.restored_epoch).where(policies.c.id == policy_id))
    later = [
        row.epoch
        for row in live.execute(select(erased_records))
        if (row.record_id, row.salt) not in in_backup or (restored is not None and row.epoch > restored)
    ]
    epoch = max(current_epoch(live), current_epoch(backup))
    live.execute(deployment.update().values(epoch=epoch))
    _copy_placeholders(live, backup, policy_id)
    add_rows(live, record_links, [tuple(row) for row in backup.execute(select(record_links))])
    if gaps := backup.execute(select(index_gaps).where(index_gaps.c.policy_id == policy_id)).all():
        search.add_gaps(live, [IndexGap(*gap) for gap in gaps])
    latest_birth = min([epoch, *(int(each) - 1 for each in later)])
    _redate_own_pages(live, backup, latest_birth)
    return latest_birth


def _copy_placeholders(live: Connection, backup: Connection, policy_id: str) -> None:
    """Keeps the salts of requests that had no key left to erase, for the same reason as `_copy_salts`.

    They get the epoch 0, which makes no rotation due.
    """
    is_placeholder = erased_keys.c.page_id == erasures.PLACEHOLDER_PAGE, erased_keys.c.policy_id == policy_id
    rows = backup.execute(select(erased_keys).where(*is_placeholder))
    add_rows(live, erased_keys, [tuple((row._asdict() | {"epoch": 0}).values()) for row in rows])


def _redate_own_pages(live: Connection, backup: Connection, latest_birth: int) -> None:
    """Makes the pages that only the live catalog has count as younger than every request that is added.

    Both catalogs have counted epochs on from the restore. So a page that was made since can look older than
    an erasure in the backup, which would then take the key of a value that was written after it.
    """
    earliest = min(latest_birth, backup.scalar(select(func.max(erased_records.c.epoch))) or 0)
    older = set(live.scalars(select(page_births.c.id).where(page_births.c.epoch < earliest)))
    if own := older.difference(backup.scalars(select(page_births.c.id))):
        redate = page_births.update().where(page_births.c.id == bindparam("page")).values(epoch=earliest)
        live.execute(redate, [{"page": page_id} for page_id in own])


def add_news(
    live: Connection, backup: Connection, news: PageNews, punctured: Collection[str], latest_birth: int
) -> None:
    """Adds one page's rows. `punctured` are its keys that the live keyring no longer has."""
    page_id = news.row.id
    if news.is_new:
        _add_page(live, backup, news.row, latest_birth)
    if bound := {each.key_ref for each in news.bindings} - set(punctured):
        is_discarded = erased_keys.c.key_ref.in_(bound), erased_keys.c.record_id == erasures.NO_RECORD
        live.execute(erased_keys.delete().where(*is_discarded))
        live.execute(held.delete().where(held.c.reference.in_([each.reference for each in news.held])))
    if news.bindings:
        records.add_bindings(live, news.bindings, NOT_CURRENT)
    if news.is_new:
        erasures.mark_punctured_keys(live, _policy_of(live, page_id), punctured)

    erased = _rows(backup, erased_keys, page_id)
    is_bound = records.records_of_keys(live, {row.key_ref for row in erased})
    erased = [row for row in erased if row.record_id != erasures.NO_RECORD or row.key_ref not in is_bound]
    # An erasure that the live catalog could have known, and does not, has been rejected.
    erasures.repeat_erased_keys(live, erased, with_unapproved=news.is_new)
    _copy_salts(live, erased)
    erasures.erase_late_bound_keys(live, news.bindings)
    _add_requests(live, backup, erased, latest_birth)

    add_rows(live, copies, [tuple(row) for row in _rows(backup, copies, page_id)])
    if news.held:
        records.add_held_tokens(live, news.held)
    if news.entries:
        deferred.add_entries(live, news.entries)


def add_keyless_requests(live: Connection, backup: Connection, latest_birth: int) -> None:
    """Adds the requests to erase records that had no key, which stand for writes that were under way.

    Call it after the pages, with the least that `prepare` has returned.
    """
    of_keys = select(erased_keys.c.record_id).where(erasures.OF_A_RECORD)
    requests = backup.execute(select(erased_records).where(erased_records.c.record_id.not_in(of_keys))).all()
    rows = [(row.record_id, row.object, min(row.epoch, latest_birth), row.salt, None) for row in requests]
    add_rows(live, erased_records, rows)

    # The live catalog may have bound such a write's key already. The backup has judged those that it bound.
    epochs = {(row.record_id, row.object): row.epoch for row in requests}
    its_keys = select(*(bindings.c[name] for name in Binding._fields)).where(bindings.c.record_id.in_(WANTED))
    bound = [Binding(*row) for row in select_in_chunks(live, its_keys, {row.record_id for row in requests})]
    judged = records.records_of_keys(backup, {key.key_ref for key in bound})
    page_ids = {key.key_ref[:PAGE_ID_LENGTH] for key in bound}
    births = dict(select_in_chunks(backup, select(page_births).where(page_births.c.id.in_(WANTED)), page_ids))
    late = [
        key
        for key in bound
        if key.key_ref not in judged
        and births.get(key.key_ref[:PAGE_ID_LENGTH], math.inf) < epochs.get((key.record_id, key.object), 0)
    ]
    erasures.erase_late_bound_keys(live, late)


def add_dead_page(live: Connection, news: PageNews, policy_id: str, key_id: str) -> None:
    """Adds what tells whose tokens a destroyed policy's page had. The page itself is left empty."""
    if news.is_new:
        add_rows(live, pages, [StoredPage(news.row.id, key_id, policy_id, b"")])
    if news.bindings:
        records.add_bindings(live, news.bindings, NOT_CURRENT)
    if news.held:
        records.add_held_tokens(live, news.held)


def _add_page(live: Connection, backup: Connection, row: PageRow, latest_birth: int) -> None:
    add_rows(
        live, pages, [each for each in records.find_pages(backup, [row.id]) if each.key_id == row.key_id]
    )
    birth = backup.scalar(select(page_births.c.epoch).where(page_births.c.id == row.id)) or 0
    add_rows(live, page_births, [(row.id, min(birth, latest_birth))])
    if usage := backup.execute(select(page_usage).where(page_usage.c.id == row.id)).first():
        # Any key of a page that was open may have been used after the backup.
        unsure = {"used": usage.size, "proxy_id": None} if usage.proxy_id else {}
        add_rows(
            live,
            page_usage,
            [tuple((usage._asdict() | unsure | ({} if usage.is_settled else UNSURE)).values())],
        )


def _copy_salts(live: Connection, erased: Sequence[Any]) -> None:
    """Gives the keys that were known only as punctured the salts of the requests that erased them.

    They have no salt, or that of an earlier request for their record. Without the right one, a catalog that
    has the request would later take it for one that this catalog never saw, and erase newer values.
    """
    is_punctured = erased_keys.c.key_ref == bindparam("key"), erased_keys.c.epoch == 0
    if salts := [{"key": row.key_ref, "salt": row.salt} for row in erased if row.salt]:
        live.execute(erased_keys.update().where(*is_punctured), salts)


def _add_requests(live: Connection, backup: Connection, erased: Sequence[Any], latest_birth: int) -> None:
    """Adds the requests that erased these keys, so that a key which is bound late is erased too.

    None may look newer than an added page that is really younger. Their findings are left out, since the log
    entries that go with those are lost.
    """
    still_erased = erasures.erased_among(live, {row.key_ref for row in erased})
    record_ids = {row.record_id for row in erased if row.key_ref in still_erased}
    requests = select_in_chunks(
        backup, select(erased_records).where(erased_records.c.record_id.in_(WANTED)), record_ids
    )
    rows = [(row.record_id, row.object, min(row.epoch, latest_birth), row.salt, None) for row in requests]
    add_rows(live, erased_records, rows)


def _policy_of(db: Connection, page_id: str) -> str:
    return str(db.scalar(select(pages.c.policy_id).where(pages.c.id == page_id)))


def _rows(db: Connection, table: Table, page_id: str) -> Sequence[Any]:
    return db.execute(select(table).where(is_in_page(table, page_id))).all()
