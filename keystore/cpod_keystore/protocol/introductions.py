"""The two files that an operator and a custodian exchange, and the fingerprints that vouch for them.

Neither file is secret. Its fingerprint travels by another way, such as a call, and covers all of it.
"""

import hashlib
import re
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from pydantic import AfterValidator

from cpod_keystore.protocol.formats import StoreId, StoreIdentity
from cpod_keystore.protocol.statements import Document, Hex32, MalformedDocument, Statement
from cpod_keystore.protocol.store import StoreError
from cpod_keystore.protocol.tls import Certificate

MAX_FILE_BYTES = 64 * 1024

_ADDRESS = re.compile(
    r"(?:([A-Za-z0-9_-]{1,63}(?:\.[A-Za-z0-9_-]{1,63}){0,16})|\[([0-9A-Fa-f:.]{2,45})\]):([0-9]{1,5})"
)
_NAME = re.compile(r"[a-z0-9][a-z0-9-]{0,62}")

D = TypeVar("D", bound=Document)


def split_address(address: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < int(match[3]) < 2**16:
        raise ValueError("an address is HOST:PORT, such as keys.example.com:7443 or [2001:db8::1]:7443")
    return match[1] or match[2], int(match[3])


def checked_address(address: str) -> str:
    split_address(address)
    return address


def checked_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise ValueError("a name is 1 to 63 lower-case letters, digits and hyphens, with no hyphen first")
    return name


Address = Annotated[str, AfterValidator(checked_address)]


class Invitation(Document):
    """From the operator: whose orders a store is to obey, and one machine that may ask for fragments."""

    type: Literal["cpod/invitation/v1"] = "cpod/invitation/v1"
    deployment_key: Hex32
    proxy: StoreId
    certificate: Certificate


class StoreCard(Statement):
    """From the custodian: who the store is and where. Signed with the key that will sign its receipts."""

    type: Literal["cpod/store-card/v1"] = "cpod/store-card/v1"
    store: StoreIdentity
    deployment_key: Hex32
    address: Address
    certificate: Certificate


def fingerprint(document: Document) -> str:
    digits = hashlib.sha256(document.to_json().encode()).hexdigest()[:32]
    return "-".join(digits[start : start + 4] for start in range(0, len(digits), 4))


def read_introduction(kind: type[D], file: Path) -> D:
    with file.open("rb") as stream:
        content = stream.read(MAX_FILE_BYTES + 1)
    try:
        if len(content) > MAX_FILE_BYTES:
            raise MalformedDocument(f"it is larger than {MAX_FILE_BYTES // 1024} KiB")
        return kind.from_json(content)
    except MalformedDocument as error:
        raise StoreError(f"{file} is not a valid {kind.__name__.lower()} ({error})") from None


def check_fingerprint(document: Document, told: str) -> None:
    """The error leaves out the file's own fingerprint, so that nobody is tempted to paste that in."""
    if re.sub(r"[\s:-]", "", told.lower()) != fingerprint(document).replace("-", ""):
        raise StoreError(
            f"The {type(document).__name__.lower()} does not have that fingerprint. "
            "Check for a typing slip; if there is none, this is not the file that was sent"
        )
