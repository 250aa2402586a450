"""The key pages and keyrings that an adversary has collected from copies of the catalog and of the stores."""

from tests.support.key_thief import keyrings_at_stores, reachable_keys


class Hoard:
    def __init__(self):
        self.pages, self.keyrings = set(), set()

    @property
    def policy_ids(self):
        return sorted({policy_id for policy_id, *_ in self.pages})

    def add_catalog(self, execute):
        """`execute` returns the rows of an SQL query."""
        self.pages.update(map(tuple, execute("SELECT policy_id, id, wrapped, slots FROM pages")))
        self.keyrings.update(content for (content,) in execute("SELECT content FROM keyrings"))

    def add_stores(self, folder):
        self.keyrings |= keyrings_at_stores(folder)

    def data_keys(self, keks, page_ids):
        """By key reference, the data keys of these pages that the KEKs give."""
        pages = {row[1:] for row in self.pages if row[1].encode() in page_ids}
        return reachable_keys(keks, pages, self.keyrings)
