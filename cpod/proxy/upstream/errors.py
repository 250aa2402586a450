"""Turns Salesforce's error on one of cpod's own calls into the error that the client gets."""

import re
from contextlib import suppress

import orjson

from cpod.errors import Refusal
from cpod.proxy.upstream.client import UpstreamFailure
from cpod.salesforce import xmlbody
from cpod.salesforce.jsonbody import dig

_MAX_ERROR_BYTES = 64 * 1024
_MAX_MESSAGE_LENGTH = 300
_CODE = re.compile(r"[A-Za-z_]{1,80}")
# Bulk API 1.0 has codes of its own. These two prompt a client to act, so each API must get its own spelling.
_REST_CODES = {"InvalidSessionId": "INVALID_SESSION_ID", "ExceededQuota": "REQUEST_LIMIT_EXCEEDED"}
# Failures that pass, although their status is 400 or 403.
_TEMPORARY = frozenset(
    {"REQUEST_LIMIT_EXCEEDED", "REQUEST_RUNNING_TOO_LONG", "QUERY_TIMEOUT", "SERVER_UNAVAILABLE"}
    | {"UNKNOWN_EXCEPTION", "Unknown", "InternalServerError", "Timeout", "TooManyLockFailure"}
)


class SalesforceError(Refusal):
    """An error that Salesforce gave to one of cpod's own calls, with Salesforce's code and status."""

    @property
    def is_temporary(self) -> bool:
        """Whether it is an outage, a limit or an ended session, and so says nothing of what was asked for."""
        return self.status >= 500 or self.status in (401, 408, 429) or self.code in _TEMPORARY


def invalid_session() -> SalesforceError:
    """Returns Salesforce's own error for an expired session, on which clients log in again."""
    return SalesforceError("INVALID_SESSION_ID", "Session expired or invalid", status=401)


def error_for_reply(status: int, body: bytes, purpose: str) -> SalesforceError | UpstreamFailure:
    """Returns the error to raise for a failed call. `purpose` completes "cpod had to".

    Salesforce's message is left out where it may quote the call, which can have tokens of records that the
    caller may not see. A reply with no code, such as a maintenance page, is an UpstreamFailure.
    """
    code, message = _read_error(body)
    code = _REST_CODES.get(code, code)
    if status == 401 or code == "INVALID_SESSION_ID":
        return invalid_session()
    if status < 400 or not _CODE.fullmatch(code):
        return UpstreamFailure(f"status {status} when cpod tried to {purpose}")
    cause = f"cpod had to {purpose}, and Salesforce refused."
    may_quote = (status == 400 and code.isupper() and code not in _TEMPORARY) or "cpod" in message.lower()
    if message and not may_quote:
        cause = f"{message[:_MAX_MESSAGE_LENGTH]} ({cause})"
    return SalesforceError(code, cause, status=status)


def raise_if_temporary(status: int, body: bytes, purpose: str) -> None:
    """Raises for a failed call, unless Salesforce says that it has no such thing for this caller."""
    error = error_for_reply(status, body, purpose)
    if not isinstance(error, SalesforceError) or error.is_temporary:
        raise error


def _read_error(body: bytes) -> tuple[str, str]:
    """The code and the message of an error of REST, Bulk API 1.0 or OAuth. Both are empty if it is none."""
    code = message = None
    if len(body) <= _MAX_ERROR_BYTES:
        with suppress(Refusal, orjson.JSONDecodeError):
            if body.lstrip().startswith(b"<"):
                error = {xmlbody.local_name(element): element.text for element in xmlbody.parse(body).iter()}
            else:
                document = orjson.loads(body)
                error = dig(document, 0) or document
            code = dig(error, "errorCode") or dig(error, "exceptionCode")
            code = code or str(dig(error, "error") or "").upper()
            message = (
                dig(error, "message") or dig(error, "exceptionMessage") or dig(error, "error_description")
            )
    return str(code or ""), str(message or "")
