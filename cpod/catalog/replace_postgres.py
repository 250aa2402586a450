"""Puts another catalog's rows in a PostgreSQL catalog's place, in one transaction."""

from contextlib import closing

from cpod.catalog import dump
from cpod.catalog.database import Catalog, postgres_engine, translated_errors
from cpod.catalog.errors import CatalogChanged, NoCatalog


def commits_while_idle(url: str) -> int | None:
    """The catalog's count of commits, or None if the database has no catalog. Fails if it is in use."""
    try:
        with (
            closing(postgres_engine(url)) as engine,
            translated_errors(),
            engine.exclusive_transaction() as (_, commits),
        ):
            return commits
    except NoCatalog:
        return None


def replace_contents(url: str, new: Catalog, commits: int | None) -> None:
    """`commits` is what `commits_while_idle` said when the two were compared."""
    with new.read() as source:
        if commits is None:
            with Catalog.first_transaction(url) as db:
                dump.copy_all(source, db)
            return
        with (
            closing(postgres_engine(url)) as engine,
            translated_errors(),
            engine.exclusive_transaction() as (db, now),
        ):
            if now != commits:
                raise CatalogChanged
            dump.copy_all(source, db)
            engine.commit_as_replacement(db, commits)
