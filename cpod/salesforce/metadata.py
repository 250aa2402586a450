"""Checks metadata: the definitions of an org's objects, reports, flows and code.

Metadata is not record data, and goes upstream as written. But a filter or an assignment in it names a field
and gives a value, so one that names a protected field is refused.
"""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any

from cpod.errors import Refusal
from cpod.salesforce import xmlbody
from cpod.salesforce.exposure import protected_fields_of
from cpod.salesforce.jsonbody import Number
from cpod.salesforce.schema import PolicyFields

MAX_FILES = 100_000  # Salesforce takes 35,000.
MAX_UNZIPPED_BYTES = 640 << 20  # Salesforce takes 600 MB.

# The files that can have a filter or an assignment. Those of the first kinds are named after their object.
_OF_ONE_OBJECT = frozenset(
    {".object", ".workflow", ".sharingrules", ".assignmentrules", ".autoresponserules", ".escalationrules"}
    | {".approvalprocess", ".duplicaterule"}
)
_OF_ANY_OBJECT = frozenset({".report", ".dashboard", ".flow", ".quickaction"})
_FIELD_MEMBERS = ("field", "column")
_VALUE_MEMBERS = ("value", "literalvalue", "stringvalue", "numbervalue")
_OBJECT_MEMBERS = ("object", "targetobject")


def may_hold_value(reason: str) -> Refusal:
    """The refusal of a body that fails its check. Its handler adds the name of the route or the call."""
    return Refusal("CPOD_ROUTE_REFUSED", reason, status=403)


def as_tree(element: xmlbody.Element) -> Any:
    """An element as JSON would give it, with a list for each member."""
    if not len(element):
        return element.text or ""
    members: dict[str, list[Any]] = {}
    for child in element:
        members.setdefault(xmlbody.local_name(child), []).append(as_tree(child))
    return members


def check_definition(node: Any, policies: PolicyFields, object_name: str | None = None) -> None:
    """Refuses parsed metadata that gives a value for a protected field. `object_name` is what it is about."""
    if isinstance(node, list):
        for each in node:
            check_definition(each, policies, object_name)
    elif isinstance(node, dict):
        full_name = next(_texts(node, ("fullname",)), "")
        owner = full_name.partition(".")[0] if "." in full_name else object_name
        owner = next(_texts(node, _OBJECT_MEMBERS), owner)
        if any(text.lower() not in ("true", "false") for text in _texts(node, _VALUE_MEMBERS)):
            for name in _texts(node, _FIELD_MEMBERS):
                if protected := _protected_field(name, owner, policies):
                    raise may_hold_value(
                        f"A filter or an assignment has a value for the protected {protected}."
                    )
        check_definition(list(node.values()), policies, owner)


def check_package(package: bytes, policies: PolicyFields) -> None:
    """Checks the definitions in the ZIP file of a deployment."""
    if package.count(b"PK\x01\x02") > MAX_FILES:
        raise Refusal("CPOD_TOO_LARGE", f"The ZIP file has more than {MAX_FILES:,} files.")
    try:
        with zipfile.ZipFile(io.BytesIO(package)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNZIPPED_BYTES:
                raise Refusal("CPOD_TOO_LARGE", f"The files are larger than {MAX_UNZIPPED_BYTES >> 20} MiB.")
            for entry in archive.infolist():
                _check_file(archive, entry, policies)
    except (zipfile.BadZipFile, zlib.error, ValueError, RuntimeError, EOFError):
        raise may_hold_value("The ZIP file cannot be read.") from None


def _check_file(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, policies: PolicyFields) -> None:
    path = PurePosixPath(entry.filename.lower())
    if entry.is_dir() or path.suffix not in _OF_ONE_OBJECT | _OF_ANY_OBJECT:
        return
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise zipfile.BadZipFile
    with archive.open(entry) as file:
        content = file.read(xmlbody.MAX_BYTES + 1)
    try:
        root = xmlbody.parse(content)
    except Refusal as refusal:
        raise may_hold_value(f"A {path.suffix} file cannot be read. {refusal.message}") from None
    owner = path.name.partition(".")[0] if path.suffix in _OF_ONE_OBJECT else None
    check_definition(as_tree(root), policies, owner)


def _texts(node: Any, names: tuple[str, ...]) -> Iterator[str]:
    """The non-empty texts of the members with these lower-case names, also where one wraps another."""
    for name, member in node.items():
        if name.lower() in names:
            for each in member if isinstance(member, list) else [member]:
                if isinstance(each, dict):
                    yield from _texts(each, names)
                elif isinstance(each, Number):
                    yield each.text
                elif isinstance(each, str) and each.strip():
                    yield each.strip()


def _protected_field(name: str, object_name: str | None, policies: PolicyFields) -> str | None:
    """The protected `object.field` that a name may mean: `Contact.Email`, `CONTACT.LAST_NAME` or `SSN__c`."""
    *qualifiers, field = re.split(r"[.$]", name.lower())
    if "__" not in field:
        field = field.replace("_", "").rstrip("123")  # Reports number a record's phones.
    owner = qualifiers[-1] if qualifiers else object_name
    for candidate in [owner.lower()] if owner else sorted(policies.objects):
        for protected in protected_fields_of(candidate, policies):
            if (
                field == protected[1]
                or protected[1].endswith(f"__{field}")
                or field.endswith(f"__{protected[1]}")
            ):
                return ".".join(protected)
    return None
