"""Job descriptions, in JSON or XML: what a client asks for, and what Salesforce says of a job or a batch."""

import re
from dataclasses import dataclass
from typing import Any, Self

from cpod.errors import Refusal
from cpod.ids import short_id
from cpod.salesforce import jsonbody, xmlbody
from cpod.salesforce.values import as_text

MAX_JOB_SECONDS = 2 * 24 * 3600  # A job may stay open for a day, and then wait and run for another.
API_VERSION = "59.0"  # In which cpod asks about a job of its own accord.
# The states of a 2.0 job or a 1.0 batch from which no further work starts.
FINAL_STATES = ("JobComplete", "Aborted", "Failed", "Completed", "NotProcessed", "Not Processed")
DELIMITERS = {"COMMA": ",", "BACKQUOTE": "`", "CARET": "^", "PIPE": "|", "SEMICOLON": ";", "TAB": "\t"}
_OPERATIONS = ("insert", "update", "upsert", "delete", "harddelete", "query", "queryall")
_CONTENT_TYPE = re.compile("(ZIP_)?(CSV|JSON|XML)")
_MEMBER = re.compile(
    "id|operation|object|state|externalIdFieldName|concurrencyMode|contentType|assignmentRuleId|apiVersion"
    "|columnDelimiter|lineEnding|jobType|createdById|createdDate|systemModstamp|fastPathEnabled|retries"
    "|number(Batches|Records|Retries)[a-z]*|[a-z]+ProcessingTime",
    re.IGNORECASE,
)
_SETTING = re.compile(r"[\w.:+-]{0,255}", re.ASCII)


@dataclass(frozen=True, slots=True)
class BulkJob:
    """The settings of a Bulk job that decide how its uploads are read."""

    object_name: str
    operation: str  # Lower-case.
    key_field: str  # The external id field of an upsert, and otherwise empty.
    content_type: str
    delimiter: str

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Self:
        """Reads the settings from a request to create a job, or from Salesforce's description of one."""
        settings = {name.lower(): as_text(value, name) or "" for name, value in description.items()}
        job = cls(
            settings.get("object", ""),
            settings.get("operation", "").lower(),
            settings.get("externalidfieldname", ""),
            (settings.get("contenttype") or "CSV").upper(),
            DELIMITERS.get((settings.get("columndelimiter") or "COMMA").upper(), ""),
        )
        is_known = job.operation in _OPERATIONS and _CONTENT_TYPE.fullmatch(job.content_type)
        if not (is_known and job.object_name and job.delimiter):
            raise Refusal(
                "CPOD_UNSUPPORTED_JOB", "cpod does not know the job's object, operation, format or delimiter."
            )
        return job

    @property
    def is_query(self) -> bool:
        return self.operation in ("query", "queryall")

    @property
    def is_deletion(self) -> bool:
        return self.operation in ("delete", "harddelete")


def is_xml(body: bytes) -> bool:
    return body.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"<")


def read_job_request(body: bytes, *, with_query: bool = False) -> dict[str, Any]:
    """Parses a request to create or change a job.

    Only known settings are accepted, so that the request cannot carry a field's value. `with_query` also
    allows a `query`, which the caller must check.
    """
    if is_xml(body) and not with_query:
        if not xmlbody.may_forward_as_sent(body):
            raise xmlbody.malformed("Describe a job in UTF-8, with no comments.")
        elements = xmlbody.children(xmlbody.parse(body))
        request = {xmlbody.local_name(element): xmlbody.text_of(element) for element in elements}
        if len(request) < len(elements):
            raise Refusal("CPOD_DUPLICATE_KEY", "The job names one setting twice.")
    else:
        request = jsonbody.require_object(jsonbody.parse(body), "A job")
    for name, value in request.items():
        if with_query and name == "query":
            jsonbody.require_string(value, name)
        elif not (_MEMBER.fullmatch(name) and _SETTING.fullmatch(as_text(value, name) or "")):
            raise Refusal("CPOD_UNSUPPORTED_JOB", "The job has a setting that is unknown or malformed.")
    return request


def read_infos(body: bytes) -> list[dict[str, Any]]:
    """Parses Salesforce's description of a job, a batch or a list of batches, into one dict for each."""
    if not is_xml(body):
        info = jsonbody.require_object(jsonbody.parse(body), "A reply")
        return [jsonbody.require_object(each, "A batch") for each in info.get("batchInfo", [info])]
    root = xmlbody.parse(body)
    infos = list(root) if xmlbody.local_name(root) == "batchInfoList" else [root]
    return [{xmlbody.local_name(member): member.text for member in info} for info in infos]


def short_id_of(info: dict[str, Any]) -> str:
    """The 15-character id in one of the dicts of `read_infos`. Empty if it has none."""
    return short_id(str(info.get("id"))) or ""
