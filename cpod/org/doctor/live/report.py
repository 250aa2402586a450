"""What the live check found: as doctor's findings, and as a result that has no value and can be sent on."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from cpod.org.doctor.findings import DoctorCheck, DoctorFinding, Level, failure, unchecked
from cpod.org.doctor.live.effects import Effect, Outcome, Step
from cpod.org.doctor.live.org_kind import OrgKind

_AGAIN = "Mend that, and run `cpod doctor --live` again."
_EXEMPT = "Make the trigger or flow leave the field alone, or do not protect the field."
_CHANGES = {
    Effect.CASE_CHANGED: "The org changed the case of the token's letters, which loses the value",
    Effect.TRUNCATED: "The org truncated the token, which loses the value",
    Effect.BLANKED: "The org blanked the field, which loses the value",
    Effect.EXTENDED: "The org added text to the token, so searches miss it and scans count it as clear",
    Effect.REPLACED: "The org replaced the token, or characters in it, which loses the value",
}
_REJECTERS = {
    "FIELD_CUSTOM_VALIDATION_EXCEPTION": "A validation rule, or a trigger's addError,",
    "DUPLICATES_DETECTED": "A duplicate rule",
    "CANNOT_INSERT_UPDATE_ACTIVATE_ENTITY": "A trigger",
    "CANNOT_EXECUTE_FLOW_TRIGGER": "A flow",
}


@dataclass(slots=True)
class LiveReport:
    """The outcomes of one run, and what its clean-up left."""

    kind: OrgKind
    api_version: str
    outcomes: list[Outcome]
    cleanup: list[DoctorFinding] = field(default_factory=list)
    has_begun: bool = False  # Whether the user has agreed, so that something may have been written.
    stopped_by: str | None = None

    def checks(self) -> list[DoctorCheck]:
        stopped = [unchecked("The remaining fields", self.stopped_by, _AGAIN)] if self.stopped_by else []
        return [
            DoctorCheck("live records", (*_findings(self.outcomes), *stopped)),
            DoctorCheck("live clean-up", tuple(self.cleanup)),
        ]

    def result(self, cpod_version: str) -> dict[str, object]:
        """Has names of objects and fields, error codes and effects. Nothing in it is free text."""
        return {
            "type": "cpod/live-check/v1",
            "cpod_version": cpod_version,
            "api_version": self.api_version,
            "is_sandbox": self.kind.is_sandbox,
            "edition": self.kind.edition,
            "passed": all(check.level is Level.OK for check in self.checks()),
            "finished": self.stopped_by is None,
            "cleaned_up": not self.cleanup,
            "outcomes": [
                {
                    "object": each.object,
                    "field": each.field,
                    "api": each.api,
                    "step": each.step,
                    "effect": each.effect,
                    "code": each.code,
                    "copied_to": each.copied_to,
                    "held": each.is_held,
                }
                for each in dict.fromkeys(self.outcomes)
            ],
        }


def _findings(outcomes: Iterable[Outcome]) -> list[DoctorFinding]:
    """One finding for each problem of a field, which lists the steps that met it."""
    steps: dict[tuple[str, Effect, str | None, str | None, str], dict[str, None]] = defaultdict(dict)
    for each in outcomes:
        if each.effect is not Effect.OK:
            subject = f"{each.object}.{each.field}" if each.field else each.object
            step = "" if each.step is Step.PLAN else f"{each.api} {each.step}"
            steps[subject, each.effect, each.code, each.copied_to, each.cause][step] = None
    return [_finding(*problem, ", ".join(found)) for problem, found in steps.items()]


def _finding(
    subject: str, effect: Effect, code: str | None, copied_to: str | None, cause: str, steps: str
) -> DoctorFinding:
    match effect:
        case Effect.NOT_CHECKED:
            return unchecked(f"{subject} ({steps})" if steps else subject, cause, _AGAIN)
        case Effect.REJECTED:
            problem = (
                f"{_REJECTERS.get(code or '', 'Salesforce')} rejected the record with its token ({code})"
            )
            remedy = (
                "Rules see the token, not the value: exempt the field. If a rule wants another, use --set."
            )
        case Effect.COPIED:
            problem = f"The org copied a token, or a part of one, to {copied_to}"
            remedy = (
                "Remove the copying. A part or an altered copy is unreadable, and no search finds a copy."
            )
        case Effect.MOVED:
            problem = (
                "The org changed a field that `when` tests, so the token is under the wrong policy's key"
            )
            remedy = "Have clients send that field's final value, or choose the policy by another field."
        case Effect.WRONG_ANSWER:
            problem = "The token is whole, but the answer through cpod was not what was written"
            remedy = "This may be a fault of cpod. Please report it, with the result file."
        case _:
            problem, remedy = _CHANGES[effect], _EXEMPT
    return failure(subject, f"{problem}. Seen in: {steps}.", remedy)
