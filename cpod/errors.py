"""Errors, grouped by who must act. No message holds a protected value, a credential or a query literal."""

from collections.abc import Sequence


class CpodError(Exception):
    """The operator must act. The message says what is wrong and how to mend it."""


class Unavailable(CpodError):
    """The catalog or too many stores are out of reach. Nothing is lost; trying again may work."""


class Refusal(CpodError):
    """The client must act. It is sent in the shape of a Salesforce error, and nothing is forwarded.

    Statuses are 400 or 403, because clients retry on 429 and 5xx and log in again on 401.
    """

    def __init__(self, code: str, message: str, *, status: int = 400, fields: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.code = code
        self.message = message
        self.status = status
        self.fields = tuple(fields)
