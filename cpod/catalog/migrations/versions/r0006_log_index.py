"""The audit log's Merkle nodes, chains and indexes."""

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, LargeBinary, Text, bindparam, column, select, table, text

from cpod.catalog.event_index import EventIndexer, IndexColumns, NewEvent
from cpod_keystore.protocol.formats import EMPTY_CHAIN
from cpod_keystore.protocol.log import MarkFinder
from cpod_keystore.protocol.merkle import Frontier

revision = "0006"
down_revision = "0005"

# Compared byte by byte on both engines, whatever the server's locale.
_TEXT = Text().with_variant(Text(collation="C"), "postgresql")
_BATCH = 5000


def upgrade() -> None:
    op.drop_index("ix_events_policy_id")
    for name, kind in (
        ("kind", _TEXT),
        ("nodes", LargeBinary()),
        ("ends_mark", Boolean()),
        ("topic", _TEXT),
        ("chain_count", BigInteger()),
        ("chain_head", LargeBinary()),
    ):
        op.add_column("events", Column(name, kind))
    op.create_table(
        "event_names",
        Column("name", _TEXT, primary_key=True),
        Column("position", BigInteger, primary_key=True, autoincrement=False),
        sqlite_with_rowid=False,
    )
    _index_entries()
    # So that a process of an earlier release, if one still runs, cannot add an entry that the tree lacks.
    with op.batch_alter_table("events") as events:
        events.alter_column("nodes", existing_type=LargeBinary(), nullable=False)
    op.create_index("ix_events_kind", "events", ["kind", "policy_id", "position"])
    for name, columns in (("topic", ["policy_id", "topic"]), ("ends_mark", ["ends_mark"])):
        is_set = text(f"{name} IS NOT NULL")
        op.create_index(
            f"ix_events_{name}",
            "events",
            [*columns, "position"],
            sqlite_where=is_set,
            postgresql_where=is_set,
        )


def _index_entries() -> None:
    db = op.get_bind()
    events = table("events", *map(column, ("position", "policy_id", "entry", *IndexColumns._fields)))
    names = table("event_names", column("name"), column("position"))
    oldest_first = select(events.c.position, events.c.policy_id, events.c.entry).order_by(events.c.position)
    indexer, first = EventIndexer(Frontier(), MarkFinder(), lambda *_: (0, EMPTY_CHAIN)), 0
    while rows := db.execute(oldest_first.where(events.c.position >= first).limit(_BATCH)).all():
        batch = {position: NewEvent.of(policy_id, entry) for position, policy_id, entry in rows}
        db.execute(
            events.update().where(events.c.position == bindparam("at")),
            [{"at": position, **indexer.add(event)._asdict()} for position, event in batch.items()],
        )
        if named := [{"name": name, "position": at} for at, event in batch.items() for name in event.names]:
            db.execute(names.insert(), named)
        first = rows[-1].position + 1
