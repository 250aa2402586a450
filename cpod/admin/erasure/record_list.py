"""`erasure.json`: the ids and salts with which a person can find her records in a proof."""

import os
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from cpod.errors import CpodError
from cpod.files.textfile import read_text
from cpod_keystore.disk import write_atomically

FILE_NAME = "erasure.json"


class ListedRecord(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    object: Annotated[str, Field(pattern=r"^[A-Za-z0-9_]{1,255}$")]
    id: Annotated[str, Field(pattern=r"^[A-Za-z0-9]{15}$")]
    salt: str | None = None  # None until the record is erased, and for one that never had a key.
    policies: list[str] = []  # Whose proofs list it.


class RecordList(BaseModel):
    """The records of one erasure. They are listed first, since no search finds them once they are erased."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    type: Literal["cpod/erased-records/v1"] = "cpod/erased-records/v1"
    reference: str | None = None
    needs_search: bool = False  # Whether more records of the person may have been saved since.
    records: list[ListedRecord]


def read_record_list(folder: Path) -> RecordList | None:
    path = folder / FILE_NAME
    if not os.path.lexists(path):
        return None
    try:
        return RecordList.model_validate_json(read_text(path))
    except ValidationError:
        raise CpodError(f"{path} is not the list of an erasure's records. Choose another folder.") from None


def write_record_list(folder: Path, listed: RecordList) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / FILE_NAME, listed.model_dump_json(indent=2) + "\n")
    return folder / FILE_NAME
