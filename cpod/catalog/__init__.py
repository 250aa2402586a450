"""The catalog: cpod's database, with every table and every query.

It stores policies, wrapped key pages, bindings, held tokens, the blind index and the logs, and no plaintext.
`tables.py` defines the tables, `database.py` gives transactions, and `aio.py` runs those from the event loop.
Most other modules hold the queries of one subject, as functions that take an open transaction named `db`.
"""

from cpod.catalog.database import Catalog

__all__ = ["Catalog"]
