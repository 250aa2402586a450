"""Replaces the rows of a PostgreSQL catalog with those of another catalog, in one transaction."""

from contextlib import closing

from cpod.catalog import dump
from cpod.catalog.database import Catalog, postgres_engine, translated_errors
from cpod.catalog.errors import CatalogChanged, NoCatalog


def commits_while_idle(url: str) -> int | None:
    """Returns the number of commits, or None if the database has no catalog. Raises CatalogInUse."""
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
    """Copies `new` over the catalog at `url`, or creates a catalog there if `commits` is None.

    `commits` is what `commits_while_idle` returned when the caller compared the two catalogs. Raises
    CatalogChanged if there has been a commit since.
    """
    with new.read() as source:
        if commits is None:
            with Catalog.first_transaction(url) as db:
                dump.copy_all(source, db)
            return
        with (
            closing(postgres_engine(url)) as engine,
            translated_errors(),
            engine.exclusive_transaction() as (db, commits_now),
        ):
            if commits_now != commits:
                raise CatalogChanged
            dump.copy_all(source, db)
            engine.commit_as_replacement(db, commits)
