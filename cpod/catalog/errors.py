"""The errors that say why a catalog cannot be used, for callers that need to tell them apart."""

from cpod.errors import CpodError, Unavailable


class NoCatalog(Unavailable):
    """The PostgreSQL server answers, but the database has no catalog in it."""


class CatalogMoved(CpodError):
    """The SQLite file was retired by `cpod catalog move`, and `url` is where the catalog is now."""

    def __init__(self, url: str) -> None:
        super().__init__(
            f"This catalog has moved to {url}. Run `cpod catalog move` with that URL to update this home."
        )
        self.url = url


class CatalogInUse(CpodError):
    """The catalog cannot be replaced or moved, because another process has it open."""

    def __init__(self) -> None:
        super().__init__(
            "The catalog is in use. Stop `cpod serve` and any other cpod command, on every machine, "
            "then try again."
        )


class CatalogChanged(CpodError):
    """The catalog was written to after a restore or a move had read it."""

    def __init__(self) -> None:
        super().__init__("The catalog changed meanwhile, so nothing was replaced. Run the command again.")


def catalog_unavailable(cause: object) -> Unavailable:
    """Returns the error for an outage. It keeps only the cause's first line, as the rest may quote a row."""
    summary = " ".join(str(cause).partition("\n")[0].split()).rstrip(".")
    return Unavailable(f"The catalog cannot be used: {summary}.")
