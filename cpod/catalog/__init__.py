"""The catalog: policies, wrapped key pages, bindings, held ciphertexts and the log. It holds no plaintext."""

from cpod.catalog.database import Catalog

__all__ = ["Catalog"]
