"""The results of doctor's checks, and a way to run a check so that it cannot pass by accident."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import StrEnum

from cpod.errors import CpodError


class Level(StrEnum):
    """How serious a finding is. The members are in order from best to worst."""

    OK = "ok"
    WARNING = "warning"
    UNCHECKED = "unchecked"
    FAILED = "failed"


@dataclass(frozen=True, slots=True)
class DoctorFinding:
    """One problem: what it concerns, what is wrong, and what to do about it."""

    level: Level
    subject: str
    problem: str
    remedy: str


@dataclass(frozen=True, slots=True)
class DoctorCheck:
    """The result of one named check. Its level is that of its worst finding."""

    name: str
    findings: tuple[DoctorFinding, ...]

    @property
    def level(self) -> Level:
        return max((finding.level for finding in self.findings), key=list(Level).index, default=Level.OK)


def warning(subject: str, problem: str, remedy: str) -> DoctorFinding:
    return DoctorFinding(Level.WARNING, subject, problem, remedy)


def failure(subject: str, problem: str, remedy: str) -> DoctorFinding:
    return DoctorFinding(Level.FAILED, subject, problem, remedy)


def unchecked(
    subject: str, cause: str, remedy: str = "Mend that, and run `cpod doctor` again."
) -> DoctorFinding:
    return DoctorFinding(Level.UNCHECKED, subject, f"Not checked. {cause}", remedy)


def collect_findings(subject: str, examine: Callable[[], Iterable[DoctorFinding]]) -> list[DoctorFinding]:
    """Runs a check, and returns its findings without repeats.

    If the check raises, what it had found is kept, and an `unchecked` finding says that the rest is unknown.
    """
    found: list[DoctorFinding] = []
    try:
        for finding in examine():
            found.append(finding)
    except CpodError as error:
        found.append(unchecked(subject, str(error)))
    except OSError as error:
        found.append(unchecked(subject, f"{error.filename or 'A file'}: {error.strerror}."))
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        found.append(unchecked(subject, f"An answer had an unexpected shape ({type(error).__name__})."))
    return list(dict.fromkeys(found))
