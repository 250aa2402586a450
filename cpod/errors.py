"""Errors, grouped by who must act. No message holds a protected value, a credential or a query literal."""

from collections.abc import Sequence
from typing import Any


class CpodError(Exception):
    """The operator must act. The message says what is wrong and how to mend it."""


class Unavailable(CpodError):
    """The catalog or too many stores are out of reach. Nothing is lost; trying again may work."""


class InvalidArgument(CpodError, ValueError):
    """The caller must act: an argument cannot be used, and nothing was changed."""

    def __init__(self, argument: str, problem: str) -> None:
        super().__init__(f"{argument}: {problem}")
        self.argument = argument
        self.problem = problem


class Incomplete(CpodError):
    """An action took effect in part, and the message says what is left to do.

    `result` is what the call would have returned.
    """

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message)
        self.result = result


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
