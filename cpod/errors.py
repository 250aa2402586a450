"""Errors, grouped by who must act. No message contains a protected value, a credential or a query literal."""

from collections.abc import Mapping, Sequence
from typing import Any


class CpodError(Exception):
    """The base of cpod's errors: the administrator must act.

    The message says what is wrong and what to do.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        # By default, unpickling passes the message to the constructor, and many subclasses take other things.
        return _rebuild, (type(self), self.args), vars(self)


def _rebuild(kind: type[CpodError], args: tuple[Any, ...]) -> CpodError:
    return kind.__new__(kind, *args)


class Unavailable(CpodError):
    """The catalog or too many stores are out of reach. Nothing is lost; trying again may work."""


class WaitingForOperators(CpodError):
    """Operators must act: nothing has failed, and the rest of the action needs their approval."""


class InvalidArgument(CpodError, ValueError):
    """The caller must act: an argument has the wrong type or form, and nothing was changed."""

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
    """An error that cpod gives a client, in the shape of a Salesforce error: the client must act.

    A request that cpod will not forward gets 400 or 403. Other statuses are for when the client should do
    what they prompt: clients log in again on 401, and retry on 429 and 5xx. `logged` is added to the log
    line, and names what was refused.
    """

    def __init__(
        self,
        code: str,
        message: str,
        *,
        status: int = 400,
        fields: Sequence[str] = (),
        logged: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(message)
        self.code = code
        self.message = message
        self.status = status
        self.fields = tuple(fields)
        self.logged = dict(logged or {})
