"""Why a catalog cannot be used, where callers need to tell."""

from cpod.errors import CpodError, Unavailable


class NoCatalog(Unavailable):
    """The server answers, and the database holds no catalog."""


class CatalogMoved(CpodError):
    def __init__(self, url: str) -> None:
        super().__init__(
            f"This catalog has moved to {url}. Run `cpod catalog move` with that URL to update this home."
        )
        self.url = url


class CatalogInUse(CpodError):
    def __init__(self) -> None:
        super().__init__(
            "The catalog is in use. Stop `cpod serve` and any other cpod command, on every machine, "
            "then try again."
        )


class CatalogChanged(CpodError):
    def __init__(self) -> None:
        super().__init__("The catalog changed meanwhile, so nothing was replaced. Run the command again.")


def catalog_unavailable(cause: object) -> Unavailable:
    """Only the first line, since the rest may quote a row."""
    summary = " ".join(str(cause).partition("\n")[0].split()).rstrip(".")
    return Unavailable(f"The catalog cannot be used: {summary}.")
