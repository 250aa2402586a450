"""The file in the home that lists what a live check has, or may have, put in the org.

Each record, job and key page is listed before it is used, and stays until it is known to be gone.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from cpod.errors import CpodError
from cpod.files.textfile import read_text
from cpod.home import Home
from cpod_keystore.disk import locked, write_atomically

FOLDER = "doctor"
FILE_NAME = "unfinished.json"

_Id = Annotated[str, Field(pattern=r"^[A-Za-z0-9]{15}([A-Za-z0-9]{3})?$")]


class MadeRecord(BaseModel):
    """A record that was sent to Salesforce. Its id is None until a reply or a search has shown it."""

    model_config = ConfigDict(extra="forbid")

    object: Annotated[str, Field(pattern=r"^[A-Za-z0-9_]{1,255}$")]
    mark: Annotated[str, Field(min_length=20)]  # No other record has it.
    user_id: _Id
    sent_at: datetime  # By Salesforce's clock.
    id: _Id | None = None
    job_id: _Id | None = None  # The Bulk job that was to create it.


class MadeJob(BaseModel):
    model_config = ConfigDict(extra="forbid")

    id: _Id
    is_query: bool


class _Contents(BaseModel):
    model_config = ConfigDict(extra="forbid")

    records: list[MadeRecord] = []  # Parents come before their children.
    jobs: list[MadeJob] = []
    pages: list[str] = []


class Ledger:
    """The file's contents. Call `save` after changing a list or a record in it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._saving = threading.Lock()  # The private proxy adds pages from its own thread.
        try:
            self._contents = _Contents.model_validate_json(read_text(path)) if path.exists() else _Contents()
        except ValidationError:
            raise CpodError(
                f"{path} is damaged. Delete the records that it lists, and then the file."
            ) from None
        self.records, self.jobs, self.pages = (
            self._contents.records,
            self._contents.jobs,
            self._contents.pages,
        )

    def add_page(self, page_id: str) -> None:
        self.pages.append(page_id)
        self.save()

    def save(self) -> None:
        with self._saving:
            if self.records or self.jobs or self.pages:
                write_atomically(self.path, self._contents.model_dump_json(indent=2) + "\n")
            else:
                self.path.unlink(missing_ok=True)


@contextmanager
def open_ledger(home: Home) -> Iterator[Ledger]:
    """Yields the home's ledger. A second run is refused, since it would remove the first one's records."""
    folder = home.path / FOLDER
    folder.mkdir(0o700, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(folder, 0))
        except TimeoutError:
            raise CpodError("Another `cpod doctor --live` is running in this home.") from None
        yield Ledger(folder / FILE_NAME)
