"""Parses the dates and durations that people write. Text that could be read in two ways is refused."""

import re
from datetime import UTC, date, datetime, timedelta

DEFAULT_WAIT = "7d"

_LAST_YEAR = 2999
_MAX_WAIT = timedelta(days=365)
_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days", "w": "weeks"}
_END = re.compile(
    r"(?P<day>\d{4}-\d\d-\d\d)(?:[T ](?P<time>\d\d:\d\d(?::\d\d)?)(?:\.\d+)? ?(?P<zone>Z|[+-]\d\d:?\d\d)?)?",
    re.ASCII,
)


def format_utc(moment: datetime) -> str:
    """A moment in UTC to the second, as in 2030-12-31T17:00:00Z."""
    return moment.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def contract_end(text: str) -> datetime:
    """Parses a policy's `expires` into the first moment after the contract.

    A date with no time runs through the end of that day, UTC. Raises ValueError with advice for the writer.
    """
    parts = _END.fullmatch(text.strip().upper())
    if parts is None:
        if re.fullmatch(r"\d{1,4}[-/. ]\d{1,2}[-/. ]\d{1,4}", text.strip()):
            raise ValueError("is ambiguous, since day and month could be swapped. Write YYYY-MM-DD")
        raise ValueError("must be a date such as 2030-12-31, or a time such as 2030-12-31T17:00:00Z")
    if parts["time"] and not parts["zone"]:
        raise ValueError("is ambiguous without a time zone. End it in Z or an offset such as +01:00")
    if not 1970 <= int(parts["day"][:4]) <= _LAST_YEAR:
        raise ValueError(f"must be in the years 1970 to {_LAST_YEAR}. For no end, leave `expires` out")
    try:
        if parts["time"]:
            return datetime.fromisoformat(f"{parts['day']}T{parts['time']}{parts['zone']}").astimezone(UTC)
        day = date.fromisoformat(parts["day"])
    except ValueError:
        raise ValueError("is not in the calendar. Write YYYY-MM-DD, with the month first") from None
    return datetime(day.year, day.month, day.day, tzinfo=UTC) + timedelta(days=1)


def parse_duration(text: str) -> timedelta:
    """Parses a number and a unit, such as 7d. Raises ValueError with advice for the writer."""
    parts = re.fullmatch(r"([0-9]{1,8}) ?([smhdw])", text.strip())
    if parts is None:
        raise ValueError("must be a whole number and a unit (s, m, h, d or w), such as 7d")
    return checked_duration(timedelta(**{_UNITS[parts[2]]: int(parts[1])}))


def checked_duration(duration: timedelta) -> timedelta:
    """Returns a duration in whole seconds. Raises ValueError if it is too short or too long."""
    if not timedelta(seconds=1) <= duration <= _MAX_WAIT:
        raise ValueError(f"must be from 1s to {_MAX_WAIT.days}d")
    return timedelta(seconds=round(duration.total_seconds()))
