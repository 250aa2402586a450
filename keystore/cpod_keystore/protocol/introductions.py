"""The two files that an administrator and a custodian exchange, and their fingerprints.

Neither file is secret. To show that one was not swapped on its way, the sender passes on its fingerprint by
another channel, such as a phone call. The fingerprint is a hash of the whole file.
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
    """The host and port of `HOST:PORT`."""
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
    """The administrator's file: whose orders a store is to obey, and one machine that may call it."""

    type: Literal["cpod/invitation/v1"] = "cpod/invitation/v1"
    deployment_key: Hex32
    proxy: StoreId
    certificate: Certificate


class StoreCard(Statement):
    """The custodian's file: who the store is and where. Signed with the key that signs its receipts."""

    type: Literal["cpod/store-card/v1"] = "cpod/store-card/v1"
    store: StoreIdentity
    deployment_key: Hex32
    address: Address
    certificate: Certificate


def fingerprint(document: Document) -> str:
    """128 bits of the document's hash, in groups that are easy to read aloud."""
    digits = hashlib.sha256(document.to_json().encode()).hexdigest()[:32]
    return "-".join(digits[start : start + 4] for start in range(0, len(digits), 4))


def read_introduction(kind: type[D], file: Path) -> D:
    """Reads an invitation or a store card. Raises StoreError if the file is not a valid one."""
    with file.open("rb") as stream:
        content = stream.read(MAX_FILE_BYTES + 1)
    try:
        if len(content) > MAX_FILE_BYTES:
            raise MalformedDocument(f"it is larger than {MAX_FILE_BYTES // 1024} KiB")
        return kind.from_json(content)
    except MalformedDocument as error:
        raise StoreError(f"{file} is not a valid {_noun(kind)} ({error})") from None


def check_fingerprint(document: Document, expected: str) -> None:
    """Raises StoreError unless the document has the expected fingerprint, however that is spaced.

    The error leaves out the file's own fingerprint, so that nobody is tempted to paste that in.
    """
    if re.sub(r"[\s:-]", "", expected.lower()) != fingerprint(document).replace("-", ""):
        raise StoreError(
            f"The {_noun(type(document))} does not have that fingerprint. "
            "Check for a typing slip; if there is none, this is not the file that was sent"
        )


def _noun(kind: type[Document]) -> str:
    """What messages call the file. All but invitations are cards: a store's or an operator's."""
    return "invitation" if kind is Invitation else "card"
